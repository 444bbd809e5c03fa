"""A server whose settings come from variables, which no shell has expanded."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.servers import run_cli, start, wait_until
from tests.service.wire import connect

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def server(folder):
    (folder.parent / "keys").write_text("a-key\n")
    env = {"HOME": folder.parent, "ADADIST_INDEX": f"~/{folder.name}", "ADADIST_API_KEY_FILE": "~/keys"}
    with start("serve", env=env) as running:
        yield running


def test_a_tilde_is_the_home_folder(server):
    with connect(server) as client:
        assert client.get("/v1/index").status_code == 401
        assert client.get("/v1/index", headers={"api-key": "a-key"}).status_code == 200


def test_the_home_of_an_unknown_user_is_named(folder):
    result = run_cli("serve", folder, "--port", 0, "--api-key-file", "~no-such-user/keys")
    assert result.stderr.startswith("error: cannot read the key file ~no-such-user/keys")


def test_cors_is_off_by_default(server):
    with connect(server) as client:
        response = client.get("/healthz", headers={"origin": "https://app.example.com"})
    assert "access-control-allow-origin" not in response.headers


def test_the_manuals_swap_signals_from_inside_the_container(server):
    """A signal from outside, by `docker kill`, would mark the container as stopped by hand."""
    (command,) = re.findall(r"&& docker compose exec server (.+?)`", (ROOT / "docs/docker.md").read_text())
    assert yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["server"]["init"]
    *shell, script = shlex.split(command)
    *kill, process = script.split()
    assert process == "1"
    subprocess.run([*shell, shlex.join([*kill, str(server.process.pid)])], check=True, timeout=60)
    assert wait_until(lambda: server.events("reloaded"))
