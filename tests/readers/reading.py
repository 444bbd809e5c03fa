"""Read a dataset whole, for comparing."""

from types import SimpleNamespace

import numpy as np

from adadist.readers import read


def collect(dataset, start=0, stop=None):
    blocks = list(dataset.blocks(start, stop))
    for block in blocks:
        assert block.vectors.dtype == np.float32
        assert block.vectors.flags.c_contiguous
    names = dict.fromkeys(name for block in blocks for name in block.metadata)
    return SimpleNamespace(
        vectors=np.concatenate([np.empty((0, dataset.dimension), np.float32)] + [b.vectors for b in blocks]),
        ids=[it for block in blocks for it in block.ids or ()] or None,
        metadata={
            name: [it for block in blocks for it in block.metadata.get(name, [None] * len(block.vectors))]
            for name in names
        },
    )


def load(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return collect(read(path, **options))
