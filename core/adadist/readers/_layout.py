"""Decide which columns are the vector and which is the id: where that is plain, and never in silence."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adadist._errors import InputError
from adadist.readers import _names
from adadist.readers._table import Column, Layout, Options, Table, listed, warn
from adadist.readers._vectors import shown

_ENOUGH_ROWS = 5  # fewer say little about a column
_LONGEST_METADATA_LIST = 32


def choose_layout(table: Table, options: Options) -> Layout:
    if options.vector_column is None:
        id_name = choose_id(table, options)
        vector = _find_vector(table, [column for column in table.columns if column.name != id_name])
    else:
        names = _names.select(options.vector_column, table.names, table.name, table.has_names)
        by_name = {column.name: column for column in table.columns}
        id_name = choose_id(table, options, taken=names)
        vector = [by_name[name] for name in names if name != id_name or len(names) == 1]
    lists = [column.name for column in vector if column.kind == "list"]
    if lists and len(vector) > 1:
        raise InputError(
            f"{table.name}: {listed(lists)} holds whole vectors and cannot be joined with other columns. "
            "Name one column with --vector-column"
        )
    names = [column.name for column in vector]
    dimension = len(vector[0].sample[0]) if lists else len(vector)
    return Layout(tuple(names), bool(lists), dimension, id_name, other_vectors(table, names))


def other_vectors(table: Table, vector: Sequence[str]) -> tuple[str, ...]:
    """Further embeddings, which as metadata would swell the index and every answer."""
    return tuple(
        column.name
        for column in table.columns
        if column.kind == "list"
        and column.name not in vector
        and min(map(len, column.sample)) > _LONGEST_METADATA_LIST
    )


def follow_layout(table: Table, first: Table, layout: Layout, options: Options) -> Layout:
    """The layout of a further file: that of the first, with columns matched by name."""
    wanted = [*layout.vector, *([] if layout.id is None else [layout.id])]
    known = {name.casefold(): name for name in table.names} | {name: name for name in table.names}
    found = [known.get(name, known.get(name.casefold())) for name in wanted]
    if None in found or layout.packed or not first.has_names:
        own = choose_layout(table, options if layout.id is not None else replace(options, id_column=False))
        if layout.id is not None and found[-1] is not None and first.has_names:
            own = replace(own, id=found[-1])
        both_named = first.has_names and table.has_names and not layout.packed and not own.packed
        if both_named or (own.id is None) != (layout.id is None):
            missing = [name for name, match in zip(wanted, found, strict=True) if match is None]
            raise InputError(
                f"{table.name} lacks {listed(missing) or 'the ids'}, which {first.name} has. "
                "Files built together must have the same vector and id columns"
            )
        return own
    names = [name for name in found if name is not None]
    vector = tuple(names[: len(layout.vector)])
    stems = {_names.stem(name) for name in _names.numbered(vector)}
    before = {name.casefold() for name in first.names}
    if extra := [
        name for name in table.names if name.casefold() not in before and _names.stem(name) in stems
    ]:
        raise InputError(
            f"{table.name} has {listed(extra)}, which {first.name} lacks. "
            "Files built together must have the same vector columns"
        )
    id_name = None if layout.id is None else names[-1]
    return replace(layout, vector=vector, id=id_name, left_out=other_vectors(table, vector))


def choose_id(table: Table, options: Options, taken: Sequence[str] = ()) -> str | None:
    if options.id_column is False:
        return None
    if options.id_column is not None:
        return _names.require(options.id_column, table.names, table.name, table.has_names)
    used = set(taken)
    columns = [column for column in table.columns if column.kind != "list" and column.name not in used]
    if not table.has_names:
        first = table.columns[0]
        is_text = first.kind == "other" and first.name not in used and len(table.columns) > 1
        return first.name if is_text and _is_distinct(first) else None
    named = [column.name for column in columns if _names.is_id(column.name)]
    if named:
        # In a batch export `id` names the request, and `custom_id` is the user's own.
        return "custom_id" if "custom_id" in table.names else min(named, key=len)
    distinct = [column for column in columns if _is_distinct(column)]
    indexes = [column for column in distinct if column.is_frame_index and not _counts_rows(column, start=0)]
    references = [column for column in distinct if _names.is_reference(column.name)]
    keys = [column for column in distinct if _names.is_key(column.name) and column.kind == "other"]
    for candidates in (references, keys, indexes):
        if candidates:
            return candidates[0].name if len(candidates) == 1 else None
    return None


def _is_distinct(column: Column) -> bool:
    return 0 < len(column.sample) == len(set(map(str, column.sample)))


def _is_whole(column: Column) -> bool:
    return column.kind == "number" and all(value % 1 == 0 for value in column.sample if abs(value) < np.inf)


def _counts_rows(column: Column, start: int | None = None) -> bool:
    if not _is_whole(column) or not column.sample:
        return False
    first = column.sample[0] if start is None else start
    return all(float(value) == float(first) + row for row, value in enumerate(column.sample))


def _find_vector(table: Table, columns: list[Column]) -> list[Column]:
    has_x = any(column.name.casefold() == "x" for column in columns)
    free = [column for column in columns if column.kind != "list" and not _is_reserved(column, has_x)]
    series = _numbered_series(free) if table.has_names else _all_but_text_at_the_ends(free)
    numbers = [column for column in free if column.kind == "number" or column.name in series]
    lists = [column for column in columns if column.kind == "list"]
    if packed := _find_list(
        table, lists, rivals=[column.name for column in numbers if column.name in series]
    ):
        return [packed]
    for name in _names.vector_named([column.name for column in free if column.kind == "other"]):
        if name not in series and (not numbers or _names.is_known(name)):
            sample = next(column.sample for column in free if column.name == name)
            raise InputError(
                f"{table.name}: column {shown(name)} holds {shown(sample[0]) if sample else 'nothing'}, "
                "not a list "
                "of numbers. Export the vectors as lists, or name other columns with --vector-column"
            )
    if not numbers:
        raise InputError(
            f"{table.name} has no vectors that can be recognised. Its columns are {listed(table.names, 20)}. "
            "Name a column of lists, or the columns of numbers, with --vector-column"
        )
    if table.has_names and 2 * len(series) > len(numbers):
        if beside := [
            column.name for column in numbers if column.name not in series and not _is_whole(column)
        ]:
            warn(
                f"{table.name}: only the numbered columns form the vector; {listed(beside)} became metadata. "
                "Use --vector-column to choose otherwise"
            )
        return [column for column in numbers if column.name in series]
    _question_whole_numbers(table, numbers)
    if table.has_names and (
        blank := [column.name for column in free if not column.sample and column not in numbers]
    ):
        warn(f"{table.name}: {listed(blank)} starts with no values, so it is metadata and not a dimension")
    return numbers


def _is_reserved(column: Column, has_x: bool) -> bool:
    name = column.name
    if column.is_frame_index or _names.is_id(name) or _names.is_reference(name) or _names.is_counter(name):
        return True
    if name.casefold() == "y":
        return not has_x
    last_word_only = not name.isalpha()  # `refractive_index` is a measurement; `cluster_index` is not
    return _names.is_label(name) and (not last_word_only or column.kind != "number" or _is_whole(column))


def _numbered_series(columns: list[Column]) -> set[str]:
    """Columns such as x0, x1, x2, if mostly numeric. One with bad cells stays in, to be refused by row."""
    names = set(_names.numbered([column.name for column in columns]))
    balance: Counter[str] = Counter()
    for column in columns:
        if column.name in names:
            balance[_names.stem(column.name)] += 1 if column.kind == "number" else -1
    return {name for name in names if balance[_names.stem(name)] >= 0}


def _all_but_text_at_the_ends(columns: list[Column]) -> set[str]:
    numeric = [position for position, column in enumerate(columns) if column.kind == "number"]
    return {column.name for column in columns[numeric[0] : numeric[-1] + 1]} if numeric else set()


def _find_list(table: Table, lists: list[Column], rivals: list[str]) -> Column | None:
    named = _names.vector_named([column.name for column in lists])
    fractional = [column for column in lists if any(np.any(row != np.rint(row)) for row in column.sample)]
    even = [column for column in lists if len(set(map(len, column.sample))) == 1]
    candidates = [column for column in lists if column.name in named] or fractional or even
    if len(rivals) > 1 and not named:
        if not fractional:
            return None
        raise InputError(
            f"{table.name}: the vector could be "
            f"{listed([column.name for column in candidates])} or the columns "
            f"{listed(rivals)}. Choose with --vector-column, "
            f"as in --vector-column {shown(rivals[0] + ':' + rivals[-1])}"
        )
    candidates = candidates or lists
    if len(candidates) > 1:
        raise InputError(
            f"{table.name}: {listed([column.name for column in candidates])} could each be the vector. "
            "Choose one with --vector-column"
        )
    return candidates[0] if candidates else None


def _question_whole_numbers(table: Table, numbers: list[Column]) -> None:
    """Refuse, or at least point out, a column that may be an id or a label despite its name."""
    if len(numbers) < 2:
        return
    whole = [column.name for column in numbers if _is_whole(column)]
    telling = [column for column in numbers if len(column.sample) >= _ENOUGH_ROWS]
    doubtful = [column.name for column in telling if _counts_rows(column)]
    ends = {numbers[0].name, numbers[-1].name}
    if not table.has_names and telling and len(whole) < len(numbers) and ends.issuperset(whole):
        doubtful = doubtful or whole
    if doubtful:
        rest = [column.name for column in numbers if column.name not in doubtful] or doubtful
        raise InputError(
            f"{table.name}: {listed(doubtful)} holds whole numbers that look like ids or labels. "
            "Say which columns "
            f"form the vector: --vector-column {_selection(rest, table)} leaves it out (add --id-column to "
            "make it the id), and --vector-column "
            f"{_selection([column.name for column in numbers], table)} keeps it"
        )
    if len(whole) == len(numbers) or not table.has_names:
        whole = [column.name for column in (numbers[0], numbers[-1]) if _stands_apart(column, numbers)]
    if whole:
        warn(
            f"{table.name}: {listed(whole)} holds whole numbers and was taken as part of the vector. "
            "If it is an id or a label, name the vector's columns with --vector-column"
        )


def _stands_apart(column: Column, numbers: list[Column]) -> bool:
    """Whether a column at the edge is unlike the rest, as a label beside pixels or an id beside counts."""
    if not _is_whole(column) or len(numbers) < 3:
        return False
    inner = [other for other in numbers[1:-1] if other.kind == "number" and other.sample]
    if not any(map(_is_whole, inner)):
        return True
    largest = max(float(max(other.sample)) for other in inner)
    own = float(max(column.sample))
    is_label = 1 < len(set(column.sample)) <= len(column.sample) // 2 and 2 * own < largest
    return is_label or (len(column.sample) >= _ENOUGH_ROWS and _is_distinct(column) and own > 2 * largest)


def _selection(names: list[str], table: Table) -> str:
    first = table.names.index(names[0])
    is_range = len(names) > 2 and table.names[first : first + len(names)] == names
    return repr(f"{names[0]}:{names[-1]}" if is_range else ",".join(names))
