"""The one place that says how kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

from adadist.common.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

# Numba's cache misses edits to callees in other files, so every cache entry is named after all of them.
_PACKAGE = Path(__file__).parents[1]
_KERNEL_FILES = sorted(path for layer in ("kernels", "engines") for path in (_PACKAGE / layer).rglob("*.py"))
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _KERNEL_FILES)).hexdigest()[:10]

# Not fastmath=True, which would delete the comparisons that keep NaN out of the bounds.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It may allocate, and is cached where a folder is writable."""
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def step(function: F) -> F:
    """Compile a function that only kernels call.

    It pays no reference counting, so it must not allocate, nor return an array.
    """
    return cast(F, extending.register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A `step` that is copied into its caller, so that constant arguments remove its branches."""
    return cast(
        F,
        extending.register_jitable(_nrt=False, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function),
    )


def allocating(function: F) -> F:
    """Compile a function that only kernels call, and that may allocate and return arrays."""
    return cast(F, extending.register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation in LLVM's own terms."""
    return cast(Callable[..., Any], extending.intrinsic(definition))


def by_dtype(**steps: Callable[..., Any]) -> Callable[..., Any]:
    """Choose a step by the dtype of the first argument, at compile time: the others are never compiled."""

    def dispatch(array: Array, *arguments: Any) -> Any:
        raise NotImplementedError("only kernels can call this")

    def choose(array: Any, *arguments: Any) -> Callable[..., Any]:
        chosen = steps[str(array.dtype)]
        return lambda array, *arguments: chosen(array, *arguments)

    extending.overload(dispatch, jit_options={"_nrt": False}, strict=False)(choose)
    return dispatch


@allocating
def aligned(size: int, dtype: Any) -> Array:
    """An uninitialised array that starts on a cache line."""
    spare = np.empty(size + 64, dtype)
    skip = (64 - np.int64(spare.ctypes.data) % 64) % 64 // spare.itemsize
    return spare[skip : skip + size]
