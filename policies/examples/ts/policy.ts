// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into a trigger or a view, so also revoke the right to change
// the log in the database.

/// <reference path="./pointsman.d.ts" />
import { group, mayRewrite, namesTable, standard } from "pointsman";

let audit: string = "audit";

/** Takes `[policy.settings]`. Throw to refuse them. */
export function configure(settings: string): void {
  audit = JSON.parse(settings).audit ?? "audit";
  if (typeof audit !== "string") throw new Error("`audit` must be the key of a source");
}

/** Chooses where a query runs. Throw to refuse it. */
export function route(query: Query): Choice {
  if (mayRewrite("audit_log")) throw new Error("the audit log is append-only");
  const isShared = query.hint === undefined && query.tenant === undefined;
  if (isShared && namesTable("audit_log")) return group(audit, "audit log");
  return standard(query);
}
