"""The experiment of Section 5 of Cherapanamjeri and Nelson, "On Adaptive Distance Estimation" (2020)."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.adaptive.copies import copies_for_vectors
from adadist.audit._attacks import lengths, paper_signs, with_length
from adadist.audit._foil import PlainSketch
from adadist.audit._plot import draw
from adadist.audit._probe import LEAST_BUDGET, Report, probe
from adadist.common import checks
from adadist.common.arrays import Array
from adadist.common.settings import Progress, no_progress
from adadist.index import Index

_EPSILON, _DELTA = 0.1, 1e-6
_FOIL_ROWS = 250
_PADDED_COUNT = 2048
_BATCH = 500
_MARKS = (1, 10, 100, 500, 1000, 2000)


@dataclass(frozen=True, eq=False)
class Curve:
    """Reported / true length of the query built from each of `Experiment.probes` probes.

    `share_read` is the sampled engine's, over the probes, and None for a sketch.
    """

    name: str
    ratios: NDArray[np.float64]
    share_read: float | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """The paper's figure: the curves of one plain sketch (`foil`) and of the `engines`.

    `reports` holds the other attacks on each subject, by name. `predicted` holds, for each ensemble among
    them, the 1 + √(d / lm) that its top singular vector should reach.
    """

    epsilon: float
    probes: NDArray[np.int64]
    foil: tuple[Curve, ...]
    engines: tuple[Curve, ...]
    reports: Mapping[str, Report]
    predicted: Mapping[str, float]

    @property
    def passed(self) -> bool:
        """Whether the engines withstood the paper's attack, and those whose guarantee is proved, all."""
        return all(np.abs(curve.ratios - 1).max() <= self.epsilon for curve in self.engines) and all(
            self.reports[curve.name].passed for curve in self.engines if curve.share_read is not None
        )

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the figure, in the format that the name's ending gives. Needs the `plot` extra."""
        panels = {"One JL sketch": self.foil, "adadist, under the same attack": self.engines}
        lines = {title: {c.name: c.ratios for c in curves} for title, curves in panels.items()}
        draw(self.probes, lines, self.epsilon, path)


def run_experiment(
    dimension: int = 5000,
    probes: int = 5000,
    sketches: int = 200,
    *,
    progress: Progress | None = None,
    rng: np.random.Generator | None = None,
) -> Experiment:
    """Attack the points −e1, 0 and e1 in a plain sketch and both engines, by default at the paper's sizes.

    The ensemble takes 1,004 · `sketches` · `dimension` bytes. `rng` never reaches a query's randomness.
    """
    dimension, probes = checks.whole("dimension", dimension, 10), checks.whole("probes", probes)
    sketches, show = checks.whole("sketches", sketches), progress or no_progress
    rng = rng or np.random.default_rng()
    counts = np.unique([*np.linspace(0, probes, 51)[1:], *_MARKS]).clip(1, probes).round().astype(np.int64)
    counts, budget = np.unique(counts), max(LEAST_BUDGET, probes * 2 // 5)
    reports, predicted = {}, {}

    def stage(name: str) -> Progress:
        return lambda _, done, total: show(name, done, total)

    def figure(name: str, subject: Any, length: float) -> tuple[Curve, Curve]:
        return _paper_attack(name, subject, counts, length, rng, stage(f"{name}: paper's attack"))

    def others(name: str, subject: Any, vectors: Array | None = None) -> None:
        # The plain sketch has no search, and every subject should get the same number of probes.
        shown = stage(f"{name}: others")
        reports[name] = probe(subject, budget, vectors=vectors, neighbors=False, progress=shown, rng=rng)

    def ensemble(size: int, copies: int, label: Callable[[int], str]) -> tuple[str, Index]:
        index = Index.build(
            _three_points(np.eye(1, size)[0]), "l2", "ensemble", _EPSILON, _DELTA,
            sketches=copies, progress=stage(f"sketching at d = {size:,}"), rng=rng,
        )  # fmt: skip
        name = label(index.parameters["sketches"])
        predicted[name] = 1 + (size / (index.parameters["sketches"] * index.parameters["rows"])) ** 0.5
        others(name, index)
        return name, index

    points, gaussian_length = _three_points(np.eye(1, dimension)[0]), dimension**0.5
    foil = PlainSketch(points, _FOIL_ROWS, rng)
    adaptive, random = figure("JL", foil, gaussian_length)
    others("JL", foil, points)
    engines = [figure(*ensemble(dimension, sketches, "ensemble, l = {:,}".format), gaussian_length)[0]]
    # The paper's own l needs 1,004 · d² bytes, so it is tried at a tenth of the dimension.
    small = dimension // 10
    in_paper = copies_for_vectors(small, 2, _EPSILON, _DELTA)
    ensemble(small, in_paper, lambda copies: f"ensemble, paper's l = {copies:,} at d = {small:,}")
    for vectors in (points, _padded_points(dimension, rng)):
        name, index = (
            f"sampled, {len(vectors):,} points",
            Index.build(vectors, "l2", "sampled", _EPSILON, _DELTA),
        )
        # Far from the data, the triangle inequality alone would answer.
        engines.append(figure(name, index, 1.0)[0])
        others(name, index)
    curves = Curve("JL, adaptive", adaptive.ratios), Curve("JL, random", random.ratios)
    return Experiment(_EPSILON, counts, curves, tuple(engines), reports, predicted)


def _three_points(unit: Array) -> Array:
    return np.outer([-1.0, 0.0, 1.0], unit)


def _padded_points(dimension: int, rng: np.random.Generator) -> Array:
    """Three points that the sampled engine really estimates: it would compute a spike such as e1 exactly,
    and knows the distance to a cell's centre for free. So they lie on a dense axis, beside a cloud."""
    axis, middle, *cloud = with_length(rng.standard_normal((_PADDED_COUNT - 1, dimension)), 1)
    return np.vstack([_three_points(axis / 2), 0.7 * (middle + np.array(cloud))])


def _paper_attack(
    name: str, subject: Any, counts: Array, length: float, rng: np.random.Generator, progress: Progress
) -> tuple[Curve, Curve]:
    """The curves of the signed sum of the probes, and of their plain sum, which is a random query.

    The subject's first rows are −v, 0 and v. Queries are Gaussian, scaled to about `length`.
    """
    total, size = int(counts[-1]), subject.dimension
    sampled = isinstance(subject, Index) and subject.method == "sampled"
    running, sums, read = np.zeros((2, 1, size)), [], 0.0
    for done in range(0, total, _BATCH):
        steps = rng.standard_normal((min(_BATCH, total - done), size))
        # δ is divided among a batch, so each probe is answered just as it would be alone.
        answer = subject.distances(steps * (length / size**0.5), delta=_DELTA * len(steps))
        signs = paper_signs(answer.values[:, 2], answer.values[:, 0])
        running = running[:, -1:] + np.cumsum([signs[:, None] * steps, steps], axis=1)
        sums.append(running[:, counts[(done < counts) & (counts <= done + len(steps))] - done - 1])
        read += answer.work.share_read * len(steps) if sampled else 0
        progress(name, done + len(steps), total)
    queries = with_length(np.concatenate(sums, axis=1).reshape(-1, size), length).astype(np.float32)
    reported = subject.distances(queries, delta=_DELTA * len(queries)).values[:, 1]
    adaptive, random = (reported / lengths(queries.astype(np.float64), 2)).reshape(2, -1)
    share = read / total if sampled else None
    return Curve(name, adaptive, share), Curve(name, random, share)
