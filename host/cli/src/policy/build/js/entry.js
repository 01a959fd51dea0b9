// Exports the policy as the WIT's world.

import { seedRandom } from "./globals.js";
import { log } from "pointsman:imports";
import * as policy from "pointsman:source";

// The engine throws these for a mistake in the code, which has to count as a failure and not as a refusal.
const MISTAKES = [TypeError, ReferenceError, RangeError, SyntaxError, InternalError];

const message = (thrown) => (thrown instanceof Error ? thrown.message : String(thrown));

export function configure(settings) {
  seedRandom();
  try {
    policy.configure?.(settings);
  } catch (thrown) {
    throw message(thrown);
  }
}

export function route(query) {
  query.tenant ??= undefined;
  query.hint ??= undefined;
  query.caller ??= undefined;
  try {
    const choice = policy.route(query);
    if (typeof choice?.target?.val === "string" && typeof choice.reason === "string") return choice;
    throw new TypeError("`route` must return a key and a reason, as `group`, `source` and `standard` do");
  } catch (thrown) {
    if (!MISTAKES.some((kind) => thrown instanceof kind)) throw message(thrown);
    log(`${thrown} ${thrown.stack?.trim().split("\n")[0] ?? ""}`);
    // No choice can be made of this, so the call traps.
    return undefined;
  }
}
