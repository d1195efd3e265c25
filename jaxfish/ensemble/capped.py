"""Maximising mean or lower-tail profit over a sample, under a cap on risk.

A risk is a count, and has no gradient. The cap is therefore put as "the margin above the floor,
at the cap's quantile, is not negative". That quantile is smoothed on the sample, and its offset
is taken from a larger one, which undoes both the smoothing and the overfitting.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from jaxfish.core.status import Status

# (policy, sample) -> (each member's profit, its relative margins above the floors as [any, member])
Outcome = Callable[[Array, Any], tuple[Array, Array]]

TOLERANCE = 1e-4
_CLEARANCE = 1e-3  # The margin aimed at. Anything from zero to twice this will do.
_SOFT_MINIMUM = 0.02
_ROUNDS = 30
_ITERATIONS_A_ROUND = 600
_HOPELESS_STIFFNESS = 1e5


class Capped(NamedTuple):
    policy: np.ndarray
    residual: float
    iterations: int
    status: Status


class _Terms(NamedTuple):
    """What the augmented Lagrangian holds fixed for a round."""

    money: float
    profit_blur: float
    margin_blur: float
    level: float
    offset: float
    multiplier: float
    stiffness: float


def maximise_capped(
    outcome: Outcome,
    samples: Sequence[Any],
    starts: Sequence[np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    tail: float = 1.0,
    cap: float | None = None,
    weight: Any = 1.0,
    report: Callable[[], Any] = lambda: None,
) -> Capped:
    """Climb from the best of `starts` on `samples[0]`, holding the cap on all the samples.

    A policy has a row for each time and a column for each control. `weight` says how much each
    row matters, and `report` is called at each iteration.
    """
    lower, upper = (np.broadcast_to(bound, starts[0].shape) for bound in bounds)
    level = 0.5 if cap is None else cap

    def clearance(policy: np.ndarray, among: Sequence[Any]) -> float:
        if cap is None:
            return np.inf
        margins = np.hstack([np.min(_forward(outcome, policy, each)[1], axis=0) for each in among])
        return float(np.quantile(np.nan_to_num(margins, nan=-1), level, method="lower"))

    def rank(policy: np.ndarray) -> tuple[float, float]:
        value = tail_mean(np.asarray(_forward(outcome, policy, samples[0])[0]), tail)
        return (
            (min(clearance(policy, samples[:1]), 0), value) if np.isfinite(value) else (-np.inf, 0)
        )

    policy = max(starts, key=rank)
    multiplier, stiffness, iterations, last_miss = 0.0, 3.0, 0, np.inf
    gap = clearance(policy, samples)
    money = max(
        np.mean(np.abs(_forward(outcome, start, samples[0])[0])) for start in (starts[0], policy)
    )
    residual, safe = np.inf, policy if gap >= 0 else None
    for _ in range(_ROUNDS):
        profits, margins = map(np.asarray, _forward(outcome, policy, samples[0]))
        if not np.isfinite(profits).all():
            return Capped(policy, np.nan, iterations, Status.NON_FINITE)
        money = max(money, float(np.mean(np.abs(profits)))) or 1.0
        blurs = (
            max(0.05 * np.std(profits), 1e-3 * money),
            _SOFT_MINIMUM if cap is None else max(0.1 * np.std(margins.min(axis=0)), _SOFT_MINIMUM),
        )
        terms = _Terms(money, *blurs, level, 0.0, multiplier, stiffness)
        merit = functools.partial(_merit, outcome, tail, cap is not None, samples[0])
        if cap is not None:
            smooth = float(merit(_as_arrays(terms), policy)[0][1])
            terms = terms._replace(offset=gap - smooth - _CLEARANCE)
        policy, residual, taken = _climb(
            functools.partial(merit, _as_arrays(terms)), policy, lower, upper, weight, report
        )
        iterations, gap = iterations + taken, clearance(policy, samples)
        push = 0.0 if cap is None else multiplier - stiffness * (gap - _CLEARANCE)
        if gap >= 0 and (push <= 0 or gap <= 2 * _CLEARANCE):
            if residual <= TOLERANCE:
                return Capped(policy, residual, iterations, Status.CONVERGED)
            if taken == 0:
                return Capped(policy, residual, iterations, Status.STALLED)
        elif (miss := abs(gap - _CLEARANCE)) > 0.3 * last_miss:
            stiffness *= 5
            last_miss = miss
        else:
            last_miss = miss
        if gap < 0 and stiffness > _HOPELESS_STIFFNESS:
            break
        multiplier, safe = max(push, 0.0), policy if gap >= 0 else safe
    if safe is None:
        return Capped(policy, residual, iterations, Status.INFEASIBLE)
    return Capped(safe, residual if safe is policy else np.nan, iterations, Status.NOT_CONVERGED)


def guarded(cap: float, draws: int) -> float:
    """One standard error inside the cap, so that fresh draws tend to fall inside it too."""
    return max(cap - standard_error(cap, draws), cap / 2)


def standard_error(share: float, draws: int) -> float:
    return float(np.sqrt(share * (1 - share) / draws))


def tail_mean(profits: np.ndarray, tail: float) -> float:
    """The mean of the worst share `tail` of the profits: their CVaR."""
    shares = np.clip(tail * profits.size - np.arange(profits.size), 0, 1)
    return float(np.sort(profits) @ shares / shares.sum())


def _as_arrays(terms: _Terms) -> _Terms:
    return jax.tree.map(lambda value: np.asarray(value, float), terms)


@eqx.filter_jit
def _forward(outcome: Outcome, policy: Array, sample: Any) -> tuple[Array, Array]:
    return outcome(policy, sample)


def _smooth_quantile(values: Array, level: Any, blur: Any) -> Array:
    """The q at which the mean of sigmoid((q - values) / blur) is `level`."""
    fixed = jax.lax.stop_gradient(values)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = jnp.mean(jax.nn.sigmoid((middle - fixed) / blur)) < level
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    root, _ = jax.lax.fori_loop(0, 60, halve, (fixed.min() - 20 * blur, fixed.max() + 20 * blur))
    distance = (root - fixed) / blur
    weights = jax.nn.softmax(jax.nn.log_sigmoid(distance) + jax.nn.log_sigmoid(-distance))
    return root + weights @ (values - fixed)


@eqx.filter_jit
def _merit(
    outcome: Outcome, tail: float, is_capped: bool, sample: Any, terms: _Terms, policy: Array
) -> tuple[tuple[Array, Array], Array]:
    """((the augmented Lagrangian, the smooth margin), the former's gradient)."""

    def lagrangian(policy: Array) -> tuple[Array, Array]:
        profits, margins = outcome(policy, sample)
        value = jnp.mean(profits)
        if tail < 1:
            # Rockafellar and Uryasev's form, at its best threshold, with the hinge rounded.
            edge = jax.lax.stop_gradient(_smooth_quantile(profits, tail, terms.profit_blur))
            shortfall = terms.profit_blur * jax.nn.softplus((edge - profits) / terms.profit_blur)
            value = edge - jnp.mean(shortfall) / tail
        if not is_capped:
            return value / terms.money, jnp.zeros(())
        least = -_SOFT_MINIMUM * jax.nn.logsumexp(-margins / _SOFT_MINIMUM, axis=0)
        margin = _smooth_quantile(least, terms.level, terms.margin_blur)
        push = jnp.maximum(terms.multiplier - terms.stiffness * (margin + terms.offset), 0)
        return value / terms.money - (push**2 - terms.multiplier**2) / (2 * terms.stiffness), margin

    return jax.value_and_grad(lagrangian, has_aux=True)(policy)


def _climb(
    merit: Callable[[np.ndarray], Any],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weight: Any,
    report: Callable[[], Any],
) -> tuple[np.ndarray, float, int]:
    """L-BFGS-B, in variables scaled by the curvature: the policy, residual and iterations."""

    def slope(policy: np.ndarray) -> np.ndarray:
        return np.asarray(merit(policy)[1], float)

    def on_offer(policy: np.ndarray, gradient: np.ndarray) -> float:
        return float(np.sum(gradient * (np.where(gradient > 0, upper, lower) - policy)))

    gradient = slope(start)
    if not (residual := on_offer(start, gradient)) > TOLERANCE:
        return start, residual, 0
    width = np.where(upper > lower, upper - lower, 1)
    inward = 1e-6 * np.where(2 * start < lower + upper, width, -width)
    bend = sum(
        column * np.abs((slope(start + column * inward) - gradient) / inward)
        for column in np.eye(start.shape[1])
    )
    weight = np.broadcast_to(weight, start.shape)
    typical = np.maximum(np.mean(bend / weight, axis=0), 1e-3 / width[0] ** 2 / len(start))
    scale = np.sqrt(typical * weight)
    latest = {"residual": residual}

    def unscaled(scaled: np.ndarray) -> np.ndarray:
        return np.clip(scaled.reshape(start.shape) / scale, lower, upper)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        policy = unscaled(scaled)
        (value, _), gradient = jax.device_get(merit(policy))
        latest["residual"] = on_offer(policy, gradient)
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
        options={"maxiter": _ITERATIONS_A_ROUND, "maxcor": 30, "maxls": 40, "ftol": 0, "gtol": 0},
    )
    policy = unscaled(found.x)
    return policy, on_offer(policy, slope(policy)), found.nit
