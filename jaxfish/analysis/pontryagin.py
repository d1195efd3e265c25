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
from jaxfish.analysis.system import as_root, negligible, trace_share
from jaxfish.core.lanes import frozen
from jaxfish.core.runtime import epsilon
from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.tracing import differentiable

STARTS = 256
_STARTS_IN_A_ROUND = 32
_MAX_STEPS = 60
# A stock is dropped once Newton's method has aimed below zero this many times in a row.
_STRIKES = 4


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
    def least(self) -> Array:
        """The floor, or else the verge of extinction: a pest may be worth keeping just out."""
        has_floor = (self.floor > 0) | signed_mask(self.model)
        return jnp.where(has_floor, self.floor, negligible() * self.scale)

    def split(self, unknowns: Array) -> list[Array]:
        return jnp.split(unknowns, [self.scale.size, 2 * self.scale.size])

    def rate(self, state: Array, control: Array) -> Array:
        return differentiable(self.model).dynamics(jnp.zeros(()), state, control)

    def reward(self, state: Array, control: Array) -> Array:
        model, point = differentiable(self.model), (jnp.zeros(()), state, control)
        return self.on_profit * model.profit(*point) + self.on_catch @ model.catch(*point)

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
    on_floor: Array  # those of them that are held at their least
    side: Array  # of each control: -1 on its lower bound, 1 on its upper, 0 between


class _Trial(NamedTuple):
    # State, worth and control. A stock's worth is costate * stock, in which the usual models
    # are almost linear.
    unknowns: Array
    regime: _Regime
    strikes: Array
    has_invaded: Array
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
    floor = jnp.where(regime.on_floor, goal.least, 0)
    bound = jnp.where(regime.side > 0, goal.upper, goal.lower)
    is_pinned = jnp.concatenate([~regime.face, regime.on_floor, regime.side != 0])
    return is_pinned, jnp.concatenate([state, state - floor, control - bound])


def _step(goal: Goal, start: Array, stake: Array, trial: _Trial) -> _Trial:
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
    is_fixed = is_void | (goal.upper <= goal.lower) | (is_idle & jnp.isinf(goal.upper))
    side = jnp.where(is_fixed | (is_idle & (side == 0)), -1, side)

    is_pinned, gap = _pins(goal, trial.unknowns, _Regime(face, on_floor, side))
    pinned_rows = np.eye(values.size)[np.r_[:count, :count, 2 * count : values.size]]
    matrix = jnp.where(is_pinned[:, None], pinned_rows, jacobian)
    residual = jnp.where(is_pinned, gap, values)
    state_size = jnp.where(is_stock, state, jnp.abs(state) + goal.scale)
    worth_size = jnp.abs(worth) + negligible() ** 0.3 * stake
    size = jnp.concatenate([state_size, worth_size, jnp.abs(control) + 1e-2 * goal.width])
    # Rows are scaled by the size of their terms, so that pivoting does not depend on units.
    terms = jnp.abs(matrix) @ size
    change = -jnp.linalg.solve(matrix / terms[:, None], residual / terms)
    aim, new_worth, wish = goal.split(trial.unknowns + change)
    tolerance = epsilon() ** 0.55
    is_settled = jnp.all(
        (jnp.abs(change) <= tolerance * size) & (jnp.abs(residual) <= tolerance * terms)
    )

    # Bounds bind when a step from one aims past it again.
    strikes = jnp.where(is_stock & (aim <= 0) & (goal.floor <= 0), trial.strikes + 1, 0)
    is_out = strikes >= _STRIKES
    new_on_floor = on_floor | (face & (aim < goal.floor) & (state <= goal.floor))
    # A stock that can neither stay nor be kept from coming back belongs on the verge.
    new_on_floor |= is_out & trial.has_invaded
    is_propped_up = is_settled & on_floor & (goal.floor < goal.least) & (worth > 1e-6 * stake)
    new_face = face & ~(is_out & ~trial.has_invaded) & ~is_propped_up
    new_side = jnp.where((side == 0) & (wish < goal.lower) & (control <= goal.lower), -1, side)
    new_side = jnp.where((side == 0) & (wish > goal.upper) & (control >= goal.upper), 1, new_side)

    # Only a settled point can tell which bounds to let go of.
    invades = is_settled & ~face & (growth > 0)
    leaves_floor = is_settled & on_floor & (drift > 0)
    leaves_bound = is_settled & ~is_fixed & (side * slope < 0)
    regime = _Regime(
        new_face | invades,
        new_on_floor & new_face & ~leaves_floor,
        jnp.where(leaves_bound, jnp.where(is_idle, -side, 0), new_side),
    )
    state = jnp.maximum(jnp.where(signed, aim, jnp.clip(aim, state / 5, state * 30)), goal.floor)
    state = jnp.where(invades, start[:count], jnp.where(regime.face, state, 0))
    state = jnp.where(regime.on_floor, goal.least, state)
    state = jnp.where(leaves_floor & (goal.floor < goal.least), start[:count] / 10, state)
    worth = jnp.where(regime.face == face, new_worth, jnp.where(invades, goal.split(start)[1], 0))
    control = jnp.clip(wish, goal.lower, goal.upper)
    control = jnp.where(regime.side < 0, goal.lower, control)
    control = jnp.where(regime.side > 0, goal.upper, control)
    is_done = is_settled & ~jnp.any(invades | leaves_floor | is_propped_up) & ~leaves_bound.any()
    unknowns = jnp.concatenate([state, worth, control])
    return _Trial(unknowns, regime, strikes, trial.has_invaded | invades, is_done, trial.steps + 1)


