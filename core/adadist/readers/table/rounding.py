"""The warning that float32 cannot keep the differences within a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adadist.common.input_warnings import warn
from adadist.readers.table.vectors import column_name, to_float32


def warn_of_rounding(subject: str, numbers: NDArray[Any], names: Sequence[str] | None = None) -> None:
    """`numbers` are the first rows, in the input's own type."""
    stored = to_float32(numbers, str, lenient=True)
    finite = np.isfinite(stored).all(axis=1)
    if numbers.dtype == np.float32 or not finite.any():
        return
    exact = numbers[finite].astype(np.float64)
    error = np.abs(exact - stored[finite]).max(axis=0)
    spread = np.ptp(exact, axis=0)
    smallest = np.abs(exact).min(axis=0)
    like_timestamps = (error >= 0.5) & (spread < smallest) & (smallest < 2.0**63)
    lossy = np.flatnonzero((spread > 0) & ((error > 1e-3 * spread) | like_timestamps))
    if len(lossy):
        first = int(lossy[0])
        columns = ", ".join(column_name(int(column), names) for column in lossy[:5])
        more = f" and {len(lossy) - 5} more" if len(lossy) > 5 else ""
        warn(
            f"{subject}: float32 loses differences between the values of {columns}{more}: "
            f"those near {exact[0, first]:.6g} move by up to {error[first]:.3g}. "
            "Subtract an offset first, or leave it out of the vector"
        )
