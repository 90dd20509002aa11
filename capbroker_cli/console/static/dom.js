// Builds the page from elements and text nodes. No string is ever read as markup, so users' text stays text.

const SVG = new Set(["svg", "path"]);
// These would reorder or break the text around them, and cannot be seen themselves.
const CONTROLS = /[\p{Bidi_Control}\p{Cc}\p{Zl}\p{Zp}]/gu;
const READ_BY_PEOPLE = new Set(["title", "aria-label"]);

/** With each control character spelt out, as on the command line. */
export const visible = (text) => text.replace(CONTROLS, (each) => `\\u${each.codePointAt(0).toString(16).padStart(4, "0")}`);

/** `h("a.button", {href}, "Older")`. A child or an attribute that is null, undefined or false is left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) setAttribute(element, name, READ_BY_PEOPLE.has(name) ? visible(value) : value);
  }
  element.classList.add(...classes);
  element.append(...children.flat(Infinity).filter(isPresent).map((each) => (typeof each === "string" ? visible(each) : each)));
  return element;
}

/** Make `parent` hold `wanted`, and touch only what differs: focus, a selection and a half-done click all survive. */
export function patch(parent, wanted) {
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) old.data === node.data || (old.data = node.data);
    else patchElement(old, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patchElement(old, node) {
  // What is typed into a form stays until the form is sent.
  const keepsTyped = node.hasAttribute("data-keep") && ["name", "value"].every((each) => old.getAttribute(each) === node.getAttribute(each));
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) setAttribute(old, name, value);
  }
  const typed = node.matches("input, select") && old !== document.activeElement && !keepsTyped ? node.value : null;
  patch(old, [...node.childNodes]);
  if (typed !== null && old.type !== "password") old.value = typed;
}

function setAttribute(element, name, value) {
  // The Content-Security-Policy forbids the attribute, and allows the object.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}
