from adadist_service._client.client import Client
from adadist_service._client.transport import ServiceError

__all__ = ["Client", "ServiceError"]
