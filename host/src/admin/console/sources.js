// The table of sources, a page at a time, and the form that adds, tests and changes one.

import { swatch } from "./chart.js";
import { $, badge, make, notify, row, show } from "./dom.js";
import { call, cause, change } from "./host.js";
import { placeOf, search, stateOf } from "./search.js";

const PAGE_ROWS = 10;
/** @type {Record<string, string>} */
const TONES = { ready: "good", paused: "warn", "not reached": "warn", "not ready": "bad" };
const form = $("#editor form");

/** The latest reply of `GET /v1/sources`. @type {{default: string | null, sources: any[], total: number}} */
let table = { default: null, sources: [], total: 0 };
let page = 0;

/** @param {string} text */
const quiet = (text) => make("span", { className: "quiet" }, text);

/** @param {string} key */
const path = (key) => `v1/sources/${encodeURIComponent(key)}`;

/** @param {typeof table} latest */
export function showSources(latest) {
  table = latest;
  showPage(page);
}

/** @param {number} wanted From 0. The last page is shown if there are fewer. */
function showPage(wanted) {
  const query = $("#search").value.trim();
  const found = search(table.sources, query);
  const last = Math.max(0, Math.ceil(found.length / PAGE_ROWS) - 1);
  page = Math.max(0, Math.min(wanted, last));
  const start = page * PAGE_ROWS;
  const shown = found.slice(start, start + PAGE_ROWS);
  show($("#sources"), shown.map(sourceRow));

  $(".sources").hidden = !shown.length;
  $("#no-sources").hidden = shown.length > 0;
  show($("#no-sources"), [new Text(query ? `No source matches “${query}”.` : "No source is open.")]);
  const range = last ? ` · showing ${(start + 1).toLocaleString()}–${(start + shown.length).toLocaleString()}` : "";
  show($("#count"), [new Text(count(query ? found.length : undefined) + range + unlisted())]);
  $("#pages").hidden = last === 0;
  // A button with `disabled` would lose the keyboard's focus at the last page.
  $("#previous").ariaDisabled = String(page === 0);
  $("#next").ariaDisabled = String(page === last);
}

/** @param {number} [matching] */
function count(matching) {
  const listed = `${table.sources.length.toLocaleString()} ${table.sources.length === 1 ? "source" : "sources"}`;
  return matching === undefined ? listed : `${matching.toLocaleString()} of ${listed}`;
}

/** The host lists only the catalog's open sources, and a limited number of those. */
function unlisted() {
  const more = table.total - table.sources.length;
  return more > 0 ? ` · ${more.toLocaleString()} more in the catalog, not listed or searched` : "";
}

/** @param {any} source */
function sourceRow(source) {
  const kind = source.tenant ? "tenant" : source.key === table.default ? "default" : "primary";
  const own = source.within ? `${kind} within ${source.within}` : kind;
  const role = source.replica_of ? `replica of ${source.replica_of}` : own;
  const servers = source.within ? tenancyLine(source) : source.port ? source.servers.map(serverLine) : [];
  const state = stateOf(source);
  const note = state === "not reached" ? "" : (source.note ?? "");
  const actions = [source.paused ? "Resume" : "Pause", ...(source.origin === "catalog" ? [] : ["Change", "Remove"])];
  const button = (/** @type {string} */ action) =>
    make("button", { name: action, value: source.key, ariaLabel: `${action} ${source.key}` }, action);
  return row(
    make("td", { className: "key" }, swatch(source.key), source.key),
    make("td", { className: "role" }, role, quiet(source.origin === "configuration" ? "" : ` · ${source.origin}`)),
    make(
      "td",
      { className: "place", title: source.database ?? "" },
      quiet(`${source.dialect} `),
      make("code", {}, placeOf(source)),
      ...servers,
    ),
    make("td", { className: "health" }, badge(state, TONES[state]), make("div", { className: "quiet" }, note)),
    source.lag_ms === null
      ? make("td", { className: "lag none" }, quiet("–"))
      : make("td", { className: "lag figure" }, `${source.lag_ms.toLocaleString()} ms`),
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
  return make("td", { className: "pool figure", title: `${connections} open` }, meter, text);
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

$("#search").oninput = () => showPage(0);
$("#previous").onclick = () => showPage(page - 1);
$("#next").onclick = () => showPage(page + 1);
$("#add").onclick = () => edit();
form.elements.within.oninput = requireAddress;
form.elements.cancel.onclick = () => $("#editor").close();
form.elements.test.onclick = () => send("POST", "/test");
form.onsubmit = async (/** @type {Event} */ event) => {
  event.preventDefault();
  if (!(await send("PUT", ""))) return;
  $("#editor").close();
  // Among many sources, a new one may land on any page.
  notify(`${form.elements.key.value} is saved.`, "good");
  form.reset();
  dispatchEvent(new Event("changed"));
};

$("#sources").onclick = (/** @type {any} */ { target: { name, value: key } }) => {
  if (name === "Change") edit(table.sources.find((source) => source.key === key));
  if (name === "Resume") change(`${key} is resumed.`, "POST", `${path(key)}/resume`);
  if (name === "Pause" && confirm(`Hold every query for ${key} until it is resumed?`))
    change(`${key} is paused.`, "POST", `${path(key)}/pause`);
  if (name === "Remove" && confirm(`Remove ${key}?`)) change(`${key} is removed.`, "DELETE", path(key));
};
