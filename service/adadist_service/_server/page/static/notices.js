// Errors, warnings and progress, in words.

import { byId, element } from "./dom.js";

/** Two requests often fail alike, which is said once. */
function add(list, kind, text) {
  if ([...list.children].some((notice) => notice.textContent === text)) return;
  list.append(element("p", { class: kind }, text));
  if (kind === "error") list.scrollIntoView({ block: "nearest" });
}

export const showError = (text) => add(byId("errors"), "error", text);

export const showWarning = (text) => add(byId("warnings"), "note", text);

export function showStatus(text) {
  byId("status").textContent = text;
}

export function clearNotices() {
  byId("errors").replaceChildren();
  byId("warnings").replaceChildren();
}
