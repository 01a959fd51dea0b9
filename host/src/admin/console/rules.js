// What the policy has sent where, and the maps that it consults.

import { $, badge, make, row, show } from "./dom.js";

const MAX_REASONS = 12;

/** @param {string} text */
const number = (text) => make("td", { className: "number" }, text);

/** @param {{reason: string, source: string, queries: number}[]} reasons The most queries first. */
export function showReasons(reasons) {
  const total = reasons.reduce((sum, { queries }) => sum + queries, 0);
  const rows = reasons
    .slice(0, MAX_REASONS)
    .map(({ reason, source, queries }) =>
      row(reason, source, number(queries.toLocaleString()), number(`${Math.round((100 * queries) / (total || 1))}%`)),
    );
  show($("#reasons"), rows);
  const more = reasons.length - MAX_REASONS;
  $("#more-reasons").textContent = more > 0 ? `${more} more are in the metrics.` : total ? "" : "No query has run yet.";
}

/** @param {any[]} maps */
export function showMaps(maps) {
  show($("#maps"), maps.map(mapRow));
  $("#no-maps").hidden = maps.length > 0;
}

/** @param {any} map */
function mapRow({ name, origin, entries, age_ms, error }) {
  const state =
    entries === null ? badge("never loaded", "bad") : error ? badge("stale", "warn") : badge("loaded", "good");
  return row(
    make("td", { title: origin }, name),
    make("td", {}, state, make("span", { className: "quiet" }, error ? ` ${error}` : "")),
    number(entries?.toLocaleString() ?? ""),
    number(age_ms === null ? "" : age(age_ms / 1000)),
  );
}

/** @param {number} seconds */
function age(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
