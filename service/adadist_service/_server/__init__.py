"""The HTTP server. Each layer imports only those below it:

    process      the socket, start-up and signals
    watcher      follows the index folder, and reloads on SIGHUP
    app          assembles the ASGI application
    api/         the routes: their requests, answers and OpenAPI document
    http/        connections, middleware, and the transfer of bodies and answers
    service      the state that all requests share
    admission/   API keys, rate limits and quotas
    runtime/     worker threads, the served index and the allocator
    telemetry/   logs and metrics
    problems     errors as problem documents
    settings     the operator's options

A query passes through, in order:

    http.connection     deadlines and caps on sockets and headers
    http.proxy          the client's address and the path prefix, behind a proxy
    http.middleware     request id, key, rate limit, errors, metrics, log line
    http.exchange       a place in the queue, the body, and later the answer's bytes
    runtime.scheduler   worker threads, on which clients take turns step by step
    api.query           parses and checks the body (`body`, `requests`, `vectors`)
    api.answers         asks the index, and writes the answer (`encoding`)

A write takes the same path as far as the queue, then has threads of its own and ends in `api.points`.

The event loop only moves bytes. All else runs on the workers, in pieces that hold the GIL briefly.
"""
