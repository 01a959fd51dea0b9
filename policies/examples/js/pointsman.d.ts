// The types of wit/policy.wit, which says what each means.

interface Query {
  access: "read" | "write" | "unknown";
  verb: "select" | "insert" | "update" | "delete" | "merge" | "call" | "ddl" | "begin" | "other";
  tenant?: string;
  hint?: string;
  caller?: string;
}

interface Choice {
  target: { tag: "source" | "group"; val: string };
  reason: string;
}

interface Member {
  key: string;
  dialect: "postgres" | "mysql" | "sqlite" | "sql-server";
  primary: boolean;
  ready: boolean;
  lagMs?: number;
  inFlight: number;
  weight: number;
}

declare module "pointsman:policy/host@1.0.0" {
  export function sql(): string;
  export function tables(): string[];
  export function attribute(name: string): string | undefined;
  export function members(key: string): Member[];
  export function label(key: string, name: string): string | undefined;
  export function defaultKey(): string;
  export function nowMs(): bigint;
  export function log(message: string): void;
  export function transaction(): string | undefined;
  export function namesTable(pattern: string): boolean;
  export function mayChange(pattern: string): boolean;
  export function mayRewrite(pattern: string): boolean;
  export function values(table: string, column: string): string[] | undefined;
  export function singleValue(pattern: string, column: string): string | undefined;
  export function knownValues(table: string, column: string): string[];
  export function setsUnknownValue(table: string, column: string): boolean;
  export function lookup(map: string, key: string): string | undefined;
  export function prefer(label: string, value: string): void;
  export function allowLag(ms: number): void;
  export function limitTime(ms: number): void;
}

declare module "pointsman" {
  export * from "pointsman:policy/host@1.0.0";
  /** Exactly this source. */
  export function source(key: string, reason: string): Choice;
  /** A ready replica of this source for a read, otherwise the source itself. */
  export function group(key: string, reason: string): Choice;
  /** The hint's source, else the tenant's group, else the default group. */
  export function standard(query: Query): Choice;
}
