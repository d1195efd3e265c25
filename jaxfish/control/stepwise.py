"""The search for one problem whose numbers can be read, with Python running its loops.

So progress shows, Ctrl-C works, and the same few compiled programs serve any number of starts.
"""

import concurrent.futures
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control import search
from jaxfish.control.driver import RUNNING, Settings, State
from jaxfish.control.grid import Grid, Survey
from jaxfish.control.refinement import Refinement
from jaxfish.control.search import Record, Round
from jaxfish.control.starts import Start, default_start
from jaxfish.control.verification import Optimum
from jaxfish.core.text import number
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import add_lane, drop_lane
from jaxfish.kernels.whole import jit_whole
from jaxfish.models.problem import Problem

_COMPILED: set[int] = set()


@functools.partial(jit_whole, lightly=True)
def _prepare(flat: Flat[Problem], substeps: ArrayLike) -> tuple[Survey, Record]:
    survey = add_lane(Survey.of(flat.tree))
    return survey, Record.blank(add_lane(flat.tree), survey, substeps, jnp.array(True))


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


_begin, _conclude = jit_whole(_Stepwise.begin), jit_whole(_Stepwise.conclude)
_advance = jax.jit(_Stepwise.advance)


def solve_stepwise(
    problem: Problem,
    starts: list[Start],
    settings: Settings,
    refinement: Refinement,
    report: Callable[[str], None],
) -> tuple[Optimum, np.ndarray]:
    """The best optimum, and the profit that each start led to."""
    flat = Flat.of(problem)

    def best_of(settings: Settings, first: int, starts: list[Start]) -> tuple[Optimum, np.ndarray]:
        shapes = tuple(array.shape for array in flat.arrays)
        key = hash((flat, shapes, jax.tree.structure((settings, refinement))))
        if is_new := key not in _COMPILED:
            _COMPILED.add(key)
            report("")
        (survey, record), profits = _prepare(flat, np.int32(first)), []
        for start in starts:
            goes_on = True
            while goes_on:
                substeps = np.asarray(record.substeps).item()
                # One type for every number, so that no change of a value compiles again.
                numbers = jax.tree.map(np.float64, (settings, refinement.with_room_for(substeps)))
                parts = _Stepwise(flat, survey, *numbers)
                if is_new:
                    is_new = False
                    _compile(parts, record, start)
                state = _in_slices(parts, record, _begin(parts, record, start), report)
                record, goes_on, profit = _conclude(parts, record, start, state)
            profits.append(np.asarray(profit).item())
        return record.best, np.array(profits)

    def verdict(second: Settings, is_in_doubt: Array) -> Array:
        if not is_in_doubt.item():
            return best.status
        start = default_start(best.control.shape[:2])
        return best_of(second, best.substeps.item(), [start])[0].status

    best, profits = best_of(settings, int(refinement.first.count), starts)
    return _without_lane(search.with_second_opinion(problem, settings, best, verdict)), profits


_without_lane = jax.jit(drop_lane)


def _compile(parts: _Stepwise, record: Record, start: Start) -> None:
    """Compile the two short programs while another core does the long one."""
    begin = _begin.trace(parts, record, start)
    advance = _advance.lower(parts, record, begin.out_info, np.float64(1))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(advance.compile)
        begin.lower().compile()
        _conclude.lower(parts, record, start, begin.out_info).compile()


def _in_slices(
    parts: _Stepwise, record: Record, state: State, report: Callable[[str], None]
) -> State:
    """Advance for a fraction of a second at a time, and report between the slices."""
    substeps, (intervals, states, _) = np.asarray(record.substeps).item(), record.best.state.shape
    length = max(1, 300_000 // (intervals * substeps * states**2))
    while True:
        began = time.perf_counter()
        state = _advance(parts, record, state, np.float64(length))
        if np.asarray(state.status).item() != RUNNING:
            return state
        report(
            f"iteration {state.iteration.item()}, residual {number(state.residual.item(), 2)}"
            + f", {substeps} steps in each interval" * bool(substeps > parts.refinement.first.count)
        )
        length *= 2 if time.perf_counter() - began < 0.2 else 1
