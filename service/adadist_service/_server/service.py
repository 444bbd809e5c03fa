"""The state that all requests share."""

from adadist.common.resources import usable_cores
from adadist_service._server.admission.api_keys import ApiKeys
from adadist_service._server.admission.quota import Quota
from adadist_service._server.admission.rate_limit import RateLimit
from adadist_service._server.problems import unavailable
from adadist_service._server.runtime.allocator import Trimmer
from adadist_service._server.runtime.index_holder import IndexHolder
from adadist_service._server.runtime.scheduler import Scheduler
from adadist_service._server.settings import Settings
from adadist_service._server.telemetry.metrics import Metrics

# A front end mostly waits for its workers, so it can have more queries open than it has cores.
_CLUSTER_CONCURRENCY = 8


class Service:
    def __init__(self, settings: Settings, keys: ApiKeys, indexes: IndexHolder) -> None:
        self.settings = settings
        self.keys = keys
        self.indexes = indexes
        self.draining = False
        self.metrics = Metrics()
        self.trimmer = Trimmer()
        self.rate_limit = RateLimit(settings.rate_limit, settings.rate_burst)
        self.scheduler = Scheduler(_concurrency(settings), self.metrics.queue_wait.observe)
        self.queue = Quota(
            settings.max_queue,
            lambda: unavailable("queue_full", "too many queries are waiting; try again shortly"),
        )
        self.memory = Quota(
            settings.max_buffered_bytes,
            lambda: unavailable("memory_full", "too many large requests are open; try again shortly"),
        )
        self.metrics.queue_depth.set_function(lambda: self.queue.used)
        self.metrics.buffered_bytes.set_function(lambda: self.memory.used)
        self.metrics.index_points.set_function(lambda: indexes.current.count)


def _concurrency(settings: Settings) -> int:
    if settings.concurrency:
        return settings.concurrency
    if settings.cluster:
        return _CLUSTER_CONCURRENCY
    return max(2, settings.threads or usable_cores())
