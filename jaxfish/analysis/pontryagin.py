"""The best steady state of Pontryagin's conditions.

Solutions are sought from many starts, and those that fail the second-order test are dropped. The
most rewarding of the rest then gets its derivatives from the implicit function theorem.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis import active_set
from jaxfish.analysis.active_set import ActiveSet, ActiveSetState, point_of
from jaxfish.analysis.long_run import LongRunProblem
from jaxfish.analysis.roots import balancing, blind_factors
from jaxfish.analysis.system import negligible, trace_share
from jaxfish.core.precision import epsilon
from jaxfish.core.roots import implicit_root
from jaxfish.core.status import is_traced
from jaxfish.kernels.lanes import frozen

STARTS = 256
MOST_SEARCHED = 100  # The most states for which random starts are tried.
_STARTS_IN_A_ROUND, _MOST_OPTIMA = 32, 8


class LongRunOptimum(NamedTuple):
    """The best steady state. If none is found, the arrays hold a harmless start.

    `binds` says, for each path constraint, whether it holds the steady state back.
    """

    state: Array
    control: Array
    costate: Array
    is_found: Array
    has_rival: Array
    binds: Array


class _Start(NamedTuple):
    """A random start, in terms that do not depend on the problem's units.

    Attributes:
        state, control: Shares of the size of each state, and of the reach of each control.
        is_local: Whether the size is that of the best state so far, rather than the largest.
        capital: A share of the capital values at which fishing would just break even.
        is_absent: The stocks that begin at zero, or on their floor if they have one.
        is_nearly_extinct: Those of them that begin at a negligible size instead.
        side: For each control, the bound that it begins on, as in `ActiveSet`.
        is_slack: For each multiplier, whether it begins at zero.
        blind: A factor on the size of a state that the problem starts at zero.
    """

    state: np.ndarray
    is_local: np.ndarray
    capital: np.ndarray
    control: np.ndarray
    is_absent: np.ndarray
    is_nearly_extinct: np.ndarray
    side: np.ndarray
    is_slack: np.ndarray
    blind: np.ndarray


class _Candidate(NamedTuple):
    """Where one start led. The reward is -inf unless that is a local maximum."""

    start: Array
    solution: ActiveSetState
    reward: Array


class _Seen(NamedTuple):
    """What the rounds so far have found: the largest of each state, and the best steady state."""

    largest: Array
    best_state: Array
    best_reward: Array


def _starts(rounds: int, states: int, controls: int) -> _Start:
    """Starts with the leading axes [round, start].

    A quarter of each round lie near the best state so far, and a quarter are far off scale. Each
    start has its own boldness, which is its chance of putting a control or a stock on a bound.
    """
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
        capital=np.minimum(10 ** random.uniform(-3, 4, (*shape, 1)), 1),
        control=10 ** random.uniform(-2.5, -0.1, (*shape, controls)),
        is_absent=random.random((*shape, states)) < boldness / 1.5,
        is_nearly_extinct=random.random((*shape, states)) < 0.5,
        side=is_bound * random.choice([-1, -1, 1], is_bound.shape),
        is_slack=random.random(is_bound.shape) < random.random((*shape, 1)),
        blind=blind_factors(random, state.shape),
    )


def _attempt(problem: LongRunProblem, shares: _Start, size: Array) -> _Candidate:
    """Solve from one random start, given the size of each state."""
    state = jnp.maximum(shares.state * size, 1.1 * problem.floor)
    control = jnp.clip(
        problem.origin + shares.control * problem.reach, problem.lower, problem.upper
    )
    # Price each stock so that fishing it just breaks even.
    effect = (
        jax.jacfwd(problem.rate, 1)(state, control) / jnp.where(problem.signed, 1, state)[:, None]
    )
    strength = jnp.sum(effect**2, axis=0)
    gain = jax.jacfwd(problem.reward, 1)(state, control)
    capital = -shares.capital * (effect @ (gain / jnp.where(strength > 0, strength, 1)))
    # A capital value may tend to zero. This is the size against which it then counts as zero.
    years = 1 / jnp.abs(problem.rate(state, control) / state).max()
    scale = jnp.abs(capital).max() + jnp.abs(problem.reward(state, control)) * years + trace_share()

    is_low = shares.is_absent & ~problem.signed
    on_floor = is_low & (shares.is_nearly_extinct | (problem.floor > 0))
    side = jnp.where(jnp.isinf(problem.upper), -jnp.abs(shares.side), shares.side)
    side = jnp.where(problem.is_multiplier & shares.is_slack, -1, side) * jnp.isfinite(
        problem.lower
    )
    active = ActiveSet(~is_low | on_floor, on_floor, side)
    return _solved(problem, jnp.concatenate([state, capital, control]), active, scale)


def _is_maximum(problem: LongRunProblem, solution: ActiveSetState) -> Array:
    """The second-order condition: H curves downward along every slow feasible variation.

    That is so if the bordered Hessian has no more positive eigenvalues than it has constraints.
    """
    face, on_floor, side = solution.active
    count, point = face.size, point_of(problem, solution.unknowns, face)

    def lagrangian(joined: Array) -> Array:
        state, costate, control = problem.split(joined)
        return problem.hamiltonian(state, control, costate) - problem.discount / 2 * costate @ state

    hessian = jax.hessian(lagrangian)(jnp.concatenate([point[0], point[2], point[1]]))
    is_free = jnp.concatenate([face & ~on_floor, face, side == 0])
    size = jnp.concatenate([jnp.abs(point[0]) + problem.signed * problem.scale] * 2)
    size = jnp.concatenate([size[:count], 1 / size[count:], problem.width])
    hessian = jnp.where(is_free[:, None] & is_free & solution.is_done, hessian, 0)
    hessian = size[:, None] * hessian * size
    rows, columns = balancing(hessian)
    curvatures = jnp.linalg.eigvalsh(rows[:, None] * hessian * columns)
    return jnp.sum(curvatures > epsilon() ** 0.6) <= jnp.sum(face) + jnp.sum(
        problem.is_multiplier & (side == 0)
    )


def _from_guess(
    problem: LongRunProblem, state: Array, control: Array, costate: Array
) -> _Candidate:
    """Solve from a guess. The result has a leading axis of one, like a search of one start."""
    capital, face = costate * jnp.where(problem.signed, 1, state), (state > 0) | problem.signed
    if problem.constraints is not None:
        # A constraint is taken to bind if a change of a thousandth in the guess could break it.
        by_state, by_control = jax.jacfwd(problem.constraints.slack, (0, 1))(state, control)
        terms = jnp.abs(by_state) @ jnp.abs(state) + jnp.abs(by_control) @ jnp.abs(control)
        is_near = problem.constraints.slack(state, control) <= 1e-3 * terms
        control = jnp.append(control, is_near * problem.width[problem.is_multiplier] / 100)
    side = (control >= problem.upper) * 1 - (control <= problem.lower)
    active = ActiveSet(face, state <= problem.floor + 1e-5 * problem.scale, side)
    start = jnp.concatenate([state, capital, control])
    found = _solved(problem, start, active, jnp.abs(capital).max() + trace_share())
    return jax.tree.map(lambda leaf: leaf[None], found)


def _solved(problem: LongRunProblem, start: Array, active: ActiveSet, scale: Array) -> _Candidate:
    solution = active_set.solve(problem, start, active, scale)
    state, control, _ = point_of(problem, solution.unknowns, solution.active.face)
    is_sound = solution.is_done & _is_maximum(problem, solution)
    reward = problem.reward(state, control)
    reward = jnp.where(is_sound & jnp.isfinite(reward), reward, -jnp.inf)
    return _Candidate(start, solution, reward)


def _multistart(problem: LongRunProblem, starts: int) -> _Candidate:
    """Rounds of starts, each placed by what the rounds before it have found."""
    count = problem.scale.size

    def one_round(seen: _Seen, shares: _Start) -> tuple[_Seen, _Candidate]:
        largest, leader, record = seen
        guess = problem.scale * jnp.where(problem.starts_empty > 0, shares.blind, 1)
        size = jnp.where(largest > 0, largest, guess)
        sizes = jnp.where(shares.is_local & (leader > 0), leader, size)
        found = jax.vmap(_attempt, (None, 0, 0))(problem, shares, sizes)
        states = jnp.where(found.solution.is_done[:, None], found.solution.unknowns[:, :count], 0)
        best = jnp.argmax(found.reward)
        leader = jnp.where(found.reward[best] > record, states[best], leader)
        largest = jnp.maximum(largest, jnp.abs(states).max(axis=0))
        return _Seen(largest, leader, jnp.maximum(record, found.reward[best])), found

    shares = _starts(-(-starts // _STARTS_IN_A_ROUND), count, problem.width.size)
    nothing = _Seen(0 * problem.scale, 0 * problem.scale, jnp.array(-jnp.inf))
    _, found = jax.lax.scan(one_round, nothing, shares)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


Guess = tuple[Array, Array, Array]


def long_run_optimum(
    problem: LongRunProblem, starts: int, first: Guess | int | None = None, may_retry: bool = True
) -> LongRunOptimum:
    """Of the steady states that are local maxima, the one with the highest reward.

    Args:
        problem: What to solve.
        starts: How many random starts to search from.
        first: A cheaper search to try first: a guess of the state, control and current-value
            costate, or a smaller number of starts.
        may_retry: Whether to go on to the full search if the cheaper one finds nothing.
    """
    fixed = frozen(problem)
    best = search(fixed, starts if first is None else first).best
    if first is not None and may_retry:
        if is_traced(best):
            # A batched loop runs only if some member needs it, where a batched cond always would.
            best = jax.lax.while_loop(
                lambda each: ~each.is_found & ~each.is_final,
                lambda _: search(fixed, starts).best._replace(is_final=jnp.array(True)),
                best,
            )
        elif not best.is_found:
            best = search(fixed, starts).best
    return with_derivatives(problem, best)


class Stationary(NamedTuple):
    """A local optimum, or a start if none was found. `is_final` ends the searching."""

    unknowns: Array
    active: ActiveSet
    is_found: Array
    has_rival: Array
    is_final: Array


class SteadyOptima(NamedTuple):
    """The best local optimum; and it and its rivals along a first axis, in order of reward."""

    best: Stationary
    ranked: Stationary


@eqx.filter_jit
def search(problem: LongRunProblem, starts: Guess | int) -> SteadyOptima:
    """From a guess, or from a number of random starts. It has no derivatives."""
    found = (
        _multistart(problem, starts) if isinstance(starts, int) else _from_guess(problem, *starts)
    )
    states = found.solution.unknowns[:, : problem.scale.size]

    def take_best(rewards: Array, _: None) -> tuple[Array, Stationary]:
        # A fixed catch earns the same from a large stock as from a small one, but only the large
        # one lasts.
        is_best = rewards >= rewards.max() - epsilon() ** 0.6 * jnp.abs(rewards.max())
        best = jnp.argmax(jnp.where(is_best, jnp.sum(states / problem.scale, axis=1), -jnp.inf))
        start, solution, _ = jax.tree.map(lambda leaf: leaf[best], found)
        is_found = jnp.isfinite(rewards[best])
        reach = epsilon() ** 0.3 * (jnp.abs(states[best]) + problem.signed * problem.scale)
        reach += 2 * negligible() * problem.scale
        is_other = jnp.any(jnp.abs(states - states[best]) > reach, axis=1)
        return jnp.where(is_other, rewards, -jnp.inf), Stationary(
            unknowns=jnp.where(is_found, solution.unknowns, start),
            active=solution.active._replace(face=solution.active.face | ~is_found),
            is_found=is_found,
            has_rival=jnp.any(is_other & jnp.isfinite(rewards) & ~is_best),
            is_final=jnp.array(False),
        )

    _, ranked = jax.lax.scan(take_best, found.reward, length=_MOST_OPTIMA)
    return SteadyOptima(jax.tree.map(lambda leaf: leaf[0], ranked), ranked)


@eqx.filter_jit
def no_optima(problem: LongRunProblem) -> Stationary:
    """What stands for `SteadyOptima.ranked` where no search is made."""
    control, no = problem.origin + problem.reach / 16, jnp.array(False)
    is_present = jnp.ones(problem.scale.size, bool)
    active = ActiveSet(is_present, ~is_present, jnp.zeros(control.size, int))
    one = Stationary(jnp.concatenate([problem.scale, problem.scale, control]), active, no, no, no)
    return jax.tree.map(lambda leaf: jnp.stack([leaf] * _MOST_OPTIMA), one)


@eqx.filter_jit
def with_derivatives(problem: LongRunProblem, best: Stationary) -> LongRunOptimum:
    active, is_found = best.active, best.is_found
    unknowns = implicit_root(
        lambda z: active_set.residual(problem, z, active), best.unknowns, is_found
    )
    state, control, costate = point_of(problem, unknowns, active.face)
    is_nearly_extinct = is_found & active.on_floor & (problem.floor < problem.least)
    # A control that only serves a stock which is all but extinct is itself all but on its bound.
    is_idle = is_nearly_extinct.any() & (control - problem.lower < epsilon() ** 0.6 * problem.width)
    control = jnp.where(is_idle, problem.lower, control)
    return LongRunOptimum(
        state=jnp.where(active.face & ~is_nearly_extinct, state, 0),
        control=control[~problem.is_multiplier],
        costate=jnp.where(is_nearly_extinct & (costate < 0), -jnp.inf, costate),
        is_found=is_found,
        has_rival=best.has_rival,
        binds=active.side[problem.is_multiplier] == 0,
    )
