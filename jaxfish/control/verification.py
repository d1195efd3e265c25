"""Checking a solver's answer by integrating its policy again with half the step. Lane-wise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.driver import State
from jaxfish.control.grid import Grid, Point
from jaxfish.core.lanes import largest, select
from jaxfish.core.runtime import epsilon
from jaxfish.core.status import Status, first_status
from jaxfish.models.problem import signed_mask, state_scale

# RK4 errs 15 times less than this at the doubled steps whose profit is reported.
INTEGRATION_TOLERANCE = 5e-6
_STATE_TOLERANCE = 1e-3
# With the solver's own tolerance, constraints hold to 1e-6 on the reported path.
_VIOLATION_TOLERANCE = 7e-7


class Optimum(NamedTuple):
    """The numbers of a `Solution`. The first five have derivatives."""

    control: Array
    state: Array
    costate: Array
    multiplier: Array
    objective: Array
    bound_multiplier: Any
    residual: Any
    iterations: Any
    integration_error: Any
    is_linear: Any
    history: Any
    status: Any


def verify(grid: Grid, state: State, is_exact: bool) -> Optimum:
    """The finer path and profit are reported, unless the steps themselves are the model."""
    point, fine = state.point, grid.forward(state.point.control, refinement=2)
    error = _integration_error(grid, point, fine)
    reported = point if is_exact else fine
    least = jnp.where(signed_mask(grid.problem.model), -jnp.inf, 0)[:, None]
    rounding = 0 if grid.emptied is None else 1e-6 * state_scale(grid.problem.initial)
    # Not even the gentlest start keeps the stock.
    is_lost = grid.emptied is not None and (state.iterations == 0) & _both_fall(point, fine, least)
    status = first_status(
        (is_lost & (state.status == int(Status.NON_FINITE)), Status.INFEASIBLE),
        (state.status != int(Status.CONVERGED), state.status),
        (~(is_exact | (error <= max(INTEGRATION_TOLERANCE, 200 * epsilon()))), Status.INACCURATE),
        (jnp.any(reported.state < least - rounding, axis=(0, 1)), Status.NEGATIVE_STOCK),
    )
    # A failed attempt can be unstable; then only the solver's own path shows what it tried.
    is_unstable = (status == int(Status.INFEASIBLE)) | ~jnp.isfinite(error)
    path, objective = select(
        is_unstable, (point.state, point.profit), (reported.state, reported.profit)
    )
    price = (
        jnp.zeros_like(path) if state.lagrangian is None else state.lagrangian.price(point.slack)
    )
    direction = np.log(np.arange(2.0, len(grid.width) + 2))[:, None] * grid.width
    curvature = grid.control_curvature(point, state.adjoint, direction)
    gradient = state.adjoint.gradient
    is_blocked = jnp.where(gradient > 0, point.control >= grid.upper, point.control <= grid.lower)
    return Optimum(
        control=point.control,
        state=jnp.where(status == int(Status.NEGATIVE_STOCK), path, jnp.maximum(path, least)),
        costate=state.adjoint.costate,
        multiplier=price,
        objective=objective,
        bound_multiplier=jnp.where(is_blocked, gradient, 0),
        residual=state.residual,
        iterations=state.iterations,
        integration_error=error,
        is_linear=jnp.all(curvature == 0, axis=0),
        history=state.history,
        status=status,
    )


def _integration_error(grid: Grid, coarse: Point, fine: Point) -> Array:
    """The change in profit, states or violation, each scaled by what is tolerated of it."""
    error = jnp.abs(fine.profit - coarse.profit) / jnp.where(fine.turnover > 0, fine.turnover, 1)
    size = state_scale(jnp.max(jnp.abs(fine.state), axis=0))
    drift = largest(jnp.abs(fine.state - coarse.state) / size)
    error = jnp.maximum(error, INTEGRATION_TOLERANCE / _STATE_TOLERANCE * drift)
    if grid.constraints is None:
        return error
    rise = grid.constraints.violation(fine.slack) - grid.constraints.violation(coarse.slack)
    return jnp.maximum(error, INTEGRATION_TOLERANCE / _VIOLATION_TOLERANCE * rise)


def _both_fall(coarse: Point, fine: Point, least: Array) -> Array:
    """Whether a stock passes zero at the same time at both steps, so that neither is the cause."""
    one, other = (jnp.any(path.state[1:] < least, axis=1) for path in (coarse, fine))
    first = jnp.argmax(one, axis=0)
    return jnp.any(one & other, axis=0) & (first == jnp.argmax(other, axis=0)) & (first > 0)
