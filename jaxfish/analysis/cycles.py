"""The search for periodic orbits under a constant control.

Paths are followed from many starts, forward in time for the stable orbits and backward for the
unstable ones. A path that comes back near itself gives a guess, and so does the normal form at each
focus. Shooting turns a guess into an orbit, or rejects it.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.hopf import normal_form
from jaxfish.analysis.period_map import as_continuous
from jaxfish.analysis.shooting import LEAST_AMPLITUDE, SEGMENTS, STEPS, Cycle, Shooting, flow
from jaxfish.analysis.stability import jacobian_on
from jaxfish.analysis.system import FixedControl, system_of, trace_share
from jaxfish.core.precision import epsilon
from jaxfish.kernels.flat import Flat
from jaxfish.models.contract import is_pulsed, known_catch
from jaxfish.models.problem import Problem

_LANES = 64
# The paths are examined after each of these numbers of roll-outs more.
_STAGES = (32, 32, 64, 128, 256, 512)
_BEND = 0.15  # The angle through which a path should turn in one step.
_MOST_FAILURES = 12  # Of shooting, in one stage. A chaotic model could offer guesses for ever.
# A path is on an orbit within this share of that orbit's range.
_NEAR = 0.02
_ABSENT = 1e-8
_MOST_PULSES, _PULSES_TO_SETTLE = 32, 1024


class Cycles(NamedTuple):
    """What the search found.

    Attributes:
        cycles: The isolated orbits, stable ones first.
        has_family: Whether it met closed orbits that are not isolated, as round a centre.
        is_unfinished: Whether some path neither came to rest nor reached an orbit.
    """

    cycles: list[Cycle]
    has_family: bool = False
    is_unfinished: bool = False


class _Guess(NamedTuple):
    nodes: np.ndarray
    period: float


def usual_sizes(problem: Problem, rests: np.ndarray) -> np.ndarray:
    """The largest that each state is at any equilibrium, or else at the start."""
    size, system = np.abs(rests).max(axis=0, initial=0), system_of(problem)
    # A signed state may rest near zero and yet swing widely.
    is_telling = size > np.where(system.signed, np.asarray(system.scale), 0)
    return np.where(is_telling, size, np.asarray(system.scale))


def find_cycles(problem: Problem, rests: np.ndarray, starts: np.ndarray | None = None) -> Cycles:
    """The orbits of a model whose equilibria are `rests`: those to which `starts` lead, or else
    all that a search finds."""
    scale = usual_sizes(problem, rests)
    system = FixedControl(as_continuous(problem).model, problem.control, jnp.asarray(scale))
    chosen = _starts(system, rests, np.asarray(problem.initial)) if starts is None else starts
    if is_pulsed(problem.model):
        return _cycles_of_map(system, np.resize(chosen, (_LANES, scale.size)))
    search = _Search(system)
    jacobians = [np.asarray(jacobian_at(system, rest)) for rest in rests]
    if starts is None:
        for rest, jacobian in zip(rests, jacobians, strict=True):
            for guess in _round_focus(system, rest, jacobian):
                search.consider(guess)
    is_unfinished = search.follow(np.resize(chosen, (_LANES, scale.size)), starts is None)
    if starts is None and (beside := _beside_unstable(search.cycles, system.signed)):
        is_unfinished |= search.follow(np.resize(beside, (_LANES, scale.size)), False)
    cycles = sorted(search.cycles, key=lambda cycle: (not cycle.stable, cycle.period))
    return Cycles(cycles, search.has_family, is_unfinished and not search.has_family)


@eqx.filter_jit
def jacobian_at(system: FixedControl, state: Array) -> Array:
    return jacobian_on(system, state, (state != 0) | system.signed)


def _starts(system: FixedControl, rests: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """The problem's own start, some beside each equilibrium, and the others at random."""
    random, scale, signed = np.random.default_rng(0), np.asarray(system.scale), system.signed
    shape = (_LANES, scale.size)
    shares = np.where(random.random(shape) < 0.7, random.uniform(0.02, 1.5, shape), 0)
    shares = np.where(shares > 0, shares, 10 ** random.uniform(-3, 0.7, shape))
    starts = np.where(signed, random.choice([-2, 2], shape), 1) * shares * scale
    # An orbit needs two states. Those with the most survivors are last, and matter most.
    lively = rests[np.sum((rests != 0) | signed, axis=1) >= min(2, scale.size)][::-1][: _LANES // 6]
    beside = np.repeat(lively, 4, axis=0)
    nudge = np.resize([0.03, 0.03, 0.3, 0.3], len(beside))[:, None] * random.normal(
        size=beside.shape
    )
    starts[: len(beside)] = np.where(signed, beside + nudge * scale, beside * np.exp(nudge))
    starts[-1] = initial
    return starts


def _beside_unstable(cycles: list[Cycle], is_signed: np.ndarray) -> list[np.ndarray]:
    """Starts on both sides of each unstable orbit. A stable orbit round it may lie far beyond all
    the other starts, which are sized by the equilibria."""
    return [
        np.where(is_signed, point + nudge, np.maximum(point + nudge, point / 2))
        for cycle in cycles
        for point in cycle.state[:1]
        for nudge in np.outer([-0.2, 0.2], point - cycle.state.mean(axis=0))
        if not cycle.stable
    ]


def _round_focus(system: FixedControl, rest: np.ndarray, jacobian: np.ndarray) -> Iterator[_Guess]:
    """The orbits that the normal form predicts round an equilibrium that is nearly a Hopf point."""
    face = (rest != 0) | system.signed
    own = jacobian[np.ix_(face, face)]
    for value in np.linalg.eigvals(own) if np.isfinite(own).all() else ():
        if value.imag > 3 * abs(value.real):
            form = normal_form(system, rest, jacobian, value)
            if form.cubic * value.real < 0 and (radius := (-value.real / form.cubic) ** 0.5) < 1:
                yield _Guess(form.nodes(radius, system.signed), form.period)


@jax.jit
def _flow(system: Flat[FixedControl], state: Array, duration: Array) -> tuple[Array, Array]:
    return flow(system.tree, state, duration)


class _Search:
    """The orbits of one system that have been found so far."""

    def __init__(self, system: FixedControl) -> None:
        self.system, self.scale = system, np.asarray(system.scale)
        self.cycles: list[Cycle] = []
        self.has_family = False

    def consider(self, guess: _Guess) -> Cycle | None:
        """The orbit near a guess, if there is one. It is kept if it is new and isolated."""
        face = (guess.nodes != 0).any(axis=0) | self.system.signed
        shooting = Shooting((self.system, self.system), face)
        point: np.ndarray | None = shooting.point(*guess, 0)
        # The steps are chosen for the guess, and then checked on the orbit.
        for _ in range(2):
            if point is None or not np.isfinite(point).all() or not shooting.refine(point):
                return None
            point = shooting.correct(point, np.eye(point.size)[-1])
        if point is None:
            return None
        cycle = shooting.cycle(point)
        if (turns := _turns(cycle)) > 1:
            rows = np.arange(SEGMENTS) * len(cycle.state) // (SEGMENTS * turns)
            return self.consider(_Guess(cycle.state[rows], cycle.period / turns))
        if np.abs(cycle.multipliers - 1).min() < max(
            1e-6 * _amplitude(cycle) ** 2, epsilon() ** 0.6
        ):
            self.has_family = True
        elif not any(is_same(cycle, known) for known in self.cycles):
            self.cycles.append(cycle)
        return cycle

    def follow(self, starts: np.ndarray, both_ways: bool) -> bool:
        """Consider where each start leads, and say whether some forward path is unaccounted for."""
        sign = np.resize([-1, 1] if both_ways else [1], len(starts))
        rate = np.nanmax(np.asarray(_typical_rate(self.system)) / self.scale, initial=0)
        state = np.where((starts == 0) & ~self.system.signed, trace_share() * self.scale, starts).T
        paths = _Paths(self.system, state, sign * _BEND / (rate if 0 < rate < np.inf else 1))
        for length in _STAGES:
            times, states = paths.go_on(length)
            failures = 0
            for lane in np.flatnonzero(paths.is_moving):
                is_kept = ~np.isnan(times[:, lane])
                time, path = times[is_kept, lane], states[is_kept, :, lane]
                if len(path) < STEPS:
                    continue
                # Only a stable orbit holds a path for good, but one that has kept to an orbit for
                # this long has nothing else to show.
                recent = path[len(path) // 2 :: len(path) // 16]
                has_arrived = any(is_on(cycle, recent).all() for cycle in self.cycles)
                for guess in () if has_arrived else self._returns(time, path):
                    if failures < _MOST_FAILURES:
                        found = self.consider(guess)
                        has_arrived |= found is not None and bool(is_on(found, recent).all())
                        failures += not has_arrived
                paths.is_moving[lane] = not has_arrived
            if not paths.is_moving.any() or self.has_family:
                break
        return bool(np.any(paths.is_moving & (sign > 0)))

    def _returns(self, time: np.ndarray, path: np.ndarray) -> Iterator[_Guess]:
        """The last turn of a path that has come back near itself. If it came back much nearer
        after several turns, as it does once a period has doubled, those turns too."""
        half = len(path) // 2
        early, late = np.abs(path[:half]).max(axis=0), np.abs(path[half:]).max(axis=0)
        is_dying = (late < _ABSENT * self.scale) & (late < early / 2)
        is_absent = ~self.system.signed & (is_dying | (late < trace_share() ** 0.5 * self.scale))
        path = np.where(is_absent, 0, path)
        spread = np.ptp(path[half:], axis=0)
        if np.all(spread <= 10 * LEAST_AMPLITUDE * late):
            return
        scaled = path / np.maximum(spread, LEAST_AMPLITUDE * late + trace_share())
        velocity = np.gradient(scaled, time, axis=0)
        # The section is taken where the path is fast, and so far from any saddle.
        first = len(path) * 2 // 3
        last = first + np.argmax(np.linalg.norm(velocity[first:], axis=1))
        height = (scaled[:last] - scaled[last]) @ velocity[last] * np.sign(time[-1] - time[0])
        before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))[::-1][:16]
        share = height[before] / (height[before] - height[before + 1])
        crossings = scaled[before] + share[:, None] * (scaled[before + 1] - scaled[before])
        gaps = np.linalg.norm(crossings - scaled[last], axis=1)
        near = np.flatnonzero(gaps < 0.05)
        if not near.size:
            return
        for index in (near[0], *np.flatnonzero(gaps < gaps[near[0]] / 30 - 1e-3)[:1]):
            began = np.interp(before[index] + share[index], np.arange(len(time)), time)
            order = np.argsort(time)
            first, final = sorted([began, time[last]])
            at = np.linspace(first, final, SEGMENTS, endpoint=False)
            nodes = [np.interp(at, time[order], column) for column in path[order].T]
            yield _Guess(np.transpose(nodes), abs(time[last] - began))


