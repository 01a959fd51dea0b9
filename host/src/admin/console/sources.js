// The table of sources, and the form that adds, tests and changes one.

import { swatch } from "./chart.js";
import { $, badge, make, row, show } from "./dom.js";
import { call, cause, change } from "./host.js";

const MAX_ROWS = 200;
const form = $("#editor form");

/** Entries of `GET /v1/sources`, by key. @type {Map<string, any>} */
let known = new Map();

/** @param {string} text */
const quiet = (text) => make("span", { className: "quiet" }, text);

/** @param {string} key */
const path = (key) => `v1/sources/${encodeURIComponent(key)}`;

/** @param {{default: string | null, sources: any[], total: number}} table */
export function showSources(table) {
  const shown = table.sources.slice(0, MAX_ROWS);
  known = new Map(shown.map((source) => [source.key, source]));
  show(
    $("#sources"),
    shown.map((source) => sourceRow(source, table.default)),
  );
  $("#more").textContent =
    table.total > shown.length ? `And ${(table.total - shown.length).toLocaleString()} more.` : "";
}

/** @param {any} source @param {string | null} defaultKey */
function sourceRow(source, defaultKey) {
  const kind = source.tenant ? "tenant" : source.key === defaultKey ? "default" : "primary";
  const own = source.within ? `${kind} within ${source.within}` : kind;
  const role = source.replica_of ? `replica of ${source.replica_of}` : own;
  const place = source.port
    ? `${source.host ?? ""}:${source.port}/${source.database ?? ""}`
    : (source.database?.split("/").at(-1) ?? "in memory");
  const servers = source.within ? tenancyLine(source) : source.port ? source.servers.map(serverLine) : [];
  const health = source.paused
    ? badge("paused", "warn")
    : source.ready
      ? badge("ready", "good")
      : source.note === "it has not been reached yet"
        ? badge("not reached", "warn")
        : badge("not ready", "bad");
  const actions = [source.paused ? "Resume" : "Pause", ...(source.origin === "catalog" ? [] : ["Change", "Remove"])];
  const button = (/** @type {string} */ action) =>
    make("button", { name: action, value: source.key, ariaLabel: `${action} ${source.key}` }, action);
  return row(
    make("td", { className: "key" }, swatch(source.key), source.key),
    make("td", {}, role, quiet(source.origin === "configuration" ? "" : ` · ${source.origin}`)),
    make("td", { title: source.database ?? "" }, quiet(`${source.dialect} `), make("code", {}, place), ...servers),
    make("td", {}, health, make("div", { className: "quiet" }, source.note ?? "")),
    make("td", { className: "figure" }, source.lag_ms === null ? quiet("–") : `${source.lag_ms.toLocaleString()} ms`),
    poolUse(source),
    make("td", { className: "row-actions" }, ...actions.map(button)),
  );
}

/** @param {any} server */
function serverLine({ name, role, ready, lag_ms, method, note }) {
  const lag = lag_ms === null ? "" : `${lag_ms.toLocaleString()} ms`;
  const facts = [name, role, [lag, method && `by ${method}`].filter(Boolean).join(" "), ready ? "" : "not ready"];
  return make("div", { className: "quiet", title: note ?? "" }, `↳ ${facts.filter(Boolean).join(" · ")}`);
}

/** @param {any} source */
function tenancyLine({ dialect, schema, role }) {
  const facts = [dialect === "postgres" && schema.length && `schema ${schema.join(", ")}`, role && `role ${role}`];
  return facts.some(Boolean) ? [make("div", { className: "quiet" }, `↳ ${facts.filter(Boolean).join(" · ")}`)] : [];
}

/** @param {any} source */
function poolUse({ connections, idle, borrowed, waiting, pool_max }) {
  const busy = connections - idle + borrowed;
  const bars = [busy, idle].map((count) => {
    const bar = make("i");
    bar.style.width = `${(100 * count) / pool_max}%`;
    return bar;
  });
  const text = `${busy} of ${pool_max}${waiting ? `, ${waiting} waiting` : ""}`;
  const meter = make("span", { className: "meter" }, ...bars);
  return make("td", { className: "figure", title: `${connections} open` }, meter, text);
}

/** @param {any} [source] */
function edit(source) {
  form.reset();
  report("", "");
  form.elements.key.readOnly = Boolean(source);
  if (source) {
    // The URL is left empty: one made from what is shown would silently lose its TLS parameters.
    for (const name of ["key", "replica_of", "within", "tenant"]) form.elements[name].value = source[name] ?? "";
    form.elements.rest.value = JSON.stringify({
      pool: { max: source.pool_max },
      weight: source.weight,
      labels: source.labels,
      ...(source.schema.length && { schema: source.schema }),
      ...(source.role && { role: source.role }),
    });
  }
  requireAddress();
  $("#editor").showModal();
  form.elements[source ? "url" : "key"].focus();
}

function requireAddress() {
  form.elements.url.required = !form.elements.within.value;
}

/** @param {string} text @param {string} tone */
const report = (text, tone) => Object.assign(form.querySelector("output"), { textContent: text, className: tone });

/** @param {string} method @param {string} suffix */
async function send(method, suffix) {
  if (!form.reportValidity()) return false;
  report("Connecting…", "");
  try {
    const { key, rest, ...fields } = Object.fromEntries(new FormData(form));
    const entry = {
      ...JSON.parse(String(rest) || "{}"),
      ...Object.fromEntries(Object.entries(fields).filter(([, value]) => value)),
    };
    await call(method, path(String(key)) + suffix, JSON.stringify(entry));
    report("It can be reached.", "good");
    return true;
  } catch (error) {
    report(cause(error), "bad");
    return false;
  }
}

$("#add").onclick = () => edit();
form.elements.within.oninput = requireAddress;
form.elements.cancel.onclick = () => $("#editor").close();
form.elements.test.onclick = () => send("POST", "/test");
form.onsubmit = async (/** @type {Event} */ event) => {
  event.preventDefault();
  if (!(await send("PUT", ""))) return;
  $("#editor").close();
  form.reset();
  dispatchEvent(new Event("changed"));
};

$("#sources").onclick = (/** @type {any} */ { target: { name, value: key } }) => {
  if (name === "Change") edit(known.get(key));
  if (name === "Resume") change(`${key} is resumed.`, "POST", `${path(key)}/resume`);
  if (name === "Pause" && confirm(`Hold every query for ${key} until it is resumed?`))
    change(`${key} is paused.`, "POST", `${path(key)}/pause`);
  if (name === "Remove" && confirm(`Remove ${key}?`)) change(`${key} is removed.`, "DELETE", path(key));
};
