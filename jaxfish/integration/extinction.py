"""States that can be driven through zero: what drains them, and holding them there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all, unvmap_any
from jaxtyping import Array

from jaxfish.core.precision import epsilon
from jaxfish.integration.fields import Field
from jaxfish.kernels.lanes import frozen, select
from jaxfish.models.contract import is_pulsed
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.signs import exhaustible
from jaxfish.models.tracing import differentiable

# (field, t, span, state, control) -> (state, profit, whether the step cannot be trusted)
Stepper = Callable[[Field, Array, Array, Array, Array], tuple[Array, Array, Array]]
_TRIALS_PER_STOCK = 12
_MOST_STOCKS_IN_A_STEP = 16


class Depletion(NamedTuple):
    """What happens to each state when it is empty.

    Attributes:
        may_cross: Whether the equations might take it below zero.
        drained_by: [i, j] is true if control j would go on taking from state i.
        has_inflow: Whether the state may rise again, with every control at its lower bound.
    """

    may_cross: Array
    drained_by: Array
    has_inflow: Array


def depletion(problem: Problem) -> Depletion | None:
    """None if the equations themselves keep every state at zero or above."""
    may_cross = np.array(exhaustible(problem.model))
    if not may_cross.any():
        return None
    problem = frozen(problem)
    model, middle = differentiable(problem.model), (problem.lower + problem.upper) / 2

    def probe(t: Array, is_empty: Array) -> tuple[Array, Array]:
        def rate(control: Array) -> Array:
            state = jnp.where(is_empty, 0, state_scale(problem.initial))
            return jnp.sum(jnp.where(is_empty, model.dynamics(t, state, control), 0.0))

        return jax.grad(rate)(middle) < 0, rate(jnp.asarray(problem.lower)) > 0

    # Unevenly spread times, so that a closed season cannot hide a fishery.
    times = problem.horizon * jnp.asarray(np.arange(1, 8) * (5**0.5 - 1) / 2 % 1)
    each_state = jnp.eye(may_cross.size, dtype=bool)
    drains, flows = jax.vmap(lambda t: jax.vmap(probe, (None, 0))(t, each_state))(times)
    has_inflow = flows.any(0) | is_pulsed(model)
    return Depletion(jnp.asarray(may_cross), drains.any(0) & may_cross[:, None], has_inflow)


class _Search(NamedTuple):
    elapsed: Array  # how far into the span the accepted state is
    reach: Array  # the length of the next trial
    state: Array
    profit: Array
    extinct_at: Array
    untrusted: Array
    done: Array


def _held_at_zero(
    field: Field, may_cross: Array, is_zero: Array, is_closed: Array, t: Array, x: Array, u: Array
) -> tuple[Array, Array]:
    # Below zero the path continues in a straight line, which Newton retraces exactly.
    change, profit = field(t, jnp.where(may_cross & (x < 0), 0, x), u)
    return jnp.where(is_closed | (is_zero & (x <= 0) & (change < 0)), 0, change), profit


def advance_to_extinction(
    stepper: Stepper, field: Field, problem: Problem, may_cross: np.ndarray, drained_by: Array
) -> Callable[..., tuple[Array, Array, Array, Array]]:
    """Wrap a lane-wise stepper, so that a state which reaches zero stays there, unfished, for as
    long as its rate would take it lower.

    The result maps (t, span, state, control, extinct_at) to (state, profit, untrusted,
    extinct_at), where `extinct_at` is infinite for states above zero.
    """
    may_cross = may_cross[:, None]
    scale = state_scale(problem.initial)
    tolerance = epsilon() ** 0.6
    trials = _TRIALS_PER_STOCK * min(int(may_cross.sum()), _MOST_STOCKS_IN_A_STEP)

    def surviving(extinct_at: Array, control: Array) -> tuple[Field, Array]:
        is_zero = jnp.isfinite(extinct_at)
        is_closed = is_zero & jnp.any(drained_by, axis=1)
        rates = Field(_held_at_zero, field, jnp.asarray(may_cross), is_zero, is_closed)
        return rates, jnp.where(jnp.any(drained_by & is_zero[:, None], axis=0), 0, control)

    def advance(t: Array, span: Array, state: Array, control: Array, extinct_at: Array) -> Any:
        # Immigrants or new investment can bring a state back.
        is_back = (state > 0) | (field(t + tolerance * span, state, control)[0] > 0)
        extinct_at = jnp.where(is_back, jnp.inf, extinct_at)

        def refine(search: _Search) -> _Search:
            rates, taken = surviving(search.extinct_at, control)
            now, remaining = t + search.elapsed, span - search.elapsed
            end, profit, untrusted = stepper(rates, now, search.reach, search.state, taken)
            slope, _ = rates(now + search.reach, end, taken)
            is_falling = may_cross & (slope < 0)
            overshoot = jnp.max(
                jnp.where(is_falling, end / jnp.where(is_falling, slope, -1), -span), axis=0
            )
            is_below = jnp.any(may_cross & (end < -tolerance * scale), axis=0)
            is_empty = is_falling & (end <= tolerance * scale) & (overshoot >= -tolerance * span)
            has_arrived = search.reach >= remaining
            accepted = _Search(
                elapsed=search.elapsed + search.reach,
                reach=remaining - search.reach,
                state=jnp.where(is_empty | (may_cross & (end < 0)), 0, end),
                profit=search.profit + profit,
                extinct_at=jnp.where(is_empty, now + search.reach, search.extinct_at),
                untrusted=search.untrusted | untrusted,
                done=has_arrived,
            )
            newton = jnp.clip(search.reach - overshoot, 0, remaining)
            retry = search._replace(
                reach=jnp.where(is_below & (overshoot <= 0), search.reach / 2, newton)
            )
            is_accepted = ~is_below & (has_arrived | jnp.any(is_empty, axis=0))
            return select(search.done, search, select(is_accepted, accepted, retry))

        def locate_zeros() -> tuple[Array, Array, Array, Array]:
            def trial(search: _Search, _: None) -> tuple[_Search, None]:
                return jax.lax.cond(
                    unvmap_all(search.done.all()), lambda same: same, refine, search
                ), None

            zero = jnp.zeros_like(state[0])
            start = _Search(zero, zero + span, state, zero, extinct_at, zero > 0, zero > 0)
            found, _ = jax.lax.scan(trial, start, length=trials)
            return found.state, found.profit, found.untrusted | ~found.done, found.extinct_at

        rates, taken = surviving(extinct_at, control)
        end, profit, untrusted = stepper(rates, t, span, state, taken)
        # Under vmap this stays a branch, which the whole batch takes or skips.
        has_crossed = unvmap_any(jnp.any(may_cross & (end < 0)))
        return jax.lax.cond(has_crossed, locate_zeros, lambda: (end, profit, untrusted, extinct_at))

    return advance
