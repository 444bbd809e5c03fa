// The index's facts, at the top of the page.

import { byId, entry } from "./dom.js";
import { decimal, whole } from "./format.js";

export function showFacts(facts) {
  const shown = {
    Points: whole(facts.count),
    Dimensions: whole(facts.dimension),
    Metric: facts.metric,
    Method: facts.method,
    Guarantee: facts.guarantee,
    "Error ε": decimal(facts.epsilon),
    "Failure chance δ": decimal(facts.delta),
    Shards: whole(facts.shards),
    Writes: facts.writable ? "allowed" : "off",
    Fingerprint: facts.index.slice(0, 12),
  };
  byId("facts").replaceChildren(...Object.entries(shown).map(([name, value]) => entry(name, value)));
}
