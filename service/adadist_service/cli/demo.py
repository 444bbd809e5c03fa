"""`adadist demo`."""

import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import adadist
from adadist_service._server.settings import Settings
from adadist_service.cli._server_options import with_server_options
from adadist_service.cli._terminal import printable

if TYPE_CHECKING:
    from adadist_service._server.service import Service

# A sample's size hardly depends on the dimension. At half of this one, some queries read every coordinate.
_DIMENSION = 16_384
_COUNT = 2000
_FACTORS = 12
_LABELS = ("amber", "blue", "coral", "green", "indigo", "ochre", "teal", "violet")


@with_server_options
def demo(
    out: Annotated[
        Path | None, typer.Option(help="Only write the index to this folder; do not serve.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace an index that is already at --out.")
    ] = False,
    shards: Annotated[int, typer.Option(min=1, help="Parts to split the index into, for a cluster.")] = 1,
    *,
    settings: Settings,
) -> None:
    """Generate a small index, serve it, and print where to try it."""
    if out is not None:
        if not force and _holds_index(out):
            print(f"{printable(str(out))} already holds an index, which is kept. --force replaces it.")
        else:
            _build(out, force, shards)
            print(f"Wrote the demo index to {printable(str(out))}")
        return

    from adadist_service._server.process import run_server

    with tempfile.TemporaryDirectory(prefix="adadist-demo-", ignore_cleanup_errors=True) as folder:
        _build(Path(folder, "index"), force=False, shards=shards)
        run_server(Path(folder, "index"), settings, _print_invitation)


def _holds_index(path: Path) -> bool:
    try:
        adadist.Index.open(path).close()
    except adadist.StorageError:
        return False
    return True


def _build(path: Path, force: bool, shards: int) -> None:
    """Noisy clusters that vary along a few hidden factors. `score` follows the first.

    The noise, which is in every dimension, is what makes the build choose the layout that samples.
    """
    import numpy as np

    print(
        f"Building {_COUNT:,} × {_DIMENSION:,} vectors. A first run also compiles the kernels.",
        file=sys.stderr,
    )
    rng = np.random.default_rng(0)
    cluster = rng.integers(len(_LABELS), size=_COUNT)
    factors = 2 * rng.standard_normal((len(_LABELS), _FACTORS))[cluster] + rng.standard_normal(
        (_COUNT, _FACTORS)
    )
    vectors = rng.standard_normal((_COUNT, _DIMENSION), np.float32)
    vectors += (
        np.float32(0.2) * factors.astype(np.float32) @ rng.standard_normal((_FACTORS, _DIMENSION), np.float32)
    )
    vectors /= np.float32(_DIMENSION**0.5)
    metadata = {"label": [_LABELS[c] for c in cluster], "score": factors[:, 0].round(3).tolist()}
    adadist.Index.build(vectors, metadata=metadata, path=path, force=force, shards=shards).close()


def _print_invitation(url: str, service: "Service") -> None:
    url = url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
    key = ' -H "api-key: ${ADADIST_API_KEY%%,*}"' if service.keys.required else ""
    print(
        f"\nOpen {url}/ in a browser, to see any point's neighbours and distances.\n\n"
        f"Or ask for the three points nearest to point 0:\n\n"
        f"""  curl {url}/v1/search{key} -d '{{"id": "0", "k": 3}}'\n\n"""
        f"Every other query, ready to run: {url}/docs\nCtrl+C stops the server.\n",
        flush=True,
    )
