"""`adadist verify`."""

from pathlib import Path
from typing import Annotated

import typer

import adadist
from adadist_service.cli._terminal import printable


def verify(directory: Annotated[Path, typer.Argument(metavar="DIR", help="The index folder.")]) -> None:
    """Check every file of an index against its checksum, the logs of recent writes included."""
    index = adadist.Index.open(directory, verify=True)
    print(f"{printable(str(directory))} is intact: {index.nbytes:,} bytes, index {index.fingerprint}")
