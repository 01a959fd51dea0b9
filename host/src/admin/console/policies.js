// The policy's versions, a shadow's differences, and uploads.

import { $, badge, make, notify, row, show } from "./dom.js";
import { change } from "./host.js";

const MAX_RETIRED = 3;
/** @type {Record<string, string>} */
const TONES = { live: "good", shadow: "warn", canary: "warn" };
const form = $("#upload");

/** @param {any} status The reply of `GET /v1/policies`. */
export function showPolicies(status) {
  /** @type {any[]} */
  const versions = [...status.versions].reverse();
  const retired = versions.filter((version) => version.state === "retired").slice(0, MAX_RETIRED);
  show($("#versions"), [...versions.filter((version) => version.state !== "retired"), ...retired].map(versionRow));

  const has = (/** @type {string[]} */ ...states) => versions.some((version) => states.includes(version.state));
  $("#promote").disabled = !has("shadow", "canary");
  $("#rollback").disabled = !has("shadow", "canary", "previous");
  const origin = status.origin === "run-time" ? "Chosen at run time: it wins until the file's own policy changes." : "";
  $("#origin").textContent = status.problem ?? origin;

  const { shadow, hosts } = status;
  const difference = (/** @type {any} */ example) =>
    row(make("code", {}, example.sql), `${example.live} → ${example.candidate}`);
  const heading =
    shadow &&
    `The shadow differs on ${shadow.differed.toLocaleString()} of ${shadow.compared.toLocaleString()} queries`;
  show($("#shadow"), shadow ? list(heading, shadow.examples.slice(0, 5).map(difference)) : []);
  const host = (/** @type {any} */ one) => row(make("code", {}, one.host), `version ${one.version}`, one.problem ?? "");
  show($("#hosts"), hosts.length ? list("Hosts", hosts.map(host)) : []);
}

/** @param {string} heading @param {Node[]} rows */
const list = (heading, rows) => [make("h3", {}, heading), make("table", {}, ...rows)];

/** @param {any} version */
function versionRow(version) {
  const state = version.state + (version.percent === null ? "" : ` ${version.percent}%`);
  return row(
    make("td", { className: "version" }, String(version.version)),
    make(
      "td",
      { className: "module", title: version.sha256 },
      `${version.name.split("/").at(-1)} `,
      make("code", { className: "quiet" }, version.sha256.slice(0, 8)),
    ),
    make(
      "td",
      { className: "state" },
      badge(state, TONES[version.state] ?? ""),
      make("span", { className: "quiet" }, ` ${version.note ?? ""}`),
    ),
    make("td", { className: "number decisions" }, version.decisions.toLocaleString()),
    make("td", { className: "number failures" }, version.failures.toLocaleString()),
  );
}

/** @param {File[]} files */
async function upload(files) {
  const [signature, module] = [true, false].map((wanted) =>
    files.find((file) => file.name.endsWith(".sig") === wanted),
  );
  if (!module) return notify("Choose a .wasm file.", "bad");
  const mode = form.elements.mode.value;
  const query = new URLSearchParams({ mode });
  if (mode === "canary") query.set("percent", form.elements.percent.value);
  if (signature) query.set("signature", (await signature.text()).trim());
  await change(`${module.name} is uploaded as ${mode}.`, "POST", `v1/policies?${query}`, module);
  form.elements.files.value = "";
}

$("#promote").onclick = () => change("The candidate is live.", "POST", "v1/policies/promote");
$("#rollback").onclick = () => change("Rolled back.", "POST", "v1/policies/rollback");
form.onsubmit = () => false;
form.elements.files.onchange = () => upload([...form.elements.files.files]);
form.elements.mode.onchange = () =>
  (form.elements.percent.parentElement.hidden = form.elements.mode.value !== "canary");
for (const kind of ["dragover", "dragleave", "drop"]) {
  $("#drop").addEventListener(kind, (/** @type {DragEvent} */ event) => {
    event.preventDefault();
    $("#drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop") upload([...(event.dataTransfer?.files ?? [])]);
  });
}
