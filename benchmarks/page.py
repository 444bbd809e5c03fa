"""Times the web page on a million points: `python -m benchmarks.page`. Needs what `make test-page` does."""

import tempfile
from pathlib import Path

import numpy as np

from adadist import Index
from tests.page.actions import visit
from tests.page.chromium import chromium
from tests.servers import serve

COUNT = 1_000_000
DIMENSION = 64
REPEATS = 21

# Both are timed inside the browser, so that driving it costs nothing. Each ends after a frame is drawn.
_QUERY = """async () => {
    const began = performance.now();
    await new Promise((resolve) => {
        const panel = document.getElementById("distances");
        new MutationObserver(() => panel.ariaBusy === "false" && resolve()).observe(panel, {attributes: true});
        document.getElementById("query").requestSubmit();
    });
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - began;
}"""
_MOVE = """async () => {
    const began = performance.now();
    document.getElementById("handle").dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowRight"}));
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - began;
}"""


def build(path: Path) -> None:
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((COUNT, DIMENSION), np.float32)
    vectors += rng.standard_normal((20, DIMENSION), np.float32)[rng.integers(20, size=COUNT)]
    index = Index.build(vectors, path=path)
    index.warm()
    index.close()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        build(path := Path(folder, "index"))
        with serve(path) as server, chromium() as browser:
            page = browser.new_page()
            visit(page, server.url)
            for name, script in (("a query", _QUERY), ("a move of the radius", _MOVE)):
                times = [page.evaluate(script) for _ in range(REPEATS)]
                print(f"{name}: median {np.median(times):.0f} ms, slowest {max(times):.0f} ms")
            print(page.text_content("#distances-title"), page.text_content("#distances-cost p"), sep=": ")


if __name__ == "__main__":
    main()
