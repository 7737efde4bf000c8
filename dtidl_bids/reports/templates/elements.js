// Text only ever enters the page as text nodes and attribute values.
const $ = (selector) => document.querySelector(selector);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const reportOf = (scan) => `./${encodeURIComponent(`sub-${scan.subject}`)}.html#${encodeURIComponent(scan.name)}`;
const rounded = (value) => (value === undefined ? "" : String(Number(value.toPrecision(3))));
