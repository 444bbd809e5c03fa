"""`adadist` with two hooks, so that a test's order of events does not depend on the machine's speed."""

import os
import signal
import sys
import time

from adadist import Index
from adadist_service.cli import main

CONTROLLED = [sys.executable, __file__]
SLOW_K = 7  # a search for this many neighbours is slow
_SECONDS_A_QUERY = 0.1


def _slow_down_searches():
    search = Index.search

    def slow_search(index, q, k=10, *arguments, **options):
        if k == SLOW_K:
            time.sleep(_SECONDS_A_QUERY * len(q))
        return search(index, q, k, *arguments, **options)

    Index.search = slow_search


def _die_before_publishing(event, arguments):
    if event == "os.rename":
        _, destination, *_ = arguments
        if os.path.basename(destination) == "manifest.json":
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    _slow_down_searches()
    sys.addaudithook(_die_before_publishing)
    main()
