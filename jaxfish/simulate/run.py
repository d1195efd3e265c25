"""`simulate`: a problem's path under a given policy."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import whole_number
from jaxfish.core.lanes import add_lane, drop_lane, lane_count, over_lanes, widen
from jaxfish.core.runtime import epsilon, require_precision
from jaxfish.core.status import Status, first_status
from jaxfish.models.problem import Problem, is_valid, require_problem, signed_mask
from jaxfish.simulate.extinction import advance_to_extinction, drains, exhaustible, state_scale
from jaxfish.simulate.steppers import (
    Field,
    adaptive_span,
    discounted_field,
    discounted_terminal_value,
    fixed_step,
)
from jaxfish.simulate.trajectory import Trajectory

MAX_SUBSTEPS = 4096
LANES = 128
# An RK4 step whose second-order error estimate passes this share of the state is too long.
_ROUGHNESS = 5e-3


class Path(NamedTuple):
    """What an integration gives. `state` and `objective` are None unless asked for."""

    state: Any
    final_state: Array
    objective: Any
    extinction_time: Array
    status: Array


class _Plan(NamedTuple):
    substeps: int | None
    rtol: float
    fragile: tuple[bool, ...]
    keep_state: bool
    keep_profit: bool


def simulate(
    problem: Problem, control: Any = None, *, substeps: int | None = None, rtol: float | None = None
) -> Trajectory:
    """Integrate the problem under a policy that is constant on each interval.

    A stock that a fixed catch drives to zero stays there, and that catch and its revenue stop.
    The result is differentiable in the parameters, the start and the policy.

    Args:
        problem: What to simulate.
        control: One value for each control, or a row for each interval. Default: the problem's.
        substeps: Fixed RK4 steps in each interval: the fast choice for batches, and the one that
            also allows forward-mode derivatives. Default: adaptive Tsit5 steps.
        rtol: The relative tolerance of adaptive steps. Default: 1e-10, or 1e-5 in float32.
    """
    require_problem(problem)
    if control is not None:
        problem = problem.set(control=control)
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    if rtol is not None:
        require_precision("rtol", rtol)
    return _simulate(problem, substeps, rtol)


@eqx.filter_jit
def _simulate(problem: Problem, substeps: int | None, rtol: float | None) -> Trajectory:
    path = integrate(problem, substeps, rtol=rtol)
    return Trajectory(
        time=grid_times(problem),
        state=path.state,
        control=jnp.broadcast_to(problem.control, (problem.intervals, problem.lower.size)),
        objective=path.objective,
        extinction_time=path.extinction_time,
        status=path.status,
        problem=problem,
    )


def grid_times(problem: Problem) -> Array:
    return problem.horizon * jnp.arange(problem.intervals + 1.0) / problem.intervals


def integrate(
    problem: Problem,
    substeps: int | None,
    *,
    rtol: float | None = None,
    keep_state: bool = True,
    keep_profit: bool = True,
) -> Path:
    """`simulate` without its checks, able to skip the outputs that a large ensemble leaves out."""
    rtol = rtol or max(1e-10, 80 * epsilon())
    plan = _Plan(substeps, rtol, exhaustible(problem), keep_state, keep_profit)
    drained_by = drains(problem) if any(plan.fragile) else None
    run = _in_one_lane if substeps is None else _in_many_lanes
    path, untrusted = run((problem, drained_by), plan)

    is_finite = jnp.all(jnp.isfinite(path.final_state))
    if keep_profit:
        is_finite &= jnp.isfinite(path.objective)
    lowest = jnp.min(path.state, axis=0) if keep_state else path.final_state
    status = first_status(
        (~is_valid(problem), Status.INVALID_INPUT),
        (~is_finite, Status.NON_FINITE),
        (untrusted, Status.INACCURATE),
        (jnp.any((lowest < 0) & ~signed_mask(problem.model)), Status.NEGATIVE_STOCK),
    )
    return path._replace(status=status)


def integrate_lanes(nominal: Problem, members: Problem, substeps: int) -> tuple[Path, Array]:
    """Lane-wise and differentiable: the paths of `members`, which vary from `nominal`, and
    whether each was too coarse."""
    plan = _Plan(substeps, 0.0, exhaustible(nominal), keep_state=True, keep_profit=True)
    return _march(members, add_lane(drains(nominal)) if any(plan.fragile) else None, plan)


def _in_one_lane(inputs: Any, plan: _Plan) -> tuple[Path, Array]:
    members, drained = add_lane(inputs)
    return drop_lane(_march(members, drained, plan))


@eqx.filter_custom_jvp
def _in_many_lanes(inputs: Any, plan: _Plan) -> tuple[Path, Array]:
    return over_lanes(functools.partial(_march, plan=plan), *inputs, chunk=LANES)


@_in_many_lanes.def_jvp
def _differentiate_one_lane(primals: Any, tangents: Any) -> Any:
    # JAX cannot reverse a custom batching rule, so derivatives take the plain route.
    (inputs, plan), (directions, _) = primals, tangents
    return eqx.filter_jvp(functools.partial(_in_one_lane, plan=plan), (inputs,), (directions,))


def _march(problem: Problem, drained_by: Any, plan: _Plan) -> tuple[Path, Array]:
    field = discounted_field(problem)
    substeps = plan.substeps or 1
    span = problem.horizon / (problem.intervals * substeps)
    fragile = np.array(plan.fragile)
    crosses_zero = (fragile | signed_mask(problem.model))[:, None]
    # A state that cannot reach zero matters however small it is, since it may recover.
    scale = jnp.where(crosses_zero, state_scale(problem.initial), 0)

    def stepper(field: Field, t: Array, span: Array, state: Array, control: Array) -> Any:
        if plan.substeps is None:
            return adaptive_span(field, t, span, state, control, plan.rtol, scale)
        end, profit, error = fixed_step(field, t, span, state, control)
        size = jnp.abs(state) + scale if crosses_zero.any() else state
        is_rough = jnp.unstack(jnp.abs(error) > _ROUGHNESS * size)
        return end, profit, functools.reduce(jnp.logical_or, is_rough)

    def advance(t: Array, span: Array, state: Array, control: Array, extinct_at: Array) -> Any:
        return *stepper(field, t, span, state, control), extinct_at

    if fragile.any():
        advance = advance_to_extinction(stepper, field, problem, fragile, drained_by)

    def interval(carry: Any, inputs: tuple[Array, Any]) -> tuple[Any, Any]:
        index, row = inputs
        control = problem.control if row is None else row

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(carry: Any, offset: Any) -> tuple[Any, None]:
            state, earned, untrusted, extinct_at = carry
            t = (index * substeps + offset) * span
            state, profit, rough, extinct_at = advance(t, span, state, control, extinct_at)
            earned = earned + profit if plan.keep_profit else earned
            return (state, earned, untrusted | rough, extinct_at), None

        carry, _ = jax.lax.scan(step, carry, jnp.arange(float(substeps)))
        return carry, carry[0] if plan.keep_state else None

    initial = widen(problem.initial, lane_count(problem))
    zero = jnp.zeros_like(initial[0])
    schedule = problem.control if problem.control.ndim == 3 else None
    (final, earned, untrusted, extinct_at), states = jax.lax.scan(
        interval,
        (initial, zero, zero > 0, jnp.full_like(initial, jnp.inf)),
        (jnp.arange(float(problem.intervals)), schedule),
    )
    path = Path(
        state=jnp.concatenate([initial[None], states]) if plan.keep_state else None,
        final_state=final,
        objective=earned + discounted_terminal_value(problem)(final) if plan.keep_profit else None,
        extinction_time=extinct_at,
        status=jnp.zeros(zero.shape, jnp.int32),
    )
    return path, untrusted
