"""Warnings about input that is valid but probably a mistake."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from adadist.common.errors import InputWarning

_collected: ContextVar[list[str] | None] = ContextVar("input_warnings", default=None)


def warn(message: str) -> None:
    messages = _collected.get()
    if messages is None:
        warnings.warn(message, InputWarning, stacklevel=_caller_level())
    elif message not in messages:
        messages.append(message)


@contextmanager
def collect_warnings(messages: list[str]) -> Iterator[None]:
    """Append this thread's warnings to `messages`. Unlike `catch_warnings`, it leaves other threads alone."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def _caller_level() -> int:
    """The stack level of the user's own code, so that Python shows a warning for each of their calls."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("adadist"):
        frame = frame.f_back
        level += 1
    return level
