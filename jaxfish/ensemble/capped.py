"""Maximising mean or lower-tail profit over a sample, under a cap on risk.

A risk is a count, and has no gradient. The cap is therefore put as "the margin above the floor,
at the cap's quantile, is not negative". That quantile is smoothed on the sample, and then
calibrated on a larger one, which undoes both the smoothing and the overfitting.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxfish.core.status import Status
from jaxfish.ensemble.climb import TOLERANCE, climb

# (policy, sample) -> (each member's profit, its relative margins above the floors as [any, member])
Outcome = Callable[[Array, Any], tuple[Array, Array]]

_CLEARANCE = 1e-3  # The margin aimed at. Anything from zero to twice this will do.
_AIM = 0.98  # The same for the risk, as a share of the cap.
_CLIFF = 0.15
_SOFT_MINIMUM = 0.02
ROUNDS = 30
_HOPELESS_STIFFNESS = 1e5


class Capped(NamedTuple):
    policy: np.ndarray
    residual: float
    iterations: int
    status: Status


class _Terms(NamedTuple):
    """What the augmented Lagrangian holds fixed for a round."""

    money: Any
    profit_blur: Any
    margin_blur: Any
    level: Any
    offset: Any
    multiplier: Any
    stiffness: Any


class _Survey(NamedTuple):
    """A policy's results on the first sample, and its margins on all of them."""

    policy: np.ndarray
    profits: np.ndarray
    margins: np.ndarray
    value: float
    gap: float  # the margin at the cap's quantile
    risk: float
    spread: float  # of the margins near that quantile


def maximise_capped(
    outcome: Outcome,
    samples: Sequence[Any],
    starts: Sequence[np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    tail: float = 1.0,
    cap: float | None = None,
    weight: Any = 1.0,
    rounds: int = ROUNDS,
    report: Callable[[], Any] = lambda: None,
) -> Capped:
    """Climb from the best of `starts` on `samples[0]`, holding the cap on all the samples.

    A policy has a row for each time and a column for each control. `weight` says how much each
    row matters, and `report` is called at each iteration.
    """
    lower, upper = (np.broadcast_to(bound, starts[0].shape) for bound in bounds)
    merit = functools.partial(_merit, outcome, tail, cap is not None, samples[0])

    def survey(policy: np.ndarray, among: Sequence[Any] = samples) -> _Survey:
        profits, margins = jax.device_get(_forward(outcome, policy, among[0]))
        value = tail_mean(profits, tail)
        if cap is None:
            return _Survey(policy, profits, margins, value, np.inf, 0.0, 0.0)
        others = (_forward(outcome, policy, each)[1] for each in among[1:])
        least = np.nan_to_num(
            np.hstack([np.min(each, axis=0) for each in (margins, *others)]), nan=-1
        )
        low, gap, high = np.quantile(least, [cap / 2, cap, min(1.5 * cap, 1)], method="lower")
        return _Survey(policy, profits, margins, value, gap, float(np.mean(least < 0)), high - low)

    first = [survey(start, samples[:1]) for start in starts]
    now = best = survey(max(first, key=_rank).policy)
    money = max(np.mean(np.abs(each.profits)) for each in (first[0], now))
    multiplier, stiffness, iterations, last_miss, residual = 0.0, 3.0, 0, np.inf, np.nan
    for _ in range(rounds):
        if not np.isfinite(now.value):
            return Capped(now.policy, np.nan, iterations, Status.NON_FINITE)
        money = max(money, float(np.mean(np.abs(now.profits)))) or 1.0
        terms = _terms(now, cap, merit, money, multiplier, stiffness)
        policy, residual, taken = climb(
            functools.partial(merit, terms), now.policy, lower, upper, weight, report
        )
        now, iterations = survey(policy), iterations + taken
        best = max(best, now, key=_rank)
        # The slack as the climb saw it, and as it is after calibrating at the new policy.
        seen, slack = (
            np.inf if cap is None else float(merit(each, policy)[0][1] + each.offset)
            for each in (terms, _terms(now, cap, merit, money, multiplier, stiffness))
        )
        was_free = multiplier <= stiffness * seen
        multiplier = max(multiplier - stiffness * slack, 0.0)
        is_tight = now.gap <= 2 * _CLEARANCE or now.risk >= (2 * _AIM - 1) * (cap or 1)
        if now.gap >= 0 and (is_tight or was_free):
            if residual <= TOLERANCE or taken == 0:
                status = Status.CONVERGED if residual <= TOLERANCE else Status.STALLED
                return Capped(policy, residual, iterations, status)
        elif abs(slack) > 0.3 * last_miss:
            stiffness *= 3
        last_miss = abs(slack)
        if stiffness > _HOPELESS_STIFFNESS:
            break
    status = Status.NOT_CONVERGED if best.gap >= 0 else Status.INFEASIBLE
    return Capped(best.policy, residual if best is now else np.nan, iterations, status)


def _rank(survey: _Survey) -> tuple[float, float]:
    """Holding the cap comes before profit."""
    return (min(survey.gap, 0), survey.value) if np.isfinite(survey.value) else (-np.inf, 0)


def _terms(
    now: _Survey, cap: float | None, merit: Any, money: float, multiplier: float, stiffness: float
) -> _Terms:
    """Terms under which the sample's smooth margin is zero where all the samples meet the cap."""
    profit_blur = max(0.05 * float(np.std(now.profits)), 1e-3 * money)
    blur = float(np.clip(now.spread / 4, _SOFT_MINIMUM, 0.15))
    values = (money, profit_blur, blur, cap or 0.5, 0.0, multiplier, stiffness)
    terms = _Terms(*(np.asarray(value, float) for value in values))
    if cap is None:
        return terms
    if now.spread < _CLIFF:
        offset = now.gap - _CLEARANCE - float(merit(terms, now.policy)[0][1])
        return terms._replace(offset=np.asarray(offset))
    # Where members either thrive or collapse, a quantile jumps about and a share does not.
    least = -_SOFT_MINIMUM * scipy.special.logsumexp(-now.margins / _SOFT_MINIMUM, axis=0)
    ratio = (np.mean(scipy.special.expit(-least / blur)) + 1e-3 * cap) / (now.risk + 1e-3 * cap)
    return terms._replace(level=np.asarray(min(_AIM * cap * np.clip(ratio, 0.3, 3), 0.99)))


def guarded(cap: float, draws: int) -> float:
    """One standard error inside the cap, so that fresh draws tend to fall inside it too."""
    return max(cap - standard_error(cap, draws), cap / 2)


def standard_error(share: float, draws: int) -> float:
    return float(np.sqrt(share * (1 - share) / draws))


def tail_mean(profits: np.ndarray, tail: float) -> float:
    """The mean of the worst share `tail` of the profits: their CVaR."""
    shares = np.clip(tail * profits.size - np.arange(profits.size), 0, 1)
    return float(np.sort(profits) @ shares / shares.sum())


@eqx.filter_jit
def _forward(outcome: Outcome, policy: Any, sample: Any) -> tuple[Array, Array]:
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
    outcome: Outcome, tail: float, is_capped: bool, sample: Any, terms: _Terms, policy: Any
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
