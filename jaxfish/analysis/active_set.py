"""A steady state of Pontryagin's conditions, by the active-set method (Nocedal and Wright, 16.5).

The conditions are dynamics = 0, discount * costate = dH/dstate, and dH/dcontrol = 0. Each step
takes a Newton step on those of them that no active bound replaces, adds the bounds that block it,
and at a solution drops the bounds whose multipliers have the wrong sign. So which stocks survive
and which controls are on a bound is settled along the way, and nothing is enumerated.

Optimistix has no active-set method. The unknowns are the state, each stock's capital value
(costate times stock, in which the usual models are almost linear) and the control.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.long_run import LongRunProblem
from jaxfish.analysis.system import negligible, trace_share
from jaxfish.core.precision import epsilon

_MAX_STEPS = 60
_NEGATIVE_TARGETS_TO_DROP = 4


class ActiveSet(NamedTuple):
    """Which bounds hold.

    Attributes:
        face: The states that are present. The others are held at zero.
        on_floor: Those of them that are held at their least.
        side: For each control, -1 on its lower bound, 1 on its upper, and 0 between.
    """

    face: Array
    on_floor: Array
    side: Array


class ActiveSetState(NamedTuple):
    """The state of the method.

    Attributes:
        unknowns, active: The estimate of the solution, and of its bounds.
        negative_targets: How many steps in a row have aimed each stock below zero.
        has_invaded: The stocks that were dropped and proved able to come back.
        is_done, steps: Whether all the conditions hold, and the steps taken.
    """

    unknowns: Array
    active: ActiveSet
    negative_targets: Array
    has_invaded: Array
    is_done: Array
    steps: Array


def point_of(problem: LongRunProblem, unknowns: Array, face: Array) -> tuple[Array, Array, Array]:
    """State, control and costate, with a trace of each absent stock."""
    state, capital, control = problem.split(unknowns)
    costate = capital / jnp.where(face & ~problem.signed, state, 1)
    return jnp.where(face, state, trace_share() * problem.scale), control, costate


def _conditions(problem: LongRunProblem, unknowns: Array, face: Array) -> Array:
    """Per-capita growth, the costate equation and the Hamiltonian's slope in the control."""
    state, control, costate = point_of(problem, unknowns, face)
    by_state, by_control, rate = jax.grad(problem.hamiltonian, (0, 1, 2))(state, control, costate)
    growth = rate / jnp.where(problem.signed, 1, state)
    # Growth is zero at a solution, so adding it to the discount rate changes no root. It cancels
    # a term of dH/dstate, which makes the equations more nearly linear.
    discount = problem.discount + jnp.where(face & ~problem.signed, growth, 0)
    # The Lagrangian is greatest in the controls but least in the multipliers. With this sign, one
    # rule tells when either should leave its bound.
    slope = jnp.where(problem.is_multiplier, -by_control, by_control)
    return jnp.concatenate([growth, by_state - discount * costate, slope])


def _bounds(problem: LongRunProblem, unknowns: Array, active: ActiveSet) -> tuple[Array, Array]:
    """For each condition, whether an active bound replaces it, and the distance from that bound."""
    state, _, control = problem.split(unknowns)
    floor = jnp.where(active.on_floor, problem.least, 0)
    bound = jnp.where(active.side > 0, problem.upper, problem.lower)
    is_replaced = jnp.concatenate([~active.face, active.on_floor, active.side != 0])
    return is_replaced, jnp.concatenate([state, state - floor, control - bound])


def residual(problem: LongRunProblem, unknowns: Array, active: ActiveSet) -> Array:
    """Zero at a solution with this active set."""
    return jnp.where(
        *_bounds(problem, unknowns, active), _conditions(problem, unknowns, active.face)
    )


