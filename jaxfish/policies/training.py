"""Stochastic gradient ascent on a rule's expected profit, with fresh futures at every step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.integration.stochastic import Rollout, feedback_of
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.expressions import evaluate
from jaxfish.models.syntax import Expression
from jaxfish.policies.futures import Futures, Projector
from jaxfish.policies.risk import soft_minimum
from jaxfish.policies.rules import Network, Rule
from jaxfish.studies.design import count, take

STEPS_A_ROUND = 20  # between updates of the multiplier, and reports of progress
# The width over which training blurs a floor, as a share of it. A count has no gradient.
_BANDWIDTH, _FIRST_COLLAPSE_BANDWIDTH, _LAST_COLLAPSE_BANDWIDTH = 0.04, 0.08, 0.025
_FIRST_MULTIPLIER = 0.05
_OPTIMISER = optax.chain(
    optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(0.9, 0.99)
)


class Outcome(NamedTuple):
    """Each future's discounted profit, its margins above the floors, and its path."""

    value: Array
    margins: Array
    paths: Rollout


@dataclasses.dataclass(frozen=True)
class Judge:
    """What a rule earns. With `collapse`, a path ends at a floor and pays that, a function of t."""

    projector: Projector
    collapse: Expression | None

    def __call__(self, rule: Rule, futures: Futures, bandwidth: Any = None) -> Outcome:
        problem = futures.problem
        paths = self.projector(feedback_of(add_lane(problem), rule)[0], futures)
        margins = self.projector.margins(futures, paths)
        flat = margins.reshape(-1, margins.shape[-1])
        if self.collapse is None:
            return Outcome(paths.profit.sum(axis=0) + paths.terminal_value, flat, paths)

        if (
            bandwidth is not None
        ):  # On the log scale, so that a stock near zero has no chance of passing.
            goes_on = jax.nn.sigmoid(jnp.log(jnp.maximum(1 + margins, 1e-9)) / bandwidth)
        else:
            goes_on = 1.0 * (margins > 0)
        after = jnp.exp(jnp.cumsum(jnp.log(goes_on).sum(axis=1), axis=0))
        before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
        t = problem.horizon * np.arange(1, len(after) + 1)[:, None] / problem.intervals
        paid = jnp.exp(-problem.discount * t) * evaluate(self.collapse.tree, {"t": t})
        earned = jnp.where(before > 0, before * paths.profit, 0) - (before - after) * paid
        left = jnp.where(after[-1] > 0, after[-1] * paths.terminal_value, 0)
        return Outcome(earned.sum(axis=0) + left, flat, paths)


def drawn(futures: Futures, key: Array, size: int) -> Futures:
    """New noise, with `size` of the members picked at random."""
    for_rows, for_noise = jax.random.split(key)
    rows = jax.random.randint(for_rows, (size,), 0, count(futures.members or {"": np.zeros(1)}))
    members = take(jax.tree.map(jnp.asarray, futures.members), rows)
    return futures._replace(members=members, key=for_noise)


def _weights(rule: Rule) -> Any:
    return rule._shape.weights


@eqx.filter_jit
def _round(
    judge: Judge,
    rule: Rule,
    state: Any,
    futures: Futures,
    schedule: Array,
    money: Any,
    price: Any,
) -> tuple[Rule, Any, Array]:
    """Some steps of Adam on profit less `price` times a smooth risk; and the share that fell.
    `schedule` holds each step's learning rate and bandwidth."""
    weights, rest = eqx.partition(_weights(rule), eqx.is_array)

    def with_weights(weights: Any) -> Rule:
        return eqx.tree_at(_weights, rule, eqx.combine(weights, rest))

    def loss(weights: Any, key: Array, bandwidth: Array) -> tuple[Array, Array]:
        found = judge(with_weights(weights), drawn(futures, key, judge.projector.size), bandwidth)
        value = jnp.mean(found.value) / money
        if price is not None:
            value -= price * jnp.mean(jax.nn.sigmoid(-soft_minimum(found.margins) / _BANDWIDTH))
        return -value, jnp.mean(~jnp.all(found.margins >= 0, axis=0))

    def step(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (weights, state), (key, (rate, bandwidth)) = carry, inputs
        gradient, risk = jax.grad(loss, has_aux=True)(weights, key, bandwidth)
        updates, state = _OPTIMISER.update(gradient, state)
        return (jax.tree.map(lambda w, u: w - rate * u, weights, updates), state), risk

    keys = jax.random.split(futures.key, len(schedule))
    (weights, state), risks = jax.lax.scan(step, (weights, state), (keys, schedule))
    return with_weights(weights), state, risks.mean()


class Trainer:
    """Trains one rule in bouts. The method of multipliers holds its risk at `cap`."""

    def __init__(self, judge: Judge, rule: Rule, futures: Futures, money: float, cap: Any) -> None:
        self.rule, self.cap, self.steps = rule, cap, 0
        self._state = _OPTIMISER.init(eqx.filter(_weights(rule), eqx.is_array))
        self._futures, self._money = futures, np.asarray(money)
        self._round = functools.partial(_round, judge)
        one: Any = np.ones((1, 1))
        self._lagrangian = AugmentedLagrangian.starting_from(_FIRST_MULTIPLIER * one, 2 * one)
        self._peak_rate = 0.03 if isinstance(rule._shape, Network) else 0.12

    @property
    def price(self) -> float:
        """Of risk, in units of the money."""
        return 0.0 if self.cap is None else float(self._lagrangian.multiplier[0, 0] / self.cap)

    def train(self, rounds: int, pace: float, report: Callable[[], Any]) -> Rule:
        """The learning rate falls along a cosine, from `pace` times its usual peak."""
        progress = np.arange(rounds * STEPS_A_ROUND) / (rounds * STEPS_A_ROUND)
        rates = pace * self._peak_rate * (0.51 + 0.49 * np.cos(np.pi * progress))
        narrowed = np.minimum((self.steps > 0) + 1.5 * progress, 1)
        widths = np.interp(narrowed, [0, 1], [_FIRST_COLLAPSE_BANDWIDTH, _LAST_COLLAPSE_BANDWIDTH])
        for own in np.stack([rates, widths], axis=1).reshape(rounds, -1, 2):
            futures = self._futures._replace(key=jax.random.fold_in(self._futures.key, self.steps))
            price = None if self.cap is None else np.asarray(self.price)
            self.rule, self._state, risk = self._round(
                self.rule, self._state, futures, own, self._money, price
            )
            if self.cap is not None:
                slack: Any = np.full((1, 1), max(1 - float(risk) / self.cap, -3))
                self._lagrangian = self._lagrangian.updated(slack, np.zeros(1), least_smoothing=1.0)  # type: ignore[arg-type]
            self.steps += STEPS_A_ROUND
            report()
        return self.rule
