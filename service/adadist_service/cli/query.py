"""`adadist query`."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import adadist
from adadist_service.cli import _input, _target
from adadist_service.cli._reader_options import ColumnOptions, FormatOptions, read_files, with_reader_options
from adadist_service.cli._terminal import printable

if TYPE_CHECKING:
    from adadist.readers import Dataset
    from adadist_service import Client

_BATCH = 64


@with_reader_options
def query(
    target: _target.Target,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Query vectors, in any format that build reads.")
    ],
    k: Annotated[int, typer.Option("-k", min=1, help="Neighbours for each query.")] = 10,
    epsilon: Annotated[
        float | None, typer.Option(help="Allow neighbours this much farther. Default: 0.")
    ] = None,
    delta: Annotated[float | None, typer.Option(help="Chance of a miss. Default: the index's.")] = None,
    filter: _target.Filter = None,
    first: Annotated[int | None, typer.Option(min=1, help="Ask only the file's first queries.")] = None,
    *,
    columns: ColumnOptions,
    file_format: FormatOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a query.")] = False,
) -> None:
    """Print the nearest stored points to each vector in a file. A server's key comes from ADADIST_API_KEY."""
    options: dict[str, Any] = {"delta": delta, "filter": _target.parse_filter(filter)}
    if epsilon is not None:
        options["epsilon"] = epsilon
    with _input.input_warnings_printed(), contextlib.closing(_target.open_for_queries(target)) as index:
        queries = read_files([file], columns, file_format, allow_1d=True, match_columns=index.columns)
        if queries.dimension != index.dimension:
            raise adadist.InputError(
                f"{file} holds vectors of {queries.dimension} numbers; this index needs {index.dimension}"
            )
        for number, (name, neighbours) in enumerate(_answers(index, queries, first, k, options)):
            if as_json:
                print(json.dumps({"query": name, "neighbors": neighbours}))
                continue
            if number == 0:
                print("query", "rank", "id", "distance", "metadata", sep="\t")
            for rank, found in enumerate(neighbours, 1):
                metadata = json.dumps(found["metadata"], ensure_ascii=False)
                cells = (name, str(rank), found["id"], f"{found['distance']:.7g}", metadata)
                print(*map(printable, cells), sep="\t")


def _answers(
    index: "adadist.Index | Client", queries: "Dataset", first: int | None, k: int, options: dict[str, Any]
) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    row = 0
    for block in queries.blocks(0, first):
        for start in range(0, len(block.vectors), _BATCH):
            vectors = block.vectors[start : start + _BATCH]
            if index.metric == "cosine" and not (directed := vectors.any(axis=1)).all():
                place = queries.locate(row + int(directed.argmin()))
                raise adadist.InputError(f"{place} is all zeros, which has no cosine distance")
            found = index.search(vectors, k, **options)
            for i in range(len(vectors)):
                columns = (
                    found.rows[i].tolist(),
                    found.ids[i],
                    found.distances[i].tolist(),
                    found.metadata[i],
                )
                neighbours = [
                    dict(zip(("row", "id", "distance", "metadata"), values, strict=True))
                    for values in zip(*columns, strict=True)
                ]
                yield str(row) if block.ids is None else block.ids[start + i], neighbours
                row += 1
