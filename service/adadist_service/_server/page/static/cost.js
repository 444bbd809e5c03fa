// What an answer cost, and its curl line.

import { hasKey } from "./api.js";
import { curlLine } from "./curl.js";
import { element } from "./dom.js";
import { bytes, decimal, percent } from "./format.js";

const COMPILING =
  "The server was still compiling its kernels, which takes about a minute, once. Until then it answers by " +
  "exact scans, so these figures are not its usual ones. Run the query again shortly.";

const strong = (text) => element("strong", {}, text);

function figures({ ms, bytes_read: read, exact_bytes: exact }, total) {
  const time = [strong(`${decimal(ms, 3)} ms`), ` in the index, ${decimal(total, 2)} ms with the transfer.`];
  const share = exact ? [" Read ", strong(percent(read / exact)), ` of an exact scan's ${bytes(exact)}.`] : [];
  return element("p", {}, ...time, ...share);
}

function copyButton(line) {
  const button = element("button", { type: "button", "aria-live": "polite" }, "Copy");
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(line.textContent);
      button.textContent = "Copied";
    } catch {
      // Over plain HTTP, only a page on localhost has the clipboard.
      getSelection().selectAllChildren(line);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return button;
}

export function showCost(parent, { answer, url, body, ms }) {
  const line = element("pre", { tabindex: 0, role: "group", "aria-label": "curl line" }, curlLine(url, body, hasKey()));
  const notes = answer.work.compiling ? [element("p", { class: "note" }, COMPILING)] : [];
  parent.replaceChildren(figures(answer.work, ms), ...notes, line, copyButton(line));
}