def _degenerate_controls(
    problem: LongRunProblem, face: Array, values: Array, jacobian: Array
) -> tuple[Array, Array, Array]:
    """The controls that must stay at their lower bound, those with no interior optimum, and
    whether holding the first kind there forgoes a gain.

    A control that would go on taking from an absent stock must stop. If it could still gain from
    the stocks that are present, the equations do not describe the best state, and none is claimed.
    A control that acts on absent stocks alone, and linearly, is on one bound or the other. If it
    would gain by adding to one, as investment does to capital, it cannot stay on the lower.
    """
    count, width = face.size, problem.width
    effect, slope = jacobian[:count, 2 * count :], values[2 * count :]
    is_void = jnp.any(~face[:, None] & (effect * width < -(trace_share() ** -0.5)), axis=0)
    is_linear = jnp.abs(jnp.diagonal(jacobian)[2 * count :]) * width <= 1e-6 * jnp.abs(slope)
    is_bang = is_linear & jnp.all(~face[:, None] | (effect == 0), axis=0)
    # A constraint can hold a linear control between its bounds.
    is_constrained = jnp.any(jacobian[2 * count :, 2 * count :][problem.is_multiplier] != 0, axis=0)
    is_bang &= ~is_constrained & ~problem.is_multiplier
    is_fixed = is_void | (problem.upper <= problem.lower) | (is_bang & jnp.isinf(problem.upper))
    acts_on_present = jnp.any(face[:, None] & (jnp.abs(effect) * width > trace_share() ** 0.5), 0)
    is_inflow = jnp.any(~face[:, None] & (effect * width > trace_share() ** -0.5), axis=0)
    could_gain = (is_void & acts_on_present) | (is_fixed & is_inflow)
    could_gain &= (slope > 0) & (problem.upper > problem.lower)
    return is_fixed, is_bang, could_gain.any()


def _newton_step(
    problem: LongRunProblem,
    now: ActiveSetState,
    values: Array,
    jacobian: Array,
    capital_scale: Array,
) -> tuple[Array, Array]:
    """Where Newton's method aims with this active set, and whether it is there already."""
    count, (state, capital, control) = problem.scale.size, problem.split(now.unknowns)
    is_replaced, distance = _bounds(problem, now.unknowns, now.active)
    bound_rows = np.eye(values.size)[np.r_[:count, :count, 2 * count : values.size]]
    matrix = jnp.where(is_replaced[:, None], bound_rows, jacobian)
    values = jnp.where(is_replaced, distance, values)
    size = jnp.concatenate(
        [
            jnp.where(now.active.face & ~problem.signed, state, jnp.abs(state) + problem.scale),
            jnp.abs(capital) + negligible() ** 0.3 * capital_scale,
            jnp.abs(control) + 1e-2 * problem.width,
        ]
    )
    # Rows are scaled by the size of their terms, so that pivoting does not depend on units.
    terms = jnp.abs(matrix) @ size
    scaled = lx.MatrixLinearOperator(matrix / terms[:, None])
    change = -lx.linear_solve(scaled, values / terms, lx.LU(), throw=False).value
    tolerance = epsilon() ** 0.55
    # The residual is judged against each control's own value. Near a pole, such as that of
    # 1 / catch, the steps are tiny beside the control's usual size while the residual is huge.
    terms = jnp.abs(matrix) @ jnp.concatenate([size[: 2 * count], jnp.abs(control)])
    is_small = (jnp.abs(change) <= tolerance * size) & (jnp.abs(values) <= tolerance * terms)
    return now.unknowns + change, jnp.all(is_small)


def _add_blocking_bounds(
    problem: LongRunProblem, now: ActiveSetState, target: Array
) -> ActiveSetState:
    """A bound becomes active when a step from it aims past it again."""
    (face, on_floor, side), (state, _, control) = now.active, problem.split(now.unknowns)
    state_target, _, control_target = problem.split(target)
    is_negative = face & ~problem.signed & (state_target <= 0) & (problem.floor <= 0)
    negative_targets = jnp.where(is_negative, now.negative_targets + 1, 0)
    is_out = negative_targets >= _NEGATIVE_TARGETS_TO_DROP
    on_floor |= face & (state_target < problem.floor) & (state <= problem.floor)
    # A stock that can neither persist nor be kept from invading is held all but extinct.
    on_floor |= is_out & now.has_invaded
    is_low = (control_target < problem.lower) & (control <= problem.lower)
    is_high = (control_target > problem.upper) & (control >= problem.upper)
    side = jnp.where(side == 0, jnp.where(is_high, 1, -1 * is_low), side)
    active = ActiveSet(face & ~(is_out & ~now.has_invaded), on_floor, side)
    return now._replace(active=active, negative_targets=negative_targets)


