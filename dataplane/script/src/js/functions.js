// The driver for functions from JSON to JSON.
(_natives, { parse, stringify, load }) => {
  const evaluate = eval;
  const functions = new Map();
  let result;

  // An anonymous function is no statement, so the source of one fails here and is left to `load`.
  function declared(name, source) {
    if (!/^[A-Za-z_$][\w$]*$/.test(name)) return undefined;
    let scope;
    try {
      scope = evaluate(`(function () { ${source}\n; return typeof ${name} === "function" ? ${name} : undefined; })`);
    } catch {
      return undefined;
    }
    const found = scope();
    return found === globalThis[name] ? undefined : found;
  }

  return {
    define(name, source) {
      result = undefined;
      functions.set(name, declared(name, source) ?? load(source));
    },
    call(name, ...texts) {
      result = undefined;
      const returned = functions.get(name)(...texts.map((text) => parse(text)));
      if (returned instanceof Promise) returned.then((value) => (result = value));
      else result = returned;
    },
    answer: () => stringify(result),
  };
};
