"""Each condition of a pass fails the run on its own."""

from collections import Counter
from pathlib import Path

import pytest

from loadtest import options, summary, verdict
from loadtest.phase import Phase, Readings, Result, Tally
from loadtest.traffic import MIX

MB = 10**6


def sound_overload(**changes):
    tally = Tally(100, 20, 10_000, 5000, Counter(dict.fromkeys(MIX, 1000)), fingerprints=Counter(a=1, b=1))
    tally.milliseconds["top-10"] = list(range(101))
    warming_up = [100 * MB] * 10 + [200 * MB] * 30
    readings = Readings([1.0] * 999 + [500.0], warming_up, [400 * MB] * 40, swaps=3)
    for name, value in changes.items():
        setattr(tally if hasattr(tally, name) else readings, name, value)
    return Result(Phase("overload", 100, 100, Path()), tally, readings)


def reasons(result):
    return verdict.faults(result, 100, swapping=True) + verdict.not_endured(result, 100 * MB)


def test_a_sound_run_passes():
    assert reasons(sound_overload()) == []


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"faults": Counter({"wrong answer": 1})}, "1 × wrong answer"),
        ({"right": Counter()}, "too few requests: 0 were answered"),
        ({"right": Counter(MIX | {"batch": 0, "top-k": 500})}, "no right answer to batch"),
        ({"sent": 8000}, "the generator sent 8,000 of about 10,000"),
        ({"swaps": 0}, "swapped index"),
        ({"fingerprints": Counter(a=5000)}, "swapped index"),
        ({"busy": 0}, "not overloaded"),
        ({"health_milliseconds": [1.0] * 98 + [150.0] * 2}, "/healthz took 150 ms"),
        ({"health_milliseconds": []}, "/healthz"),
        ({"private_bytes": [(200 + 2 * step) * MB for step in range(40)]}, "private memory grew"),
        ({"resident_bytes": [(400 + 10 * step) * MB for step in range(40)]}, "resident memory grew"),
    ],
)
def test_each_shortfall_fails(changes, reason):
    (found,) = reasons(sound_overload(**changes))
    assert reason in found


def test_a_fault_that_only_the_monitor_saw_fails():
    result = sound_overload()
    result.readings.faults["/healthz: refused"] += 2
    assert reasons(result) == ["2 × /healthz: refused"]


def test_a_load_with_refusals_is_not_carried():
    assert verdict.not_carried(sound_overload(busy=1))
    assert not verdict.not_carried(sound_overload(busy=0))


def test_the_summary_gives_rates_and_percentiles():
    assert "| correct answers per second | 50 |" in summary.phases_table([sound_overload()])
    assert "| top-10 | 101 | 1.0 | 50.0 | 99.0 |" in summary.requests_table(sound_overload())


@pytest.mark.parametrize(
    "arguments",
    ["--seconds inf", "--rate 0", "--port 1", "--overload --rate 5", "--port 1 --index x --swap-every 1"],
)
def test_unbounded_or_contradictory_options_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        options.parse(arguments.split())
    assert "error: " in capsys.readouterr().err
