"""The command line."""

import argparse
import math
import os
from pathlib import Path


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m loadtest",
        description="Send checked load to an adadist server on loopback. Exits with 1 on a wrong answer, "
        "an unexpected status or too few requests. ADADIST_* variables configure the server it starts.",
    )
    add = parser.add_argument
    add("--data", type=_path, nargs="+", metavar="FILE", help="vectors to index (default: generated)")
    add("--queries", type=_path, metavar="FILE", help="queries (default: near stored points)")
    add("--metric", help="the metric of the index it builds (default: l2)")
    add("--seconds", type=_positive, help="length of the run (default: 30; with --overload 300)")
    add("--rate", type=_positive, help="requests offered a second (default: as many as are answered)")
    add("--swap-every", type=_positive, metavar="SECONDS", help="swap the index under load, by SIGHUP")
    add("--overload", action="store_true", help="find the capacity, then offer half of it, then twice it")
    add("--writes", action="store_true", help="write, compact and query at once, then kill the server")
    add("--min-requests", type=int, default=100, metavar="N", help="right answers needed (default: 100)")
    add("--reports", type=_path, default=Path("reports"), metavar="DIR", help="default: reports")
    add("--port", type=int, help="test the server already running on this port of 127.0.0.1")
    add("--index", type=_path, metavar="DIR", help="with --port: the index it serves, read for the truth")
    options = parser.parse_args(arguments)

    if (options.port is None) != (options.index is None):
        parser.error("--port and --index go together")
    if options.port is not None and not 0 < options.port < 65536:
        parser.error("--port must be from 1 to 65535")
    if options.index and (options.data or options.metric or options.swap_every or options.overload):
        parser.error("--data, --metric, --swap-every and --overload need a server of its own; drop --port")
    if options.writes and (options.index or options.rate or options.swap_every or options.overload):
        parser.error("--writes goes with none of --port, --rate, --swap-every and --overload")
    if options.overload and options.rate:
        parser.error("--overload finds the rate itself; drop --rate")
    options.seconds = options.seconds or (300 if options.overload else 30)
    if options.overload:
        options.swap_every = options.swap_every or min(20, options.seconds / 4)
    return options


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return number
