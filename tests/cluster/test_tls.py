"""A cluster that demands TLS."""

import pytest
from dask import config

from adadist import InputError, ShardUnavailableError
from adadist_service.cluster import Cluster
from tests.cluster.certificates import PREFIX, tls_environment
from tests.cluster.processes import dask_cluster
from tests.servers import serve
from tests.service.route_checks import check_search


def configured(env):
    names = (name.removeprefix("DASK_").lower().replace("__", ".").replace("_", "-") for name in env)
    return config.set(dict(zip(names, env.values(), strict=True)))


def test_only_a_front_end_with_a_trusted_certificate_is_served(folder, data, tmp_path):
    ours, theirs = tls_environment(tmp_path, "ours"), tls_environment(tmp_path, "theirs")
    with dask_cluster(workers=1, env=ours) as dask:
        assert dask.address.startswith("tls://")
        with serve(folder, "--cluster", dask.address, env=ours) as server:
            check_search(server.url, data)
        with configured(ours), Cluster(dask.address.removeprefix("tls://")) as cluster:
            assert cluster.run_jobs([int]) == [0]

        brief = {f"{PREFIX}TIMEOUTS__CONNECT": "0s"}
        untrusted = theirs | {f"{PREFIX}TLS__CA_FILE": ours[f"{PREFIX}TLS__CA_FILE"]}
        for env, scheme in [(theirs, "tls"), (untrusted, "tls"), ({}, "tcp")]:
            with configured(env | brief), pytest.raises(ShardUnavailableError, match="same TLS settings"):
                Cluster(dask.address.replace("tls", scheme))


def test_unusable_settings_are_named_at_once(tmp_path):
    with pytest.raises(InputError, match=f"{PREFIX}TLS__CA_FILE"):
        Cluster("tls://127.0.0.1:1")
    with configured(tls_environment(tmp_path, "ours")):
        with pytest.raises(InputError, match="require encryption; use tls://"):
            Cluster("tcp://127.0.0.1:1")
        (tmp_path / "ours.key").unlink()
        with pytest.raises(InputError, match="cannot use Dask's TLS settings"):
            Cluster("tls://127.0.0.1:1")
