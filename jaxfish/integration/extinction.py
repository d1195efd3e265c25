"""Locating the time at which a state reaches zero, and holding it there. Lane-wise.

Diffrax's events have one clock, and each lane needs its own, so the search is written here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.core.precision import epsilon
from jaxfish.integration.advance import Carry, in_any_state
from jaxfish.integration.depletion import (
    depletion,
    draining_parameters,
    parameter_count,
    with_parameters_scaled,
)
from jaxfish.integration.fields import Field, discounted_rates, point_shapes
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import all_members, any_member, drop_lane, lane_count, per_lane, select
from jaxfish.models.problem import Problem, state_scale
from jaxfish.models.signs import behaviour_at_zero

# (field, t, span, carry) -> carry
Advance = Callable[[Field, Array, Array, Carry], Carry]
_TRIALS_PER_STOCK = 12
_MOST_STOCKS_IN_A_STEP = 16


class Exhaustion(NamedTuple):
    """What a roll-out needs to follow states that can reach zero.

    The *drains* are the controls, followed by a factor on each parameter that acts on an empty
    stock. See `depletion`.

    Attributes:
        field: The system's field, with the drains in place of the controls.
        may_cross, is_stock: For each state, whether it can reach zero, and whether it is fish.
        scale: Each state's usual size.
        drained_by: [i, j] is true if drain j would go on taking from state i when that is empty.
        needed_by: [i, j] is true if stopping drain j would change the stock i while it lives.
    """

    field: Field
    may_cross: Bool[np.ndarray, "states 1"]
    is_stock: Bool[np.ndarray, "states 1"]
    scale: Float[Array, "states lanes"]
    drained_by: Bool[Array, "states drains lanes"]
    needed_by: Bool[Array, "states drains lanes"]


def exhaustion_of(problem: Problem, field: Field, keeps_profit: bool) -> Exhaustion:
    """`field` is the problem's own, which serves unless a parameter may have to be stopped."""
    one, model, controls = drop_lane(problem), problem.model, len(problem.lower)
    factors = parameter_count(one.model)

    def drains(problem: Problem) -> tuple[Array, Array]:
        found = depletion(problem)
        assert found is not None
        by_control = found.drained_by, found.fished_by
        if not factors:
            return by_control
        by_parameter = draining_parameters(problem, found)
        return jax.tree.map(lambda *both: jnp.hstack(both), by_control, by_parameter)

    def rates(parameters: tuple, t: Array, state: Array, drains: Array) -> tuple[Array, PyTree]:
        model = with_parameters_scaled(parameters[0], drains[controls:])
        change, profit = discounted_rates(model, parameters[1], t, state, drains[:controls])
        return change, profit if keeps_profit else None

    if factors:
        shapes = *point_shapes(model)[:2], (controls + factors,)
        field = kernel(rates, (model, problem.discount), *shapes, lanes=lane_count(problem))
    may_cross = np.array(behaviour_at_zero(one.model).is_exhaustible)[:, None]
    is_stock = np.isin(model.states, model.stocks)[:, None]
    scale = state_scale(problem.initial)
    return Exhaustion(field, may_cross, is_stock, scale, *per_lane(drains, problem))


class _Search(NamedTuple):
    """Newton's method for the times in one step at which states reach zero."""

    accepted: Carry
    elapsed: Array  # The time from the start of the step to the accepted state.
    reach: Array  # The length of the next trial from there.
    is_done: Array


