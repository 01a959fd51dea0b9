// Builds the page. Text only ever becomes text nodes, so nothing from the host can be markup.

/** @param {string} selector @returns {any} */
export const $ = (selector) => document.querySelector(selector);

/**
 * @param {string} tag
 * @param {Record<string, unknown>} properties
 * @param {...(Node | string)} children
 */
export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @param {string} text @param {string} tone */
export const badge = (text, tone) => make("span", { className: `badge ${tone}` }, text);

/** @param {...(Node | string)} cells */
export const row = (...cells) =>
  make("tr", {}, ...cells.map((cell) => (cell instanceof HTMLTableCellElement ? cell : make("td", {}, cell))));

/**
 * Makes `parent` show `children`. Nodes of the same kind are kept and updated, so that focus, a
 * selection and a click under way all survive a refresh.
 * @param {Node} parent
 * @param {Node[]} children
 */
export function show(parent, children) {
  children.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(next);
    else if (old.cloneNode().isEqualNode(next.cloneNode())) show(old, [...next.childNodes]);
    else parent.replaceChild(next, old);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

let fading = 0;

/** @param {string} text @param {string} tone */
export function notify(text, tone) {
  Object.assign($("#notice"), { textContent: text, className: tone });
  clearTimeout(fading);
  if (tone === "good") fading = setTimeout(() => notify("", ""), 4000);
}
