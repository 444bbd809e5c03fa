"""Fresh random numbers inside kernels."""

import os

import numpy as np

from adadist.common.arrays import Array
from adadist.kernels.jit import step

# A seed of b bits cannot back a probability near 2^-b, and NumPy's have 128. Below this, nothing is drawn.
LEAST_DELTA = 1e-30

_SEED_BYTES = 32


def fresh_state(rng: np.random.Generator | None) -> Array:
    """A state for `fill_random`, from the operating system. `rng` is for tests."""
    seed = os.urandom(_SEED_BYTES) if rng is None else rng.bytes(_SEED_BYTES)
    return np.frombuffer(bytearray(seed), np.uint64)


@step
def fill_random(state: Array, out: Array) -> None:
    """NumPy's SFC64 generator, inlined: handing a Generator to a kernel takes longer than a small query."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for i in range(out.size):
        out[i] = value = a + b + counter
        counter += np.uint64(1)
        a = b ^ (b >> np.uint64(11))
        b = c + (c << np.uint64(3))
        c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + value
    state[0], state[1], state[2], state[3] = a, b, c, counter
