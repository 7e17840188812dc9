// The JavaScript query API: `__.filter(...)`, `__.chain().filter(...).map(...).value(...)` and their like.
// The functions run here, over pages of the logical partition's items.
(readPage, paging, response) => {
  const typeOrder = (value) => (value === null ? 1 : ["undefined", "", "boolean", "number", "string"].indexOf(typeof value));
  const compare = (a, b) => typeOrder(a) - typeOrder(b) || (a < b ? -1 : a > b ? 1 : 0);
  const sorting = (keyOf, sign) => ({
    needsAllRows: true,
    apply: (rows) => rows.toSorted((a, b) => sign * compare(keyOf(a), keyOf(b))),
  });
  const defined = (rows) => rows.filter((row) => row !== undefined);

  // Each takes the method's own arguments. `arity` says how many of those precede the options and the callback.
  const stages = {
    filter: { arity: () => 1, make: (test) => ({ apply: (rows) => rows.filter((row) => test(row)) }) },
    map: { arity: () => 1, make: (project) => ({ apply: (rows) => defined(rows.map((row) => project(row))) }) },
    pluck: { arity: () => 1, make: (name) => ({ apply: (rows) => defined(rows.map((row) => row?.[name])) }) },
    sortBy: { arity: () => 1, make: (keyOf) => sorting(keyOf, 1) },
    sortByDescending: { arity: () => 1, make: (keyOf) => sorting(keyOf, -1) },
    flatten: {
      arity: ([isShallow]) => (typeof isShallow === "boolean" ? 1 : 0),
      make: (isShallow) => ({ apply: (rows) => rows.flat(isShallow ? 1 : Infinity) }),
    },
    unwind: {
      arity: (values) => (values.length > 2 && typeof values[1] === "function" ? 2 : 1),
      make: (childrenOf, combine = (_, child) => child) => ({
        apply: (rows) => rows.flatMap((row) => (childrenOf(row) ?? []).map((child) => combine(row, child))),
      }),
    },
  };

  function setResponse(error, rows) {
    if (error) throw error;
    response.setBody(rows);
  }

  function run(pipeline, options, callback) {
    if (typeof options === "function") return run(pipeline, {}, options);
    callback ??= setResponse;
    const { pageSize, continuation } = paging(options ?? {});
    const apply = (rows) => pipeline.reduce((passed, stage) => stage.apply(passed), rows);
    const found = [];

    // A page may come back short, with a continuation, when time is nearly up.
    function stream(from) {
      return readPage({ pageSize: pageSize - found.length, continuation: from }, (error, items, next) => {
        if (error) return callback(error);
        for (const row of apply(items)) found.push(row);
        if (!(next.continuation && found.length < pageSize && stream(next.continuation))) callback(error, found, next);
      });
    }

    // A sort needs every item, and its continuation counts the rows that earlier pages held.
    function gather(from) {
      return readPage({ pageSize: -1, continuation: from }, (error, items, next) => {
        if (error) return callback(error);
        for (const item of items) found.push(item);
        if (next.continuation) {
          return gather(next.continuation) || callback(new Error(408, "There was no time to read all items to sort."));
        }
        const rows = apply(found);
        const start = Number(continuation ?? 0);
        if (!Number.isInteger(start) || start < 0) return callback(new Error(400, "Invalid continuation token."));
        const end = start + pageSize;
        callback(error, rows.slice(start, end), end < rows.length ? { continuation: String(end) } : {});
      });
    }

    return { isAccepted: pipeline.some((stage) => stage.needsAllRows) ? gather() : stream(continuation) };
  }

  function chain(pipeline) {
    const links = { value: (options, callback) => run(pipeline, options, callback) };
    for (const [name, { make }] of Object.entries(stages)) {
      links[name] = (...values) => chain([...pipeline, make(...values)]);
    }
    return links;
  }

  const methods = { chain: () => chain([]), value: chain([]).value };
  for (const [name, { arity, make }] of Object.entries(stages)) {
    methods[name] = (...values) => {
      const count = arity(values);
      return run([make(...values.slice(0, count))], ...values.slice(count));
    };
  }
  return methods;
};
