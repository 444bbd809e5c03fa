"""A real `adadist serve` process on a free loopback port."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

_START_SECONDS = 300  # cold kernels on a busy machine
_STOP_SECONDS = 40


@dataclass(frozen=True)
class Server:
    process: "subprocess.Popen[bytes]"
    port: int


@contextmanager
def serve(index: Path, log: Path, *options: str, env: dict[str, str] | None = None) -> Iterator[Server]:
    """Other settings come from the ADADIST_* variables, as for any server."""
    command = [sys.executable, "-m", "adadist_service.cli", "serve", str(index), *options]
    command += ["--host", "127.0.0.1", "--port", "0", "--log-level", "info"]
    with log.open("wb") as output:
        process = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield Server(process, _await_port(process, log))
    finally:
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await_port(process: "subprocess.Popen[bytes]", log: Path) -> int:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        for line in log.read_bytes().split(b"\n")[:-1]:
            if line.startswith(b'{"') and (record := json.loads(line)).get("event") == "ready":
                return int(record["url"].rpartition(":")[2])
        time.sleep(0.02)
    raise SystemExit(f"The server did not start:\n{log.read_text(errors='replace')}")
