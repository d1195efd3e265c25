"""One problem whose numbers can be read: refining its steps, trying several starts, and reporting
progress. Python steers three compiled programs, which serve every start and every refinement."""

import concurrent.futures
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.control import driver
from jaxfish.control.driver import RUNNING, Settings, State
from jaxfish.control.grid import Grid, Steps
from jaxfish.control.starts import Start, best_start, default_start
from jaxfish.control.verification import INTEGRATION_TOLERANCE, Optimum, verify
from jaxfish.core.status import Status
from jaxfish.core.text import number
from jaxfish.integration.depletion import depletion
from jaxfish.integration.integrators import is_difference_scheme, is_implicit, refinement
from jaxfish.integration.rk4 import RK4
from jaxfish.integration.steps import MOST_EXPLICIT_SUBSTEPS, STEP_FAILURES, stable_substeps
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import add_lane, drop_lane
from jaxfish.models.problem import Problem

SUBSTEPS = 4
_LEAST_ROOM = 16
_MOST_STEPS_IN_ALL = 2_000_000
_STUCK = (Status.NOT_CONVERGED, Status.STALLED)
# A start is followed only this far, unless it turns out to lead somewhere new.
_ROUGH_TOLERANCE = 1e-4
# Profits that differ by less than this share belong to one optimum.
SAME_OPTIMUM = 3e-4
_COMPILED: set[int] = set()


@jax.jit
def _begin(flat: Flat[Problem], steps: Steps, settings: Settings, start: Start) -> tuple[Any, ...]:
    emptied = add_lane(depletion(flat.tree))
    grid = Grid(add_lane(flat.tree), emptied, steps)
    point, chosen = best_start(grid, add_lane(start))
    return driver.begin(grid, settings.solver, point), chosen, emptied


@jax.jit
def _run(flat: Flat[Problem], emptied: Any, steps: Steps, settings: Settings, *rest: Any) -> State:
    state, (length, limit) = rest
    pause = jnp.minimum(state.iteration + length, limit)
    return driver.run(Grid(add_lane(flat.tree), emptied, steps), settings, state, pause)


@functools.partial(jax.jit, static_argnums=(3, 5))
def _verify(flat: Flat[Problem], emptied: Any, steps: Steps, *rest: Any) -> Optimum:
    return drop_lane(verify(Grid(add_lane(flat.tree), emptied, steps), *rest))


def may_be_too_coarse(status: Any, error: Any = np.inf) -> Any:
    """Whether a step that was too long may be what spoiled each member."""
    return np.isin(status, STEP_FAILURES) | (np.isin(status, _STUCK) & (np.asarray(error) > 1e-3))


