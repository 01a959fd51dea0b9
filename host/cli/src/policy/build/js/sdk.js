// The module "pointsman". QuickJS gives null for an absent option, and this gives undefined.

import * as host from "pointsman:imports";

export {
  allowLag,
  defaultKey,
  knownValues,
  limitTime,
  log,
  mayChange,
  mayRewrite,
  namesTable,
  nowMs,
  prefer,
  setsUnknownValue,
  sql,
  tables,
} from "pointsman:imports";

export const attribute = (name) => host.attribute(name) ?? undefined;
export const label = (key, name) => host.label(key, name) ?? undefined;
export const lookup = (map, key) => host.lookup(map, key) ?? undefined;
export const transaction = () => host.transaction() ?? undefined;
export const values = (table, column) => host.values(table, column) ?? undefined;
export const singleValue = (pattern, column) => host.singleValue(pattern, column) ?? undefined;
export const members = (key) => host.members(key).map((member) => ({ ...member, lagMs: member.lagMs ?? undefined }));

export const source = (key, reason) => ({ target: { tag: "source", val: key }, reason });
export const group = (key, reason) => ({ target: { tag: "group", val: key }, reason });

export function standard({ hint, tenant }) {
  if (hint !== undefined) return source(hint, "hint");
  return tenant !== undefined ? group(tenant, "tenant") : group(host.defaultKey(), "default");
}
