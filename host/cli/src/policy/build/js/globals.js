// What QuickJS lacks, or has only as it was when the policy was built.

import { log } from "pointsman:imports";

function show(value) {
  try {
    return typeof value === "object" && !(value instanceof Error) ? JSON.stringify(value) : String(value);
  } catch {
    return String(value);
  }
}

const print = (...values) => log(values.map(show).join(" "));
const printer = { log: print, info: print, warn: print, error: print, debug: print };
globalThis.console = printer;
export default printer;

// Otherwise every instance would draw the same numbers.
export function seedRandom() {
  let state = (Date.now() ^ (performance.now() * 1e6)) | 1;
  Math.random = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}
