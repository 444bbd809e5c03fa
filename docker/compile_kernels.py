"""Fills Numba's cache with the kernels that building and serving need, for every kind of index."""

import tempfile
from pathlib import Path

import numpy as np

import adadist


def main() -> None:
    vectors = np.random.default_rng(0).standard_normal((200, 16))
    with tempfile.TemporaryDirectory() as folder:
        for method in ("sampled", "ensemble"):
            for metric in ("l2", "cosine", "l1", "l1.5", "l0.5"):
                path = Path(folder, f"{method}-{metric}")
                adadist.Index.build(
                    vectors,
                    metric,
                    method,
                    epsilon=0.5,
                    ids=[f"point {row}" for row in range(len(vectors))],
                    metadata={"number": list(range(len(vectors))), "text": ["a"] * len(vectors)},
                    path=path,
                ).close()
                index = adadist.Index.open(path)
                index.warm()
                index.close()
                with adadist.Writer(path) as writer:
                    writer.upsert(["new"], vectors[:1])
                    writer.index.warm()


if __name__ == "__main__":
    main()
