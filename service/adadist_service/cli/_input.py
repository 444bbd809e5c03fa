"""The options and the output that `build` and `plan` share."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Literal

import typer

import adadist
from adadist_service.cli._terminal import printable

Metric = Annotated[str, typer.Option(help="l2, l1, cosine, or l<p> with 0 < p <= 2, such as l0.5.")]
Epsilon = Annotated[float, typer.Option(help="Relative error of a distance, unless a query asks otherwise.")]
Delta = Annotated[float, typer.Option(help="Chance that a query fails, unless it asks otherwise.")]
Sketches = Annotated[
    int | None,
    typer.Option(help="Sketches that the ensemble stores. Fewer than its default weaken the guarantee."),
]
Sketch = Annotated[
    str, typer.Option(help="The ensemble's sketch: gaussian, or countsketch for l2 and cosine.")
]

VectorColumn = Annotated[
    str | None,
    typer.Option(
        help="The column or array of vectors; or the dimensions, as 'a,b,c', 'emb_*' or 'first:last'."
    ),
]
IdColumn = Annotated[str | None, typer.Option(help="The column of ids.")]
NoIds = Annotated[bool, typer.Option("--no-ids", help="Use row numbers as ids, whatever columns there are.")]
Format = Annotated[str | None, typer.Option(help="Such as csv or fvecs, where the file does not show it.")]
Encoding = Annotated[str | None, typer.Option(help="A text file's encoding, such as cp1251.")]
Delimiter = Annotated[str | None, typer.Option(help="What separates cells: one character, 'tab' or 'space'.")]
DecimalMark = Annotated[str | None, typer.Option(help="The decimal mark: '.' or ','.")]
Header = Annotated[
    bool | None, typer.Option("--header/--no-header", help="Whether the table's first row names the columns.")
]


def id_choice(id_column: str | None, no_ids: bool) -> str | Literal[False] | None:
    if no_ids and id_column is not None:
        raise adadist.InputError("--id-column and --no-ids contradict each other. Pass one of them")
    return False if no_ids else id_column


@contextmanager
def input_warnings_printed() -> Iterator[None]:
    """Print each of the readers' warnings once, as a plain line."""
    from adadist.readers import InputWarning

    seen: set[str] = set()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield


def print_facts(facts: Mapping[str, str]) -> None:
    for label, text in facts.items():
        print(f"{label + ':':<11}{printable(text)}", flush=True)