class _Start(NamedTuple):
    state: Any
    is_local: Any  # whether `state` is a share of the best state so far, or of the largest
    worth: Any
    control: Any
    is_absent: Any
    is_on_verge: Any  # rather than absent
    side: Any


def _starts(rounds: int, states: int, controls: int) -> _Start:
    """[round, start]: shares of the usual sizes, and what is first taken as absent or bound."""
    random, shape = np.random.default_rng(0), (rounds, _STARTS_IN_A_ROUND)
    role = np.arange(_STARTS_IN_A_ROUND)[:, None] % 4 + np.zeros((rounds, 1, 1))
    state = random.uniform(0.1, 1.1, (*shape, states))
    state = np.where(role == 0, 10 ** random.normal(0, 0.25, state.shape), state)
    far = 10 ** np.where(random.random((*shape, 1)) < 0.5, 0.6, random.uniform(-4, 5, (*shape, 1)))
    is_far = (role == 1) | (np.arange(rounds)[:, None, None] == 0) & (role == 2)
    boldness = random.uniform(-0.2, 0.7, (*shape, 1))
    is_bound = random.random((*shape, controls)) < boldness
    return _Start(
        state=np.where(is_far, far * state, state),
        is_local=role == 0,
        worth=np.minimum(10 ** random.uniform(-3, 4, (*shape, 1)), 1),
        control=10 ** random.uniform(-2.5, -0.1, (*shape, controls)),
        is_absent=random.random((*shape, states)) < boldness / 1.5,
        is_on_verge=random.random((*shape, states)) < 0.5,
        side=is_bound * random.choice([-1, -1, 1], is_bound.shape),
    )


def _descend(goal: Goal, shares: _Start, size: Array) -> tuple[Array, _Trial]:
    signed = signed_mask(goal.model)
    state = jnp.maximum(shares.state * size, 1.1 * goal.floor)
    control = jnp.minimum(goal.lower + shares.control * goal.width, goal.upper)
    # Price each stock so that fishing it just breaks even.
    effect = jax.jacfwd(goal.rate, 1)(state, control) / jnp.where(signed, 1, state)[:, None]
    strength = jnp.sum(effect**2, axis=0)
    gain = jax.jacfwd(goal.reward, 1)(state, control)
    worth = -shares.worth * (effect @ (gain / jnp.where(strength > 0, strength, 1)))
    start = jnp.concatenate([state, worth, control])
    # The size of a worth that matters, for telling when one that tends to zero has settled.
    pace = jnp.abs(goal.rate(state, control) / state).max()
    stake = jnp.abs(worth).max() + jnp.abs(goal.reward(state, control)) / pace + trace_share()

    is_low = shares.is_absent & ~signed
    on_floor = is_low & (shares.is_on_verge | (goal.floor > 0))
    face = ~is_low | on_floor
    state = jnp.where(on_floor, goal.least, jnp.where(face, state, 0))
    first = _Trial(
        unknowns=jnp.concatenate([state, jnp.where(is_low, 0, worth), control]),
        regime=_Regime(
            face, on_floor, jnp.where(jnp.isinf(goal.upper), -jnp.abs(shares.side), shares.side)
        ),
        strikes=jnp.zeros(state.size, int),
        has_invaded=jnp.zeros_like(face),
        is_done=jnp.array(False),
        steps=jnp.array(0),
    )

    def goes_on(trial: _Trial) -> Array:
        return ~trial.is_done & (trial.steps < _MAX_STEPS) & jnp.all(jnp.isfinite(trial.unknowns))

    return start, jax.lax.while_loop(goes_on, lambda trial: _step(goal, start, stake, trial), first)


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


