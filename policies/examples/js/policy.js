// @ts-check
// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into sqlx's own `begin()` or a trigger, so also revoke the
// right to change the log in the database.

/// <reference path="./pointsman.d.ts" />
import { defaultKey, tables } from "pointsman:policy/host@1.0.0";

let audit = "audit";

/**
 * Takes `[policy.settings]`. Throw a string to refuse them.
 * @param {string} settings
 */
export function configure(settings) {
  audit = JSON.parse(settings).audit ?? "audit";
  if (typeof audit !== "string") throw "`audit` must be the key of a source";
}

/**
 * Chooses where a query runs. Throw a string to refuse it.
 * @param {Query} query
 * @returns {Choice}
 */
export function route({ hint, tenant, verb }) {
  // A table is named as the statement wrote it, perhaps with its schema.
  const isAudit = tables().some((name) => /(^|\.)audit_log$/i.test(name));
  if (isAudit && ["update", "delete", "merge", "ddl"].includes(verb)) {
    throw "the audit log is append-only";
  }
  if (hint !== undefined) {
    return { target: { tag: "source", val: hint }, reason: "hint" };
  }
  if (tenant !== undefined) return group(tenant, "tenant");
  if (isAudit) return group(audit, "audit log");
  return group(defaultKey(), "default");
}

/** @type {(key: string, reason: string) => Choice} */
const group = (key, reason) => ({ target: { tag: "group", val: key }, reason });
