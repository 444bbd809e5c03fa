"""One stretch of load: what the generator is told to send, and what came of it."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from loadtest.truth import Truth


@dataclass(frozen=True)
class Target:
    url: str
    headers: dict[str, str]
    max_batch: int
    truths: dict[str, Truth]  # by fingerprint


@dataclass(frozen=True)
class Phase:
    name: str
    seconds: float
    rate: float | None  # requests a second; None sends a request whenever an earlier one is answered
    report: Path


@dataclass
class Tally:
    """What the generator saw."""

    seconds: float = 0.0  # until the last answer
    cpu_seconds: float = 0.0
    sent: int = 0  # within the phase's time
    busy: int = 0
    right: Counter[str] = field(default_factory=Counter)  # by kind of traffic
    milliseconds: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))  # by name
    fingerprints: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)

    @property
    def throughput(self) -> float:
        return self.right.total() / self.seconds


@dataclass
class Readings:
    """What the monitor saw."""

    health_milliseconds: list[float] = field(default_factory=list)
    private_bytes: list[int] = field(default_factory=list)
    resident_bytes: list[int] = field(default_factory=list)  # with the mapped index
    swaps: int = 0
    faults: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Result:
    phase: Phase
    tally: Tally
    readings: Readings
