"""A trust-region search with bounds and geodesic acceleration, for a whole batch of fits at once.

Optimistix's least-squares solvers have neither, and a depleted stock's likelihood needs both.

Derivatives come from one compiled program. The bookkeeping is in NumPy, so that members leave
the batch as they finish and a slow one holds up no other.
"""

import numpy as np

from jaxfish.core.status import Status
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.records import Evaluation, FitData, Optima, put, take

# The distance to the optimum, in standard errors, that counts as converged.
TOLERANCE = 1e-4
# Curvature below this is a flat ridge: a standard error of 100 on the log scale.
FLAT = 1e-4
ITERATIONS = 120
# An unstable stock magnifies rounding, so that a change in the objective below this may be noise.
_NOISE = 1e-7
# The radius of the trial step by which convergence and the bounds that bind are judged.
_SHORT = 0.1
_LARGEST_RADIUS, _SMALLEST_RADIUS = 2.0, 1e-12


def minimize(
    likelihood: Likelihood, starts: np.ndarray, data: FitData, iterations: int = ITERATIONS
) -> Optima:
    """Minimise each member's objective from its own start.

    Each step trusts the Gauss-Newton or the full quadratic model, whichever predicted the last
    step better: the first is surer in a curved valley, and the second is faster at its end.
    """
    lower, upper = likelihood.space.lower, likelihood.space.upper
    position = np.clip(starts, lower, upper)
    current = likelihood.evaluate(position, data)
    count = len(position)
    status = np.where(_is_finite(current), Status.NOT_CONVERGED, Status.NON_FINITE)
    residual, radius = np.full(count, np.inf), np.full(count, 0.5)
    use_hessian = np.zeros(count, bool)

    for iteration in range(iterations + 1):
        rows = np.flatnonzero(status == Status.NOT_CONVERGED)
        side = (position[rows] >= upper) * 1 - (position[rows] <= lower)
        residual[rows] = _distance(take(current, rows), side)
        if not iteration:  # A start that is nearly there has no valley to follow.
            use_hessian = residual < _SHORT
        status[rows[radius[rows] < _SMALLEST_RADIUS]] = Status.STALLED
        status[rows[residual[rows] < TOLERANCE]] = Status.CONVERGED
        rows = rows[status[rows] == Status.NOT_CONVERGED]
        if not rows.size or iteration == iterations:
            break

        room = (lower - position[rows], upper - position[rows])
        step, acceleration, predicted = _propose(
            take(current, rows), room, radius[rows], use_hessian[rows]
        )
        trial = np.clip(position[rows] + step + acceleration, lower, upper)
        found = likelihood.evaluate(trial, take(data, rows), take((position, current), rows))

        gain = current.terms.objective[rows] - found.terms.objective
        gain = np.where(_is_finite(found), gain, -np.inf)
        expected_gain = np.where(use_hessian[rows], predicted[1], predicted[0])
        # Near the optimum the true gain is lost in rounding, so the model's is believed.
        gain = np.where(
            (expected_gain < _NOISE) & (np.abs(gain) < _NOISE), np.abs(expected_gain), gain
        )
        length = np.linalg.norm(step, axis=1)
        # Shrink the trust region after a poor step, and widen it after a good one.
        radius[rows] = np.select(
            [gain <= np.maximum(expected_gain, 0) / 4, gain > expected_gain * 0.7],
            [
                np.where(length > 0, length, radius[rows]) / 3,
                np.clip(2 * length, radius[rows], _LARGEST_RADIUS),
            ],
            radius[rows],
        )
        use_hessian[rows] = np.abs(gain - predicted[1]) < np.abs(gain - predicted[0])
        better = gain > 0
        put((position, current), rows[better], take((trial, found), better))
    return Optima(position, current, residual, status)


def minimize_best(
    likelihood: Likelihood, starts: np.ndarray, data: FitData, iterations: int, groups: int = 1
) -> Optima:
    """`minimize`, for equal groups of starts. Where a group's best is still on its way, its three
    best members go on for longer."""
    optima = minimize(likelihood, starts, data, iterations)
    groups_left = np.flatnonzero(optima.best(groups).status == Status.NOT_CONVERGED)
    order = np.argsort(optima.evaluation.terms.objective.reshape(groups, -1), axis=1)
    rows = np.ravel(order[groups_left, :3] + groups_left[:, None] * order.shape[1])
    resume(likelihood, optima, data, rows)
    return optima


def resume(likelihood: Likelihood, optima: Optima, data: FitData, rows: np.ndarray) -> None:
    """Give some members the likelihood's further iterations, and update `optima` with them."""
    if rows.size and (further := likelihood.iterations[1]):
        put(optima, rows, minimize(likelihood, optima.position[rows], take(data, rows), further))


