"""One checked step of a problem's deterministic equations. Lane-wise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.signs import exhaustible, is_multiplicative
from jaxfish.simulate.extinction import Depletion, advance_to_extinction
from jaxfish.simulate.fields import Field, discounted_field
from jaxfish.simulate.integrators import Integrator, is_difference_scheme, step_error_limit
from jaxfish.simulate.rk4 import RK4
from jaxfish.simulate.steppers import adaptive_span, default_tolerance, fixed_step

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


def advancer(
    problem: Problem, emptied: Depletion | None, plan: Plan, signs: Any
) -> Callable[..., Any]:
    """(t, span, state, control, extinct_at) -> (state, profit, untrusted, extinct_at)."""
    field, integrator = discounted_field(problem), plan.integrator
    may_cross, crosses_zero = np.array(signs[0]), ~np.array(signs[1])[:, None]
    # A state that cannot reach zero matters however small it is, since it may recover.
    scale = jnp.where(crosses_zero, state_scale(problem.initial), 0)

    def stepper(field: Field, t: Array, span: Array, state: Array, control: Array) -> Any:
        if plan.substeps is None:
            rtol = plan.rtol or default_tolerance(integrator)
            return adaptive_span(integrator, field, t, span, state, control, rtol, scale)
        end, profit, error = fixed_step(integrator, field, t, span, state, control)
        if error is None or is_difference_scheme(integrator, plan.substeps):
            return end, profit, jnp.zeros(profit.shape, bool)
        size = jnp.abs(state) + scale if crosses_zero.any() else state
        is_rough = jnp.abs(error) > step_error_limit(integrator or RK4()) * size
        if len(state) > _FEW_STATES:
            return end, profit, is_rough.any(axis=0)
        return end, profit, functools.reduce(jnp.logical_or, jnp.unstack(is_rough))

    def advance(t: Array, span: Array, state: Array, control: Array, extinct_at: Array) -> Any:
        return *stepper(field, t, span, state, control), extinct_at

    if emptied is None:
        return advance
    return advance_to_extinction(stepper, field, problem, may_cross, emptied.drained_by)
