"""Numbers written as text. NumPy parses a block at once; a slow pass names the cell when it cannot."""

import base64
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.common.errors import InputError
from adadist.common.messages import shown
from adadist.readers.table.vectors import Locate, column_name, ragged, stack

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "\\n"})

# Wider than what is accepted: "1,234.5" or "(3)" must stop the build, not make its column text.
_NUMBER_LIKE = re.compile(
    r"[-+−(]?[$€£]?(?:[.,]?\d+(?:[.,]\d*)?|\d{1,3}(?:[.,' \xa0\u202f]\d{3})+(?:[.,]\d*)?)"
    r"(?:[eE][-+]?\d+)?[-)%]?|[-+]?(?i:inf|infinity)"
)
_WRAPPING = re.compile(
    r"(?:np\.)?(?:float|int|uint)\d+\(|(?:array|tensor)\(|,\s*(?:dtype|device|requires_grad|grad_fn)=[\w.:'<>]+|[][(){}'\"]"
)
_BASE64 = re.compile(r"[A-Za-z0-9+/]{10,}={0,2}")
_OPENINGS = ("[", "{", "(", "array(", "tensor(")


def looks_like_number(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell.strip()) is not None


def number_in(cell: str, decimal: str = ".") -> float | None:
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    try:
        return float(cell.replace("−", "-").replace(decimal, "."))
    except ValueError:
        return None


def _with_commas(text: str) -> str:
    """A vector as Python, NumPy, PyTorch or PostgreSQL print it, as numbers between commas."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    if any(mark in text for mark in "[({'\""):
        text = _WRAPPING.sub("", text)
    if "|" in text and "," not in text:
        return text.replace("|", ",")
    if ";" in text:
        return text.replace(",", ".").replace(";", ",")
    return text.replace("\n", " ") if "," in text else ",".join(text.split())


def looks_like_vector(text: str) -> bool:
    text = text.strip()
    bracketed = text.startswith(_OPENINGS)
    if not bracketed and (not text or text[0] not in "+-.0123456789"):
        return False
    if looks_like_number(text):
        return False
    cells = _with_commas(text[:400] + "]" * (bracketed and len(text) > 400)).split(",")[:12]
    numbers = sum(number_in(cell) is not None for cell in cells)
    if bracketed:
        return numbers > 0 and 2 * numbers >= len(cells) and text.endswith(("]", "}", ")"))
    # Without brackets, a few whole numbers are as likely a telephone number.
    return 4 * numbers >= 3 * len(cells) and numbers >= (2 if "." in text else 6)


def base64_vector(text: str) -> NDArray[np.float32] | None:
    """Base64 of little-endian float32, or None. Other bytes, read so, give numbers of absurd sizes."""
    vector = _decoded(text)
    if vector is None or not np.isfinite(vector).all():
        return None
    sizes = np.abs(vector[vector != 0])
    return vector if not len(sizes) or (sizes.max() < 1e9 and np.median(sizes) > 1e-6) else None


def _decoded(text: str) -> NDArray[np.float32] | None:
    if len(text) % 4 or not _BASE64.fullmatch(text) or text.isdecimal():
        return None
    raw = base64.b64decode(text)
    return None if len(raw) % 4 else np.frombuffer(raw, "<f4")


def quoted_numbers(value: object) -> list[float] | None:
    """A list such as ["0.1", "2"] as numbers. One of whole numbers only is as likely a list of codes."""
    if not isinstance(value, list) or not value or not all(isinstance(item, str) for item in value):
        return None
    numbers = [number for number in map(number_in, value) if number is not None]
    return numbers if len(numbers) == len(value) and any("." in item for item in value) else None


def vector_in_text(text: str) -> NDArray[np.float64]:
    if (vector := base64_vector(text)) is not None:
        return vector.astype(np.float64)
    return np.array([number_in(cell) for cell in _with_commas(text).split(",")], dtype=np.float64)


def parse_vector_texts(
    texts: Sequence[str], dimension: int, locate: Locate, lenient: bool = False
) -> NDArray[Any]:
    decoded = [_decoded(text.strip()) for text in texts]
    if any(vector is not None for vector in decoded):
        rows = [text or None if it is None else it for text, it in zip(texts, decoded, strict=True)]
        return stack(rows, dimension, locate, lenient=lenient)
    return parse_rows([_with_commas(text) for text in texts], ",", dimension, locate, lenient=lenient)


def parse_rows(
    rows: Sequence[str],
    delimiter: str | None,
    dimension: int,
    locate: Locate,
    names: Sequence[str] | None = None,
    decimal: str = ".",
    lenient: bool = False,
) -> NDArray[np.float64]:
    """Parse rows of `dimension` numbers each. A `delimiter` of None means any white space.

    `lenient` makes a row with a missing number NaN.
    """
    if all(row and not row.isspace() and (decimal == "." or "." not in row) for row in rows):
        lines = rows if decimal == "." else [row.replace(",", ".") for row in rows]
        try:
            block = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
            if block.shape == (len(rows), dimension):
                return block
        except ValueError:
            pass
    block = np.empty((len(rows), dimension))
    for row, text in enumerate(rows):
        cells = text.split(delimiter)
        if lenient and any(cell.strip().casefold() in MISSING for cell in cells):
            block[row] = np.nan
            continue
        if names is None and not text.strip():
            raise InputError(f"{locate(row)}: the vector is empty. Fill it in or remove the row")
        if names is None and "..." in text:
            raise InputError(
                f"{locate(row)}: the vector was shortened with '...' when it was printed, "
                "so numbers are lost. "
                "Export it again as a list (tolist()), or as Parquet"
            )
        if len(cells) != dimension:
            raise ragged(locate(row), len(cells), dimension)
        for column, cell in enumerate(cells):
            value = number_in(cell, decimal)
            if value is None:
                problem = _problem(cell.strip(), decimal, in_table=names is not None)
                raise InputError(f"{locate(row)}: {column_name(column, names)} {problem}")
            block[row, column] = value
    return block


def _problem(cell: str, decimal: str, in_table: bool) -> str:
    if not cell:
        cure = ", or leave the column out with --vector-column" if in_table else ""
        return f"is empty. Fill it in or remove the row{cure}"
    other = "," if decimal == "." else "."
    if in_table and other in cell and looks_like_number(cell):
        return (
            f"is {shown(cell)}, but the decimal mark was taken to be '{decimal}'. "
            f"Save numbers without thousands separators, or pass --decimal '{other}'"
        )
    return f"is {shown(cell)}, not a plain number. Correct it or remove the row"
