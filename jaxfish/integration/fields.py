"""A problem's equations in the lane-wise form that the steppers take.

The roll-out and the solvers of optimal control are both built from the functions here, so a term
that is added to the field or to the pulse reaches every verb that steps through time.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.core.precision import epsilon
from jaxfish.kernels.kernel import Kernel, kernel
from jaxfish.kernels.lanes import lane_count
from jaxfish.models.contract import (
    Model,
    is_on_period,
    is_pulsed,
    pulse_of,
    shock_count,
    terminal_value_at,
)
from jaxfish.models.problem import Problem
from jaxfish.models.tracing import differentiable

# A field maps (t, state, control) to the state's rate of change and to a pytree of integrands, such
# as the profit. It is itself a pytree, so that an implicit solver can take one lane at a time.
Field = Kernel


def discounted_rates(
    model: Model, discount: Array, t: Array, state: Array, control: Array
) -> tuple[Array, Array]:
    """For one member: the state's rate of change, and the discounted profit per unit time."""
    model = differentiable(model)
    profit = jnp.exp(-discount * t) * model.profit(t, state, control)
    return jnp.asarray(model.dynamics(t, state, control), float), profit


def point_shapes(model: Model) -> tuple[tuple[int, ...], ...]:
    """The shapes of one member's time, state and control."""
    return (), (len(model.states),), (len(model.controls),)


def discounted_field(
    problem: Problem, *, keeps_profit: bool = True, is_constant: bool = False
) -> Field:
    """The lane-wise `discounted_rates`.

    With `is_constant` the field ignores the control that it is called with and uses the problem's
    own, so that products of the control and the parameters are computed outside the time loop.
    """

    def rates(parameters: tuple, t: Array, state: Array, control: Array) -> tuple[Array, PyTree]:
        model, discount, constant = parameters
        change, profit = discounted_rates(
            model, discount, t, state, constant if is_constant else control
        )
        return change, profit if keeps_profit else None

    parameters = problem.model, problem.discount, problem.control if is_constant else None
    return kernel(rates, parameters, *point_shapes(problem.model), lanes=lane_count(problem))


def pulse_when_due(problem: Problem, *, has_shocks: bool = False) -> Kernel | None:
    """A map from (t, state, control) to the state after any pulse at that time, or None if the
    model has no pulses. With `has_shocks` it takes the shocks as a fourth argument."""

    def after(model: Model, t: Array, state: Array, control: Array, *shock: Array) -> Array:
        pulsed = pulse_of(differentiable(model), t, state, control, *shock)
        return jnp.where(is_on_period(t, model.period), pulsed, state)

    if not is_pulsed(model := problem.model):
        return None
    shapes = *point_shapes(model), *[(shock_count(model),)] * has_shocks
    return kernel(after, model, *shapes, lanes=lane_count(problem))


def diffusion(problem: Problem) -> Kernel:
    """A map from (t, state, control) to the coefficient of each state's noise."""

    def coefficient(model: Model, t: Array, state: Array, control: Array) -> Array:
        return jnp.asarray(differentiable(model).noise(t, state, control), float)

    return kernel(
        coefficient, problem.model, *point_shapes(problem.model), lanes=lane_count(problem)
    )


def discounted_terminal_value(problem: Problem) -> Kernel:
    def value(parameters: tuple[Model, Array, Array], state: Array) -> Array:
        model, horizon, weight = parameters
        return weight * terminal_value_at(differentiable(model), horizon, state)

    weight = jnp.exp(-problem.discount * problem.horizon)
    return kernel(value, (problem.model, problem.horizon, weight), (len(problem.model.states),))


def time_within(t: Array, span: Array, share: ArrayLike) -> Array:
    """t + share * span, kept a few rounding errors inside the span, so that a season that ends on
    its edge is not mixed up with the next."""
    margin = jnp.minimum(64 * epsilon() * (t + span), span / 1000)
    return t + margin + share * (span - 2 * margin)
