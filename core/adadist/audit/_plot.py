"""Draws the experiment's figure."""

import os
from collections.abc import Mapping

from adadist.common.arrays import Array
from adadist.common.errors import InputError, MissingExtraError

_COLOURS = ("#d55e00", "#555555", "#0072b2", "#000000", "#009e73")  # distinct to colour-blind readers too


def draw(
    probes: Array, panels: Mapping[str, Mapping[str, Array]], epsilon: float, path: str | os.PathLike[str]
) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise MissingExtraError.for_extra("The plot", "plot") from None

    figure, colours = Figure(figsize=(8.4, 3.3), dpi=100, layout="constrained"), iter(_COLOURS)
    left, right = figure.subplots(1, 2)
    for axes, (title, lines) in zip((left, right), panels.items(), strict=True):
        axes.axhspan(1 - epsilon, 1 + epsilon, color="#e8eef3", label=f"1 ± ε, ε = {epsilon:g}")
        for name, ratios in lines.items():
            axes.plot(probes, ratios, color=next(colours), linewidth=1.5, label=name)
        axes.set(title=title, xlabel="probes", ylabel="reported / true length", xlim=(0, probes[-1]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper left", frameon=False, fontsize=9)
    right.set_ylim(left.get_ylim())
    try:
        figure.savefig(path)
    except ValueError as error:
        raise InputError(f"cannot write the plot: {error}") from None
