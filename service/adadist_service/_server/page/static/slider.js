// Moves the radius by pointer and by keyboard.

const KEY_STEPS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10, Home: -100, End: 100 };

/** `toPixel` is given a place in `plot`; `byHundredths` a step along the axis. */
export function listenForMoves(plot, handle, { toPixel, byHundredths }) {
  const follow = (event) => toPixel(event.clientX - plot.getBoundingClientRect().left);
  plot.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    event.preventDefault();
    plot.setPointerCapture(event.pointerId);
    handle.focus({ preventScroll: true, focusVisible: false });
    if (event.pointerType !== "touch") follow(event); // a touch may be the start of a scroll
  });
  plot.addEventListener("mousedown", (event) => event.preventDefault()); // which would take the focus away
  for (const type of ["pointermove", "pointerup"]) {
    plot.addEventListener(type, (event) => {
      if (plot.hasPointerCapture(event.pointerId)) follow(event);
    });
  }
  handle.addEventListener("keydown", (event) => {
    if (!(event.key in KEY_STEPS) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    byHundredths(KEY_STEPS[event.key]);
  });
}
