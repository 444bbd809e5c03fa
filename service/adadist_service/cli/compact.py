"""`adadist compact`."""

from adadist_service.cli import _input, _target


def compact(target: _target.Target) -> None:
    """Rewrite an index as a fresh build would be, which erases deleted points from the disk.

    While a server writes to the folder, give its URL. Its key comes from ADADIST_WRITE_KEY.
    """
    with _target.open_for_writes(target) as writer:
        writer.compact()
        count = _target.index_of(writer).count
    _input.print_facts({"compacted": _target.points_text(count)})
