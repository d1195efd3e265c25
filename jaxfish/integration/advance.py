"""One checked step of a problem's deterministic equations. Lane-wise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.integration.extinction import Depletion, advance_to_extinction
from jaxfish.integration.fields import Field, discounted_field
from jaxfish.integration.integrators import Integrator, is_difference_scheme, step_error_limit
from jaxfish.integration.rk4 import RK4
from jaxfish.integration.steppers import adaptive_span, default_tolerance, fixed_step
from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.signs import exhaustible, is_multiplicative

_FEW_STATES = 16  # Up to this many, XLA is faster on each row than on a reduction.


class Plan(NamedTuple):
    """How to integrate: with fixed `substeps`, or else adaptively to `rtol`; and what to keep."""

    integrator: Integrator | None = None
    substeps: int | None = None
    rtol: float | None = None
    keep_state: bool = True
    keep_profit: bool = True


def signs_of(model: Model) -> Any:
    return exhaustible(model), is_multiplicative(model)


def error_scale(problem: Problem, signs: Any) -> Array | None:
    """The size below which each state's error is measured absolutely. A state that cannot reach
    zero matters however small it is, since it may recover; None if all are so."""
    crosses_zero = ~np.array(signs[1])[:, None]
    return jnp.where(crosses_zero, state_scale(problem.initial), 0) if crosses_zero.any() else None


def checked_step(
    plan: Plan, scale: Array | None, field: Field, t: Array, span: Array, state: Array, control: Any
) -> tuple[Array, Array, Array]:
    """The new state, the profit, and whether the step cannot be trusted."""
    integrator = plan.integrator
    if plan.substeps is None:
        rtol = plan.rtol or default_tolerance(integrator)
        scale = jnp.zeros_like(state) if scale is None else scale
        return adaptive_span(integrator, field, t, span, state, control, rtol, scale)
    end, profit, error = fixed_step(integrator, field, t, span, state, control)
    if error is None or is_difference_scheme(integrator, plan.substeps):
        return end, profit, jnp.zeros(profit.shape, bool)
    size = state if scale is None else jnp.abs(state) + scale
    is_rough = jnp.abs(error) > step_error_limit(integrator or RK4()) * size
    if len(state) > _FEW_STATES:
        return end, profit, is_rough.any(axis=0)
    return end, profit, functools.reduce(jnp.logical_or, jnp.unstack(is_rough))


def advancer(
    problem: Problem, emptied: Depletion | None, plan: Plan, signs: Any
) -> Callable[..., Any]:
    """(t, span, state, control, extinct_at) -> (state, profit, untrusted, extinct_at)."""
    field = discounted_field(problem)
    stepper = functools.partial(checked_step, plan, error_scale(problem, signs))

    def advance(t: Array, span: Array, state: Array, control: Array, extinct_at: Array) -> Any:
        return *stepper(field, t, span, state, control), extinct_at

    if emptied is None:
        return advance
    return advance_to_extinction(stepper, field, problem, np.array(signs[0]), emptied.drained_by)
