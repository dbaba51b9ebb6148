// Keeps the page up to date. The server draws every section, and escapes every name in it.
"use strict";

const EVERY_MS = 1000;
const PATIENCE_MS = 10000;
let have = "";

// Only what differs is touched, so that scrolling, focus, selected text and clicks outlast an update.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType !== Node.ELEMENT_NODE) return old.replaceWith(fresh);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const [before, after] = [[...old.childNodes], [...fresh.childNodes]];
  after.forEach((child, index) => (index < before.length ? patch(before[index], child) : old.append(child)));
  before.slice(after.length).forEach((child) => child.remove());
}

async function update() {
  const query = new URLSearchParams(location.search);
  query.set("have", have);
  const response = await fetch(`news?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const news = await response.json();
  have = news.have;
  for (const [name, html] of Object.entries(news.sections)) {
    const template = document.createElement("template");
    template.innerHTML = html;
    patch(document.getElementById(name), template.content.firstChild);
  }
}

async function follow() {
  if (!document.hidden) {
    const reached = await update().then(() => true, () => false);
    document.getElementById("unreachable").hidden = reached;
  }
  setTimeout(follow, EVERY_MS);
}

setTimeout(follow, EVERY_MS);