class Search:
    """`substeps` starts at the user's number and stays there, or else starts at 4 and grows."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        integrator: Any,
        substeps: int | None,
        report: Callable[[str], None],
    ) -> None:
        self.problem, self.integrator, self.report = problem, integrator, report
        self.settings = jax.tree.map(lambda number: np.asarray(number, float), settings)
        self.substeps, self.may_refine = substeps or SUBSTEPS, substeps is None
        self.is_exact = is_difference_scheme(integrator, substeps)
        self.room = max(_LEAST_ROOM, self.substeps)
        self.emptied: Any = None
        self._flat = Flat.of(problem)

    @property
    def steps(self) -> Steps:
        return Steps(np.int32(self.substeps), self.room, self.integrator)

    def best_of(self, first: Start, others: list[Start]) -> tuple[Optimum, np.ndarray]:
        """The best optimum, and the profit of the one that each start led to, or NaN."""
        self._compile(first)
        state, chosen = self._begin(first)
        best = self._finish(state, first)
        substeps, chosen = self.substeps, _only(chosen)
        if int(best.status) != Status.CONVERGED and chosen == 0:
            # A failure may be the fault of the user's start, and not of the problem.
            is_infeasible = int(best.status) == Status.INFEASIBLE
            others = [default_start(first.given.shape), *others] if is_infeasible else others
        profits = [_profit(best)]
        is_stiff = self._needed_substeps(best) > MOST_EXPLICIT_SUBSTEPS
        for start in [] if is_stiff else others:
            found = self._challenge(best, start, first.shares[chosen - 1] if chosen else None)
            profits.append(np.nan if found is None else _profit(found))
            if found is not None and profits[-1] > np.nan_to_num(_profit(best), nan=-np.inf):
                best, substeps = found, self.substeps
            self.substeps = substeps
        return best, np.array(profits)

    def _compile(self, start: Start) -> None:
        """The first time, compile the two short programs while another core does the long one."""
        flat, steps, settings = self._flat, self.steps, self.settings
        shapes = tuple(array.shape for array in flat.arrays)
        key = hash((flat, shapes, self.room, self.integrator, settings.solver, self.is_exact))
        if key in _COMPILED:
            return
        _COMPILED.add(key)
        self.report("")
        begin = _begin.trace(flat, steps, settings, start)
        state, _, emptied = begin.out_info
        run = _run.lower(flat, emptied, steps, settings, state, np.zeros(2))
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(run.compile)
            begin.lower().compile()
            _verify.lower(flat, emptied, steps, settings.solver, state, self.is_exact).compile()

    def _challenge(self, best: Optimum, start: Start, tried: Any) -> Optimum | None:
        """Where a further start leads: `best` itself, another optimum, or nowhere."""
        state, chosen = self._begin(start)
        if np.array_equal(start.shares[_only(chosen) - 1], tried):
            return best
        if self.emptied is not None:
            is_drained = np.asarray(self.emptied.drained_by).any(axis=1)
            if np.any(is_drained & ~(np.asarray(state.point.state) >= 0)):
                return None  # Past zero a stock's equations mean nothing.
        solver, limit = self.settings.solver, self.settings.max_iterations
        rough = np.asarray(max(_ROUGH_TOLERANCE, self.settings.tolerance))
        budget = np.asarray(min(limit, max(solver.patience, 2 * int(best.iterations))), float)
        if int(best.status) == Status.CONVERGED:
            state = self._run(state, Settings(solver, rough, rough, rough, limit, rough), budget)
            profit, size = _only(state.point.profit), _only(state.point.turnover)
            if abs(profit - float(best.objective)) <= SAME_OPTIMUM * size:
                return best
            is_promising = _only(state.status) == RUNNING and profit > float(best.objective)
            if _only(state.status) != Status.CONVERGED and not is_promising:
                return None
        return self._finish(_resumed(state), start)

    def _finish(self, state: State, start: Start) -> Optimum:
        """Run to the tolerance, with more integration steps for as long as they may help."""
        while True:
            begun, state = state, self._run(state, self.settings)
            if not (finer := self._stable_substeps(begun)):
                ending = (self.settings.solver, state, self.is_exact)
                optimum = _verify(self._flat, self.emptied, self.steps, *ending)
                if not (finer := self._finer(optimum)):
                    return optimum
            self.report(f"{finer} steps in each interval")
            self.substeps, self.room = finer, max(self.room, 2 * finer * (finer > self.room))
            is_close = _only(state.status) == Status.CONVERGED
            policy = np.asarray(state.point.control)[..., 0]
            fresh, chosen = self._begin(default_start(policy.shape, policy) if is_close else start)
            is_kept = is_close and not _only(chosen)
            warm = state._replace(point=fresh.point, solver_state=fresh.solver_state)
            state = _resumed(warm._replace(start=fresh.start)) if is_kept else fresh

    def _stable_substeps(self, state: State) -> int | None:
        """For a start that blew up: enough steps to be stable, if that is more and affordable."""
        has_blown_up = not np.isfinite(_only(state.point.profit))
        if not (has_blown_up and self.may_refine) or is_implicit(self.integrator):
            return None
        needed = stable_substeps(self.problem, np.asarray(state.point.state)[..., 0])
        return needed if self.substeps < needed <= MOST_EXPLICIT_SUBSTEPS else None

    def _needed_substeps(self, optimum: Optimum) -> int:
        is_suspect = int(optimum.status) in STEP_FAILURES and not is_implicit(self.integrator)
        return stable_substeps(self.problem, optimum.state) if is_suspect else 0

    def _finer(self, optimum: Optimum) -> int | None:
        status, error = int(optimum.status), float(optimum.integration_error)
        if status in _STUCK and self.settings.max_iterations == self.settings.solver.max_iterations:
            error *= self.settings.solver.step_sensitivity
        if status == Status.CONVERGED or not (self.may_refine and may_be_too_coarse(status, error)):
            return None
        finer = self.substeps * refinement(
            self.integrator or RK4(), 2 * error / INTEGRATION_TOLERANCE, most=8
        )
        if status != Status.INACCURATE and self._needed_substeps(optimum) > MOST_EXPLICIT_SUBSTEPS:
            return None
        is_affordable = self.substeps < MOST_EXPLICIT_SUBSTEPS
        return (
            finer
            if is_affordable and finer * self.problem.intervals <= _MOST_STEPS_IN_ALL
            else None
        )

    def _begin(self, start: Start) -> tuple[State, Any]:
        """Nothing is read here, so the next program can be queued while this one runs."""
        state, chosen, self.emptied = _begin(self._flat, self.steps, self.settings, start)
        return state, chosen

    def _run(self, state: State, settings: Settings, limit: Any = np.inf) -> State:
        """In slices of a fraction of a second, so that progress shows and Ctrl-C works."""
        work = self.problem.intervals * self.substeps * self.problem.initial.size**2
        length, done = max(1, 300_000 // work), -1
        while done < limit:
            began, pause = time.perf_counter(), np.array([length, limit], float)
            state = _run(self._flat, self.emptied, self.steps, settings, state, pause)
            if _only(state.status) != RUNNING:
                break
            done = int(state.iteration)
            self.report(f"iteration {done}, residual {number(_only(state.residual), 2)}")
            length *= 2 if time.perf_counter() - began < 0.2 else 1
        return state


def _only(lanes: Any) -> Any:
    """The number in the one lane. Indexing a JAX array would run a program."""
    return np.asarray(lanes).item()


def _resumed(state: Any) -> State:
    running = np.full(1, RUNNING, np.int32)
    return state._replace(status=running, is_new_merit=np.ones(1, bool))


def _profit(optimum: Optimum) -> float:
    return float(optimum.objective) if int(optimum.status) == Status.CONVERGED else np.nan