def _step(
    problem: LongRunProblem, start: Array, capital_scale: Array, now: ActiveSetState
) -> ActiveSetState:
    def conditions(unknowns: Array) -> tuple[Array, Array]:
        return (_conditions(problem, unknowns, now.active.face),) * 2

    jacobian, values = jax.jacfwd(conditions, has_aux=True)(now.unknowns)
    is_fixed, is_bang, could_gain = _degenerate_controls(problem, now.active.face, values, jacobian)
    side = jnp.where(is_fixed | (is_bang & (now.active.side == 0)), -1, now.active.side)
    now = now._replace(active=now.active._replace(side=side))
    target, is_solved = _newton_step(problem, now, values, jacobian, capital_scale)
    is_solved &= ~could_gain
    new = _add_blocking_bounds(problem, now, target)

    # At a solution, the replaced conditions are the bounds' multipliers.
    (face, on_floor, side), (growth, floor_price, slope) = now.active, problem.split(values)
    invades = is_solved & ~face & (growth > 0)
    leaves_floor = is_solved & on_floor & (floor_price > 0)
    leaves_bound = is_solved & ~is_fixed & (side * slope < 0)
    # A stock that is held all but extinct, though its shadow price is positive, cannot persist.
    is_valuable = problem.split(now.unknowns)[1] > 1e-6 * capital_scale
    dies_out = is_solved & on_floor & (problem.floor < problem.least) & is_valuable
    survives = new.active.face & ~dies_out
    active = ActiveSet(
        survives | invades,
        new.active.on_floor & survives & ~leaves_floor,
        jnp.where(leaves_bound, jnp.where(is_bang, -side, 0), new.active.side),
    )
    return new._replace(
        unknowns=_project(problem, start, now, target, active),
        active=active,
        has_invaded=now.has_invaded | invades,
        is_done=is_solved & ~jnp.any(invades | leaves_floor | dies_out) & ~leaves_bound.any(),
        steps=now.steps + 1,
    )


def _project(
    problem: LongRunProblem, start: Array, old: ActiveSetState, target: Array, active: ActiveSet
) -> Array:
    """The target within move limits and bounds. A stock that comes back restarts from `start`."""
    (state, capital, control), before = problem.split(target), problem.split(old.unknowns)[0]
    first_state, first_capital, _ = problem.split(start)
    invades = active.face & ~old.active.face
    recovers = (
        old.active.on_floor & ~active.on_floor & active.face & (problem.floor < problem.least)
    )
    state = jnp.where(problem.signed, state, jnp.clip(state, before / 5, before * 30))
    state = jnp.select(
        [recovers, active.on_floor, invades, active.face],
        [first_state / 10, problem.least, first_state, jnp.maximum(state, problem.floor)],
    )
    capital = jnp.select([active.face == old.active.face, invades], [capital, first_capital])
    control = jnp.select(
        [active.side < 0, active.side > 0],
        [problem.lower, problem.upper],
        jnp.clip(control, problem.lower, problem.upper),
    )
    return jnp.concatenate([state, capital, control])


def solve(
    problem: LongRunProblem, start: Array, active: ActiveSet, capital_scale: Array
) -> ActiveSetState:
    """From the unknowns `start`, with the stocks that `active` bounds moved onto their bounds."""
    state, capital, control = problem.split(start)
    state = jnp.where(active.on_floor, problem.least, jnp.where(active.face, state, 0))
    capital = jnp.where(active.face & ~active.on_floor, capital, 0)
    never = jnp.zeros_like(active.face)
    unknowns = jnp.concatenate([state, capital, control])
    return jax.lax.while_loop(
        lambda now: ~now.is_done & (now.steps < _MAX_STEPS) & jnp.isfinite(now.unknowns).all(),
        lambda now: _step(problem, start, capital_scale, now),
        ActiveSetState(unknowns, active, never.astype(int), never, jnp.array(False), jnp.array(0)),
    )
