"""Maximising mean or lower-tail profit over a sample, under a cap on risk: a chance constraint.

A risk is a count, and has no gradient. The cap is therefore put as "the margin above the floor,
at the cap's quantile, is not negative" (Pena-Ordieres, Luedtke and Wachter 2020). That quantile is
smoothed on the sample, and then calibrated on a larger one, which undoes both the smoothing and
the overfitting. The method of multipliers holds it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.core.status import Status
from jaxfish.policies import lbfgsb
from jaxfish.policies.risk import (
    SOFT_MINIMUM,
    smooth_quantile,
    smooth_tail_mean,
    soft_minimum,
    tail_mean,
)

Sample = TypeVar("Sample")
# Maps a policy and a sample to each member's profit, and to its relative margins above the floors,
# with the members on the last of two axes.
Objective = Callable[[Array, Sample], tuple[Array, Array]]

_MOST_ROUNDS = 30
_TARGET_MARGIN = 1e-3  # Anything from zero to twice this will do.
_TARGET_SHARE = 0.98  # The same for the risk, as a share of the cap.
_BIMODAL_SPREAD = 0.15
_DIVERGENCE = 1e4
# A multiplier and a width so small that a cap which does not bind is done with in one round.
_FIRST_BARRIER = np.array([0.015, 0.02]).reshape(2, 1, 1)


class Capped(NamedTuple):
    policy: np.ndarray
    residual: float
    iterations: int
    status: Status


class _Tried(NamedTuple):
    """A policy's results, unsmoothed.

    Attributes:
        policy, profits, margins: The policy, and its profits and margins on the first sample.
        value: The objective there.
        quantile, risk: The least margin at the cap's quantile, and the share below zero, over all
            the samples.
        spread: Of the margins near that quantile.
    """

    policy: np.ndarray
    profits: np.ndarray
    margins: np.ndarray
    value: float
    quantile: float = np.inf
    risk: float = 0.0
    spread: float = 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """Holding the cap comes before profit."""
        return (min(self.quantile, 0), self.value) if np.isfinite(self.value) else (-np.inf, 0)


class Smoothing(NamedTuple):
    """How the objective and the constraint are smoothed for one round.

    Attributes:
        money: The profit that counts as 1.
        profit_bandwidth, margin_bandwidth: Of the kernels.
        level, offset: The slack is the smooth quantile at this level, plus this offset.
    """

    money: ArrayLike
    profit_bandwidth: ArrayLike
    margin_bandwidth: ArrayLike
    level: ArrayLike
    offset: ArrayLike


def maximise_capped(
    outcome: Objective[Sample],
    samples: Sequence[Sample],
    starts: Sequence[np.ndarray],
    bounds: tuple[ArrayLike, ArrayLike],
    *,
    tail: float = 1.0,
    cap: float | None = None,
    weight: ArrayLike = 1.0,
    size: np.ndarray | None = None,
    report: Callable[[], object] = lambda: None,
) -> Capped:
    """Improve the best of `starts` on `samples[0]`, holding the cap on all the samples.

    A policy has a row for each time and a column for each control. `weight` says how much each
    row matters, `size` is each control's usual size (default: the width of its bounds), and
    `report` is called at each iteration.
    """
    lower, upper = (np.broadcast_to(bound, starts[0].shape) for bound in bounds)
    box = lbfgsb.Box(lower, upper, upper - lower if size is None else size)
    evaluate = functools.partial(_evaluate, outcome, tail, cap)
    first = [evaluate(start, samples[:1]) for start in starts]
    now = best = evaluate(max(first, key=lambda each: each.rank).policy, samples)
    money, iterations, residual = float(np.mean(np.abs(first[0].profits))), 0, np.nan
    lagrangian = None if cap is None else AugmentedLagrangian.starting_from(*_FIRST_BARRIER)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(now.value):
            return Capped(now.policy, np.nan, iterations, Status.NON_FINITE)
        money = max(money, float(np.mean(np.abs(now.profits)))) or 1.0
        smoothing = _calibrate(now, cap, money)
        merit = functools.partial(_merit, outcome, tail, samples[0], smoothing, lagrangian)
        policy, residual, taken = lbfgsb.maximise(merit, now.policy, box, weight, report)
        now, iterations = evaluate(policy, samples), iterations + taken
        best = max(best, now, key=lambda each: each.rank)
        is_complementary: ArrayLike = True
        if lagrangian is not None and cap is not None:
            slack = _slack(now.margins, smoothing)
            is_tight = (
                now.quantile <= 2 * _TARGET_MARGIN or now.risk >= (2 * _TARGET_SHARE - 1) * cap
            )
            is_complementary = is_tight or lagrangian.complementarity(slack)[0] <= lbfgsb.TOLERANCE
            lagrangian = lagrangian.updated(slack, jnp.abs(slack[0]), least_smoothing=1.0)
            if lagrangian.multiplier[0, 0] > _DIVERGENCE:
                break
        is_stationary = residual <= lbfgsb.TOLERANCE
        if now.quantile >= 0 and is_complementary and (is_stationary or taken == 0):
            status = Status.CONVERGED if is_stationary else Status.STALLED
            return Capped(policy, residual, iterations, status)
    status = Status.NOT_CONVERGED if best.quantile >= 0 else Status.INFEASIBLE
    return Capped(best.policy, residual if best is now else np.nan, iterations, status)


def _evaluate(
    outcome: Objective[Sample],
    tail: float,
    cap: float | None,
    policy: np.ndarray,
    samples: Sequence[Sample],
) -> _Tried:
    profits, margins = jax.device_get(_forward(outcome, policy, samples[0]))
    found = _Tried(policy, profits, margins, tail_mean(profits, tail))
    if cap is None:
        return found
    others = (_forward(outcome, policy, each)[1] for each in samples[1:])
    least = np.nan_to_num(np.hstack([np.min(each, axis=0) for each in (margins, *others)]), nan=-1)
    low, quantile, high = np.quantile(least, [cap / 2, cap, min(1.5 * cap, 1)], method="lower")
    return found._replace(quantile=quantile, risk=float(np.mean(least < 0)), spread=high - low)


def _calibrate(now: _Tried, cap: float | None, money: float) -> Smoothing:
    """A smoothing under which the sample's slack is zero where all the samples meet the cap."""
    profit_bandwidth = max(0.05 * float(np.std(now.profits)), 1e-3 * money)
    bandwidth = float(np.clip(now.spread / 4, SOFT_MINIMUM, 0.15))
    smoothing = Smoothing(*map(np.float64, (money, profit_bandwidth, bandwidth, cap or 0.5, 0)))
    if cap is None:
        return smoothing
    if now.spread < _BIMODAL_SPREAD:
        offset = now.quantile - _TARGET_MARGIN - _slack(now.margins, smoothing).item()
        return smoothing._replace(offset=np.float64(offset))
    # Where members either thrive or collapse, a quantile jumps about and a share does not.
    ratio = (float(_smooth_risk(now.margins, smoothing)) + 1e-3 * cap) / (now.risk + 1e-3 * cap)
    return smoothing._replace(level=np.minimum(_TARGET_SHARE * cap * np.clip(ratio, 0.3, 3), 0.99))


