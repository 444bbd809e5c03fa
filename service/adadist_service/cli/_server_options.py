"""Turns the server's settings into options and variables, for every command that starts a server."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from adadist_service._server.settings import Settings


def with_server_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's `settings` parameter by one option for each field of `Settings`."""
    fields = dataclasses.fields(Settings)
    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
    for field in fields:
        option = typer.Option(envvar=f"ADADIST_{field.name.upper()}", help=field.metadata["help"])
        parameters.append(
            inspect.Parameter(
                field.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=field.default,
                annotation=Annotated[field.type, option],
            )
        )

    def run(**arguments: Any) -> None:
        settings = Settings(**{field.name: arguments.pop(field.name) for field in fields})
        command(settings=settings, **arguments)

    run.__doc__ = command.__doc__
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
