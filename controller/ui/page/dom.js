// Whatever comes from the rig enters the page through here, and so only as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaving what is unchanged alone keeps a selection, and keeps a screen reader quiet.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const shown = new WeakMap();

export function whenChanged(node, value, draw) {
  const key = JSON.stringify(value);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  draw();
}

export function setItems(list, texts) {
  whenChanged(list, texts, () => list.replaceChildren(...texts.map((text) => element("li", {}, text))));
}

// Each row is its title, and then its cells.
export function setTable(table, heads, rows) {
  const row = (tag, [title, ...cells]) =>
    element("tr", {}, element("th", { scope: "row" }, title), ...cells.map((one) => element(tag, {}, one)));
  table.replaceChildren(row("th", ["", ...heads]), ...rows.map((cells) => row("td", cells)));
}

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
