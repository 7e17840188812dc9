// The driver for scripts that work on a container, and with it Azure's server-side API.
(natives, { parse, stringify, load }) => {
  const evaluate = eval;
  // Calls are turned down from here on, which leaves time for those that were accepted.
  const SHARE_OF_TIME_MAX = 0.7;
  const WAITING_MAX = 5000;
  const PAGE_SIZE = 100;

  const waiting = []; // the first is the one being carried out
  let isNearlyFull = false;
  let abortion, request, response;

  globalThis.ErrorCodes = Object.freeze({
    BadRequest: 400,
    Forbidden: 403,
    NotFound: 404,
    Conflict: 409,
    PreconditionFailed: 412,
    RequestEntityTooLarge: 413,
    RetryWith: 449,
    InternalServerError: 500,
  });

  // A request or a response: named values, one of which is the body.
  function message(bodyText) {
    const values = new Map([["Body", parse(bodyText)]]);
    let isBodySet = false;
    const getValue = (name) => values.get(name);
    function setValue(name, value) {
      values.set(name, value);
      isBodySet ||= name === "Body";
    }
    const appendValue = (name, value) => setValue(name, `${getValue(name) ?? ""}${value}`);
    const methods = {
      getValue,
      setValue,
      appendValue,
      getBody: () => getValue("Body"),
      setBody: (body) => setValue("Body", body),
      appendBody: (text) => appendValue("Body", text),
    };
    return { methods, newBody: () => (isBodySet ? stringify(getValue("Body")) : undefined) };
  }

  function enqueue(call, callback) {
    if (isNearlyFull || waiting.length >= WAITING_MAX || natives.shareOfTimeUsed() > SHARE_OF_TIME_MAX) return false;
    waiting.push({ call, callback });
    return true;
  }

  // A method takes a link, `valueCount` more values, and then options and a callback, either of which may be left out.
  function method(call, valueCount, fields) {
    return (link, ...rest) => {
      if (typeof link !== "string") throw new Error(400, `The link must be a string, not ${typeof link}.`);
      const [options, callback] = rest.slice(valueCount);
      const optionsAndCallback = typeof options === "function" ? [{}, options] : [options ?? {}, callback];
      if (/^exclude$/i.test(optionsAndCallback[0].indexAction)) {
        throw new Error(400, "indexAction exclude is not supported. Exclude paths in the indexing policy.");
      }
      return enqueue({ call, link, ...fields(optionsAndCallback[0], rest[0]) }, optionsAndCallback[1]);
    };
  }

  function itemOf(value) {
    const item = typeof value === "string" ? parse(value) : value;
    if (typeof item !== "object" || item === null) throw new Error(400, "The document body must be an object.");
    return item;
  }

  function creation({ etag, disableAutomaticIdGeneration }, value) {
    const item = itemOf(value);
    const generateId = !disableAutomaticIdGeneration && (item.id ?? "") === "";
    return { item: stringify(generateId ? { ...item, id: undefined } : item), generateId, etag };
  }

  // A page size of -1 leaves it to the server.
  const paging = ({ pageSize, continuation }) => ({
    pageSize: pageSize < 0 || pageSize > 1e6 ? 1e6 : Math.ceil(pageSize) || PAGE_SIZE,
    continuation: continuation || undefined,
  });

  const collection = {
    createDocument: method("create", 1, creation),
    upsertDocument: method("upsert", 1, creation),
    replaceDocument: method("replace", 1, ({ etag }, item) => ({ item: stringify(itemOf(item)), etag })),
    readDocument: method("read", 0, ({ ifNoneMatch }) => ({ ifNoneMatch })),
    deleteDocument: method("delete", 0, ({ etag }) => ({ etag })),
    readDocuments: method("list", 0, paging),
    queryDocuments: method("query", 1, (options, query) => ({
      query: stringify(typeof query === "string" ? { query } : query),
      ...paging(options),
    })),
  };

  for (const name of ["create", "upsert", "replace", "read", "delete"].map((verb) => `${verb}Attachment`)
    .concat("readAttachments", "queryAttachments")) {
    collection[name] = () => {
      throw new Error(400, `${name} cannot be used: attachments are not supported.`);
    };
  }

  function addChainMethods(chainSource) {
    let methods;
    const page = (options, callback) => collection.readDocuments(collection.getSelfLink(), options, callback);
    for (const name of ["chain", "filter", "map", "pluck", "flatten", "unwind", "sortBy", "sortByDescending", "value"]) {
      collection[name] = (...values) => {
        methods ??= evaluate(chainSource)(page, paging, response.methods);
        return methods[name](...values);
      };
    }
  }

  return {
    start(source, chainSource, settingText, argumentsText, requestText, responseText) {
      const setting = parse(settingText);
      request = message(requestText);
      response = message(responseText);
      request.methods.getOperationType = () => setting.operation;
      response.methods.getResourceQuotaCurrentUsage = () => `documentsSize=${setting.kilobytesUsed};`;
      response.methods.getMaxResourceQuota = () => `documentsSize=${setting.kilobytesMax};`;
      collection.getSelfLink = () => setting.selfLink;
      collection.getAltLink = () => setting.altLink;
      addChainMethods(chainSource);

      const context = {
        getCollection: () => collection,
        getRequest: () => request.methods,
        getResponse: () => response.methods,
        // Catching what this throws does not save the transaction.
        abort(reason) {
          abortion ??= reason ?? new Error("The script aborted its transaction.");
          throw abortion;
        },
      };
      globalThis.getContext = () => context;
      globalThis.__ = Object.assign(collection, { request: request.methods, response: response.methods });

      const values = parse(argumentsText) ?? [];
      load(source)(...(Array.isArray(values) ? values : [values]));
    },

    complete(outcomeText, bodyText) {
      const [refusal, options, isFull] = parse(outcomeText);
      const { callback } = waiting.shift();
      isNearlyFull = isFull;
      const error = refusal ? Object.assign(new Error(...refusal), { body: refusal[1] }) : undefined;
      if (callback) callback(error, parse(bodyText), options);
      else if (error) throw error;
    },

    answer() {
      if (abortion !== undefined) throw abortion;
      if (waiting.length > 0) return stringify({ call: waiting[0].call });
      return stringify({ finished: { requestBody: request.newBody(), responseBody: response.newBody() } });
    },
  };
};
