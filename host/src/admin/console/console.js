// Signs in, keeps the page up to date, and explains statements.

import { record } from "./chart.js";
import { $, make, notify, show } from "./dom.js";
import { Unauthorised, call, cause, change } from "./host.js";
import { showPolicies } from "./policies.js";
import { showMaps, showReasons } from "./rules.js";
import { showSources } from "./sources.js";

const REFRESH_MS = 1000;
let rate = 0;

/** @param {boolean} isSignedIn */
function setSignedIn(isSignedIn) {
  $("main").hidden = $("#reload").hidden = !isSignedIn;
  $("#login").hidden = isSignedIn;
  if (!isSignedIn) $("#login input").focus();
}

/** @param {boolean} isTick Only the regular refreshes feed the chart, so that its samples are even. */
async function refresh(isTick) {
  if (!sessionStorage.getItem("token")) return;
  try {
    const table = await call("GET", "v1/sources");
    setSignedIn(true);
    if (isTick) rate = record(table.sources);
    showSources(table);
    const unready = table.sources.filter((/** @type {any} */ source) => !source.ready).length;
    $("#summary").textContent =
      `Sources: ${table.total.toLocaleString()}, ${unready ? `${unready} not ready` : "all ready"} · ${Math.round(rate).toLocaleString()} queries a second`;
    const [policies, audit] = await Promise.all([call("GET", "v1/policies"), call("GET", "v1/audit")]);
    showPolicies(policies);
    showReasons(policies.reasons);
    showMaps(policies.maps);
    show($("#events"), audit.events.slice(0, 5).map(eventLine));
  } catch (error) {
    if (!(error instanceof Unauthorised))
      return void ($("#summary").textContent = `The host does not answer: ${cause(error)}`);
    sessionStorage.removeItem("token");
    setSignedIn(false);
    notify("That is not the host's token.", "bad");
  }
}

/** @param {any} event */
function eventLine({ at_ms, kind, summary }) {
  const className = ["rejected", "policy-failed"].includes(kind) ? "bad" : "";
  return make(
    "li",
    {},
    make("time", {}, new Date(at_ms).toLocaleTimeString([], { hour12: false })),
    make("span", { className }, summary),
  );
}

/** @param {string} text A number, unless it is in quotes or is none. */
function parameter(text) {
  const value = text.trim();
  return /^-?\d+$/.test(value) && Number.isSafeInteger(+value) ? +value : value.replace(/^"(.*)"$/, "$1");
}

async function explain() {
  const { attrs, params, ...fields } = Object.fromEntries(
    [...new FormData($("#explain"))].filter(([, value]) => value),
  );
  const pairs = String(attrs ?? "")
    .split(",")
    .filter((pair) => pair.includes("="));
  const request = {
    ...fields,
    params: params ? String(params).split(",").map(parameter) : undefined,
    attrs: Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/, 2).map((part) => part.trim()))),
  };
  try {
    const route = await call("POST", "v1/explain", JSON.stringify(request));
    const facts = [
      "",
      route.reason,
      route.access + (route.tables.length ? ` of ${route.tables.join(", ")}` : ""),
      ...(route.prefer ? [`prefers ${route.prefer.join(", ")}`] : []),
      ...(route.max_lag_ms === undefined ? [] : [`may be ${route.max_lag_ms.toLocaleString()} ms behind`]),
      ...(route.timeout_ms === undefined ? [] : [`may take ${route.timeout_ms.toLocaleString()} ms`]),
    ].join(" · ");
    show($("#explanation"), [make("strong", {}, `→ ${route.source}`), make("span", { className: "quiet" }, facts)]);
  } catch (error) {
    show($("#explanation"), [make("span", { className: "bad" }, cause(error))]);
  }
}

$("#login").onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("#login input").value);
  $("#login").reset();
  notify("", "");
  refresh(true);
};
$("#explain").onsubmit = (/** @type {Event} */ event) => (event.preventDefault(), explain());
$("#reload").onclick = () => change("The configuration was read again.", "POST", "v1/reload");
$("#notice").onclick = () => notify("", "");
addEventListener("changed", () => refresh(false));

// A fragment never reaches a server or its log. It is taken out of the address at once.
const given = new URLSearchParams(location.hash.slice(1)).get("token");
if (given) {
  sessionStorage.setItem("token", given);
  history.replaceState(null, "", location.pathname);
}
if (!sessionStorage.getItem("token")) setSignedIn(false);
for (;;) {
  await refresh(true);
  await new Promise((resume) => setTimeout(resume, REFRESH_MS));
}
