"""The Dockerfile, the compose file and the entry point, as far as they can be checked with no engine."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
SCRIPTS = sysconfig.get_path("scripts")
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def run(*command, **options):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_dockerfile_passes_hadolint():
    run(Path(SCRIPTS, "hadolint"), "Dockerfile")


def test_compose_file_fits_its_schema():
    run(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec", "docker-compose.yml"
    )


def test_everything_copied_exists_and_is_in_the_build_context():
    admitted = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    sources = [Path(source) for copy in copies for source in copy.split()]
    assert {source.parts[0] for source in sources} == set(admitted)
    assert [source for source in sources if not (ROOT / source).exists()] == []


def test_every_service_runs_unprivileged_on_a_read_only_root():
    stages = re.split(r"^FROM \S+ AS (\w+)$", (ROOT / "Dockerfile").read_text(), flags=re.MULTILINE)
    stages = dict(zip(stages[1::2], stages[2::2], strict=True))
    for service in SERVICES.values():
        assert re.findall(r"^USER (.+)", stages[service["build"]["target"]], re.MULTILINE) == ["10001:10001"]
        assert service["read_only"]
        assert "user" not in service


def test_only_the_api_is_published_and_only_on_loopback():
    published = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert published.keys() == {"server", "frontend"}
    for (port,) in published.values():
        assert re.fullmatch(r"127\.0\.0\.1:[^ ]+:8000", port)


def test_dask_is_on_a_closed_network():
    assert COMPOSE["networks"]["dask"]["internal"]
    on_it = {name for name, service in SERVICES.items() if "dask" in service.get("networks", ())}
    assert on_it == {"scheduler", "worker", "frontend"}
    assert SERVICES["scheduler"]["networks"] == SERVICES["worker"]["networks"] == ["dask"]


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("", "--metric l1", ["demo", "--force"]),
        ("./my $data; x.csv", "", ["build", "/input/my $data; x.csv", "--force"]),
        ("../x.fvecs", "", ["build", "/x.fvecs", "--force"]),
        ("/srv/x.csv", "--vector-column *", ["build", "/input/srv/x.csv", "--force", "--vector-column", "*"]),
    ],
)
def test_index_service_passes_on_the_users_file(tmp_path, data, options, expected):
    echo = tmp_path / "adadist"
    echo.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    service = SERVICES["index"]
    env = service["environment"] | {"DATA": data, "OPTIONS": options, "PATH": f"{tmp_path}:{os.defpath}"}
    arguments = run(*(part.replace("$$", "$") for part in service["command"]), env=env).splitlines()
    assert arguments == [*expected, "--out", "/data/index"]
