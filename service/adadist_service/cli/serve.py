"""`adadist serve`."""

from pathlib import Path
from typing import Annotated

import typer

from adadist_service._server.settings import Settings
from adadist_service.cli._server_options import with_server_options


@with_server_options
def serve(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", envvar="ADADIST_INDEX", help="The index folder.")
    ],
    *,
    settings: Settings,
) -> None:
    """Serve an index over HTTP.

    API keys come from ADADIST_API_KEY (comma-separated) or --api-key-file.
    It takes writes only with ADADIST_WRITE_KEY or --write-key-file, and otherwise follows the folder's writer.
    SIGHUP loads the index and the key file again. SIGTERM finishes open requests and exits.
    """
    from adadist_service._server.process import run_server

    run_server(directory, settings)
