"""The live points of some segments, as a dataset from which new segments are built."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from adadist.common.dataset import Block, Dataset
from adadist.common.settings import Settings
from adadist.common.values import NARROW_FLOATS
from adadist.shards.segment import Segment
from adadist.storage.manifest import Manifest

_BLOCK_VALUES, _MOST_ROWS = 1 << 21, 4096


class LiveRows(Dataset):
    """`manifest` is the whole index's. Without `with_ids`, the rows must be an index's original ones."""

    def __init__(self, segments: Sequence[Segment], manifest: Manifest, with_ids: bool = True) -> None:
        self.dimension = manifest["dimension"]
        self.columns = tuple(manifest.get("columns", ())) or None
        self._segments = segments
        self._fields = [field["name"] for field in manifest["fields"]]
        self._with_ids = with_ids

    def count(self) -> int:
        return sum(segment.live_count for segment in self._segments)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        step = min(_MOST_ROWS, max(1, _BLOCK_VALUES // self.dimension))
        stop = self.count() if stop is None else stop
        for segment in self._segments:
            end = min(stop, segment.live_count)
            for first in range(max(start, 0), end, step):
                yield self._block(segment, first, min(first + step, end))
            start -= segment.live_count
            stop -= segment.live_count

    def _block(self, segment: Segment, start: int, stop: int) -> Block:
        rows = segment.rows_between(start, stop)
        nulls = [None] * len(rows)
        return Block(
            vectors=segment.points.vectors[rows],
            ids=segment.ids_of(rows) if self._with_ids else None,
            metadata={
                name: segment.fields[name].values(rows) if name in segment.fields else nulls
                for name in self._fields
            },
            types={
                field["name"]: sorted(NARROW_FLOATS.keys() & field.get("types", ()))
                for field in segment.manifest["fields"]
            },
        )


def settings_of(manifest: Manifest, threads: int) -> Settings:
    """Those that the index was built with."""
    parameters = manifest["parameters"]
    sketch = "countsketch" if parameters.get("sketch") == "countsketch" else "gaussian"
    settings = Settings.check(
        manifest["metric"],
        manifest["method"],
        manifest["epsilon"],
        manifest["delta"],
        parameters.get("sketches"),
        sketch,
    )
    return replace(settings, threads=threads)
