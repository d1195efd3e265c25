"""The rest points of Pontryagin's conditions, by an active-set Newton method from many starts.

With H = reward + costate . dynamics, they are: dynamics = 0, discount * costate = dH/dstate, and
dH/dcontrol = 0 unless the control is on a bound. Which stocks survive, which are on their floors
and which controls are on a bound is settled along the way, so nothing is enumerated.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.roots import balancing
from jaxfish.analysis.system import as_root, frozen, trace_share
from jaxfish.core.runtime import epsilon
from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.simulate.extinction import state_scale

STARTS = 48
_MAX_STEPS = 80
# A stock is dropped once Newton's method has aimed below zero this many times in a row.
_STRIKES = 4
# Stands in for an infinite bound, as a multiple of the control's usual range.
_CEILING = 1e6


class Goal(eqx.Module):
    """max int exp(-discount t) (on_profit * profit + on_catch . catch) dt, in the long run."""

    model: Model
    on_profit: Array
    on_catch: Array
    discount: Array
    lower: Array
    upper: Array  # may be infinite
    floor: Array
    scale: Array  # the usual size of each state
    width: Array  # and of each control

    @property
    def ceiling(self) -> Array:
        return jnp.where(jnp.isinf(self.upper), self.lower + _CEILING * self.width, self.upper)

    def split(self, unknowns: Array) -> list[Array]:
        return jnp.split(unknowns, [self.scale.size, 2 * self.scale.size])

    def rate(self, state: Array, control: Array) -> Array:
        return self.model.dynamics(jnp.zeros(()), state, control)

    def reward(self, state: Array, control: Array) -> Array:
        point = (jnp.zeros(()), state, control)
        return self.on_profit * self.model.profit(*point) + self.on_catch @ self.model.catch(*point)

    def hamiltonian(self, state: Array, control: Array, costate: Array) -> Array:
        return self.reward(state, control) + costate @ self.rate(state, control)


def profit_goal(problem: Problem, *, is_bounded: bool) -> Goal:
    """The problem's own goal. Every leaf is a float array, so that all goals compile as one."""
    count = problem.initial.size
    leaves = {
        "on_profit": 1.0,
        "on_catch": np.zeros(count),
        "discount": problem.discount,
        "lower": problem.lower,
        "upper": problem.upper if is_bounded else np.full(problem.upper.shape, np.inf),
        "floor": np.full(count, -np.inf) if problem.floor is None else problem.floor,
        "scale": state_scale(problem.initial),
        "width": state_scale(problem.upper - problem.lower),
    }
    return Goal(problem.model, **{name: jnp.asarray(x, float) for name, x in leaves.items()})


class Rest(NamedTuple):
    """The best rest point. If none is found, the arrays hold a harmless start."""

    state: Array
    control: Array
    costate: Array
    is_found: Array
    has_rival: Array


class _Regime(NamedTuple):
    face: Array  # the states that are present
    on_floor: Array
    side: Array  # of each control: -1 on its lower bound, 1 on its upper, 0 between


class _Trial(NamedTuple):
    # State, worth and control. A stock's worth is costate * stock, in which the usual models
    # are almost linear.
    unknowns: Array
    regime: _Regime
    strikes: Array
    is_done: Array
    steps: Array


def _point(goal: Goal, unknowns: Array, face: Array) -> tuple[Array, Array, Array]:
    """State, control and costate, with a trace of each absent stock."""
    state, worth, control = goal.split(unknowns)
    heads = jnp.where(face & ~signed_mask(goal.model), state, 1)
    return jnp.where(face, state, trace_share() * goal.scale), control, worth / heads


def _conditions(goal: Goal, unknowns: Array, face: Array) -> Array:
    """Growth per head, the costate's drift and the Hamiltonian's slope in the control."""
    state, control, costate = _point(goal, unknowns, face)
    signed = signed_mask(goal.model)
    by_state, by_control, rate = jax.grad(goal.hamiltonian, (0, 1, 2))(state, control, costate)
    growth = rate / jnp.where(signed, 1, state)
    # Taking out a term that is zero at rest makes the equations more nearly linear.
    drift = by_state - (goal.discount + jnp.where(face & ~signed, growth, 0)) * costate
    return jnp.concatenate([growth, drift, by_control])


def _pins(goal: Goal, unknowns: Array, regime: _Regime) -> tuple[Array, Array]:
    """Which conditions give way to a bound, and the distance from that bound."""
    state, _, control = goal.split(unknowns)
    floor = jnp.where(regime.on_floor, goal.floor, 0)
    bound = jnp.where(regime.side > 0, goal.ceiling, goal.lower)
    is_pinned = jnp.concatenate([~regime.face, regime.on_floor, regime.side != 0])
    return is_pinned, jnp.concatenate([state, state - floor, control - bound])