class _Candidate(NamedTuple):
    start: Array
    trial: _Trial
    reward: Array  # -inf unless it is a local maximum


def _attempt(goal: Goal, shares: _Start, size: Array) -> _Candidate:
    start, trial = _descend(goal, shares, size)
    state, control, _ = _point(goal, trial.unknowns, trial.regime.face)
    is_sound = trial.is_done & _is_maximum(goal, trial)
    reward = goal.reward(state, control)
    reward = jnp.where(is_sound & jnp.isfinite(reward), reward, -jnp.inf)
    return _Candidate(start, trial, reward)


def _search(goal: Goal, starts: int) -> _Candidate:
    """Rounds of starts, each placed by what the rounds before it have found."""
    count = goal.scale.size

    def one_round(seen: tuple[Array, ...], shares: _Start) -> tuple[tuple[Array, ...], _Candidate]:
        largest, leader, record = seen
        size = jnp.where(largest > 0, largest, goal.scale)
        sizes = jnp.where(shares.is_local & (leader > 0), leader, size)
        found = jax.vmap(_attempt, (None, 0, 0))(goal, shares, sizes)
        states = jnp.where(found.trial.is_done[:, None], found.trial.unknowns[:, :count], 0)
        best = jnp.argmax(found.reward)
        leader = jnp.where(found.reward[best] > record, states[best], leader)
        largest = jnp.maximum(largest, jnp.abs(states).max(axis=0))
        return (largest, leader, jnp.maximum(record, found.reward[best])), found

    shares = _starts(-(-starts // _STARTS_IN_A_ROUND), count, goal.width.size)
    nothing: tuple[Array, ...] = (0 * goal.scale, 0 * goal.scale, jnp.array(-jnp.inf))
    _, found = jax.lax.scan(one_round, nothing, shares)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


@eqx.filter_jit
def best_rest(goal: Goal, starts: int) -> Rest:
    """Of the rest points that are local maxima, the one with the highest reward."""
    fixed = frozen(goal)
    found = _search(fixed, starts)
    states, rewards = found.trial.unknowns[:, : goal.scale.size], found.reward
    # A fixed catch earns the same from a large stock as from a small one, but only the large lasts.
    is_best = rewards >= rewards.max() - epsilon() ** 0.6 * jnp.abs(rewards.max())
    best = jnp.argmax(jnp.where(is_best, jnp.sum(states / fixed.scale, axis=1), -jnp.inf))
    start, trial, reward = jax.tree.map(lambda leaf: leaf[best], found)
    is_found = jnp.isfinite(reward)
    reach = epsilon() ** 0.3 * (jnp.abs(states[best]) + signed_mask(goal.model) * fixed.scale)
    is_other = jnp.any(jnp.abs(states - states[best]) > reach, axis=1)
    regime = trial.regime._replace(face=trial.regime.face | ~is_found)

    def residual(unknowns: Array) -> Array:
        is_pinned, gap = _pins(goal, unknowns, regime)
        return jnp.where(is_pinned, gap, _conditions(goal, unknowns, regime.face))

    unknowns = as_root(residual, jnp.where(is_found, trial.unknowns, start), is_found)
    state, control, costate = _point(goal, unknowns, regime.face)
    is_on_verge = is_found & regime.on_floor & (fixed.floor < fixed.least)
    return Rest(
        state=jnp.where(regime.face & ~is_on_verge, state, 0),
        control=control,
        costate=jnp.where(is_on_verge & (costate < 0), -jnp.inf, costate),
        is_found=is_found,
        has_rival=jnp.any(is_other & jnp.isfinite(rewards) & ~is_best),
    )
