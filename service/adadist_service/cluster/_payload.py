"""Pickles for Dask's RPC, made and opened off the event loops."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np
from distributed.protocol.serialize import to_serialize

from adadist import AdadistError

T = TypeVar("T")
Payload = Sequence[Any]

# A large array travels in a frame of its own, which saves copying it into the pickle and out again.
_OWN_FRAME_BYTES = 1 << 18


def pack(value: object) -> Payload:
    frames: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _OWN_FRAME_BYTES:
            return True
        frames.append(to_serialize(buffer.raw()))
        return False

    return [pickle.dumps(value, 5, buffer_callback=stays_inside), *frames]


def unpack(payload: Payload) -> Any:
    return pickle.loads(payload[0], buffers=map(_aligned, payload[1:]))


def _aligned(frame: memoryview) -> memoryview:
    """Dask may receive frames back to back in one buffer, and the kernels take only aligned arrays."""
    array = np.frombuffer(frame, np.uint8)
    return array.copy().data if array.ctypes.data % 16 else frame


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """A result or an exception. Dask would log a raised one, with arguments that hold users' vectors."""

    value: T | None = None
    error: Exception | None = None

    @classmethod
    def of(cls, call: Callable[[], T]) -> "Outcome[T]":
        try:
            return cls(call())
        except (AdadistError, OSError) as error:
            return cls(error=error.with_traceback(None))
        except Exception:  # as text, since it may not survive pickling
            return cls(error=RuntimeError(f"a worker failed:\n{traceback.format_exc()}"))

    def get(self) -> T:
        if self.error is not None:
            raise self.error
        return cast(T, self.value)
