"""`make mutants`: weakens each term of each bound in turn, and fails if the tests do not notice.

`make mutants ARGS=bands` runs those whose file or text holds that word. It works on copies of the source.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

from adadist.common.resources import usable_cores
from tests.mutations import MUTANTS

ROOT = Path(__file__).parents[1]
PASSED, FAILED = 0, 1  # pytest's exit codes; any other says nothing about the mutant


def run_tests(copy, tests):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *tests]
    settings = {
        "PYTHONPATH": f"{copy / 'core'}{os.pathsep}{ROOT / 'service'}",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True, check=False
    )


def is_caught(mutant, copies):
    copy = copies.get()
    path = copy / "core" / "adadist" / mutant.file
    source, times = path.read_text("utf-8"), path.stat()
    try:
        path.write_text(source.replace(mutant.old, mutant.new), "utf-8")
        run = run_tests(copy, [mutant.test])
    finally:
        path.write_text(source, "utf-8")
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))  # so that its cached kernels serve again
        copies.put(copy)
    # A mutant that does not even compile would be "caught" by any test.
    caught = run.returncode == FAILED and not any(word in run.stdout for word in ("TypingError", "NameError"))
    print("caught  " if caught else "SURVIVED", f"{mutant.file}: {mutant.old!r} → {mutant.new!r}", flush=True)
    return caught


def main():
    chosen = [mutant for mutant in MUTANTS if all(word in " ".join(mutant) for word in sys.argv[1:])]
    baseline = run_tests(ROOT, sorted({mutant.test for mutant in chosen}))
    if baseline.returncode != PASSED:
        raise SystemExit(f"the tests fail without any mutant:\n{baseline.stdout}")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(usable_cores()) as pool:
        copies = SimpleQueue()
        for number in range(usable_cores()):
            copy = Path(folder, str(number))
            shutil.copytree(ROOT / "core", copy / "core")
            copies.put(copy)
        caught = list(pool.map(lambda mutant: is_caught(mutant, copies), chosen))
    print(f"{sum(caught)} of {len(chosen)} mutants caught")
    raise SystemExit(not all(caught))


if __name__ == "__main__":
    main()
