"""The order at which a profit converges as the grid is refined, and Richardson's limit of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A change in profit counts only if it is this many times the solver's own error.
_CLEAR = 5
_LEAST_ORDER, _MOST_ORDER = 0.05, 12


class Extrapolation(NamedTuple):
    """What three grids show. If it is no order, both numbers are NaN and `doubt` says why."""

    order: float = np.nan
    limit: float = np.nan
    doubt: str = ""


def extrapolate(intervals: Sequence[int], profits: Sequence[float], error: float) -> Extrapolation:
    """Fit profit = limit + constant / intervals^order through three rising numbers of intervals,
    which need not be in a fixed ratio. `error` is how far off the solver may have left a profit."""
    from scipy.optimize import brentq  # slow to import

    (first, second), (coarse, middle, fine) = np.diff(profits), np.array(intervals, float)

    def mismatch(order: float) -> float:
        return ((middle / coarse) ** order - 1) / (1 - (middle / fine) ** order) - first / second

    if min(abs(first), abs(second)) <= _CLEAR * error:
        return Extrapolation(doubt="the profit changes by little more than the solver's own error")
    if not mismatch(_LEAST_ORDER) < 0 < mismatch(_MOST_ORDER):
        return Extrapolation(doubt="the changes in profit do not shrink steadily")
    order = brentq(mismatch, _LEAST_ORDER, _MOST_ORDER)
    return Extrapolation(order, profits[-1] + second / ((fine / middle) ** order - 1))
