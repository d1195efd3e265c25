"""Stocks that can be driven through zero: which they are, and stopping them there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.lanes import select
from jaxfish.core.runtime import epsilon
from jaxfish.core.scalarize import Graph, NotScalarError
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.simulate.steppers import Field

# (field, t, span, state, control) -> (state, profit, whether the step cannot be trusted)
Stepper = Callable[[Field, Array, Array, Array, Array], tuple[Array, Array, Array]]
_TRIALS_PER_STOCK = 12


def exhaustible(problem: Problem) -> tuple[bool, ...]:
    """Which states might cross zero: those whose rate is not provably zero when they are."""
    arrays, static = eqx.partition(problem.model, eqx.is_array)
    closed_jaxpr = jax.make_jaxpr(
        lambda arrays, *rest: eqx.combine(arrays, static).dynamics(*rest)
    )(arrays, problem.horizon, problem.initial, problem.lower)

    def might_cross(index: int) -> bool:
        graph = Graph()
        try:
            inputs = [graph.input(aval.shape, varying=True) for aval in closed_jaxpr.in_avals]
            inputs[-2][index] = graph.constant(np.zeros((), closed_jaxpr.in_avals[-2].dtype))
            return not graph.is_zero(graph.trace(closed_jaxpr, inputs)[0][index])
        except NotScalarError:
            return True

    signed = signed_mask(problem.model)
    return tuple(not signed[index] and might_cross(index) for index in range(signed.size))


def drains(problem: Problem) -> Array:
    """[i, j] is true if control j would go on taking from stock i once that is empty."""
    problem = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, problem
    )
    control = (problem.lower + problem.upper) / 2

    def row(t: Array, is_empty: Array) -> Array:
        state = jnp.where(is_empty, 0, problem.initial)
        slopes = jax.jacfwd(lambda control: problem.model.dynamics(t, state, control))(control)
        return jnp.any(is_empty[:, None] & (slopes < 0), axis=0)

    # Unevenly spread times, so that a closed season cannot hide a fishery.
    times = problem.horizon * jnp.asarray(np.arange(1, 8) * (5**0.5 - 1) / 2 % 1)
    each_stock = jnp.eye(problem.initial.size, dtype=bool)
    return jax.vmap(lambda t: jax.vmap(row, (None, 0))(t, each_stock))(times).any(axis=0)


def state_scale(state: Array) -> Array:
    """A positive size for each state, borrowed from the others where it is zero."""
    size = jax.lax.stop_gradient(jnp.abs(state))
    biggest = jnp.max(size, axis=0)
    return jnp.where(size > 0, size, jnp.where(biggest > 0, biggest, 1))


class _Search(NamedTuple):
    elapsed: Array  # how far into the span the accepted state is
    reach: Array  # the length of the next trial
    state: Array
    profit: Array
    extinct_at: Array
    untrusted: Array
    done: Array


def advance_to_extinction(
    stepper: Stepper, field: Field, problem: Problem, fragile: np.ndarray, drained_by: Array
) -> Callable[..., tuple[Array, Array, Array, Array]]:
    """Wrap a lane-wise stepper, so that a stock which reaches zero stays there, unfished.

    The result maps (t, span, state, control, extinct_at) to (state, profit, untrusted,
    extinct_at), where `extinct_at` is infinite for living stocks.
    """
    fragile = fragile[:, None]
    scale = state_scale(problem.initial)
    tolerance = epsilon() ** 0.6

    def surviving(extinct_at: Array, control: Array) -> tuple[Field, Array]:
        is_extinct = jnp.isfinite(extinct_at)

        def rates(t: Array, state: Array, control: Array) -> tuple[Array, Array]:
            # Below zero the path continues in a straight line, which Newton retraces exactly.
            change, profit = field(t, jnp.where(fragile & (state < 0), 0, state), control)
            return jnp.where(is_extinct, 0, change), profit

        return rates, jnp.where(jnp.any(drained_by & is_extinct[:, None], axis=0), 0, control)

    def advance(t: Array, span: Array, state: Array, control: Array, extinct_at: Array) -> Any:
        def refine(search: _Search) -> _Search:
            rates, taken = surviving(search.extinct_at, control)
            now, remaining = t + search.elapsed, span - search.elapsed
            end, profit, untrusted = stepper(rates, now, search.reach, search.state, taken)
            slope, _ = rates(now + search.reach, end, taken)
            is_falling = fragile & (slope < 0)
            overshoot = jnp.max(
                jnp.where(is_falling, end / jnp.where(is_falling, slope, -1), -span), axis=0
            )
            is_below = jnp.any(fragile & (end < -tolerance * scale), axis=0)
            is_empty = is_falling & (end <= tolerance * scale) & (overshoot >= -tolerance * span)
            has_arrived = search.reach >= remaining
            accepted = _Search(
                elapsed=search.elapsed + search.reach,
                reach=remaining - search.reach,
                state=jnp.where(is_empty | (fragile & (end < 0)), 0, end),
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
                return jax.lax.cond(jnp.all(search.done), lambda same: same, refine, search), None

            zero = jnp.zeros_like(state[0])
            start = _Search(zero, zero + span, state, zero, extinct_at, zero > 0, zero > 0)
            found, _ = jax.lax.scan(trial, start, length=_TRIALS_PER_STOCK * int(fragile.sum()))
            return found.state, found.profit, found.untrusted | ~found.done, found.extinct_at

        rates, taken = surviving(extinct_at, control)
        end, profit, untrusted = stepper(rates, t, span, state, taken)
        has_crossed = jnp.any(fragile & (end < 0))
        return jax.lax.cond(has_crossed, locate_zeros, lambda: (end, profit, untrusted, extinct_at))

    return advance
