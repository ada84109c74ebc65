"use strict";
// Builds and updates elements. Text only ever becomes a text node, so nothing that a user wrote is read as markup.

const SVG_TAGS = new Set(["svg", "rect", "polygon", "polyline"]);

const byId = (id) => document.getElementById(id);

/** el("p.soft.small", {title: "..."}, ...children). Attributes and children that are null or false are left out. */
function el(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  if (classes.length) node.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== false) setAttribute(node, name, value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

function setAttribute(node, name, value) {
  if (name === "style") node.style.cssText = value; // the content security policy forbids the attribute
  else node.setAttribute(name, value);
}

/** Changes `parent` to hold `wanted`, keeping what it can, so that a refresh disturbs no focus or selection. */
function patch(parent, ...wanted) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const fresh = wanted.flat().filter(Boolean);
  const needed = new Set(fresh.map(identity));
  for (const old of [...parent.childNodes]) if (!needed.has(identity(old))) old.remove();
  fresh.forEach((node, at) => {
    const here = parent.childNodes[at] ?? null;
    let old = here;
    while (old && identity(old) !== identity(node)) old = old.nextSibling;
    if (!old || old !== here) parent.insertBefore(old ?? node, here);
    // A button whose order is under way stays as it was pressed.
    if (old && !old.ariaBusy && !old.isEqualNode(node)) update(old, node);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

function update(old, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) setAttribute(old, name, value);
  patch(old, [...node.childNodes]);
}

/** A button that sends `body` to an order's route, after `question` if there is one. */
function orderButton(label, route, body, { selector = "button", name = null, pressed = null, question = null } = {}) {
  const attributes = { "aria-label": name, "aria-pressed": pressed === null ? null : String(pressed) };
  return el(selector, { ...attributes, "data-order": JSON.stringify({ route, body, question }) }, label);
}

/** Opens a conversation. Whichever of `combo`, `caller` and `end_user` are known tell it from others with its id. */
function sessionLink({ session, combo, caller, end_user: endUser }) {
  const query = { session, combo: combo ?? undefined, caller: caller ?? undefined, end_user: endUser ?? undefined };
  return el("button.link", { "data-session": JSON.stringify(query) }, el("bdi", {}, session));
}

/** The conversation that a request belongs to. An empty end user stands for none. */
const conversationOf = ({ session, combo, caller, end_user: endUser }) =>
  ({ session, combo: combo ?? undefined, caller: caller ?? undefined, end_user: endUser ?? "" });

const percent = (share) => `${Math.round(share * 100)}%`;
const count = (number, noun) => `${number.toLocaleString("en")}\u00a0${noun}${number === 1 ? "" : "s"}`;

let labels = []; // the accounts whose id LiteLLM made up
/** `text`, with each such id replaced by something readable. */
const named = (text) => labels.reduce((result, { id, label }) => result.replaceAll(id, () => label), text);

// Times go by the proxy's clock, since this machine's may be wrong.
let clockOffset = 0;
const proxyNow = () => Date.now() + clockOffset;

/** A time of day, with its date unless that is today's. */
function moment(time) {
  const date = new Date(time);
  return date.toDateString() === new Date(proxyNow()).toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}

function duration(seconds) {
  const parts = [[86400, Infinity, "d"], [3600, 24, "h"], [60, 60, "m"], [1, 60, "s"]]
    .map(([size, most, unit]) => [Math.floor(seconds / size) % most, unit]);
  const first = parts.findIndex(([amount]) => amount);
  return parts.slice(first, first + 2).filter(([amount]) => amount).map((part) => part.join("")).join(" ");
}

function relative(time, direction) {
  const seconds = (Date.parse(time) - proxyNow()) / 1000;
  if (direction === "until") return seconds > 0 ? `in ${duration(Math.ceil(seconds))}` : "now";
  return seconds <= -1 ? `${duration(Math.floor(-seconds))} ago` : "just now";
}

/** A time that counts by itself. `direction` is "until" or "ago". */
function clock(time, direction) {
  const attributes = { datetime: time, title: new Date(time).toLocaleString(), "data-direction": direction, "aria-live": "off" };
  return el("time", attributes, relative(time, direction));
}

function tickClocks() {
  for (const node of document.querySelectorAll("time")) node.firstChild.data = relative(node.dateTime, node.dataset.direction);
}