def _step(goal: Goal, start: Array, trial: _Trial) -> _Trial:
    (face, on_floor, side), count = trial.regime, goal.scale.size
    state, worth, control = goal.split(trial.unknowns)
    signed, is_stock = signed_mask(goal.model), face & ~signed_mask(goal.model)

    def twice(unknowns: Array) -> tuple[Array, Array]:
        return (values := _conditions(goal, unknowns, face)), values

    jacobian, values = jax.jacfwd(twice, has_aux=True)(trial.unknowns)
    growth, drift, slope = goal.split(values)

    # A control that acts on absent stocks alone has no interior optimum, and one that would go
    # on taking from an absent stock must stop.
    effect = jacobian[:count, 2 * count :]
    is_void = jnp.any(~face[:, None] & (effect * goal.width < -(trace_share() ** -0.5)), axis=0)
    is_flat = jnp.abs(jnp.diagonal(jacobian)[2 * count :]) * goal.width <= 1e-6 * jnp.abs(slope)
    is_idle = is_flat & jnp.all(~face[:, None] | (effect == 0), axis=0)
    is_fixed = is_void | (goal.upper <= goal.lower)
    side = jnp.where(is_fixed | (is_idle & (side == 0)), -1, side)

    is_pinned, gap = _pins(goal, trial.unknowns, _Regime(face, on_floor, side))
    pinned_rows = np.eye(values.size)[np.r_[:count, :count, 2 * count : values.size]]
    change = -jnp.linalg.solve(
        jnp.where(is_pinned[:, None], pinned_rows, jacobian), jnp.where(is_pinned, gap, values)
    )
    aim, new_worth, wish = goal.split(trial.unknowns + change)
    state_size = jnp.where(is_stock, state, jnp.abs(state) + goal.scale)
    is_settled = jnp.all(jnp.abs(aim - state) <= epsilon() ** 0.55 * state_size) & jnp.all(
        jnp.abs(wish - control) <= epsilon() ** 0.55 * (jnp.abs(control) + 1e-2 * goal.width)
    )
    # The worth enters linearly, but a step taken from a wrong one may leave the rest unmoved.
    is_settled &= trial.steps > 0

    # Bounds bind when a step from one aims past it again.
    strikes = jnp.where(is_stock & (aim <= 0) & (goal.floor <= 0), trial.strikes + 1, 0)
    new_face = face & (strikes < _STRIKES)
    new_on_floor = on_floor | (face & (aim < goal.floor) & (state <= goal.floor))
    new_side = jnp.where((side == 0) & (wish < goal.lower) & (control <= goal.lower), -1, side)
    new_side = jnp.where((side == 0) & (wish > goal.upper) & (control >= goal.upper), 1, new_side)

    # Only a settled point can tell which bounds to let go of.
    invades = is_settled & ~face & (growth > 0)
    leaves_floor = is_settled & on_floor & (drift > 0)
    leaves_bound = is_settled & ~is_fixed & (side * slope < 0)
    regime = _Regime(
        new_face | invades,
        new_on_floor & ~leaves_floor,
        jnp.where(leaves_bound, jnp.where(is_idle, -side, 0), new_side),
    )
    state = jnp.maximum(jnp.where(signed, aim, jnp.clip(aim, state / 5, state * 30)), goal.floor)
    state = jnp.where(invades, start[:count], jnp.where(regime.face, state, 0))
    worth = jnp.where(regime.face == face, new_worth, jnp.where(invades, goal.split(start)[1], 0))
    control = jnp.clip(wish, goal.lower, goal.ceiling)
    control = jnp.where(regime.side < 0, goal.lower, control)
    control = jnp.where(regime.side > 0, goal.ceiling, control)
    is_done = is_settled & ~(invades.any() | leaves_floor.any() | leaves_bound.any())
    unknowns = jnp.concatenate([state, worth, control])
    return _Trial(unknowns, regime, strikes, is_done, trial.steps + 1)


def _starts(count: int, states: int, controls: int) -> tuple[np.ndarray, ...]:
    """Shares of each state's and control's size, and which are first taken as absent or closed."""
    random = np.random.default_rng(0)
    state = 10 ** random.uniform(-1, 0.6, (count, states))
    state[1::3] *= 10 ** random.uniform(-4, 4, (len(state[1::3]), 1))
    control = 10 ** random.uniform(-2.5, -0.1, (count, controls))
    boldness = np.linspace(-0.3, 0.6, count)[:, None]
    is_absent = random.random((count, states)) < boldness
    return state, control, is_absent, random.random((count, controls)) < boldness


