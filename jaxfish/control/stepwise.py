"""The search for one problem whose numbers can be read, with Python running its loops.

So progress shows, Ctrl-C works, and the same few compiled programs serve any number of starts.
"""

import concurrent.futures
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control import search
from jaxfish.control.driver import RUNNING, Settings, State
from jaxfish.control.graded import Graded
from jaxfish.control.grid import Grid, Survey
from jaxfish.control.newton import Newton
from jaxfish.control.refinement import Refinement
from jaxfish.control.search import Record, Round
from jaxfish.control.starts import Start, default_start
from jaxfish.control.verification import Optimum
from jaxfish.core.text import number
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import add_lane, drop_lane
from jaxfish.kernels.whole import PREFERS_LIGHT, jit_whole
from jaxfish.kernels.xla_flags import light_options
from jaxfish.models.problem import Problem

_COMPILED: set[int] = set()
# Up to this many intervals times the square of the states and controls, a solve takes far less time
# than its compilation.
_SMALL = 20_000


@functools.partial(jit_whole, lightly=True)
def _prepare(flat: Flat[Problem], substeps: ArrayLike) -> tuple[Survey, Record]:
    survey = add_lane(Survey.of(flat.tree))
    return survey, Record.blank(add_lane(flat.tree), survey, substeps, jnp.array(True))


class Iteration(NamedTuple):
    """What the `callback` of `optimize` is told of each iterate.

    Attributes:
        iteration: Its number, from 0. The count goes back if the solver begins again.
        objective, residual: As in a `Solution`, but with the solver's own integration steps.
        evaluations: How many of the model it took to get here.
        control: The policy.
    """

    iteration: int
    objective: float
    residual: float
    evaluations: int
    control: np.ndarray


class _Stepwise(NamedTuple):
    """The three parts of a round, each compiled by itself."""

    flat: Flat[Problem]
    survey: Survey
    settings: Settings
    refinement: Refinement

    def _grid(self, record: Record) -> Grid:
        return Grid(
            add_lane(self.flat.tree), self.survey, self.refinement.steps(record.round_substeps)
        )

    def begin(self, record: Record, start: Start) -> State:
        return search.begin(self._grid(record), self.settings, record, add_lane(start))

    def advance(self, record: Record, state: State, most: ArrayLike) -> State:
        return search.advance(self._grid(record), self.settings, record.best, state, most)

    def conclude(self, record: Record, start: Start, state: State) -> Round:
        how = (self._grid(record), self.settings, self.refinement)
        return search.conclude(*how, record, add_lane(start), state)


class _Programs(NamedTuple):
    begin: jax.stages.Wrapped
    advance: jax.stages.Wrapped
    conclude: jax.stages.Wrapped


@functools.cache
def _programs(lightly: bool) -> _Programs:
    return _Programs(
        jit_whole(_Stepwise.begin, lightly=lightly),
        jax.jit(_Stepwise.advance, compiler_options=light_options() if lightly else None),
        jit_whole(_Stepwise.conclude, lightly=lightly),
    )


def solve_stepwise(
    problem: Problem,
    starts: list[Start],
    settings: Settings,
    refinement: Refinement,
    report: Callable[[str], None],
    callback: Callable[[Iteration], object] | None = None,
) -> tuple[Optimum, np.ndarray]:
    """The best optimum, and the profit that each start led to."""
    flat, size = Flat.of(problem), problem.initial.size + problem.lower.size
    is_small = problem.intervals * size**2 <= _SMALL and refinement.first.integrator is None
    # With no end there are many solves, which take long unless each has few iterations.
    is_small &= not isinstance(problem.model, Graded) or isinstance(settings.solver, Newton)
    programs = _programs(PREFERS_LIGHT.get() and is_small)

    def best_of(
        settings: Settings, first: int, starts: list[Start], callback: Callable | None = None
    ) -> tuple[Optimum, np.ndarray]:
        shapes = tuple(array.shape for array in flat.arrays)
        key = hash((programs, flat, shapes, jax.tree.structure((settings, refinement))))
        if is_new := key not in _COMPILED:
            _COMPILED.add(key)
            report("")
        (survey, record), profits = _prepare(flat, np.int32(first)), []
        for start in starts:
            goes_on = True
            while goes_on:
                substeps = _read(record.substeps)
                # One type for every number, so that no change of a value compiles again.
                numbers = jax.tree.map(np.float64, (settings, refinement.with_room_for(substeps)))
                parts = _Stepwise(flat, survey, *numbers)
                if is_new:
                    is_new = False
                    _compile(programs, parts, record, start)
                state = programs.begin(parts, record, start)
                state = _in_slices(programs, parts, record, state, report, callback)
                record, goes_on, profit = programs.conclude(parts, record, start, state)
            profits.append(_read(profit))
        return record.best, np.array(profits)

    def verdict(second: Settings, is_in_doubt: Array) -> Array:
        if not is_in_doubt.item():
            return best.status
        start = default_start(best.control.shape[:2])
        return best_of(second, best.substeps.item(), [start])[0].status

    best, profits = best_of(settings, int(refinement.first_count), starts, callback)
    return _without_lane(search.with_second_opinion(problem, settings, best, verdict)), profits


_without_lane = jax.jit(drop_lane)


def _read(array: ArrayLike) -> Any:
    """The number in the one lane. Through NumPy it comes faster than by JAX's own `item`."""
    return np.asarray(array).item()


def _compile(programs: _Programs, parts: _Stepwise, record: Record, start: Start) -> None:
    """Compile the two short programs while another core does the long one."""
    begin = programs.begin.trace(parts, record, start)
    advance = programs.advance.lower(parts, record, begin.out_info, np.float64(1))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(advance.compile)
        begin.lower().compile()
        programs.conclude.lower(parts, record, start, begin.out_info).compile()


def _in_slices(
    programs: _Programs,
    parts: _Stepwise,
    record: Record,
    state: State,
    report: Callable[[str], None],
    callback: Callable[[Iteration], object] | None,
) -> State:
    """Advance for a fraction of a second at a time, and report between the slices. A callback
    needs slices of one iteration."""
    substeps, (intervals, states, _) = _read(record.substeps), record.best.state.shape
    length = max(1, 300_000 // (intervals * substeps * states**2))
    while True:
        began, last = time.perf_counter(), state
        state = programs.advance(parts, record, last, np.float64(1 if callback else length))
        if callback and _read(last.status) == RUNNING:
            found = map(_read, (last.iteration, last.point.profit, state.residual))
            control = np.asarray(last.point.control)[..., 0]
            callback(Iteration._make((*found, round(_read(last.evaluations)), control)))
        if _read(state.status) != RUNNING:
            return state
        report(
            f"iteration {_read(state.iteration)}, residual {number(_read(state.residual), 2)}"
            + f", {substeps} steps in each interval" * bool(substeps > parts.refinement.first.count)
        )
        length *= 2 if time.perf_counter() - began < 0.2 and not callback else 1