def advance_to_extinction(
    advance: Advance, exhaustion: Exhaustion, t: Array, span: Array, carry: Carry
) -> Carry:
    """`advance`, but a state that reaches zero stays there, with its drains stopped, for as long as
    its rate would take it lower."""
    may_cross, tolerance = exhaustion.may_cross, epsilon() ** 0.6
    factors = exhaustion.drained_by.shape[1] - len(carry.control)
    drains = jnp.pad(carry.control, ((0, factors), (0, 0)), constant_values=1)
    # Immigrants or new investment can bring a state back.
    is_back = (carry.state > 0) | (
        exhaustion.field(t + tolerance * span, carry.state, drains)[0] > 0
    )
    carry = carry._replace(extinction_time=jnp.where(is_back, jnp.inf, carry.extinction_time))

    def attempt(now: Array, reach: Array, start: Carry) -> Carry:
        field, left = _surviving(exhaustion, start, drains)
        integrals = (start.integrals, jnp.zeros(start.is_inaccurate.shape))
        end = advance(field, now, reach, start._replace(control=left, integrals=integrals))
        return end._replace(
            control=start.control,
            integrals=end.integrals[0],
            has_unknown_catch=start.has_unknown_catch | (end.integrals[1] != 0),
        )

    def refine(search: _Search) -> _Search:
        start, now, remaining = search.accepted, t + search.elapsed, span - search.elapsed
        field, left = _surviving(exhaustion, start, drains)
        end = attempt(now, search.reach, start)
        slope = field(now + search.reach, end.state, left)[0]
        is_falling, is_negative = may_cross & (slope < 0), may_cross & (end.state < 0)
        past_zero = jnp.where(is_falling, end.state / jnp.where(is_falling, slope, -1), -span)
        overshoot, small = jnp.max(past_zero, axis=0), tolerance * exhaustion.scale
        is_empty = is_falling & (end.state <= small) & (overshoot >= -tolerance * span)
        # A catch such as E sqrt(x) fades with the stock, and leaves Newton's method no slope.
        has_faded = is_negative & (slope == 0) & (start.state > 0)
        fading = _time_to_fade(lambda x: field(now, x, left)[0], start.state, has_faded)
        taken = jnp.where(has_faded, jnp.minimum(fading, search.reach), search.reach)
        cut = end._replace(
            state=jnp.where(is_empty | is_negative, 0, end.state),
            extinction_time=jnp.where(is_empty | has_faded, now + taken, start.extinction_time),
        )
        is_too_far = jnp.any(may_cross & ~has_faded & (end.state < -small), axis=0)
        has_arrived = search.reach >= remaining
        accepted = _Search(
            cut, search.elapsed + search.reach, remaining - search.reach, has_arrived
        )
        newton = jnp.clip(search.reach - overshoot, 0, remaining)
        reach = jnp.where(is_too_far & (overshoot <= 0), search.reach / 2, newton)
        is_accepted = ~is_too_far & (has_arrived | jnp.any(is_empty, axis=0))
        return select(
            search.is_done, search, select(is_accepted, accepted, search._replace(reach=reach))
        )

    def locate_zeros() -> Carry:
        # A scan that skips its finished trials, since a while loop has no reverse-mode derivative.
        def trial(search: _Search, _: None) -> tuple[_Search, None]:
            return jax.lax.cond(
                all_members(search.is_done), lambda same: same, refine, search
            ), None

        zero = jnp.zeros_like(carry.state[0])
        trials = _TRIALS_PER_STOCK * min(int(may_cross.sum()), _MOST_STOCKS_IN_A_STEP)
        first = _Search(carry, zero, zero + span, zero > 0)
        search = jax.lax.scan(trial, first, length=trials)[0]
        return search.accepted._replace(
            is_inaccurate=search.accepted.is_inaccurate | ~search.is_done
        )

    end = attempt(t, span, carry)
    return jax.lax.cond(any_member(may_cross & (end.state < 0)), locate_zeros, lambda: end)


def _surviving(exhaustion: Exhaustion, carry: Carry, drains: Array) -> tuple[Field, Array]:
    """The field that holds the empty states at zero, and the drains that are left running."""
    is_empty = jnp.isfinite(carry.extinction_time)
    takes_nothing = exhaustion.drained_by & is_empty[:, None]
    is_stopped = in_any_state(takes_nothing) & ~in_any_state(
        exhaustion.needed_by & ~is_empty[:, None]
    )
    if not exhaustion.is_stock.all():
        # A fleet whose capital or fuel has run out stops, though the fish that it takes are alive.
        is_stopped |= in_any_state(takes_nothing & ~exhaustion.is_stock[:, None])
    is_closed = is_empty & jnp.any(exhaustion.drained_by, axis=1)
    masks = jnp.asarray(exhaustion.may_cross), is_empty, is_closed, is_empty & exhaustion.is_stock
    return Field(_held_at_zero, exhaustion.field, masks), jnp.where(is_stopped, 0, drains)


def _held_at_zero(
    field: Field, masks: tuple[Array, ...], t: Array, state: Array, drains: Array
) -> tuple[Array, tuple[PyTree, Array]]:
    """The rates, and a further integrand that is 1 while the profit may count fish that are
    gone."""
    may_cross, is_empty, is_closed, is_extinct = masks
    # Below zero the path continues in a straight line, which Newton's method retraces exactly.
    change, integrands = field(t, jnp.where(may_cross & (state <= 0), 0, state), drains)
    is_earning = sum(jnp.abs(each) for each in jax.tree.leaves(integrands)) != 0
    is_in_doubt = in_any_state(is_extinct & (change < 0)) & is_earning
    is_held = is_closed | (is_empty & (state <= 0) & (change < 0))
    return jnp.where(is_held, 0, change), (integrands, is_in_doubt.astype(change.dtype))


def _time_to_fade(rates: Callable[[Array], Array], state: Array, is_fading: Array) -> Array:
    """How long x' = -k x^b takes to reach zero, with k and b measured at x and at half of it."""
    points = jnp.stack([state, jnp.where(is_fading, state / 2, state)])
    whole, half = jnp.where(is_fading, -jax.vmap(rates)(points), 1)
    time = state / (whole * (1 - jnp.log2(whole / half)))
    return jnp.where(time > 0, time, jnp.inf)
