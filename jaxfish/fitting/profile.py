"""Profile likelihoods, of parameters and of derived quantities alike.

A stiff penalty holds the quantity near a target, and everything else is refitted. Wherever the
quantity then lands, that fit is the best one with this value: a point of the exact profile.
"""

import dataclasses

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.records import Optima, copies
from jaxfish.fitting.search import minimize

_POINTS = 8  # on each side, in each round
_ROUNDS = 12
# The search gives up on an end beyond this: a factor of 1,000 for a positive quantity.
_FARTHEST = np.log(1e3)
# With this standard error on the log scale, a 95% interval spans a factor of over 350.
_VAST = 1.5
_DEVIATIONS = ("sd", "alpha", "beta")


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """The best fit at each value of one quantity.

    Attributes:
        values: Rising values of the quantity.
        rise: How far the negative log-likelihood, with any priors, is above its minimum there.
        threshold: The rise at the ends of the interval.
        interval: Its ends. One that was not found, as where a bound comes first, is NaN.
    """

    name: str
    level: float
    values: np.ndarray
    rise: np.ndarray
    threshold: float
    interval: tuple[float, float]

    def __repr__(self) -> str:
        low, high = ("no limit found" if np.isnan(end) else f"{end:.5g}" for end in self.interval)
        text = f"{100 * self.level:g}% profile interval of {self.name}: {low} to {high}"
        if self.rise.min() < -1e-3:
            better = self.values[np.argmin(self.rise)]
            text += f"\nWarning: the fit is better at {better:.5g}; refit with more starts."
        return text


def is_vast(estimate: Estimate, name: str) -> bool:
    """Whether an interval under process error is too wide for the normal approximation to hold.
    The curvature at the optimum says nothing about values twenty times larger or smaller."""
    is_checked = estimate.study.likelihood.has_process_error and bool(estimate.best.ok)
    is_checked = is_checked and estimate.study.is_positive(name)
    return bool(is_checked and estimate.standard_errors[name] > _VAST * abs(estimate.values[name]))


def is_profiled(estimate: Estimate, name: str) -> bool:
    is_deviation = estimate.study.problem is None and name.startswith(_DEVIATIONS)
    return is_deviation and is_vast(estimate, name)


def checked_interval(estimate: Estimate, name: str, level: float) -> tuple[float, float]:
    """The Hessian's interval; but a vast one of a state-space deviation takes the profile's ends.

    A deviation's likelihood is often flat toward zero and steep above, so the Hessian's upper end
    would be absurd. Its profile takes about two seconds, where that of r can take twenty.
    """
    ends = estimate.interval(name, level)
    if not is_profiled(estimate, name):
        return ends
    found = profile(estimate, name, level).interval
    low, high = np.where(np.isnan(found), ends, found).tolist()
    return low, high


def profile(estimate: Estimate, name: str, level: float) -> Profile:
    study, space = estimate.study, estimate.study.likelihood.space
    if name in study.columns and name not in study.targets and study.problem is not None:
        raise InputError(f"{name} has a closed form; to profile it, refit with bounds on it")
    if name not in study.targets:
        raise unknown("quantity to profile:", name, study.targets)
    value, on_log = estimate.values[name], study.is_positive(name)
    if (on_log and value == 0) or name in space.fixed:
        raise InputError(f"{name} is {value:g} whatever the parameters, so it has no profile")
    threshold = estimate.profile_threshold(level)
    unit = 1.0 if on_log else max(space.size[space.names.index(name)], abs(value))
    error = estimate.standard_errors[name] / (value if on_log else 1)
    stride = np.clip(error / 2, 1e-7 * unit, 0.1 * unit)

    (below, low), (above, high) = (
        _walk(estimate, name, sign * stride, _FARTHEST * unit, threshold) for sign in (-1, 1)
    )
    points = np.vstack([below[:0:-1], above])
    back = np.exp if on_log else np.asarray
    interval = (float(back(low)), float(back(high)))
    return Profile(name, level, back(points[:, 0]), points[:, 1], float(threshold), interval)


def _walk(
    estimate: Estimate, name: str, stride: float, farthest: float, threshold: float
) -> tuple[np.ndarray, float]:
    """Points (coordinate, rise) outward from the estimate, and where they cross the threshold.

    The coordinate is the quantity's logarithm, if it is positive. The stride doubles in each round
    until a point lies `beyond` the threshold.
    """
    coordinate = np.log if estimate.study.is_positive(name) else np.asarray
    centre = float(coordinate(estimate.values[name]))
    points, start, sign = [(centre, 0.0)], estimate.best.position, np.sign(stride)
    beyond = None
    for _ in range(_ROUNDS):
        targets = points[-1][0] + stride * np.arange(1, _POINTS + 1)
        optima = _constrained(estimate, name, targets, abs(stride) / 10, start)
        terms = optima.evaluation.terms
        with np.errstate(all="ignore"):  # A member that failed may hold anything.
            reached = coordinate(terms.report.quantities[:, estimate.study.columns[name]])
        rises = terms.objective - terms.profile_penalty - estimate.terms.objective
        known, crossing = len(points), None
        for member in np.flatnonzero(optima.ok):
            if sign * (reached[member] - points[-1][0]) < abs(stride) / 100:
                continue  # A bound is in the way.
            if rises[member] > threshold:
                crossing = (reached[member], rises[member])
                break
            points.append((reached[member], rises[member]))
            start = optima.position[member]
        if crossing is not None:
            if beyond is not None:
                beyond = crossing
                break
            # Go over the last stretch again, closely, and from a start that is near it.
            beyond, stride = crossing, (crossing[0] - points[-1][0]) / (_POINTS - 1)
        elif len(points) == known or abs(points[-1][0] - centre) > farthest:
            break
        else:
            beyond, stride = None, stride * 2
    if beyond is None or sign * (beyond[0] - points[-1][0]) <= 0:
        return np.array(points), np.nan
    curve = np.array([*points, beyond])
    # The root of the rise is nearly straight in the coordinate.
    roots = PchipInterpolator(sign * curve[:, 0], np.sqrt(curve[:, 1].clip(0)), extrapolate=False)
    return curve, sign * roots.solve(np.sqrt(threshold))[-1]


def _constrained(
    estimate: Estimate, name: str, targets: np.ndarray, slack: float, start: np.ndarray
) -> Optima:
    """The best fits with the quantity held near each target, to within about `slack`."""
    study, data = estimate.study, copies(estimate.data, len(targets))
    profile_penalty = (study.columns[name], study.is_positive(name), targets, 1 / slack)
    for column, setting in zip(data.penalties, profile_penalty, strict=True):
        column[:, -1] = setting
    return minimize(study.likelihood, np.tile(start, (len(targets), 1)), data)
