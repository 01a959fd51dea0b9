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
}
