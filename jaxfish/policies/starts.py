"""Rules to start training from, scaled by what a few constant policies do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfish.models.contract import is_pulsed
from jaxfish.models.parameters import slots
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.tracing import differentiable
from jaxfish.policies.rules import SIMPLE_KINDS, Network, Rule, Simple, feature_count

_SHARES = (0.002, 0.01, 0.04, 0.1, 0.2, 0.35, 0.6, 0.9)
_NEGLIGIBLE = 0.01  # The horizon is too far off to matter, once discounting leaves this share.


def _constant(shares: Any, stock: Any, is_catch: Any, is_reversed: Any) -> Simple:
    level = np.where(is_reversed, 1 - shares, shares)
    weights: Any = np.stack([np.log(level / (1 - level)), 0 * level, 0 * level])
    return Simple(weights, np.asarray(0), stock, is_catch, is_reversed)


def starting_rules(
    problem: Problem,
    holds: bool,
    step: float,
    is_stationary: bool,
    key: Any,
    score: Callable[[Rule], Any],
) -> dict[str, Rule]:
    """One of each kind. `score` gives a rule's `rank`, and the mean and spread of its `state`."""
    model, count = problem.model, problem.lower.size
    is_timed = not is_stationary and np.exp(-problem.discount * problem.horizon) > _NEGLIGIBLE
    scale, no = np.asarray(state_scale(problem.initial)), np.zeros(count, bool)
    blank = (np.zeros((count, scale.size)), no, no)
    rule = Rule(
        _constant(np.full(count, 0.5), *blank),
        np.asarray(problem.lower), np.asarray(problem.upper),
        scale, np.ones_like(scale), np.asarray(problem.horizon) if is_timed else None,
        np.array([] if is_stationary else _cycles(problem), float),
        tuple(model.states), tuple(model.controls), holds, step,
    )  # fmt: skip

    def tried(shares: Any) -> Any:
        return score(dataclasses.replace(rule, _shape=_constant(shares, *blank)))

    scores = {share: tried(np.full(count, share)) for share in _SHARES}
    share = max(scores, key=lambda each: scores[each].rank)
    best, shares = scores[share], np.full(count, share)

    # Each control reads the stock that a nudge to it moves most within the first intervals.
    nudged = shares + np.diag(np.minimum(shares, 1 - shares) / 2)
    effects = np.array([(tried(each).early_state - best.early_state) / scale for each in nudged])
    effects = np.nan_to_num(effects) * [
        name in model.stocks or not model.stocks for name in model.states
    ]
    stock = 1.0 * (np.abs(effects).argmax(axis=1)[:, None] == np.arange(scale.size))
    roles = (stock, _is_catch(problem, stock), np.sum(stock * effects, axis=1) > 0)

    size = np.where(np.abs(best.mean_state) > 1e-2 * scale, best.mean_state, scale)
    size = np.where(np.isfinite(size), np.abs(size), scale)
    spread = np.clip(np.nan_to_num(best.state_spread / size), 0.15, 2)
    rule = dataclasses.replace(rule, _size=size, _spread=spread)
    constant = _constant(shares, *roles)
    level = np.where(roles[2], 1 - shares, shares)
    # Each fishes as the best constant does at the typical stock, and not at all at half of it.
    higher = np.minimum(1.6 * level, 0.95)
    shapes: dict[str, Any] = {"constant": constant}
    for kind, width in (("escapement", 0.5 / level), ("hockey-stick", 0.5 * higher / level)):
        weights: Any = np.stack([np.log(higher / (1 - higher)), 2 + 0 * level, np.log(width)])
        shapes[kind] = dataclasses.replace(
            constant, weights=weights, kind=np.asarray(SIMPLE_KINDS.index(kind))
        )
    shapes["network"] = Network.around(np.clip(shares, 0.02, 0.98), feature_count(rule), key)
    return {kind: dataclasses.replace(rule, _shape=shape) for kind, shape in shapes.items()}


def _cycles(problem: Problem) -> list[float]:
    """The periods that span several intervals: of the pulses, and of any seasons."""
    named = slots(problem.model)
    periods = [slot.value for name, slot in named.items() if name.endswith("_period")]
    periods += [problem.model.period] * is_pulsed(problem.model)
    every = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, periods)]))
    return every[every > 1.5 * problem.horizon / problem.intervals][:3].tolist()


def _is_catch(problem: Problem, stock: np.ndarray) -> np.ndarray:
    """Whether what a control takes from its stock is the same from twice the stock."""
    one, double = np.sum(stock * np.asarray(_catch_slopes(problem)).mT, axis=2)
    return (one > 0) & (double < 1.3 * one)


@eqx.filter_jit
def _catch_slopes(problem: Problem) -> Any:
    model, middle = differentiable(problem.model), (problem.lower + problem.upper) / 2
    slopes = jax.jacfwd(lambda state, control: model.catch(problem.horizon / 3, state, control), 1)
    return jax.vmap(slopes, (0, None))(np.array([[1], [2]]) * state_scale(problem.initial), middle)
