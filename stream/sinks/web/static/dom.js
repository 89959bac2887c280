// Building and updating the page. Strings only ever become text nodes, so names and notes stay text.

export const byId = (id) => document.getElementById(id);

// Sets attributes, and listeners such as `onclick`. An attribute that is null, undefined or false is removed.
export function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value === null || value === undefined || value === false) node.removeAttribute(name);
    else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
  return node;
}

const present = (children) => children.flat(Infinity).filter(Boolean);

function furnish(node, attributes, children) {
  node.append(...present(children));
  return set(node, attributes);
}

export const el = (tag, attributes = {}, ...children) => furnish(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// The address of a bed's page, for its present night or a stored one.
export const address = (bed, night) => `#${new URLSearchParams(night ? { bed, night } : { bed })}`;

const drawnFrom = new WeakMap();

// Rebuilds a node's content only when its data changed, which keeps focus and spares a large ward.
export function fill(node, data, build = () => data) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(node) === key) return;
  drawnFrom.set(node, key);
  node.replaceChildren(...present([build()]));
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

// Keeps one child of `parent` for each item, by key, so that a control is not replaced under a finger.
export function mirror(parent, items, keyOf, create, update) {
  const before = new Map([...parent.children].map((node) => [node.dataset.key, node]));
  const nodes = items.map((item) => {
    const key = String(keyOf(item));
    const node = before.get(key) ?? set(create(item), { "data-key": key });
    update?.(node, item);
    return node;
  });
  arrange(parent, nodes);
}
