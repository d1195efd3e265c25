"""A bounded trust-region search, for a whole batch of fits at once.

Derivatives come from one compiled program. The bookkeeping is in NumPy, so that members leave
the batch as they finish and a slow one holds up no other.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxfish.core.status import Status
from jaxfish.fit.likelihood import Evaluation, Likelihood, Sample, evaluate, take

# The distance to the optimum, in standard errors, that counts as converged.
TOLERANCE = 1e-4
# Curvature below this is a flat ridge: a standard error of 100 on the log scale.
FLAT = 1e-4
_MAX_ITERATIONS = 300
_LARGEST_RADIUS, _SMALLEST_RADIUS = 2.0, 1e-12


class Optima(NamedTuple):
    """Where each member's search ended."""

    position: np.ndarray
    evaluation: Evaluation
    residual: np.ndarray
    status: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def best(self, groups: int = 1) -> "Optima":
        """The best member of each of several equal, consecutive groups.

        An unfinished search wins if it is clearly better: the rest are then not the optimum.
        """
        objective = self.evaluation.terms.objective
        score = np.where(self.status == Status.NON_FINITE, np.inf, objective + 1e-3 * ~self.ok)
        score = score.reshape(groups, -1)
        return take(self, np.argmin(score, axis=1) + np.arange(groups) * score.shape[1])


def minimize(
    likelihood: Likelihood, starts: np.ndarray, samples: Sample, iterations: int = _MAX_ITERATIONS
) -> Optima:
    """Minimise each member's objective from its own start.

    Each step trusts the Gauss-Newton or the full quadratic model, whichever foretold the last
    step better: the first is surer in a curved valley, and the second is faster at its end.
    """
    lower, upper = likelihood.space.lower, likelihood.space.upper
    position = np.clip(starts, lower, upper)
    current = evaluate(likelihood, position, samples)
    count = len(position)
    status = np.where(_is_finite(current), Status.NOT_CONVERGED, Status.NON_FINITE)
    residual, radius = np.full(count, np.inf), np.full(count, 0.5)
    use_hessian = np.zeros(count, bool)

    for iteration in range(iterations + 1):
        rows = np.flatnonzero(status == Status.NOT_CONVERGED)
        side = (position[rows] >= upper) * 1 - (position[rows] <= lower)
        residual[rows] = _distance(current.hessian[rows], current.gradient[rows], side)
        status[rows[radius[rows] < _SMALLEST_RADIUS]] = Status.STALLED
        status[rows[residual[rows] < TOLERANCE]] = Status.CONVERGED
        goes_on = status[rows] == Status.NOT_CONVERGED
        rows, side = rows[goes_on], side[goes_on]
        if not rows.size or iteration == iterations:
            break

        gradient, models = (
            current.gradient[rows],
            (current.information[rows], current.hessian[rows]),
        )
        model = np.where(use_hessian[rows, None, None], models[1], models[0])
        trial = np.clip(position[rows] + _step(model, gradient, side, radius[rows]), lower, upper)
        step = trial - position[rows]
        found = evaluate(likelihood, trial, take(samples, rows))

        gain = current.terms.objective[rows] - found.terms.objective
        gain = np.where(_is_finite(found), gain, -np.inf)
        foretold = [-np.sum(step * (gradient + _times(m, step) / 2), axis=1) for m in models]
        promised = np.where(use_hessian[rows], foretold[1], foretold[0])
        length = np.linalg.norm(step, axis=1)
        radius[rows] = np.select(
            [gain <= np.maximum(promised, 0) / 4, gain > promised * 0.7],
            [length / 3, np.clip(2 * length, radius[rows], _LARGEST_RADIUS)],
            radius[rows],
        )
        use_hessian[rows] = np.abs(gain - foretold[1]) < np.abs(gain - foretold[0])
        better = gain > 0
        put((position, current), rows[better], take((trial, found), better))
    return Optima(position, current, residual, status)


def put(batch: object, rows: np.ndarray, members: object) -> None:
    """Overwrite some members of a batch."""
    for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(members), strict=True):
        whole[rows] = part


def _is_finite(evaluation: Evaluation) -> np.ndarray:
    matrices = np.isfinite(evaluation.hessian) & np.isfinite(evaluation.information)
    return np.isfinite(evaluation.terms.objective) & matrices.all(axis=(1, 2))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("mij,mj->mi", matrix, vector)


def _modes(
    matrix: np.ndarray, gradient: np.ndarray, is_held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature, direction and slope of each mode of the coordinates that are not held."""
    is_cut = is_held[:, :, None] | is_held[:, None, :]
    curvature, directions = np.linalg.eigh(np.where(is_cut, np.eye(matrix.shape[1]), matrix))
    return curvature, directions, _times(directions.mT, np.where(is_held, 0, gradient))


def _distance(hessian: np.ndarray, gradient: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The Newton step's length in standard errors, which no change of units alters."""
    curvature, _, slope = _modes(hessian, gradient, side * gradient < 0)
    return np.sqrt(np.sum(slope**2 / np.maximum(curvature, FLAT), axis=1))


def _step(
    model: np.ndarray, gradient: np.ndarray, side: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The trust-region step. `side` is -1 on a lower bound and 1 on an upper one."""

    def solve(is_held: np.ndarray) -> np.ndarray:
        curvature, directions, slope = _modes(model, gradient, is_held)
        curvature = np.abs(curvature) + FLAT**2
        for _ in range(6):  # Newton's method for the damping, after More and Sorensen
            step = slope / curvature
            squared = np.sum(step**2, axis=1)
            rate = np.sum(step**2 / curvature, axis=1) + 1e-300
            excess = np.maximum(np.sqrt(squared) / radius - 1, 0)
            curvature = curvature + (excess * squared / rate)[:, None]
        return np.where(is_held, 0, -_times(directions, slope / curvature))

    is_held = side * gradient < 0
    step = solve(is_held)
    is_blocked = side * step > 0
    return solve(is_held | is_blocked) if is_blocked.any() else step
