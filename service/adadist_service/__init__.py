"""The HTTP service, command line, client and cluster of adadist."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adadist_service._client import Client, ServiceError

__all__ = ["Client", "ServiceError"]


def __getattr__(name: str) -> Any:
    # Lazily, so that a server does not import httpx.
    if name in __all__:
        from adadist_service import _client

        return getattr(_client, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
