"""A load test that checks every answer: `python -m loadtest --help`.

`__main__` prepares the `truth`, starts a `server`, and runs each phase of load in a `generator` process
while a `monitor` watches. Only `generator` and `users` import Locust, which patches the standard library.
"""
