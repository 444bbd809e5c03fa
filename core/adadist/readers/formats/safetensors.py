"""safetensors through its own library; ml_dtypes teaches NumPy bfloat16."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from adadist.common.errors import InputError, MissingExtraError
from adadist.common.messages import shown
from adadist.readers.formats.archive import archive_table
from adadist.readers.formats.array_table import Chunks, Spans, StoredArray
from adadist.readers.formats.source import Source
from adadist.readers.table.base import Options, Table

_TYPES = {"BF16": "bfloat16", "BOOL": "bool", "F16": "float16", "F32": "float32", "F64": "float64"}
_TYPES |= {
    f"{kind[0].upper()}{bits}": f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)
}


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        import ml_dtypes  # noqa: F401
        import safetensors
    except ImportError:
        raise MissingExtraError.for_extra("Reading safetensors", "formats") from None
    with source.unpacked() as path:
        try:
            with safetensors.safe_open(path, framework="numpy") as file:
                yield file
        except (safetensors.SafetensorError, OSError) as error:
            raise source.damaged(error) from None


@dataclass
class _Tensor(StoredArray):
    source: Source
    key: str
    shape: tuple[int, ...]
    kind: str

    def __post_init__(self) -> None:
        self.dtype = np.dtype(_TYPES.get(self.kind, "float32"))

    def chunks(self, spans: Spans) -> Chunks:
        if self.kind not in _TYPES:
            raise InputError(
                f"{self.source.name}: {shown(self.key)} has the type {self.kind}. Save it as F16, BF16 or F32"
            )
        with _opened(self.source) as file:
            tensor = file.get_slice(self.key)
            for first, last in spans:
                yield tensor[first:last]


def open_safetensors(source: Source, options: Options) -> Table:
    with _opened(source) as file:
        keys = file.keys()
        slices = {key: file.get_slice(key) for key in keys}
        tensors = {
            key: _Tensor(source, key, tuple(it.get_shape()), it.get_dtype()) for key, it in slices.items()
        }
    return archive_table(source.name, "safetensors", tensors, options)
