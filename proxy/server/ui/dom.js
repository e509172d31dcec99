// Building and updating elements. Strings only ever become text nodes, never markup.

const SVG = new Set(["svg", "rect", "title"]);

export const byId = (id) => document.getElementById(id);
export const on = (id, type, listener) => byId(id).addEventListener(type, listener);

export function h(tag, attributes = {}, ...children) {
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  for (const child of children.flat()) {
    if (child || child === 0) {
      element.append(child);
    }
  }
  return element;
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Changes what is there rather than replace it, so that focus, selection and scrolling stay.
export function show(parent, wanted) {
  const spare = Map.groupBy(parent.childNodes, keyOf);
  const nodes = wanted.map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    return old ? update(old, node) : node;
  });
  for (const unused of [...spare.values()].flat()) {
    unused.remove();
  }
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) {
      parent.insertBefore(node, parent.childNodes[index] ?? null);
    }
  });
}

function update(old, node) {
  if (old.isEqualNode(node)) {
    return old;
  }
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    // What the reader has unfolded stays so.
    if (!node.hasAttribute(name) && name !== "open") {
      old.removeAttribute(name);
    }
  }
  for (const { name, value } of node.attributes) {
    old.setAttribute(name, value);
  }
  show(old, [...node.childNodes]);
  return old;
}

export function showOptions(select, choices) {
  show(
    select,
    choices.map(([value, text]) => h("option", { value, "data-key": value }, text)),
  );
}

// A test of whether a text holds every word that was typed into a search field.
export function searchIn(field) {
  const words = byId(field).value.toLowerCase().split(/\s+/);
  return (text) => words.every((word) => text.toLowerCase().includes(word));
}

// Runs `change`, and follows the end of a pane unless the reader has scrolled away from it.
export function following(pane, change) {
  const atEnd = pane.scrollHeight - pane.scrollTop - pane.clientHeight < 40;
  change();
  if (atEnd) {
    pane.scrollTop = pane.scrollHeight;
  }
}
