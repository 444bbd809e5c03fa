"""One table, with its layout, as a dataset."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from adadist.common.dataset import Block, Dataset
from adadist.common.messages import shown
from adadist.readers.schema.column_names import is_id
from adadist.readers.table.base import Layout, Table, listed, sample_size, warn
from adadist.readers.table.values import id_list, plain_list
from adadist.readers.table.vectors import column_name, to_float32


class TableDataset(Dataset):
    def __init__(self, table: Table, layout: Layout, spelling: dict[str, str] | None = None) -> None:
        """`spelling` maps case-folded field names to the form that an earlier file gave them."""
        self.table = table
        self.layout = layout
        self.dimension = layout.dimension
        self._names = None if layout.packed else layout.vector
        own = set(table.names)
        self._spelling = {key: name for key, name in (spelling or {}).items() if name not in own}
        self._check_first_rows()
        # The samples are no longer needed, and would travel with every pickle.
        table.columns = [replace(column, sample=()) for column in table.columns]

    def count(self) -> int:
        return self.table.count()

    def estimated_count(self) -> int:
        return self.table.estimated_count()

    def locate(self, row: int) -> str:
        return self.table.locate(row)

    @property
    def fields(self) -> list[str]:
        return [name for name in self.layout.others(self.table.names) if name != self.layout.id]

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        for batch in self.table.batches(self.layout, start, stop):
            assert batch.numbers is not None
            vectors = to_float32(batch.numbers, batch.locate, self._names)
            ids = None
            if self.layout.id is not None:
                ids = id_list(batch.others.pop(self.layout.id, [None] * batch.size), batch.locate)
            fields = {
                self._spelling.get(name.casefold(), name): plain_list(values)
                for name, values in batch.others.items()
            }
            yield Block(vectors, ids, fields)

    def describe(self) -> dict[str, str]:
        layout = self.layout
        if not layout.packed:
            vector = f"one column a dimension: {listed(layout.vector)}"
        else:
            vector = f"from {listed(layout.vector)}" if self.table.has_names else "one a row"
        facts = {
            "format": "; ".join([self.table.format, *self.table.notes]),
            "vectors": f"{layout.dimension} numbers, {vector}",
            "ids": "row numbers" if layout.id is None else f"from {shown(layout.id)}",
            "metadata": listed(self.fields, 20) or "none",
        }
        if layout.id is not None and not is_id(layout.id):
            facts["ids"] += " (--id-column or --no-ids chooses otherwise)"
        if layout.left_out:
            facts["left out"] = f"{listed(layout.left_out)} (too bulky for metadata)"
        return facts

    def _check_first_rows(self) -> None:
        """Fail early on a bad start, and warn of columns whose differences float32 cannot keep."""
        batches = list(self.table.batches(self.layout, 0, sample_size(self.dimension)))
        if not batches or (numbers := batches[0].numbers) is None:
            return
        stored = to_float32(numbers, batches[0].locate, self._names)
        exact = numbers.astype(np.float64)
        error = np.abs(exact - stored).max(axis=0)
        spread = np.ptp(exact, axis=0)
        smallest = np.abs(exact).min(axis=0)
        like_timestamps = (error >= 0.5) & (spread < smallest) & (smallest < 2.0**63)
        lossy = np.flatnonzero((spread > 0) & ((error > 1e-3 * spread) | like_timestamps))
        if len(lossy):
            first = int(lossy[0])
            columns = ", ".join(column_name(int(column), self._names) for column in lossy[:5])
            more = f" and {len(lossy) - 5} more" if len(lossy) > 5 else ""
            warn(
                f"{self.table.name}: float32 loses differences between the values of {columns}{more}: "
                "those near "
                f"{exact[0, first]:.6g} move by up to {error[first]:.3g}. Subtract an offset first, "
                "or leave it out of the vector"
            )
