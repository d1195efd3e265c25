"""A pulsed model as the map of one period, in the form that the analysis of equilibria takes.

The fixed points of x -> F(x) are the equilibria of x' = (F(x) - x) / period. The map's optimal
steady state is that equation's too, at the discount rate (exp(discount period) - 1) / period.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.stability import in_order, spectrum
from jaxfish.analysis.system import trace_share
from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.integration.fields import Field
from jaxfish.integration.march import march
from jaxfish.models.contract import Model, Wrapper, is_pulsed, pulse_of
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.tracing import differentiable

_STEPS, _MOST_STEPS, _TOLERANCE = 16, 1024, 1e-6


class PeriodMap(Wrapper):
    """States are those just after a pulse, and the control is constant through the period.

    Profit and catch are means over the period, with profit discounted to its start.
    """

    model: Model
    within: Array  # the discount rate inside the period
    steps: int = eqx.field(static=True)

    def _has(self, member: str) -> bool:
        return member == "profit" and self.model._has(member)

    def _cross(self, t: Array, state: Array, control: Array) -> tuple[Array, Array]:
        model, period = differentiable(self.model), self.model.period
        start = period * jnp.floor(t / period)  # so that a change from period to period shows

        def field(t: Array, totals: Array, _: None) -> tuple[Array, Array]:
            at = (t, totals[: state.size], control)
            profit = jnp.exp(self.within * (start - t)) * model.profit(*at)
            return jnp.concatenate([model.dynamics(*at), model.catch(*at)]), profit

        times = start + period * np.linspace(0, 1, self.steps + 1)
        path, profits = march(Field(field), jnp.concatenate([state, 0 * state]), times, None)
        end, catch = jnp.split(path[-1], 2)
        flows = jnp.append(catch, profits.sum()) / period
        return pulse_of(model, start + period, end, control), flows

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return (self._cross(t, state, control)[0] - state) / self.model.period

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self._cross(t, state, control)[1][-1]

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return self._cross(t, state, control)[1][:-1]


def as_continuous(problem: Problem, *, is_discounted: bool = False) -> Problem:
    """The problem itself, unless it has pulses. The discount rate is the equivalent one."""
    if not is_pulsed(problem.model):
        return problem
    period, steps = (
        problem.model.period,
        4 * _STEPS if is_traced(problem) else _enough_steps(problem),
    )
    model = PeriodMap(problem.model, problem.discount * is_discounted, steps)
    discount = jnp.expm1(problem.discount * period) / period
    return eqx.tree_at(lambda each: (each.model, each.discount), problem, (model, discount))


def has_map(model: Model) -> bool:
    """Whether it has pulses, or is built on the map of a model that has."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, PeriodMap))
    return is_pulsed(model) or any(isinstance(part, PeriodMap) for part in parts)


def exponents(model: Model, jacobian: Array, rate_scale: Array | float = 0.0) -> Array:
    """The rates at which small shocks grow, least stable first: the Jacobian's eigenvalues, or for
    a map its Floquet exponents, log(multiplier) / period."""
    if not isinstance(model, PeriodMap):
        return spectrum(jacobian, rate_scale)
    multipliers = jnp.linalg.eigvals(jnp.eye(len(jacobian)) + model.period * jacobian)
    values = jnp.log(jnp.where(multipliers == 0, trace_share(), multipliers)) / model.period
    return in_order(values, 1 / model.period)


def _enough_steps(problem: Problem) -> int:
    steps = _STEPS
    while _step_error(problem, steps) > _TOLERANCE:
        if (steps := 4 * steps) > _MOST_STEPS:
            raise InputError(
                f"{_MOST_STEPS:,} steps are too few to follow one period of this model"
            )
    return 2 * steps


@eqx.filter_jit
def _step_error(problem: Problem, steps: int) -> Any:
    state, control = (
        state_scale(problem.initial),
        problem.lower + (problem.upper - problem.lower) / 4,
    )
    coarse, fine = (
        PeriodMap(problem.model, problem.discount, count)._cross(jnp.zeros(()), state, control)[0]
        for count in (steps, 2 * steps)
    )
    return jnp.nan_to_num(jnp.max(jnp.abs(coarse - fine) / (jnp.abs(fine) + state)), nan=jnp.inf)
