"""Turns the server's settings into options and variables, for every command that starts a server."""

import dataclasses
import os
from typing import Annotated, Any

import typer

from adadist_service._server.settings import Settings
from adadist_service.cli._option_groups import option_group


def _parse_port(text: str | int) -> int:
    # Kubernetes sets this variable to the address of a Service named adadist, whose port is not the pod's.
    if text == os.environ.get("ADADIST_PORT") and str(text).startswith("tcp://"):
        return Settings.port
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a whole number") from None


def _as_option(field: dataclasses.Field[Any]) -> Any:
    parsing: dict[str, Any] = {"parser": _parse_port, "metavar": "PORT"} if field.name == "port" else {}
    option = typer.Option(envvar=f"ADADIST_{field.name.upper()}", help=field.metadata["help"], **parsing)
    return Annotated[field.type, option]


with_server_options = option_group("settings", Settings, _as_option)
