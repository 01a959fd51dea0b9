// The chart of queries a second, stacked by source.

import { $, make, show } from "./dom.js";

const COLOURS = ["#3b6fe8", "#79c0f2", "#22a06b", "#f0a93b", "#9a6bdc", "#e2647a", "#2bb3b1"];
const OTHERS = "(others)";
const SPAN_MS = 30_000;

/** The sources that have a colour of their own: the first to get a query. @type {string[]} */
const charted = [];
/** @type {{at: number, rates: Map<string, number>}[]} */
let samples = [];
/** @type {{at: number, totals: Map<string, number>} | undefined} */
let last;

/** @param {string} key */
const colour = (key) => COLOURS[charted.indexOf(key)] ?? "#a5adba";

/** @param {string} key */
export function swatch(key) {
  const element = make("span", { className: "swatch" });
  element.style.background = colour(key);
  return element;
}

/**
 * Takes the sources' counts, and returns the queries a second over all of them.
 * @param {{key: string, queries: number}[]} sources
 */
export function record(sources) {
  const at = performance.now();
  const rates = new Map();
  for (const { key, queries } of sources) {
    if (queries > 0 && !charted.includes(key) && charted.length < COLOURS.length) charted.push(key);
    // A source that was changed has a new pool, which counts from zero.
    const before = last?.totals.get(key) ?? 0;
    const rate = last ? ((queries - (before <= queries ? before : 0)) * 1000) / (at - last.at) : 0;
    const label = charted.includes(key) ? key : OTHERS;
    if (rate > 0) rates.set(label, (rates.get(label) ?? 0) + rate);
  }
  if (last) samples = [...samples.filter((sample) => at - sample.at < SPAN_MS), { at, rates }];
  last = { at, totals: new Map(sources.map((source) => [source.key, source.queries])) };
  draw(at);
  return sum(rates);
}

/** @param {Map<string, number>} rates */
const sum = (rates) => [...rates.values()].reduce((total, rate) => total + rate, 0);

/** @param {string} tag @param {Record<string, string | number>} attributes */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.textContent = text;
  return element;
}

/** @param {number} now */
function draw(now) {
  const [left, top, width, bottom] = [48, 8, $("#chart").clientWidth, $("#chart").clientHeight - 6];
  const peak = Math.max(2, ...samples.map((sample) => sum(sample.rates)));
  const step = 10 ** Math.floor(Math.log10(peak));
  const ceiling = Math.ceil(peak / step) * step;
  const x = (/** @type {number} */ at) => width - ((now - at) / SPAN_MS) * (width - left);
  const y = (/** @type {number} */ rate) => bottom - (rate / ceiling) * (bottom - top);

  const shapes = [0, ceiling / 2, ceiling].flatMap((rate) => [
    shape("line", { x1: left, x2: width, y1: y(rate), y2: y(rate) }),
    shape("text", { x: left - 8, y: y(rate) + 4 }, rate.toLocaleString()),
  ]);
  const keys = [...charted, OTHERS].filter((key) => samples.some((sample) => sample.rates.has(key)));
  let floor = samples.map(() => 0);
  for (const key of keys) {
    const roof = samples.map((sample, index) => floor[index] + (sample.rates.get(key) ?? 0));
    const edge = (/** @type {number[]} */ rates) =>
      samples.map((sample, index) => `${x(sample.at)},${y(rates[index])}`);
    shapes.push(
      shape("polygon", {
        points: [...edge(roof), ...edge(floor).reverse()].join(" "),
        fill: colour(key),
        opacity: 0.88,
      }),
    );
    floor = roof;
  }
  $("#chart").replaceChildren(...shapes);

  const rate = (/** @type {string} */ key) => `${Math.round(samples.at(-1)?.rates.get(key) ?? 0).toLocaleString()}/s`;
  show(
    $("#legend"),
    keys.map((key) =>
      make(
        "li",
        { title: key },
        swatch(key),
        make("span", { className: "name" }, key),
        make("span", { className: "quiet" }, rate(key)),
      ),
    ),
  );
}
