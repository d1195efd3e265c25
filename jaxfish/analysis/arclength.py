"""Following a curve F(z) = 0 by pseudo-arclength steps, with the parameter last in z.

The curve is short and its length unknown, so this runs in NumPy around compiled functions.
Coordinates are scaled: states to about one, and the parameter to run from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfish.core.precision import epsilon

_MAX_TURN = 0.08
_MAX_POINTS = 5000
_FAR = 1e6


def _null_vector(jacobian: np.ndarray, heading: np.ndarray) -> np.ndarray:
    size = np.abs(jacobian).max(axis=1, keepdims=True, initial=0)
    rows = np.vstack([jacobian / np.where(size > 0, size, 1), np.zeros(heading.size)])
    return np.linalg.svd(rows)[2][-1]


class Curve(NamedTuple):
    """A curve and the means to follow it.

    Attributes:
        jacobian: z -> dF/dz.
        correct: (guess, normal) -> where the curve crosses that plane, or None if not nearby.
        is_positive: The coordinates that must stay so.
        longest: The longest step.
        has_ended: (last point, new point) -> whether the curve ends at the new one.
        null_vector: (dF/dz, a direction near the curve's) -> a unit vector along the curve.
    """

    jacobian: Callable[[np.ndarray], np.ndarray]
    correct: Callable[[np.ndarray, np.ndarray], np.ndarray | None]
    is_positive: np.ndarray
    longest: float = 0.01
    has_ended: Callable[[np.ndarray, np.ndarray], bool] = lambda last, point: False
    null_vector: Callable[[np.ndarray, np.ndarray], np.ndarray] = _null_vector

    def tangent(self, point: np.ndarray, heading: np.ndarray) -> np.ndarray:
        direction = self.null_vector(self.jacobian(point), heading)
        return direction if direction @ heading >= 0 else -direction

    def between(self, start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
        """The point of the curve a share of the way between two neighbours on it."""
        guess = start + share * (end - start)
        point = self.correct(guess, end - start) if 0 < share < 1 else None
        return guess if point is None else point

    def through(self, seed: np.ndarray) -> tuple[np.ndarray, bool]:
        """The curve both ways from `seed`, and whether both its ends are accounted for."""
        heading = self.tangent(seed, np.eye(seed.size)[-1])
        ahead, is_whole = self.onward(seed, heading)
        if len(ahead) > 1 and ahead[-1] is seed:
            return np.array(ahead), True
        behind, has_start = self.onward(seed, -heading)
        return np.array(behind[:0:-1] + ahead), is_whole and has_start

    def onward(self, seed: np.ndarray, heading: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Go on to the end of the range, to a stock's extinction, to infinity, or round a loop."""
        points, step, shortest = [seed], self.longest / 4, epsilon() ** 0.55
        while len(points) < _MAX_POINTS:
            here = points[-1]
            is_leaving = here[-1] >= 1 if heading[-1] > 0 else here[-1] <= 0
            if is_leaving or np.abs(here).max() > _FAR:
                return points, True
            if step < shortest:
                return points, bool(np.any(here[self.is_positive] < epsilon() ** 0.25))
            length = step * max(1, np.abs(here).max())
            guess, normal = here + length * heading, heading
            edge = None if 0 <= guess[-1] <= 1 else float(guess[-1] > 1)
            if edge is not None:
                guess = here + (edge - here[-1]) / heading[-1] * heading
                normal = np.eye(seed.size)[-1]
            point = self.correct(guess, normal)
            if point is not None and edge is not None:
                point[-1] = edge
            is_near = point is not None and np.linalg.norm(point - guess) <= _MAX_TURN * length
            if point is None or not is_near or not 0 <= point[-1] <= 1:
                step /= 2
                continue
            turned = self.tangent(point, heading)
            if turned @ heading < np.cos(_MAX_TURN):
                step /= 2
                continue
            if len(points) > 10 and lies_on(np.array([here, point]), seed):
                return [*points, seed], True
            points.append(point)
            if self.has_ended(here, point):
                return points, True
            heading, step = turned, min(1.5 * step, self.longest)
        return points, False


def lies_on(points: np.ndarray, point: np.ndarray) -> bool:
    """Whether `point` is on the curve through `points`, as nearly as its chords can tell."""
    starts, chords = points, np.diff(points, axis=0, append=points[-1:])
    lengths = np.linalg.norm(chords, axis=1)
    shares = np.sum((point - starts) * chords, axis=1) / np.maximum(lengths**2, 1e-300)
    gaps = np.linalg.norm(starts + shares.clip(0, 1)[:, None] * chords - point, axis=1)
    return bool(np.any(gaps <= _MAX_TURN / 3 * lengths + epsilon() ** 0.4))
