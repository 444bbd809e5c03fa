// Draws the histogram, and under it the count within each distance.

import { shape } from "./dom.js";
import { decimal } from "./format.js";
import { countScale, linear, ticks } from "./scales.js";

const LEFT = 40;
const RIGHT = 10;
const CAPTION = 24;
const AXIS = 38;
const compact = new Intl.NumberFormat("en-US", { notation: "compact" });

const line = (corners) => corners.map((corner) => corner.map((value) => value.toFixed(1))).join(" ");

const steps = (counts, edge, y) => counts.flatMap((count, bin) => [bin, bin + 1].map((i) => [edge(i), y.at(count)]));

const band = (upper, lower) => shape("polygon", { class: "band", points: line([...upper, ...lower.reverse()]) });

function countAxis(caption, y, top, width) {
  return [
    shape("text", { class: "caption", x: LEFT, y: top - 9 }, caption),
    ...y.ticks.flatMap((count) => [
      shape("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y.at(count), y2: y.at(count) }),
      shape("text", { x: LEFT - 6, y: y.at(count) + 4, "text-anchor": "end" }, compact.format(count)),
    ]),
  ];
}

function binPanel({ estimate, least, most }, edge, y) {
  const gap = edge(1) - edge(0) > 5 ? 0.5 : 0;
  const bar = (count, bin) => `M${edge(bin) + gap},${y.at(0)}V${y.at(count)}H${edge(bin + 1) - gap}V${y.at(0)}z`;
  return [
    band(steps(most, edge, y), steps(least, edge, y)),
    shape("path", { class: "bars", d: estimate.map(bar).join("") }),
    shape("path", { class: "least", d: least.map(bar).join("") }),
  ];
}

function withinPanel({ estimate, least, most }, edge, y) {
  return [
    // Between two edges the count is only known to lie between theirs, so the band steps outward.
    band(steps(most.slice(1), edge, y), steps(least.slice(0, -1), edge, y)),
    shape("polyline", { class: "curve", points: line(estimate.map((count, i) => [edge(i), y.at(count)])) }),
  ];
}

/** Returns `x` (distance to pixel), its inverse `distanceAt`, and `shade`, which tints up to a pixel. */
export function drawChart(svg, { from, to, bins, within }, { log, marks, metric }) {
  const { width, height } = svg.getBoundingClientRect();
  const x = linear(from, to, LEFT, width - RIGHT);
  const edge = linear(0, bins.estimate.length, LEFT, width - RIGHT);
  const bottom = height - AXIS;
  const middle = Math.round(0.56 * bottom);
  const second = middle + CAPTION + 16;
  const binY = countScale(Math.max(2, ...bins.most), log, middle, CAPTION);
  const withinY = countScale(Math.max(2, ...within.most), log, bottom, second);
  const inside = shape("rect", { class: "inside", x: LEFT, y: CAPTION, height: bottom - CAPTION });
  const marked = new Set(marks.filter((mark) => mark >= from && mark <= to).map((mark) => Math.round(x(mark))));
  const centred = (at, y, text) => shape("text", { x: at, y, "text-anchor": "middle" }, text);
  svg.replaceChildren(
    inside,
    ...countAxis("Points in each bin", binY, CAPTION, width),
    ...countAxis("Points within the distance", withinY, second, width),
    ...binPanel(bins, edge, binY),
    ...withinPanel(within, edge, withinY),
    ...[middle, bottom].map((y) => shape("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y, y2: y })),
    ...[...marked].map((at) => shape("line", { class: "neighbour", x1: at, x2: at, y1: middle + 2, y2: middle + 10 })),
    ...ticks(from, to, Math.max(2, width / 90))
      .filter((tick) => x(tick) < width - 18)
      .map((tick) => centred(x(tick), bottom + 16, decimal(tick))),
    centred((LEFT + width - RIGHT) / 2, height - 4, `Distance (${metric})`),
  );
  return {
    x,
    distanceAt: linear(LEFT, width - RIGHT, from, to),
    shade: (pixel) => inside.setAttribute("width", Math.max(0, pixel - LEFT)),
  };
}
