// Builds elements. A string always becomes a text node, so users' text stays text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Changes only what differs, so that focus, tooltips and a click in progress survive a refresh. */
export function show(id, ...children) {
  patch(byId(id), html("div", {}, children));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
  wanted.forEach((child, index) => {
    const current = old.childNodes[index];
    if (!current) old.append(child);
    else if (current.cloneNode().isEqualNode(child.cloneNode())) patch(current, child);
    else current.replaceWith(child);
  });
}

/** Calls `handler` with the value of `data-NAME` when something that has one is clicked. */
export function onClick(name, handler) {
  document.addEventListener("click", (event) => {
    const value = event.target.closest(`[data-${name}]`)?.dataset[name];
    if (value !== undefined) handler(value);
  });
}

export const count = (number) => number.toLocaleString("en-US");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}
