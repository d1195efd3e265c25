"""Stochastic gradient ascent on a rule's expected profit, with fresh futures at every step."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.integration.paths import feedback_policy
from jaxfish.policies.evaluation import Evaluator, Futures
from jaxfish.policies.risk import soft_minimum
from jaxfish.policies.rules import Network, Rule
from jaxfish.studies.design import count, take

STEPS_A_ROUND = 20  # Between updates of the multiplier, and reports of progress.
# A count of the futures that fall has no gradient, so training blurs each floor over this share of
# it. For a collapse the blur narrows as training goes on.
_BLUR, _FIRST_COLLAPSE_BLUR, _LAST_COLLAPSE_BLUR = 0.04, 0.08, 0.025
_FIRST_MULTIPLIER = 0.05
_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(0.9, 0.99))


class _Learning(NamedTuple):
    weights: PyTree[Array]
    optimiser: optax.OptState


class _Step(NamedTuple):
    """The settings of each step of Adam in a round."""

    key: PRNGKeyArray
    learning_rate: np.ndarray
    blur: np.ndarray


def key_for(futures: Futures, index: ArrayLike) -> PRNGKeyArray:
    """The key of one of the many sets that can be drawn from these futures."""
    assert futures.key is not None
    return jax.random.fold_in(futures.key, index)


def drawn(futures: Futures, key: PRNGKeyArray, size: int) -> Futures:
    """New noise, with `size` of the members picked at random."""
    for_rows, for_noise = jax.random.split(key)
    rows = jax.random.randint(
        for_rows, (size,), 0, count(futures.members) if futures.members else 1
    )
    members = take(jax.tree.map(jnp.asarray, futures.members), rows)
    return futures._replace(members=members, key=for_noise)


def _with_weights(rule: Rule, weights: PyTree[Array]) -> Rule:
    whole = eqx.combine(weights, rule._shape.weights)
    return eqx.tree_at(lambda each: each._shape.weights, rule, whole)


@eqx.filter_jit
def _round(
    evaluator: Evaluator,
    rule: Rule,
    learning: _Learning,
    futures: Futures,
    steps: _Step,
    money: ArrayLike,
    price: ArrayLike | None,
) -> tuple[_Learning, Array]:
    """Some steps of Adam on profit less `price` times a smooth risk; and the share that fell."""

    def loss(weights: PyTree[Array], step: _Step) -> tuple[Array, Array]:
        policy = feedback_policy(_with_weights(rule, weights), futures.problem.model)
        found = evaluator(policy, drawn(futures, step.key, evaluator.size), step.blur)
        value = jnp.mean(found.value) / money
        if price is not None:
            value -= price * jnp.mean(jax.nn.sigmoid(-soft_minimum(found.margins) / _BLUR))
        return -value, jnp.mean(found.fell)

    def learn(now: _Learning, step: _Step) -> tuple[_Learning, Array]:
        gradient, risk = jax.grad(loss, has_aux=True)(now.weights, step)
        # A future that failed must not spoil the weights for good.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        updates, optimiser = _OPTIMISER.update(gradient, now.optimiser)
        weights = optax.tree.add_scale(now.weights, -step.learning_rate, updates)
        return _Learning(weights, optimiser), risk

    learning, risks = jax.lax.scan(learn, learning, steps)
    return learning, risks.mean()


class Trainer:
    """Trains one rule, and can go on training it. The method of multipliers holds its risk at
    `cap`.

    `money` is the profit that counts as 1, which makes the learning rate independent of units.
    """

    def __init__(
        self, evaluator: Evaluator, rule: Rule, futures: Futures, money: float, cap: float | None
    ) -> None:
        self.cap, self.money = cap, money
        self._evaluator, self._rule, self._futures, self._steps = evaluator, rule, futures, 0
        weights = eqx.filter(rule._shape.weights, eqx.is_array)
        self._learning = _Learning(weights, _OPTIMISER.init(weights))
        one = jnp.ones((1, 1))
        self._lagrangian = AugmentedLagrangian.starting_from(_FIRST_MULTIPLIER * one, 2 * one)
        self._peak_rate = 0.03 if isinstance(rule._shape, Network) else 0.12

    @property
    def price(self) -> float:
        """The price of risk, in units of `money`."""
        return 0.0 if self.cap is None else float(self._lagrangian.multiplier[0, 0] / self.cap)

    def train(self, rounds: int, pace: float, report: Callable[[], object]) -> Rule:
        """The learning rate falls along a cosine, from `pace` times its usual peak."""
        steps = np.arange(rounds * STEPS_A_ROUND).reshape(rounds, -1)
        rates = optax.cosine_decay_schedule(pace * self._peak_rate, steps.size, alpha=0.02)(steps)
        first = _LAST_COLLAPSE_BLUR if self._steps else _FIRST_COLLAPSE_BLUR
        blurs = np.interp(steps, [0, steps.size / 1.5], [first, _LAST_COLLAPSE_BLUR])
        for rate, blur in zip(np.asarray(rates), blurs, strict=True):
            key = key_for(self._futures, self._steps)
            own = _Step(jax.random.split(key, STEPS_A_ROUND), rate, blur)
            price = None if self.cap is None else np.asarray(self.price)
            self._learning, risk = _round(
                self._evaluator, self._rule, self._learning, self._futures, own,
                np.asarray(self.money), price,
            )  # fmt: skip
            if self.cap is not None:
                slack = jnp.full((1, 1), max(1 - float(risk) / self.cap, -3))
                self._lagrangian = self._lagrangian.updated(
                    slack, jnp.zeros(1), least_smoothing=1.0
                )
            self._steps += STEPS_A_ROUND
            report()
        return _with_weights(self._rule, self._learning.weights)
