// A point's metadata as text, cut short until all of it is asked for.

import { element, entry } from "./dom.js";
import { shortened } from "./format.js";

const MOST_FIELDS = 6;
const LONGEST_NAME = 30;
const LONGEST_VALUE = 120;

const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));

function showAllButton(fields, brief) {
  const button = element("button", { type: "button", class: "link", "aria-expanded": false }, "Show all");
  let full = null;
  button.addEventListener("click", () => {
    const opening = !brief.hidden;
    full ??= element("pre", { tabindex: 0 }, fields.map(([name, text]) => `${name}: ${text}`).join("\n"));
    if (opening) button.after(full);
    else full.remove();
    brief.hidden = opening;
    button.textContent = opening ? "Show less" : "Show all";
    button.setAttribute("aria-expanded", opening);
  });
  return button;
}

export function metadataCell(metadata) {
  // The server sends null for every field that a point lacks.
  const fields = Object.entries(metadata).flatMap(([name, value]) => (value === null ? [] : [[name, asText(value)]]));
  const entries = fields
    .slice(0, MOST_FIELDS)
    .map(([name, text]) => entry(shortened(name, LONGEST_NAME), shortened(text, LONGEST_VALUE)));
  const brief = element("dl", {}, ...entries);
  const cut =
    fields.length > MOST_FIELDS || fields.some(([name, text]) => name.length > LONGEST_NAME || text.length > LONGEST_VALUE);
  return element("td", {}, brief, ...(cut ? [showAllButton(fields, brief)] : []));
}
