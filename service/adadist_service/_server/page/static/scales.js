// Maps values to pixels, and chooses an axis's ticks.

/** Round values from `from` to `to`, about `count` of them. */
export function ticks(from, to, count, leastStep = 0) {
  const rough = (to - from) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, power * [1, 2, 5, 10].find((factor) => 1.4 * factor * power >= rough));
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, i) => (first + i) * step);
}

export function linear(from, to, start, end) {
  return (value) => start + ((value - from) / (to - from)) * (end - start);
}

/** For counts from 0 to `most`. On a log scale 0 takes the place of 1/2, so that one point shows. */
export function countScale(most, log, bottom, top) {
  if (!log) return { at: linear(0, most, bottom, top), ticks: ticks(0, most, 4, 1) };
  const place = linear(Math.log10(0.5), Math.log10(most), bottom, top);
  const decades = Math.floor(Math.log10(most)) + 1;
  const powers = Array.from({ length: decades }, (_, power) => 10 ** power);
  return {
    at: (count) => place(Math.log10(Math.max(0.5, count))),
    ticks: powers.filter((_, power) => (bottom - top) / decades > 16 || power % 2 === 0),
  };
}
