"""Following the cycles that begin at a Hopf point, as one parameter varies."""

from typing import NamedTuple

import numpy as np

from jaxfish.analysis.arclength import Curve
from jaxfish.analysis.hopf import NormalForm
from jaxfish.analysis.shooting import Ends, Shooting, along_branch

_FIRST_RADIUS, _LONGEST_STEP, _MOST_POINTS = 0.005, 0.08, 400
_RARE, _TOLERANCE = 1e-6, 1e-5
ENDINGS = {
    "range": "reach the end of the range",
    "hopf": "shrink into another Hopf point",
    "period": "end as their period grows without bound",
    "extinction": "lose a stock",
    "lost": "could be followed no further",
}


class CycleBranch(NamedTuple):
    """A curve of periodic orbits, with a row for each. The first row is its Hopf point.

    Attributes:
        value: The parameter's value.
        period, stable, lowest, highest, mean_catch: As in a `Cycle`.
        ending: Why it ends: "range", "hopf", "period" (which grows without bound), "extinction"
            or "lost".
    """

    value: np.ndarray
    period: np.ndarray
    stable: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    mean_catch: np.ndarray
    ending: str


def cycles_from(
    ends: Ends, span: tuple[float, float], value: float, form: NormalForm
) -> CycleBranch | None:
    """The branch from the Hopf point at this value of the parameter, if it can be started."""
    is_signed, share = ends[0].signed, (value - span[0]) / (span[1] - span[0])
    shooting = Shooting(ends, (form.state != 0) | is_signed)
    guess = shooting.point(form.nodes(_FIRST_RADIUS, is_signed), form.period, share)
    heading = shooting.swing(guess) / np.linalg.norm(shooting.swing(guess))
    if not shooting.refine(guess) or (first := shooting.correct(guess, heading)) is None:
        return None
    endings, cycles = list[str](), [shooting.cycle(first)]

    def has_ended(last: np.ndarray, point: np.ndarray) -> bool:
        """Describe each orbit as it is reached, since the steps may be finer for the next."""
        cycles.append(shooting.cycle(point))
        # Past a Hopf point the curve goes back over the same orbits, half a turn out of phase.
        swing, before = shooting.swing(point), shooting.swing(last)
        is_shrinking = np.linalg.norm(swing) < np.minimum(_FIRST_RADIUS, np.linalg.norm(before))
        is_rare = cycles[-1].highest < _RARE * form.state
        # Near a saddle the period grows for ever, while the parameter and the range stay put.
        ranges = np.array([[each.lowest, each.highest] for each in cycles[-2:]]) / shooting.scale
        moved = max(np.ptp(ranges, axis=0).max(), 10 * abs(point[-1] - last[-1]))
        reasons = {
            "hopf": swing @ before <= 0 or is_shrinking,
            "period": moved < 1e-3 * (point[-2] - last[-2]),
            "extinction": np.any(is_rare & ~is_signed),
            "lost": len(cycles) > _MOST_POINTS or not shooting.refine(point, _TOLERANCE),
        }
        endings.extend(name for name, holds in reasons.items() if holds)
        return bool(endings)

    is_positive = np.zeros(first.size, bool)  # The stocks are in logarithms.
    curve = Curve(
        shooting.jacobian, shooting.correct, is_positive, _LONGEST_STEP, has_ended, along_branch
    )
    points, _ = curve.onward(first, curve.tangent(first, heading))
    shares = np.array([share, *(point[-1] for point in points)])
    # The smallest orbit stands for the Hopf point in all but its range and period.
    hopf = cycles[0]._replace(period=form.period, lowest=form.state, highest=form.state)
    rows = [hopf, *cycles[: len(points)]]
    ending = "lost" if 0 < shares[-1] < 1 else "range"
    columns = {
        name: np.array([getattr(row, name) for row in rows]) for name in CycleBranch._fields[1:-1]
    }
    return CycleBranch(
        value=span[0] + shares * (span[1] - span[0]),
        **columns,
        ending=endings[0] if endings else ending,
    )
