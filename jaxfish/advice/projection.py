"""The stock's possible futures under a policy. Lane-wise, and differentiable in the policy."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.advice.policies import Yardsticks, act
from jaxfish.advice.terms import Terms
from jaxfish.core.lanes import per_lane, widen
from jaxfish.ensemble.design import count, in_lanes, take
from jaxfish.models.problem import Problem
from jaxfish.simulate.fields import Field, discounted_field
from jaxfish.simulate.steppers import fixed_step


class Futures(NamedTuple):
    """Draws of the stock, each with its own luck."""

    problem: Problem
    yardsticks: Yardsticks
    draws: dict[str, np.ndarray]
    recruitment: Float[np.ndarray, "years members"]  # multiplies the stock at each year's end
    misjudgement: Float[np.ndarray, "years members"]  # multiplies the estimate of the stock
    policy: Any = None

    def under(self, policy: int) -> "Futures":
        return self._replace(policy=np.asarray(policy, np.int32))


def draw_futures(
    problem: Problem,
    yardsticks: Yardsticks,
    draws: Mapping[str, np.ndarray],
    terms: Terms,
    size: int,
    rng: np.random.Generator,
    paired: bool = False,
) -> Futures:
    """`paired` futures come in twos with opposite luck, so that no year is lucky on the whole."""
    signs = np.array([1, -1] if paired else [1])

    def noise(sigma: float) -> np.ndarray:
        sigma, normal = sigma * terms.uncertainty, rng.normal(size=(terms.horizon, rows.size))
        return np.exp(sigma * np.kron(signs, normal) - sigma**2 / 2)

    rows = np.resize(rng.permutation(count(draws)), size // signs.size)
    luck = noise(terms.recruitment_noise), noise(terms.estimate_noise)
    luck[1][0] = 1  # Today's estimate is the fit's, whose error is already in the draws.
    rows = np.tile(rows, signs.size)
    return Futures(problem, jax.tree.map(np.asarray, yardsticks), take(draws, rows), *luck)


class Projection(NamedTuple):
    profit: Float[Array, " members"]  # discounted, within the horizon
    legacy: Float[Array, " members"]  # the discounted rent of holding the final stock for ever
    depletion: Float[Array, "years+1 members"]
    biomass: Float[Array, "years+1 members"]
    catch: Float[Array, "years members"]


@dataclasses.dataclass(frozen=True)
class Projector:
    """A policy's futures. Called, it gives what `maximise_capped` asks for."""

    substeps: int

    def __call__(self, numbers: Array, futures: Futures) -> tuple[Array, Array]:
        found = self.project(numbers, futures)
        return found.profit + found.legacy, found.depletion[1:] / futures.yardsticks.limit - 1

    @eqx.filter_jit
    def project(self, numbers: Any, futures: Futures) -> Projection:
        stocks, sticks = in_lanes(futures.problem, futures.draws), futures.yardsticks
        field, capacity = discounted_field(stocks), stocks.get("K")[0]
        initial = jnp.maximum(widen(stocks.initial, count(futures.draws)), 1e-9 * capacity)

        def rates(t: Array, state: Array, action: Any) -> tuple[Array, Array]:
            stock, (rate, catch) = state[:1], action
            rate += _rate_to_land(catch, stock, sticks.ceiling)
            change, profit = field(t, stock, rate)
            return jnp.concatenate([change, rate * stock]), profit

        def year(stock: Array, inputs: Any) -> tuple[Array, Any]:
            index, recruitment, misjudgement = inputs
            # The manager sees how the stock changes, and never learns by how much today's is off.
            estimate = sticks.stock * stock / initial[0] * misjudgement
            action = act(futures.policy, numbers, index, estimate, sticks)

            @functools.partial(jax.checkpoint, prevent_cse=False)
            def step(state: Array, part: Array) -> tuple[Array, Array]:
                t = jnp.full(1, index + part / self.substeps)
                return fixed_step(
                    None, Field(rates), t, jnp.full(1, 1 / self.substeps), state, action
                )[:2]

            start = jnp.stack([stock, jnp.zeros_like(stock)])
            (stock, catch), profits = jax.lax.scan(step, start, jnp.arange(float(self.substeps)))
            return stock * recruitment, (stock * recruitment, catch, profits.sum(axis=0))

        years = jnp.arange(len(futures.recruitment))
        final, (ends, catch, profit) = jax.lax.scan(
            year, initial[0], (years, futures.recruitment, futures.misjudgement)
        )
        biomass = jnp.concatenate([initial, ends])
        legacy = per_lane(_legacy, stocks, final[None])
        return Projection(profit.sum(axis=0), legacy, biomass / capacity, biomass, catch)


def _rate_to_land(catch: Array, stock: Array, ceiling: Array) -> Array:
    """catch / stock up to half the ceiling, then easing off toward it with no kink."""
    knee = ceiling / 2
    is_ample = catch <= knee * stock
    eased = ceiling - knee**2 * stock / jnp.where(is_ample, 1, catch)
    return jnp.where(is_ample, catch / jnp.where(is_ample & (stock > 0), stock, 1), eased)


def _legacy(problem: Problem, stock: Array) -> Array:
    # Its slope at the golden-rule stock is that stock's shadow price, so the horizon's end
    # tempts an optimal policy neither to empty the stock nor to hoard it.
    model, now = problem.model, problem.horizon
    surplus = model.dynamics(now, stock, jnp.zeros(1)) / jnp.maximum(
        stock, jnp.finfo(float).tiny ** 0.25
    )
    rent = jnp.maximum(model.profit(now, stock, jnp.maximum(surplus, 0)), 0)
    return jnp.exp(-problem.discount * now) * rent / problem.discount
