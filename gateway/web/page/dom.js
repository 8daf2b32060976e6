// Builds elements. Names come from the network, so they only ever become text nodes.

export const byId = (id) => document.getElementById(id);

// plain spells out control and invisible characters, such as those that reverse text.
export const plain = (text) =>
  String(text).replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u${c.codePointAt(0).toString(16).padStart(4, "0")}`);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...children.flat().map((child) => (child instanceof Node ? child : plain(child))));
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");

// show gives parent these children, but keeps those that have not changed, and
// with them the keyboard's focus, selected text and open tooltips.
export function show(parent, children) {
  const old = [...parent.children];
  children.forEach((child, i) => {
    if (!old[i]) parent.append(child);
    else if (!old[i].isEqualNode(child)) old[i].replaceWith(child);
  });
  old.slice(children.length).forEach((child) => child.remove());
}

// link is the name of a node or client, which selects it when pressed.
export const link = (thing) => html("button", { class: "name", "data-key": thing.key, title: plain(thing.name) }, thing.name);

export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

const round = (value) => (value >= 100 ? Math.round(value) : Number(value.toPrecision(2)));

export const duration = (ms) => (ms >= 1000 ? `${round(ms / 1000)} s` : `${round(ms)} ms`);

export const rate = (kbit) => (kbit >= 1000 ? `${round(kbit / 1000)} Mbit/s` : `${kbit} kbit/s`);

export function size(bytes) {
  const power = Math.max(0, Math.floor(Math.log10(bytes + 0.5) / 3));
  return `${round(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB", "PB", "EB"][power]}`;
}

export const cell = (value, kind) => html("td", { class: kind }, value ?? "");
