"""Walk a JSON document of any size, handing its parts one by one to the standard decoder.

That decoder, unlike streaming ones, takes the NaN and the long integers that Python programs write.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from adadist.common.errors import InputError

PIECE = 1 << 18
_SPACE = re.compile(r"[ \t\r\n]*")
_DECODER = json.JSONDecoder()


def invalid(place: str, cause: object) -> InputError:
    return InputError(
        f"{place}: not valid JSON ({cause}). The file may be cut off; correct it or export it again"
    )


class Scanner:
    def __init__(self, pieces: Iterator[str], name: str) -> None:
        self._pieces = pieces
        self._name = name
        self._buffer = ""
        self._at = 0
        self.line = 1
        self.consumed = 0

    def _fill(self) -> bool:
        """At least double what is left, so that a long value is not parsed again and again."""
        parts = [self._buffer[self._at :]]
        wanted = max(PIECE, len(parts[0]))
        for piece in self._pieces:
            parts.append(piece)
            if (wanted := wanted - len(piece)) <= 0:
                break
        self._buffer = "".join(parts)
        self._at = 0
        return len(parts) > 1

    def _advance(self, end: int) -> None:
        self.line += self._buffer.count("\n", self._at, end)
        self.consumed += end - self._at
        self._at = end

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while True:
            space = _SPACE.match(self._buffer, self._at)
            assert space is not None
            self._advance(space.end())
            if self._at < len(self._buffer) or not self._fill():
                return self._buffer[self._at : self._at + 1]

    def error(self, cause: str) -> InputError:
        return invalid(f"{self._name}, line {self.line}", cause)

    def _take(self, allowed: str) -> str:
        found = self.peek()
        if not found or found not in allowed:
            expected = " or ".join(map(repr, allowed))
            raise self.error(f"expected {expected}, found {repr(found) if found else 'the end of the file'}")
        self._advance(self._at + 1)
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                may_go_on = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                ahead = error.pos - self._at
                if may_go_on and self._fill():
                    continue
                self._advance(self._at + ahead)
                raise self.error(error.msg) from None
            except (ValueError, RecursionError) as error:
                raise self.error(str(error)[:80]) from None
            length = end - self._at
            # A number at the very end may have more digits to come.
            if end < len(self._buffer) - 2 or not self._fill():
                self._advance(self._at + length)
                return value

    def _entries(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        while self.peek() != closing:
            yield
            if self._take("," + closing) == closing:
                return
        self._take(closing)

    def items(self) -> Iterator[tuple[int, Any]]:
        """The line and the value of each item of the array that comes next."""
        for _ in self._entries("[", "]"):
            yield self.line, self.value()

    def keys(self) -> Iterator[str]:
        """The keys of the object that comes next. The caller takes each one's value."""
        for _ in self._entries("{", "}"):
            key = self.value()
            if not isinstance(key, str):
                raise self.error("expected a key in double quotation marks")
            self._take(":")
            yield key
