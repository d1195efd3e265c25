"""A pulsed model as the map of one period, in the form that the analysis of equilibria takes.

The fixed points of x -> F(x) are the equilibria of x' = (F(x) - x) / period. The map's optimal
steady state is that equation's too, at the discount rate (exp(discount period) - 1) / period.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.stability import in_order
from jaxfish.analysis.system import trace_share
from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.integration.advance import Stepping
from jaxfish.integration.fields import Field
from jaxfish.integration.roll_out import Policy, System, roll_out, start_from
from jaxfish.integration.steps import Attempt, refine
from jaxfish.kernels.lanes import add_lane, drop_lane, frozen, per_lane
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
        """The state one period later, and the mean of each catch followed by the mean profit."""
        model, period = differentiable(self.model), self.model.period
        # The period is the one that holds t, so that a change from one period to the next shows.
        start = period * jnp.floor(t / period)

        def rates(t: Array, state: Array, control: Array) -> tuple[Array, Array]:
            profit = jnp.exp(self.within * (start - t)) * model.profit(t, state, control)
            return model.dynamics(t, state, control), jnp.append(
                model.catch(t, state, control), profit
            )

        # Newton's method looks for fixed points among all states, so none is held at zero here.
        system = System(Field(functools.partial(per_lane, rates)))
        times, first = (
            start + period * np.array([[0], [1]]),
            start_from(system, *add_lane((state, control))),
        )
        end = drop_lane(
            roll_out(system, times, Policy(), first, stepping=Stepping(substeps=self.steps))[0]
        )
        return pulse_of(model, start + period, end.state, control), end.integrals / period

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return (self._cross(t, state, control)[0] - state) / self.model.period

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self._cross(t, state, control)[1][-1]

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return self._cross(t, state, control)[1][:-1]


def as_continuous(
    problem: Problem, control: Array | None = None, *, is_discounted: bool = False
) -> Problem:
    """The problem itself, unless it has pulses. The discount rate is the equivalent one.

    The steps within a period are chosen for `control`, by default the problem's own. Inside `jit`
    they cannot be chosen, and `is_too_coarse` tells whether those taken were enough.
    """
    if not is_pulsed(problem.model):
        return problem
    period = problem.model.period
    control = jnp.atleast_2d(problem.control)[0] if control is None else control
    point = problem.model, state_scale(problem.initial), control
    steps = 4 * _STEPS if is_traced(point) else _enough_steps(*point)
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
        return in_order(jnp.linalg.eigvals(jacobian), rate_scale)
    multipliers = jnp.linalg.eigvals(jnp.eye(len(jacobian)) + model.period * jacobian)
    values = jnp.log(jnp.where(multipliers == 0, trace_share(), multipliers)) / model.period
    return in_order(values, 1 / model.period)


def is_too_coarse(model: Model, state: Array, control: Array) -> Array:
    """Whether a map's steps are too long to trust at this point, which may be NaN if unused."""
    if not isinstance(model, PeriodMap):
        return jnp.array(False)
    # The steps were chosen at another point, so this allows more error than that choice did.
    error = _step_error(*frozen((model.model, state, control)), model.steps // 2)
    return jnp.isfinite(state).all() & (error > 100 * _TOLERANCE)


def _enough_steps(model: Model, state: Array, control: Array) -> int:
    def attempt(steps: int) -> Attempt[float]:
        error = float(_step_error(model, state, control, steps))
        return Attempt(error, error / _TOLERANCE)

    error, steps = refine(attempt, _STEPS, most=_MOST_STEPS)
    if error > _TOLERANCE:
        raise InputError(f"{_MOST_STEPS:,} steps are too few to follow one period of this model")
    return 2 * steps


@eqx.filter_jit
def _step_error(model: Model, state: Array, control: Array, steps: int) -> Array:
    """The relative change in the period's end when the steps are halved."""
    coarse, fine = (
        PeriodMap(model, jnp.zeros(()), count)._cross(jnp.zeros(()), state, control)[0]
        for count in (steps, 2 * steps)
    )
    change = jnp.abs(coarse - fine) / (jnp.abs(fine) + state_scale(state))
    return jnp.nan_to_num(jnp.max(change), nan=jnp.inf)