def _is_finite(evaluation: Evaluation) -> np.ndarray:
    bend = evaluation.bend(np.ones_like(evaluation.gradient))
    matrices = np.isfinite(evaluation.hessian + evaluation.information + bend)
    return np.isfinite(evaluation.terms.objective) & matrices.all(axis=(1, 2))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("mij,mj->mi", matrix, vector)


def _modes(
    matrix: np.ndarray, gradient: np.ndarray, is_held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of `matrix` in the coordinates that are not held, and the
    gradient along each eigenvector."""
    is_cut = is_held[:, :, None] | is_held[:, None, :]
    curvature, directions = np.linalg.eigh(np.where(is_cut, np.eye(matrix.shape[1]), matrix))
    return curvature, directions, _times(directions.mT, np.where(is_held, 0, gradient))


def geodesic_hessian(here: Evaluation, is_held: np.ndarray) -> np.ndarray:
    """The Hessian along steps that follow the valley. At an optimum it is the plain one.

    A narrow valley's wall is so steep that, even a rounding error away from the floor, its bend
    swamps the plain Hessian's curvature along the valley.
    """
    inverse = _damped(here.information, here.gradient, is_held, np.array(_SHORT))
    return here.hessian - here.bend(_times(inverse, here.gradient))


def _distance(here: Evaluation, side: np.ndarray) -> np.ndarray:
    """The Newton step's length in standard errors, which no change of units alters."""
    is_held = _held(here, side, np.array(_SHORT))
    curvature, _, slope = _modes(geodesic_hessian(here, is_held), here.gradient, is_held)
    return np.sqrt(np.sum(slope**2 / np.maximum(curvature, FLAT), axis=1))


def _held(here: Evaluation, side: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The coordinates that press on a bound. `side` is -1 on a lower one and 1 on an upper one.

    On a valley's wall the gradient points at the floor, and not along it. So a coordinate is judged
    by what its gradient would be after a step in the free ones.
    """
    if not side.any():
        return side != 0
    inverse = _damped(here.information, here.gradient, side != 0, radius)
    return side * (here.gradient - _times(here.information, _times(inverse, here.gradient))) < 0


def _propose(
    here: Evaluation,
    room: tuple[np.ndarray, np.ndarray],
    radius: np.ndarray,
    use_hessian: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """A step within `room`, its acceleration, and each model's predicted gain.

    Below Bmsy a fixed catch makes the stock unstable, so the valley of a depleted stock can be a
    million times longer than it is wide. Straight steps would crawl along it, and the geodesic
    acceleration of Transtrum and Sethna follows its curve.
    """
    gradient, side = here.gradient, (room[1] <= 0) * 1 - (room[0] >= 0)
    is_held = _held(here, side, radius)
    inverse = _damped(here.information, gradient, is_held, radius)
    step = -_times(inverse, gradient)
    hessian = here.hessian + here.bend(step)
    newton = -_times(_damped(hessian, gradient, is_held, radius), gradient)
    step = np.where(use_hessian[:, None], newton, step)

    # Stop at the first bound on the way: to slide along it would leave the valley.
    step = np.where(side * step > 0, 0, step)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(step == 0, np.inf, np.where(step > 0, room[1], room[0]) / step)
    share = shares.min(axis=1, keepdims=True)
    step = step * np.minimum(share * (1 + 1e-9), 1)
    is_held |= (shares == share) & (share < 1)
    inverse = _damped(here.information, gradient, is_held, radius)

    acceleration = np.zeros_like(step)
    if here.christoffel is not None:
        acceleration = (
            -_times(inverse, np.einsum("mijk,mj,mk->mi", here.christoffel, step, step)) / 2
        )
    excess = np.linalg.norm(acceleration, axis=1) / (np.linalg.norm(step, axis=1) + 1e-300)
    predictions = [
        -np.sum(step * (gradient + _times(model, step) / 2), axis=1)
        for model in (here.information, hessian)
    ]
    return step, acceleration / np.maximum(2 * excess, 1)[:, None], predictions


def _damped(
    model: np.ndarray, gradient: np.ndarray, is_held: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The inverse of `model`, damped until its Newton step is no longer than `radius`."""
    curvature, directions, slope = _modes(model, gradient, is_held)
    curvature = np.abs(curvature) + FLAT**2
    for _ in range(6):  # Newton's method for the damping, after More and Sorensen
        step = slope / curvature
        squared = np.sum(step**2, axis=1)
        rate = np.sum(step**2 / curvature, axis=1) + 1e-300
        excess = np.maximum(np.sqrt(squared) / radius - 1, 0)
        curvature = curvature + (excess * squared / rate)[:, None]
    directions = np.where(is_held[:, :, None], 0, directions)
    return (directions / curvature[:, None, :]) @ directions.mT
