"""`adadist delete`."""

from typing import Annotated

import typer

import adadist
from adadist_service.cli import _input, _target


def delete(
    target: _target.Target,
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="[ID...]", help="Unknown ids are no error.")
    ] = None,
    filter: _target.Filter = None,
) -> None:
    """Delete points by id or by filter. A server's key comes from ADADIST_WRITE_KEY."""
    conditions = _target.parse_filter(filter)
    if bool(ids) == (conditions is not None):
        raise adadist.InputError("give either ids or --filter")
    with _input.input_warnings_printed(), _target.open_for_writes(target) as writer:
        deleted = writer.delete(ids or None, conditions)
        count = _target.index_of(writer).count
    _input.print_facts({"deleted": f"{_target.points_text(deleted)}; the index holds {count:,}"})
