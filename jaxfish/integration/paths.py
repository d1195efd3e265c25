"""A problem's whole path under its own policy, with no noise. Lane-wise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.status import Status, first_status
from jaxfish.integration.advance import Plan, advancer, checked_step, error_scale
from jaxfish.integration.extinction import Depletion
from jaxfish.integration.fields import discounted_field, discounted_terminal_value, pulse_when_due
from jaxfish.kernels.fusion import can_fuse, fused_scan
from jaxfish.kernels.lanes import lane_count, widen
from jaxfish.models.contract import is_pulsed
from jaxfish.models.problem import Problem, signed_mask

_MOST_FUSED_STEPS = 50_000  # A derivative stores each one.


class Path(NamedTuple):
    """What an integration gives. `state` and `objective` are None unless asked for."""

    state: Any
    final_state: Array
    objective: Any
    extinction_time: Array
    status: Array


def march(problem: Problem, emptied: Depletion | None, plan: Plan, signs: Any) -> Path:
    """Its status says only whether the steps were too long, or a pulse took too much."""
    is_plain = emptied is None and not is_pulsed(problem.model) and plan.integrator is None
    if is_plain and plan.substeps and lane_count(problem) > 1:
        fused = _fused(problem, plan, signs)
        if fused is not None:
            return fused
    return _stepwise(problem, emptied, plan, signs)


def _fused(problem: Problem, plan: Plan, signs: Any) -> Path | None:
    """The same steps as `_stepwise`, as one fused loop; or None, if they cannot be."""
    substeps, is_held = plan.substeps or 1, problem.control.ndim == 2
    count = problem.intervals * substeps

    def step(constants: Any, carry: Any, inputs: Any) -> Any:
        (field, scale, span), (index, control) = constants, inputs
        state, is_untrusted, earned = carry
        control = jnp.zeros((len(problem.lower), 1)) if is_held else control  # The field has it.
        state, profit, is_rough = checked_step(
            plan, scale, field, index * span, span, state, control
        )
        is_untrusted = jax.lax.stop_gradient(jnp.where(is_rough, 1, is_untrusted))
        return state, is_untrusted, None if earned is None else earned + profit

    field = discounted_field(problem, problem.control if is_held else None)
    constants = (field, error_scale(problem, signs), problem.horizon / count)
    initial = widen(problem.initial, lane_count(problem))
    zero = jnp.zeros_like(initial[0])
    schedule = None if is_held else jnp.repeat(problem.control, substeps, axis=0)
    loop = (
        step,
        constants,
        (initial, zero, zero if plan.keep_profit else None),
        (jnp.arange(float(count))[:, None], schedule),
    )
    if count > _MOST_FUSED_STEPS or not can_fuse(*loop):
        return None
    (final, is_untrusted, earned), starts = fused_scan(*loop, substeps if plan.keep_state else None)
    return Path(
        state=jnp.concatenate([starts[0], final[None]]) if plan.keep_state else None,
        final_state=final,
        objective=earned + discounted_terminal_value(problem)(final) if plan.keep_profit else None,
        extinction_time=jnp.full_like(final, np.inf),
        status=first_status((is_untrusted > 0, Status.INACCURATE)),
    )


def _stepwise(problem: Problem, emptied: Depletion | None, plan: Plan, signs: Any) -> Path:
    advance = advancer(problem, emptied, plan, signs)
    substeps, pulse = plan.substeps or 1, pulse_when_due(problem)
    span = problem.horizon / (problem.intervals * substeps)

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

        (state, *rest), _ = jax.lax.scan(step, carry[0], jnp.arange(float(substeps)))
        has_fallen = carry[1]
        if pulse is not None:
            state = pulse((index + 1) * substeps * span, state, control)
            has_fallen |= jnp.any((state < 0) & ~signed_mask(problem.model)[:, None], axis=0)
        return ((state, *rest), has_fallen), state if plan.keep_state else None

    initial = widen(problem.initial, lane_count(problem))
    zero = jnp.zeros_like(initial[0])
    schedule = problem.control if problem.control.ndim == 3 else None
    ((final, earned, untrusted, extinct_at), has_fallen), states = jax.lax.scan(
        interval,
        ((initial, zero, zero > 0, jnp.full_like(initial, jnp.inf)), zero > 0),
        (jnp.arange(float(problem.intervals)), schedule),
    )
    return Path(
        state=jnp.concatenate([initial[None], states]) if plan.keep_state else None,
        final_state=final,
        objective=earned + discounted_terminal_value(problem)(final) if plan.keep_profit else None,
        extinction_time=jnp.where(final > 0, jnp.inf, extinct_at),
        status=first_status((has_fallen, Status.NEGATIVE_STOCK), (untrusted, Status.INACCURATE)),
    )
