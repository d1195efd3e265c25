"""Rules to start training from, scaled by what a few constant policies do."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.models.contract import Wrapper, is_pulsed
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.seasonal import Seasonal
from jaxfish.models.tracing import differentiable
from jaxfish.policies.ranges import ControlRange
from jaxfish.policies.rules import SIMPLE_KINDS, Network, Rule, Simple, feature_count
from jaxfish.policies.scores import Score

_SHARES = (0.002, 0.01, 0.04, 0.1, 0.2, 0.35, 0.6, 0.9)
_NEGLIGIBLE = 0.01  # The horizon is too far off to matter, once discounting leaves this share.


def _constant(
    shares: np.ndarray, stock: np.ndarray, is_catch: np.ndarray, is_reversed: np.ndarray
) -> Simple:
    level = np.where(is_reversed, 1 - shares, shares)
    weights = np.stack([np.log(level / (1 - level)), 0 * level, 0 * level])
    return Simple(weights, np.asarray(0), stock, is_catch, is_reversed)


def starting_rules(
    problem: Problem,
    within: ControlRange,
    holds: bool,
    step: float,
    is_stationary: bool,
    key: PRNGKeyArray,
    score: Callable[[Rule], Score],
) -> dict[str, Rule]:
    """One of each kind."""
    model, count = problem.model, problem.lower.size
    is_timed = not is_stationary and np.exp(-problem.discount * problem.horizon) > _NEGLIGIBLE
    scale, no = np.asarray(state_scale(problem.initial)), np.zeros(count, bool)
    blank = (np.zeros((count, scale.size)), no, no)
    rule = Rule(
        _constant(np.full(count, 0.5), *blank), *within,
        scale, np.ones_like(scale), np.asarray(problem.horizon) if is_timed else None,
        np.array([] if is_stationary else _cycles(problem), float),
        tuple(model.states), tuple(model.controls), holds, step,
    )  # fmt: skip

    def tried(shape: Simple) -> Score:
        return score(dataclasses.replace(rule, _shape=shape))

    scores = {share: tried(_constant(np.full(count, share), *blank)) for share in _SHARES}
    share = max(scores, key=lambda each: scores[each].rank)
    best, shares = scores[share].state, np.full(count, share)

    # Each control reads the stock that a nudge to it moves most within the first intervals.
    nudged = shares + np.diag(np.minimum(shares, 1 - shares) / 2)
    moves = [tried(_constant(each, *blank)).state[:3] - best[:3] for each in nudged]
    is_stock = [name in model.stocks or not model.stocks for name in model.states]
    effects = np.nan_to_num(np.mean(moves, axis=(1, 3)) / scale) * is_stock
    stock = 1.0 * (np.abs(effects).argmax(axis=1)[:, None] == np.arange(scale.size))
    is_reversed = np.sum(stock * effects, axis=1) > 0
    constant = _constant(shares, stock, _is_catch(problem, within, stock), is_reversed)

    mean = np.abs(best.mean(axis=(0, 2)))
    size = np.where(np.isfinite(mean) & (mean > 1e-2 * scale), mean, scale)
    spread = np.clip(np.nan_to_num(best.std(axis=(0, 2)) / size), 0.15, 2)
    rule = dataclasses.replace(rule, _size=size, _spread=spread)
    level = np.where(is_reversed, 1 - shares, shares)
    top = np.minimum(1.6 * level, 0.95)

    def ramp(kind: str, threshold: float) -> Simple:
        """It fishes as the best constant does at the typical stock, and stops at the threshold."""
        width = (1 - threshold) / level * (top if kind == "hockey-stick" else 1)
        weights = np.stack([np.log(top / (1 - top)), np.full(count, 4 * threshold), np.log(width)])
        return dataclasses.replace(
            constant, weights=weights, kind=np.asarray(SIMPLE_KINDS.index(kind))
        )

    # Where a closure costs without limit, as under a profit like log(catch), never start with one.
    threshold = 0.5 if tried(ramp("escapement", 0.5)).excess_risk < np.inf else -0.1
    shapes: dict[str, Simple | Network] = {
        "constant": constant,
        **{kind: ramp(kind, threshold) for kind in SIMPLE_KINDS[1:]},
        "network": Network.around(np.clip(shares, 0.02, 0.98), feature_count(rule), key),
    }
    return {kind: dataclasses.replace(rule, _shape=shape) for kind, shape in shapes.items()}


def _cycles(problem: Problem) -> list[float]:
    """The periods that span several intervals: of the pulses, and of any seasons."""
    periods, model = [problem.model.period] * is_pulsed(problem.model), problem.model
    while isinstance(model, Wrapper):
        periods += model.periods.values() if isinstance(model, Seasonal) else []
        model = model.model
    every = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, periods)]))
    return every[every > 1.5 * problem.horizon / problem.intervals][:3].tolist()


def _is_catch(problem: Problem, within: ControlRange, stock: np.ndarray) -> np.ndarray:
    """Whether what a control takes from its stock is the same from twice the stock."""
    one, double = np.sum(
        stock * np.asarray(_catch_slopes(problem, np.mean(within, axis=0))).mT, axis=2
    )
    return (one > 0) & (double < 1.3 * one)


@eqx.filter_jit
def _catch_slopes(problem: Problem, control: np.ndarray) -> Array:
    model = differentiable(problem.model)
    slopes = jax.jacfwd(lambda state, control: model.catch(problem.horizon / 3, state, control), 1)
    return jax.vmap(slopes, (0, None))(np.array([[1], [2]]) * state_scale(problem.initial), control)