def _descend(goal: Goal, *shares: Array) -> tuple[Array, _Trial]:
    state_share, control_share, is_absent, is_closed = shares
    signed = signed_mask(goal.model)
    state = jnp.maximum(state_share * goal.scale, 1.1 * goal.floor)
    control = jnp.minimum(goal.lower + control_share * goal.width, goal.upper)
    # Price each stock so that fishing it just breaks even.
    effect = jax.jacfwd(goal.rate, 1)(state, control) / jnp.where(signed, 1, state)[:, None]
    strength = jnp.sum(effect**2, axis=0)
    gain = jax.jacfwd(goal.reward, 1)(state, control)
    worth = -effect @ (gain / jnp.where(strength > 0, strength, 1))
    start = jnp.concatenate([state, worth, control])

    face = ~is_absent | signed | (goal.floor > 0)
    first = _Trial(
        unknowns=start * jnp.concatenate([face, face, jnp.ones(control.size, bool)]),
        regime=_Regime(face, jnp.zeros_like(face), jnp.where(is_closed, -1, 0)),
        strikes=jnp.zeros(state.size, int),
        is_done=jnp.array(False),
        steps=jnp.array(0),
    )

    def goes_on(trial: _Trial) -> Array:
        return ~trial.is_done & (trial.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(trial.unknowns))

    return start, jax.lax.while_loop(goes_on, lambda trial: _step(goal, start, trial), first)


def _is_maximum(goal: Goal, trial: _Trial) -> Array:
    """The second-order condition: H curves downward along every slow feasible variation.

    That is so if the bordered Hessian has no more positive eigenvalues than it has constraints.
    """
    face, on_floor, side = trial.regime
    count, point = face.size, _point(goal, trial.unknowns, face)

    def lagrangian(joined: Array) -> Array:
        state, costate, control = goal.split(joined)
        return goal.hamiltonian(state, control, costate) - goal.discount / 2 * costate @ state

    hessian = jax.hessian(lagrangian)(jnp.concatenate([point[0], point[2], point[1]]))
    is_free = jnp.concatenate([face & ~on_floor, face, side == 0])
    size = jnp.concatenate([jnp.abs(point[0]) + signed_mask(goal.model) * goal.scale] * 2)
    size = jnp.concatenate([size[:count], 1 / size[count:], goal.width])
    hessian = jnp.where(is_free[:, None] & is_free & trial.is_done, hessian, 0)
    hessian = size[:, None] * hessian * size
    rows, columns = balancing(hessian)
    curvatures = jnp.linalg.eigvalsh(rows[:, None] * hessian * columns)
    return jnp.sum(curvatures > epsilon() ** 0.6) <= jnp.sum(face)


@eqx.filter_jit
def best_rest(goal: Goal, starts: int) -> Rest:
    """Of the rest points that are local maxima, the one with the highest reward."""
    fixed, signed = frozen(goal), signed_mask(goal.model)

    def attempt(*shares: Array) -> tuple[Any, ...]:
        start, trial = _descend(fixed, *shares)
        state, control, _ = _point(fixed, trial.unknowns, trial.regime.face)
        # With no upper bound, an endless effort makes sense only against an absent stock.
        is_endless = (control >= fixed.ceiling) & jnp.isinf(fixed.upper)
        rate, effect = fixed.rate(state, control), jax.jacfwd(fixed.rate, 1)(state, control)
        acts = trial.regime.face[:, None] & (effect != 0)
        is_sound = trial.is_done & ~jnp.any(acts & is_endless) & _is_maximum(fixed, trial)
        # There, report the least effort that keeps the stock out.
        spare = jnp.min(jnp.where(effect < 0, rate[:, None] / effect, jnp.inf), axis=0)
        least = jnp.where(is_endless, jnp.maximum(control - spare, fixed.lower), jnp.nan)
        reward = fixed.reward(state, control)
        return start, trial, least, jnp.where(is_sound & jnp.isfinite(reward), reward, -jnp.inf)

    *found, rewards = jax.vmap(attempt)(*_starts(starts, goal.scale.size, goal.width.size))
    states = found[1].unknowns[:, : goal.scale.size]
    # A fixed catch earns the same from a large stock as from a small one, but only the large lasts.
    is_best = rewards >= rewards.max() - epsilon() ** 0.6 * jnp.abs(rewards.max())
    best = jnp.argmax(jnp.where(is_best, jnp.sum(states / fixed.scale, axis=1), -jnp.inf))
    start, trial, least = jax.tree.map(lambda leaf: leaf[best], found)
    is_found = jnp.isfinite(rewards[best])
    reach = epsilon() ** 0.3 * (jnp.abs(states[best]) + signed * fixed.scale)
    is_other = jnp.any(jnp.abs(states - states[best]) > reach, axis=1)
    regime = trial.regime._replace(face=trial.regime.face | ~is_found)

    def residual(unknowns: Array) -> Array:
        is_pinned, gap = _pins(goal, unknowns, regime)
        return jnp.where(is_pinned, gap, _conditions(goal, unknowns, regime.face))

    unknowns = as_root(residual, jnp.where(is_found, trial.unknowns, start), is_found)
    state, control, costate = _point(goal, unknowns, regime.face)
    return Rest(
        state=jnp.where(regime.face, state, 0),
        control=jnp.where(is_found & ~jnp.isnan(least), least, control),
        costate=costate,
        is_found=is_found,
        has_rival=jnp.any(is_other & jnp.isfinite(rewards) & ~is_best),
    )