_typical_rate = eqx.filter_jit(FixedControl.typical_rate)


class _Paths:
    """Paths in lanes, each with a step of its own that follows how sharply it turns."""

    def __init__(self, system: FixedControl, state: np.ndarray, step: np.ndarray) -> None:
        self.state, self.step, self.time = state, step, 0 * step
        self.is_moving = np.ones(step.size, bool)
        self._system, self._signed = Flat.of(system), system.signed[:, None]
        self._scale, self._least_step = np.asarray(system.scale)[:, None], 1e-7 * np.abs(step)

    @np.errstate(all="ignore")
    def go_on(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and states of so many roll-outs. The time is NaN where one was rejected."""
        times, states = [], []
        for _ in range(count):
            path, is_rough = map(np.asarray, _flow(self._system, self.state, STEPS * self.step))
            is_good = ~is_rough & np.all(np.isfinite(path) & ((path >= 0) | self._signed), (0, 1))
            is_good &= self.is_moving
            elapsed = self.time + self.step * np.arange(1, STEPS + 1)[:, None]
            times.append(np.where(is_good, elapsed, np.nan))
            states.append(path)
            size = np.abs(path).max(axis=0) + self._signed * self._scale + trace_share() ** 2
            first, second = (np.abs(np.diff(path, n, axis=0) / size).max((0, 1)) for n in (1, 2))
            # A stock that has all but died out does not keep a path from being at rest.
            is_gone = (size < _ABSENT * self._scale) & (path[-1] <= path[0])
            is_still = is_gone | (np.ptp(path, axis=0) < max(1e-7, 10 * epsilon()) * size)
            self.state = np.where(is_good, path[-1], self.state)
            self.time = np.where(is_good, elapsed[-1], self.time)
            self.step *= np.where(is_good, np.fmin(_BEND * first / second, 1.5).clip(0.5), 0.3)
            self.is_moving &= ~(is_good & is_still.all(axis=0))
            # These paths have run off to infinity, or into the extinction of a stock.
            self.is_moving &= np.all(np.abs(self.state) < 1e6 * self._scale, axis=0)
            self.is_moving &= np.abs(self.step) > self._least_step
            if not self.is_moving.any():
                break
        return np.concatenate(times), np.concatenate(states)


def _amplitude(cycle: Cycle) -> float:
    size = np.maximum(np.abs(cycle.lowest), np.abs(cycle.highest))
    return float(np.max((cycle.highest - cycle.lowest) / np.where(size > 0, size, 1)))


def _units(cycle: Cycle) -> np.ndarray:
    """Each state's range, or a like share of its size if it hardly varies. A state that is absent
    gets infinity."""
    size = np.maximum(np.abs(cycle.lowest), np.abs(cycle.highest))
    unit = np.maximum(cycle.highest - cycle.lowest, 0.1 * _amplitude(cycle) * size)
    return np.where(unit > 0, unit, np.inf)


def distance_to(cycle: Cycle, states: np.ndarray, is_map: bool = False) -> np.ndarray:
    """How far each state is from an orbit, in shares of the orbit's range. Only the states that
    are present on the orbit count."""
    from scipy.spatial import KDTree

    points = cycle.state / _units(cycle)
    if not is_map:
        # Equal steps of time can be far apart where the orbit is fast.
        closed = np.vstack([points, points[:1]])
        length = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))
        along = np.linspace(0, length[-1], 8192)
        points = np.transpose([np.interp(along, length, column) for column in closed.T])
    return KDTree(points).query(np.nan_to_num(states / _units(cycle)).clip(-1e9, 1e9))[0]


def is_on(cycle: Cycle, states: np.ndarray) -> np.ndarray:
    """Whether each state is near the orbit, with no stock that the orbit lacks."""
    is_lacking = (cycle.lowest == 0) & (cycle.highest == 0)
    least = _ABSENT * np.abs(cycle.state).max()
    return (distance_to(cycle, states) < _NEAR) & np.all(np.abs(states[:, is_lacking]) < least, 1)


def is_same(one: Cycle, other: Cycle) -> bool:
    ends = np.array([one.lowest - other.lowest, one.highest - other.highest])
    unit = np.minimum(_units(one), _units(other))
    return abs(one.period / other.period - 1) < 1e-3 and bool(np.all(np.abs(ends) <= 1e-3 * unit))


def _turns(cycle: Cycle) -> int:
    """How many times it goes round one orbit."""
    points = cycle.state / _units(cycle)
    power = np.sum(np.abs(np.fft.rfft(points, axis=0)[1:64]) ** 2, axis=1)
    return int(np.gcd.reduce(1 + np.flatnonzero(power > 1e-10 * power.max())))


@eqx.filter_jit
def _iterated(system: FixedControl, states: Array) -> Array:
    """The states one period later."""
    return states + system.model.period * jax.vmap(system.rate)(states)


@eqx.filter_jit
def _slope_and_catch(system: FixedControl, state: Array) -> tuple[Array, Array]:
    catch = system.model.catch(jnp.zeros(()), state, system.control)
    return jnp.eye(state.size) + system.model.period * jacobian_at(system, state), catch


def _cycles_of_map(system: FixedControl, starts: np.ndarray) -> Cycles:
    """The cycles of several periods to which a model with pulses settles. Iteration alone finds
    them, so those that repel the paths beside them are missed."""
    scale, history = np.asarray(system.scale), [starts]
    for _ in range(_PULSES_TO_SETTLE):
        later = np.asarray(_iterated(system, jnp.asarray(history[-1])))
        history.append(np.where(system.signed, later, np.maximum(later, 0)))
    recent = np.array(history[-_MOST_PULSES - 1 :])
    recent = np.where(system.signed | (recent.max(axis=0) > _ABSENT * scale), recent, 0)
    with np.errstate(invalid="ignore"):
        gaps = np.max(np.abs(recent[-2::-1] - recent[-1]) / scale, axis=-1)
    has_returned, cycles = gaps < max(1e-8, 100 * epsilon()), list[Cycle]()
    for lane in np.flatnonzero(has_returned.any(axis=0) & (gaps[0] > LEAST_AMPLITUDE)):
        # A path that alternates as it settles returns after twice its period first.
        count = 1 + np.argmax(gaps[:, lane] < LEAST_AMPLITUDE)
        states = recent[-count:, lane]
        slopes, catches = zip(*(_slope_and_catch(system, x) for x in states), strict=True)
        product = functools.reduce(lambda total, each: each @ total, map(np.asarray, slopes))
        multipliers = np.linalg.eigvals(np.nan_to_num(product)).astype(complex)
        cycle = Cycle(
            period=float(count * system.model.period),
            stable=bool(np.abs(multipliers).max() < 1),
            lowest=states.min(axis=0),
            highest=states.max(axis=0),
            mean_catch=np.where(known_catch(system.model), np.mean(catches, axis=0), np.nan),
            multipliers=multipliers[np.argsort(-np.abs(multipliers))],
            state=states,
        )
        cycles += [cycle] * (not any(is_same(cycle, known) for known in cycles))
    is_unfinished = np.any(np.isfinite(gaps[0]) & (gaps.min(axis=0) > LEAST_AMPLITUDE))
    return Cycles(cycles, False, bool(is_unfinished))
