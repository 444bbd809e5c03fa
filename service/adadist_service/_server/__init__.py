"""The HTTP server.

A query passes through, in order:

    connection   deadlines and caps on sockets and headers
    gate         request id, key, rate limit, errors, metrics, log line
    exchange     a place in the queue, the body, and later the answer's bytes
    scheduler    worker threads, on which clients take turns step by step
    answers      the steps: parse (`body`, `vectors`, `models`), ask the index, encode (`encoding`)

The event loop only moves bytes. All else runs on the workers, in pieces that hold the GIL briefly.
"""
