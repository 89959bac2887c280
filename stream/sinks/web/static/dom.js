// Building and updating the page. Strings only ever become text nodes, so a bed's name stays text.

export const byId = (id) => document.getElementById(id);

export function el(tag, attributes = {}, ...children) {
  const svg = tag === "svg" || tag === "path";
  const node = svg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}

const drawnFrom = new WeakMap();

// Rebuilds a node's content only when its data changed, which keeps focus and spares a large ward.
export function fill(node, data, build = () => data) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(node) === key) return;
  drawnFrom.set(node, key);
  node.replaceChildren(...[build()].flat(2).filter(Boolean));
}

// Makes `nodes` the children of `parent`, leaving alone those that are already in place.
export function arrange(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const node of nodes) {
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
  }
}