@eqx.filter_jit
def _forward(outcome: Objective[Sample], policy: np.ndarray, sample: Sample) -> tuple[Array, Array]:
    return outcome(jnp.asarray(policy), sample)


@jax.jit
def _smooth_risk(margins: Array, smoothing: Smoothing) -> Array:
    return jnp.mean(jax.nn.sigmoid(-soft_minimum(margins) / smoothing.margin_bandwidth))


@jax.jit
def _slack(margins: Array, smoothing: Smoothing) -> Array:
    """As one constraint in one lane."""
    quantile = smooth_quantile(soft_minimum(margins), smoothing.level, smoothing.margin_bandwidth)
    return jnp.reshape(quantile + smoothing.offset, (1, 1))


@eqx.filter_jit
def _merit(
    outcome: Objective[Sample],
    tail: float,
    sample: Sample,
    smoothing: Smoothing,
    lagrangian: AugmentedLagrangian | None,
    policy: Array,
) -> tuple[Array, Array]:
    """The augmented Lagrangian and its gradient."""

    def merit(policy: Array) -> Array:
        profits, margins = outcome(policy, sample)
        value = smooth_tail_mean(profits, tail, smoothing.profit_bandwidth) / smoothing.money
        return (
            value
            if lagrangian is None
            else value - lagrangian.penalty(_slack(margins, smoothing))[0]
        )

    return jax.value_and_grad(merit)(policy)
