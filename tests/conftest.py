import subprocess
import sys

import pytest

from adadist.shards import compiling

pytest.register_assert_rewrite("tests.cluster.load", "tests.service.route_checks", "tests.service.wire")

compiling.MOST_PLAIN_WORK = -1  # tests are of the kernels, so they wait for them

WARM = """
import sys, numpy, adadist
if "l2" in sys.argv:
    adadist.Index.build(numpy.eye(3, 40)).warm()
for metric in sys.argv[2:]:
    vectors = numpy.eye(3)
    adadist.Index.build(vectors, metric, metadata={"label": list("abc")}).warm()
    adadist.Index.build(vectors, metric, "ensemble", 0.5, sketches=1, sketch=sys.argv[1]).warm()
"""


def pytest_sessionstart(session):
    """Fill the kernel cache once, so that test workers and servers do not all compile the same code."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        jobs = (["countsketch", "l2"], ["gaussian", "l1", "l0.5"])
        processes = [subprocess.Popen([sys.executable, "-c", WARM, *job]) for job in jobs]
        assert [process.wait() for process in processes] == [0, 0]
