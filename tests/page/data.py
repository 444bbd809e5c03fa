"""An index whose first points lie close together and have awkward ids and metadata.

At this dimension nothing is sampled, so no test of it depends on chance.
"""

import numpy as np

COUNT = 600
SCRIPT = "<script>alert(1)</script>"
IMAGE = '<img src=x onerror="alert(2)">'
SHELL = 'it\'s $(echo x) `echo y` \\ "é" !\n second line '
HUGE = "x" * 500_000
LONG_INTEGER = 2**53 + 1

VECTORS = np.random.default_rng(0).standard_normal((COUNT, 40)).astype(np.float32)
VECTORS[1:5] = VECTORS[0] + np.float32(0.1) * np.arange(1, 5, dtype=np.float32)[:, None]
IDS = ["first", SCRIPT, IMAGE, SHELL, "y" * 300, *(f"p{row}" for row in range(5, COUNT))]
METADATA = {
    "group": [row % 3 for row in range(COUNT)],
    "<b>note</b>": ["plain", SCRIPT, IMAGE, {"nested": [SCRIPT]}, HUGE, *[None] * (COUNT - 5)],
    "serial": [LONG_INTEGER, LONG_INTEGER - 1, *range(2, COUNT)],
}


def true_distances(query):
    return np.linalg.norm(VECTORS.astype(np.float64) - query, axis=1)


def nearest_ids(query, k=10):
    return [IDS[row] for row in true_distances(query).argsort()[:k]]
