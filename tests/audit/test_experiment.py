"""The paper's figure at a small size.

All draws are seeded. The sampled engine's also depend on its threads, so its under 1,000 judged queries are
held to δ = 1e-9: false alarms are below 1e-6.
"""

import dataclasses
import sys
from functools import partialmethod

import numpy as np
import pytest

import adadist.audit
from tests.audit.commands import BROKEN, audit


@pytest.fixture(scope="module")
def experiment():
    seeded = partialmethod(adadist.Index.distances, rng=np.random.default_rng(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adadist.Index, "distances", seeded)
        patch.setattr("adadist.audit._experiment._DELTA", 1e-9)
        return adadist.audit.run_experiment(500, 500, 60, rng=np.random.default_rng(0))


def run_with(experiment, monkeypatch, *arguments):
    monkeypatch.setattr(adadist.audit, "run_experiment", lambda progress: experiment)
    return audit(*arguments)


def test_the_attack_breaks_only_the_plain_sketch(experiment):
    adaptive, random = experiment.foil
    assert experiment.probes[[0, -1]].tolist() == [1, 500]
    assert adaptive.ratios[-1] > 1.25
    assert abs(random.ratios[-1] - 1) < 0.15
    assert len(experiment.engines) == 3
    assert all(np.abs(curve.ratios - 1).max() <= 0.1 for curve in experiment.engines)
    assert experiment.passed


def test_the_singular_vector_reaches_what_the_formula_says(experiment):
    assert len(experiment.predicted) == 2
    for name, predicted in experiment.predicted.items():
        (finding,) = (f for f in experiment.reports[name].findings if f.attack == "top singular vector")
        assert finding.highest == pytest.approx(predicted, abs=0.07)
    assert not experiment.reports["ensemble, l = 60"].passed


def test_the_command_prints_the_table_and_draws_the_plot(experiment, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    done = run_with(experiment, monkeypatch)
    assert done.status == 0
    assert f"{experiment.foil[0].ratios[-1]:.3f}" in done.out
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_it_prints_the_table_and_the_cure(experiment, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = run_with(experiment, monkeypatch, "--out", tmp_path / "plot.png")
    assert done.status == 0
    assert "JL, adaptive" in done.out
    assert 'pip install ".[plot]"' in done.out
    assert not list(tmp_path.iterdir())


def test_an_engine_that_fell_to_the_attack_would_fail_the_command(experiment, monkeypatch, tmp_path):
    fallen = dataclasses.replace(experiment, engines=experiment.foil[:1])
    assert run_with(fallen, monkeypatch, "--out", tmp_path / "plot.svg").status == BROKEN
