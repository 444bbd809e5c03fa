import pytest

from tests.service.route_checks import make_data


@pytest.fixture(scope="session")
def data():
    return make_data()


@pytest.fixture(scope="session")
def folder(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("deploy") / "index"
    data.build(path).close()
    return path
