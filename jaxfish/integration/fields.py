"""A problem's equations in the lane-wise form that the steppers take."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.precision import epsilon
from jaxfish.kernels.kernel import Kernel, kernel
from jaxfish.kernels.lanes import lane_count
from jaxfish.models.contract import Model, is_on_period, is_pulsed, pulse_of, terminal_value_at
from jaxfish.models.problem import Problem
from jaxfish.models.tracing import differentiable

# (t, state, control) -> (the state's rate of change, a rate to integrate such as profit).
# It is a pytree of lane-wise arrays, so that an implicit solver can take one lane at a time.
Field = Kernel


def discounted_field(problem: Problem, held: Array | None = None) -> Field:
    """With a control that is `held` throughout, in place of the one that each call is given."""

    def rates(parameters: tuple[Model, Array, Any], t: Array, state: Array, control: Array) -> Any:
        model, discount = differentiable(parameters[0]), parameters[1]
        control = control if held is None else parameters[2]
        profit = jnp.exp(-discount * t) * model.profit(t, state, control)
        return jnp.asarray(model.dynamics(t, state, control), float), profit

    shapes = [(len(names),) for names in (problem.model.states, problem.model.controls)]
    return kernel(
        rates, (problem.model, problem.discount, held), (), *shapes, lanes=lane_count(problem)
    )


def pulse_when_due(problem: Problem) -> Kernel | None:
    """(t, state, control) -> the state after any pulse at that time. None if there never is one."""

    def after(model: Model, t: Array, state: Array, control: Array) -> Array:
        pulsed = pulse_of(differentiable(model), t, state, control)
        return jnp.where(is_on_period(t, model.period), pulsed, state)

    if not is_pulsed(model := problem.model):
        return None
    shapes = (), (len(model.states),), (len(model.controls),)
    return kernel(after, model, *shapes, lanes=lane_count(problem))


def discounted_terminal_value(problem: Problem) -> Kernel:
    def value(parameters: tuple[Model, Array, Array], state: Array) -> Array:
        model, horizon, weight = parameters
        return weight * terminal_value_at(differentiable(model), horizon, state)

    weight = jnp.exp(-problem.discount * problem.horizon)
    return kernel(value, (problem.model, problem.horizon, weight), (len(problem.model.states),))


def time_within(t: Array, span: Array, share: Any) -> Array:
    """t + share * span, kept a few rounding errors inside the span, so that a season that ends on
    its edge is not mixed up with the next."""
    margin = jnp.minimum(64 * epsilon() * (t + span), span / 1000)
    return t + margin + share * (span - 2 * margin)
