"""The stock's possible futures under a policy. Lane-wise, and differentiable in the policy."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.advice.policies import Benchmarks, act
from jaxfish.advice.terms import Terms
from jaxfish.core.lanes import per_lane, widen
from jaxfish.ensemble.design import count, in_lanes, take
from jaxfish.models.problem import Problem
from jaxfish.simulate.fields import Field, discounted_field
from jaxfish.simulate.march import march


class Futures(NamedTuple):
    """Draws of the stock, each with its own process and estimation errors."""

    problem: Problem
    benchmarks: Benchmarks
    draws: dict[str, np.ndarray]
    recruitment: Float[np.ndarray, "years members"]  # multiplies the stock at each year's end
    estimation_error: Float[np.ndarray, "years members"]  # multiplies the estimate of the stock
    policy: Any = None

    def under(self, policy: int) -> "Futures":
        return self._replace(policy=np.asarray(policy, np.int32))


def draw_futures(
    problem: Problem,
    benchmarks: Benchmarks,
    draws: Mapping[str, np.ndarray],
    terms: Terms,
    size: int,
    rng: np.random.Generator,
    paired: bool = False,
) -> Futures:
    """`paired` futures come in twos with opposite errors: antithetic variates."""
    signs = np.array([1, -1] if paired else [1])

    def noise(sigma: float) -> np.ndarray:
        sigma, normal = sigma * terms.uncertainty, rng.normal(size=(terms.horizon, rows.size))
        return np.exp(sigma * np.kron(signs, normal) - sigma**2 / 2)

    rows = np.resize(rng.permutation(count(draws)), size // signs.size)
    errors = noise(terms.recruitment_noise), noise(terms.estimate_noise)
    errors[1][0] = 1  # Today's estimate is the fit's, whose error is already in the draws.
    rows = np.tile(rows, signs.size)
    return Futures(problem, jax.tree.map(np.asarray, benchmarks), take(draws, rows), *errors)


class Projection(NamedTuple):
    profit: Float[Array, " members"]  # discounted, within the horizon
    terminal_value: Float[
        Array, " members"
    ]  # the discounted rent of holding the final stock for ever
    depletion: Float[Array, "years+1 members"]
    biomass: Float[Array, "years+1 members"]
    catch: Float[Array, "years members"]


@dataclasses.dataclass(frozen=True)
class Projector:
    """A policy's futures. Called, it gives what `maximise_capped` asks for."""

    substeps: int

    def __call__(self, numbers: Array, futures: Futures) -> tuple[Array, Array]:
        found = self.project(numbers, futures)
        return found.profit + found.terminal_value, found.depletion[
            1:
        ] / futures.benchmarks.limit - 1

    @eqx.filter_jit
    def project(self, numbers: Any, futures: Futures) -> Projection:
        stocks, benchmarks = in_lanes(futures.problem, futures.draws), futures.benchmarks
        field, capacity = discounted_field(stocks), stocks.get("K")[0]
        initial = jnp.maximum(widen(stocks.initial, count(futures.draws)), 1e-9 * capacity)

        def rates(t: Array, state: Array, action: Any) -> tuple[Array, Array]:
            stock, (rate, catch) = state[:1], action
            rate += _rate_to_land(catch, stock, benchmarks.ceiling)
            change, profit = field(t, stock, rate)
            return jnp.concatenate([change, rate * stock]), profit

        def year(stock: Array, inputs: Any) -> tuple[Array, Any]:
            index, recruitment, estimation_error = inputs
            # The manager sees how the stock changes, and never learns by how much today's is off.
            estimate = benchmarks.stock * stock / initial[0] * estimation_error
            action = act(futures.policy, numbers, index, estimate, benchmarks)

            times = index + jnp.linspace(0, 1, self.substeps + 1)[:, None]
            actions = jax.tree.map(
                lambda a: jnp.broadcast_to(a, (self.substeps, stock.size)), action
            )
            path, profits = march(Field(rates), jnp.stack([stock, 0 * stock]), times, actions)
            stock, catch = path[-1]
            return stock * recruitment, (stock * recruitment, catch, profits.sum(axis=0))

        years = jnp.arange(len(futures.recruitment))
        final, (ends, catch, profit) = jax.lax.scan(
            year, initial[0], (years, futures.recruitment, futures.estimation_error)
        )
        biomass = jnp.concatenate([initial, ends])
        terminal_value = per_lane(_terminal_value, stocks, final[None])
        return Projection(profit.sum(axis=0), terminal_value, biomass / capacity, biomass, catch)


def _rate_to_land(catch: Array, stock: Array, ceiling: Array) -> Array:
    """catch / stock up to half the ceiling, then easing off toward it with no kink."""
    knee = ceiling / 2
    is_ample = catch <= knee * stock
    eased = ceiling - knee**2 * stock / jnp.where(is_ample, 1, catch)
    return jnp.where(is_ample, catch / jnp.where(is_ample & (stock > 0), stock, 1), eased)


def _terminal_value(problem: Problem, stock: Array) -> Array:
    # Its slope at the golden-rule stock is that stock's shadow price, so the horizon's end
    # tempts an optimal policy neither to empty the stock nor to hoard it.
    model, now = problem.model, problem.horizon
    surplus = model.dynamics(now, stock, jnp.zeros(1)) / jnp.maximum(
        stock, jnp.finfo(float).tiny ** 0.25
    )
    rent = jnp.maximum(model.profit(now, stock, jnp.maximum(surplus, 0)), 0)
    return jnp.exp(-problem.discount * now) * rent / problem.discount
