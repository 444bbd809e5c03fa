import subprocess
import sys

WARM = """
import sys, numpy, adadist
for metric in sys.argv[2:]:
    vectors = numpy.eye(3)
    adadist.Index.build(vectors, metric, metadata={"label": list("abc")}).warm()
    adadist.Index.build(numpy.eye(3, 40), metric).warm()
    adadist.Index.build(vectors, metric, "ensemble", 0.5, sketches=1, sketch=sys.argv[1]).warm()
"""


def pytest_sessionstart(session):
    """Fill the kernel cache once, so that test workers and servers do not all compile the same code."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        jobs = (["countsketch", "l2"], ["gaussian", "l1", "l0.5"])
        processes = [subprocess.Popen([sys.executable, "-c", WARM, *job]) for job in jobs]
        assert [process.wait() for process in processes] == [0, 0]
