// What every driver shares: compiling a script, JSON in and out, and the globals that all scripts have.
(natives) => {
  const { parse: parseJson, stringify: stringifyJson, rawJSON } = JSON;
  const evaluate = eval;

  // A double cannot hold every 64-bit integer. The digits of the large numbers that came in are remembered, by where
  // they stood and by what they round to, so that one that the script merely passes on goes out as it came.
  const digitsByPlace = new WeakMap();
  const digitsByValue = new Map(); // null where different texts round to the same double

  function remember(key, value, { source }) {
    if (typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER && source !== undefined) {
      if (!digitsByPlace.has(this)) digitsByPlace.set(this, new Map());
      digitsByPlace.get(this).set(key, source);
      digitsByValue.set(value, digitsByValue.has(value) && digitsByValue.get(value) !== source ? null : source);
    }
    return value;
  }

  function restore(key, value) {
    if (!digitsByValue.has(value)) return value;
    const here = digitsByPlace.get(this)?.get(key);
    const digits = Number(here) === value ? here : digitsByValue.get(value);
    return digits ? rawJSON(digits) : value;
  }

  function parse(text) {
    if (text === undefined) return undefined;
    return /\d{16}/.test(text) ? parseJson(text, remember) : parseJson(text);
  }

  const stringify = (value) => stringifyJson(value, digitsByValue.size > 0 ? restore : undefined);

  // A script is a function, which helper functions may follow. What is added keeps its line numbers.
  function compile(source) {
    const [comments] = /^(?:\s+|\/\/.*|\/\*[^]*?\*\/)*/.exec(source);
    const [head, keyword, given] = /^((?:async\s+)?function)\b\s*([\w$]*)(?=\s*\()/.exec(source.slice(comments.length)) ?? [];
    const name = given || "__main";
    const rest = source.slice(comments.length + (head ?? "").length);
    const declaration = head ? `${keyword} ${name}` : `var ${name} = `;
    return evaluate(`(function () { ${comments}${declaration}${rest}\n; return ${name}; })`);
  }

  function load(source) {
    const main = compile(source)();
    if (typeof main !== "function") throw new TypeError("the script must start with a function");
    return main;
  }

  const show = (value) => (typeof value === "object" && !(value instanceof Error) ? stringify(value) : String(value));

  function log(...values) {
    const fill = (mark) => (mark === "%%" ? "%" : values.length > 0 ? show(values.shift()) : mark);
    const first = typeof values[0] === "string" ? [values.shift().replace(/%[%sdifjoO]/g, fill)] : [];
    natives.log([...first, ...values.map(show)].join(" ").toWellFormed());
  }
  globalThis.console = { log, debug: log, info: log, warn: log, error: log };

  // Azure's engine also takes `new Error(number, message)`, and its samples rely on that.
  function makeError(Base, values, Derived = Base) {
    const isNumbered = typeof values[0] === "number" && typeof values[1] === "string";
    const error = Reflect.construct(Base, isNumbered ? [values[1]] : values, Derived);
    if (isNumbered) error.number = values[0];
    return error;
  }
  globalThis.Error = new Proxy(Error, { construct: makeError, apply: (Base, _, values) => makeError(Base, values) });

  return { parse, stringify, load };
};
