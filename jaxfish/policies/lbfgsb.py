"""Bounded ascent on a compiled merit, by SciPy's L-BFGS-B."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array, ArrayLike

# The gain that the gradient may still offer, for a merit of order one. Sampling error dwarfs it.
TOLERANCE = 1e-4
_MOST_ITERATIONS = 600


class Box(NamedTuple):
    """The bounds of a policy, and each control's usual size, which a wide bound does not tell."""

    lower: np.ndarray
    upper: np.ndarray
    size: np.ndarray


def maximise(
    merit: Callable[[np.ndarray], tuple[Array, Array]],
    start: np.ndarray,
    box: Box,
    weight: ArrayLike,
    report: Callable[[], object],
) -> tuple[np.ndarray, float, int]:
    """L-BFGS-B, in variables scaled by the curvature: the policy, residual and iterations.

    `merit` maps a policy to its value and gradient.
    """
    lower, upper, width = box.lower, box.upper, np.where(box.size > 0, box.size, 1) + 0 * start

    def slope(policy: np.ndarray) -> np.ndarray:
        return np.asarray(merit(policy)[1], float)

    def frank_wolfe_gap(policy: np.ndarray, gradient: np.ndarray) -> float:
        """The gain from moving each control toward its better bound, by at most its size."""
        room = np.where(gradient > 0, upper, lower) - policy
        return float(np.sum(gradient * np.clip(room, -width, width)))

    gradient = slope(start)
    if not (residual := frank_wolfe_gap(start, gradient)) > TOLERANCE:
        return start, residual, 0
    inward = 1e-6 * np.where(2 * start < lower + upper, width, -width)
    curvature = sum(
        column * np.abs((slope(start + column * inward) - gradient) / inward)
        for column in np.eye(start.shape[1])
    )
    weight = np.broadcast_to(weight, start.shape)
    typical = np.maximum(np.mean(curvature / weight, axis=0), 1e-3 / width[0] ** 2 / len(start))
    scale = np.sqrt(typical * weight)
    latest = {"residual": residual}

    def unscaled(scaled: np.ndarray) -> np.ndarray:
        return np.clip(scaled.reshape(start.shape) / scale, lower, upper)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        policy = unscaled(scaled)
        value, gradient = jax.device_get(merit(policy))
        latest["residual"] = frank_wolfe_gap(policy, gradient)
        if not np.isfinite(value + latest["residual"]):
            return 1e6, np.zeros(scaled.size)
        return -float(value), -(gradient / scale).ravel()

    def stop_if_converged(_: np.ndarray) -> None:
        report()
        if latest["residual"] <= TOLERANCE / 2:
            raise StopIteration

    found = scipy.optimize.minimize(
        loss,
        (start * scale).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds((lower * scale).ravel(), (upper * scale).ravel()),
        callback=stop_if_converged,
        options={"maxiter": _MOST_ITERATIONS, "maxcor": 30, "maxls": 40, "ftol": 0, "gtol": 0},
    )
    policy = unscaled(found.x)
    return policy, frank_wolfe_gap(policy, slope(policy)), found.nit
