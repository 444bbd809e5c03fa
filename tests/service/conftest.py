import numpy as np
import pytest

from adadist import Index
from tests.servers import serve
from tests.service.route_checks import DELTA, make_data
from tests.service.wire import connect


@pytest.fixture(scope="session")
def data():
    return make_data()


@pytest.fixture(scope="session")
def folder(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "index"
    data.build(path).close()
    return path


@pytest.fixture(scope="session")
def server(folder):
    """A server with the default settings, which no test may disturb."""
    with serve(folder) as running:
        yield running
        assert not running.events("fault")


@pytest.fixture(scope="session")
def http(server):
    with connect(server) as client:
        yield client


@pytest.fixture(scope="session")
def heavy_file(tmp_path_factory):
    """Distances among Gaussian vectors are all alike, so that an exact search is slow."""
    path = tmp_path_factory.mktemp("heavy") / "vectors.npy"
    np.save(path, np.random.default_rng(0).standard_normal((30_000, 512), np.float32))
    return path


@pytest.fixture(scope="session")
def heavy_folder(heavy_file):
    path = heavy_file.with_name("index")
    Index.build(np.load(heavy_file, mmap_mode="r"), path=path, delta=DELTA).close()
    return path
