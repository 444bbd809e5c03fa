"""The declared ranges. `make test-oldest` tries their lower ends."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = [
    Requirement(line)
    for lines in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values())
    for line in lines
    if not line.startswith("adadist[")
]
LINES = (ROOT / "constraints.txt").read_text().splitlines()
PINS = {
    canonicalize_name(name): Version(version)
    for name, version in (line.split("==") for line in LINES if not line.startswith("#"))
}


def test_every_dependency_is_pinned_within_its_range():
    assert [it for it in DECLARED if PINS[canonicalize_name(it.name)] not in it.specifier] == []


@pytest.mark.parametrize("name", ["dask", "uvicorn"])
def test_a_library_whose_private_parts_are_used_stops_at_the_tested_release(name):
    (declared,) = (it for it in DECLARED if it.name == name)
    assert f"{PINS[name].major}.{PINS[name].minor + 1}" not in declared.specifier


def test_the_pre_releases_of_httpx_1_are_kept_out():
    (declared,) = (it for it in DECLARED if it.name == "httpx")
    assert not declared.specifier.contains("1.0.dev3", prereleases=True)
