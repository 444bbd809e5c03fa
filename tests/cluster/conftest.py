from functools import partial

import pytest

from adadist_service.cluster import _cluster
from tests.service.route_checks import make_data


@pytest.fixture(scope="module")
def data():
    """Wide enough for the sampled engine to sample."""
    return make_data(count=400, dimension=4096)


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "index"
    index = data.build(path, shards=4)
    index.warm()  # compiles once here, not in every worker at once
    index.close()
    return path


@pytest.fixture
def wrap_first_task(monkeypatch):
    """Make workers call `wrapper(task, shard)` in place of the first shard's task."""
    run = _cluster._Runner.run

    def wrap(wrapper):
        def wrapped(self, tasks):
            (ref, task), *rest = tasks
            return run(self, [(ref, partial(wrapper, task)), *rest])

        monkeypatch.setattr(_cluster._Runner, "run", wrapped)

    return wrap
