"""Turns the server's settings into options and variables, for every command that starts a server."""

import dataclasses
from typing import Annotated, Any

import typer

from adadist_service._server.settings import Settings
from adadist_service.cli._option_groups import option_group


def _as_option(field: dataclasses.Field[Any]) -> Any:
    option = typer.Option(envvar=f"ADADIST_{field.name.upper()}", help=field.metadata["help"])
    return Annotated[field.type, option]


with_server_options = option_group("settings", Settings, _as_option)
