"""How an index's points are stored, for `info` and the metrics."""

from adadist import Index


def layout_of(index: Index) -> dict[str, int]:
    """Its sealed segments, the deleted rows that are still on disk, and the points that are only in a log."""
    plain = {"segments": index.shards, "deleted": 0, "unsealed": 0}
    snapshot = index._shard_set.manifest.get("snapshot", plain)
    return {name: snapshot[name] for name in plain}
