"""NumPy arrays, as all layers use them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CACHE_LINE = 64


def aligned_bytes(size: int) -> Array:
    """Uninitialised bytes that start on a cache line, as mapped files do."""
    spare = np.empty(size + CACHE_LINE, np.uint8)
    return spare[-spare.ctypes.data % CACHE_LINE :][:size]
