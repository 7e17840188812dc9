// Keeps the SDK on this machine. When an endpoint fails, it guesses other host names and looks them up.
import dns from "node:dns";

const resolve = dns.lookup;
dns.lookup = (host, ...rest) => {
  if (["localhost", "127.0.0.1", "::1"].includes(host)) return resolve(host, ...rest);
  process.nextTick(rest.at(-1), Object.assign(new Error(`${host} is not this machine`), { code: "ENOTFOUND" }));
};
