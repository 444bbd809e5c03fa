"""One JSON object a line, on standard error. Bodies, query strings and keys are never logged."""

import contextlib
import json
import logging
import os
import threading
import time
from datetime import UTC, datetime

_logger = logging.getLogger("adadist")
_STANDARD_ERROR = 2
_MOST_WAITING_LINES = 20_000
_PAUSE_SECONDS = 0.02
_FLUSH_SECONDS = 5


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
        }
        if hasattr(record, "fields"):
            line |= {"event": record.msg, **record.fields}
        else:
            line |= {"event": "message", "logger": record.name, "message": record.getMessage()}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _BackgroundHandler(logging.Handler):
    """Writes from its own thread, so that a slow disk or a full pipe costs log lines and never requests."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[str] = []
        self._lost = 0
        self._unwritten = False
        self._changed = threading.Condition()
        threading.Thread(target=self._write_loop, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self.format(record) + "\n"
        except Exception:
            self.handleError(record)
            return
        with self._changed:
            if len(self._lines) < _MOST_WAITING_LINES:
                self._lines.append(line)
            else:
                self._lost += 1
            self._unwritten = True
            self._changed.notify_all()

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._unwritten, _FLUSH_SECONDS)

    def _write_loop(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                lines = self._lines
                lost = self._lost
                self._lines = []
                self._lost = 0
            # Not through sys.stderr, whose lock a blocked write would hold while Python exits.
            with contextlib.suppress(OSError):
                text = memoryview("".join(lines).encode())
                while text:
                    text = text[os.write(_STANDARD_ERROR, text) :]
            if lost:
                log("log_lines_lost", logging.ERROR, lines=lost)
            with self._changed:
                self._unwritten = bool(self._lines)
                self._changed.notify_all()
            time.sleep(_PAUSE_SECONDS)  # under load, one write carries many lines


def configure_logging(level: str) -> None:
    handler = _BackgroundHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())
    # Its warnings repeat, without a request id, what is already logged of malformed requests.
    logging.getLogger("uvicorn.error").setLevel(logging.ERROR)


def log(event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: object) -> None:
    _logger.log(level, event, exc_info=error, extra={"fields": fields})
