"""Authentication by API key."""

import hashlib
import hmac
import os
import re
from collections.abc import Mapping
from pathlib import Path

from adadist import InputError
from adadist_service._server.problems import Problem

_KEY = re.compile(r"[!-~]+")


class ApiKeys:
    """The keys in ADADIST_API_KEY and in a file."""

    def __init__(self, file: Path | None) -> None:
        self._file = file
        self._digests: list[bytes] = []
        self.load()

    @property
    def required(self) -> bool:
        return bool(self._digests)

    def load(self) -> None:
        """Read the keys again. On an error the old ones stay."""
        keys = []
        if variable := os.environ.get("ADADIST_API_KEY"):
            keys += _checked(variable.split(","), "ADADIST_API_KEY")
        if self._file is not None:
            try:
                lines = self._file.read_text("utf-8-sig", errors="replace").splitlines()
            except OSError as error:
                raise InputError(f"cannot read the key file {self._file}: {error.strerror}") from None
            keys += _checked([line for line in lines if not line.lstrip().startswith("#")], str(self._file))
        self._digests = [hashlib.sha256(key.encode()).digest() for key in keys]

    def identify(self, headers: Mapping[bytes, bytes]) -> bytes:
        """A token for the key that a request carries; empty where no key is needed."""
        if not (digests := self._digests):
            return b""
        scheme, _, bearer = headers.get(b"authorization", b"").partition(b" ")
        offered = [bearer.strip() if scheme.lower() == b"bearer" else b"", headers.get(b"api-key", b"")]
        for key in offered:
            # Digests are of one length, and all are compared, so timing says nothing of any key.
            digest = hashlib.sha256(key).digest()
            if sum(hmac.compare_digest(digest, known) for known in digests):
                return digest
        cause = "the API key is not valid" if any(offered) else "this server needs an API key"
        detail = f"{cause}; send it as 'Authorization: Bearer KEY' or 'api-key: KEY'"
        raise Problem(401, "unauthorized", detail, {"www-authenticate": "Bearer"})


def _checked(entries: list[str], source: str) -> list[str]:
    keys = [entry.strip() for entry in entries if entry.strip()]
    if not keys:
        raise InputError(f"{source} holds no API key; put one there, or do not set it")
    if not all(_KEY.fullmatch(key) for key in keys):
        raise InputError(f"{source} holds a key that cannot go in a header; use ASCII, without spaces")
    return keys
