"""Kills a writing process at random moments: `python -m tests.writes.kills 100`.

Step n of its work is a function of n, so the states that the folder may be in are known.
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from adadist import Index, Writer
from adadist.writes import policy
from tests.writes.model import check_contents, put

DIMENSION = 40


def step(number):
    rng = np.random.default_rng(number)
    kind = rng.choice(["upsert", "delete", "compact"], p=[0.72, 0.24, 0.04])
    ids = [f"p{row}" for row in rng.choice(400, rng.integers(1, 40), replace=False)]
    return str(kind), ids, rng.standard_normal((len(ids), DIMENSION)), [{"step": number}] * len(ids)


def after(model, number):
    kind, ids, vectors, records = step(number)
    model = {id: point for id, point in model.items() if kind != "delete" or id not in ids}
    if kind == "upsert":
        put(model, ids, vectors, records)
    return model


def work(folder, first):
    """Prints each step's number once it is acknowledged."""
    policy.MOST_TAIL_ROWS = 100
    with Writer(folder) as writer:
        for number in range(first, first + 2000):
            kind, ids, vectors, records = step(number)
            if kind == "upsert":
                writer.upsert(ids, vectors, records)
            else:
                writer.delete(ids) if kind == "delete" else writer.compact()
            print(number, flush=True)


def files(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*")}


def kill_repeatedly(folder, times):
    """Returns how often each kind of step was under way."""
    Writer.create(folder, DIMENSION).close()
    model, number, rng, interrupted = {}, 0, np.random.default_rng(0), Counter()
    for _ in range(times):
        command = [
            sys.executable,
            "-c",
            f"from tests.writes.kills import work; work({str(folder)!r}, {number})",
        ]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
        ) as process:
            acknowledged = [process.stdout.readline()]
            time.sleep(rng.uniform(0, 0.25))
            process.kill()
            acknowledged += process.stdout.readlines()
        assert acknowledged[0], "the writer did not start"
        for line in acknowledged:
            assert int(line) == number
            model, number = after(model, number), number + 1
        interrupted[step(number)[0]] += 1
        before, index = files(folder), Index.open(folder)
        assert files(folder) == before
        try:
            check_contents(index, model)
        except AssertionError:  # the step under way may have happened, but only as a whole
            model, number = after(model, number), number + 1
            check_contents(index, model)
    return interrupted


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(
            "nothing lost or brought back; killed during:",
            dict(kill_repeatedly(Path(scratch), int(sys.argv[1]))),
        )
