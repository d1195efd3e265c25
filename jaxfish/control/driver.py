"""The loop that runs every solver, judges convergence and checks the answer. Lane-wise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.floors import Floors, breach, floor_levels, force, merit
from jaxfish.control.grid import Grid, Point, Slope
from jaxfish.control.solution import History
from jaxfish.control.solver import Iterate, Solver, rounding
from jaxfish.core.lanes import lane_count, largest, select, total, widen
from jaxfish.core.runtime import epsilon
from jaxfish.core.status import Status, first_status
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.simulate.extinction import state_scale

_RUNNING = -1
_HISTORY_SLOTS = 192
_IDLE_ITERATIONS = 6
_FLOOR_TOLERANCE = 2e-7
_SLACK_TOLERANCE = 1e-6
_SLIP_TOLERANCE = 7e-7  # With the above, floors hold to 1e-6 on the reported path.
_DRIFT_TOLERANCE = 1e-3
_WIDE_MISS = 1e-2
_HOPELESS_STAKES = 1e5  # the floors' price, as a multiple of all the profit
# RK4 errs 15 times less than this at the doubled steps whose profit is reported.
INTEGRATION_TOLERANCE = 5e-6


class Settings(NamedTuple):
    solver: Solver
    substeps: int
    tolerance: float
    tolerance_at_floors: float
    last_tolerance: float  # for a solver that has stopped gaining
    max_iterations: int


class Optimum(NamedTuple):
    """The numbers of a `Solution`. The first five have derivatives."""

    control: Array
    state: Array
    costate: Array
    multiplier: Array
    objective: Array
    residual: Any
    iterations: Any
    integration_error: Any
    is_linear: Any
    history: Any
    status: Any


class _Progress(NamedTuple):
    """The best seen since the merit last changed, and for how long nothing has bettered it."""

    merit: Array
    residual: Array
    idle: Array
    age: Array

    def after(self, iterate: Iterate) -> "_Progress":
        value, residual = merit(iterate.floors, iterate.point), iterate.residual
        is_higher = iterate.is_fresh | (value > self.merit + 1e3 * rounding(iterate))
        is_closer = iterate.is_fresh | (residual < 0.9 * self.residual)
        return _Progress(
            merit=jnp.where(is_higher, value, self.merit),
            residual=jnp.where(is_closer, residual, self.residual),
            idle=jnp.where(is_higher | is_closer, 0, self.idle + 1),
            age=jnp.where(iterate.is_fresh, 0, self.age + 1),
        )


class _Loop(NamedTuple):
    progress: _Progress
    point: Point
    floors: Floors | None
    memory: Any
    residual: Array
    iterations: Array
    status: Array
    is_fresh: Array
    history: History
    round: Array


def solve(problem: Problem, starts: Array, drained: Array | None, settings: Settings) -> Optimum:
    """Improve the best of the policies `starts` until the residual is small, or say why not."""
    lanes = lane_count((problem, starts))
    problem = eqx.tree_at(lambda each: each.initial, problem, widen(problem.initial, lanes))
    grid = Grid(problem, settings.substeps)
    level = floor_levels(problem, drained)
    point = _best_start(grid, starts, level)
    slots = min(settings.max_iterations + 1, _HISTORY_SLOTS)
    blank = jnp.full((slots, grid.lanes), jnp.nan)
    first = _Loop(
        progress=_Progress(blank[0], blank[0], jnp.zeros(grid.lanes), jnp.zeros(grid.lanes)),
        point=point,
        floors=None if level is None else Floors.asleep(grid, level),
        memory=settings.solver.init(grid, point),
        residual=blank[0],
        iterations=jnp.zeros(grid.lanes, jnp.int32),
        status=widen(_opening_status(problem), grid.lanes),
        is_fresh=jnp.ones(grid.lanes, bool),
        history=History(blank, blank, blank),
        round=jnp.int32(0),
    )
    loop = jax.lax.while_loop(
        lambda loop: jnp.any(loop.status == _RUNNING),
        lambda loop: _iterate(grid, settings, first, loop),
        first,
    )
    return _checked(grid, loop)


def _opening_status(problem: Problem) -> Array:
    floor = -jnp.inf if problem.floor is None else problem.floor
    starts_too_low = jnp.any(problem.initial < floor, axis=0)
    return jnp.where(starts_too_low, jnp.int32(Status.INFEASIBLE), jnp.int32(_RUNNING))


def _best_start(grid: Grid, starts: Array, level: Array | None) -> Point:
    """The most profitable start among those that breach the floors least."""

    def judge(start: Array) -> tuple[Array, Array]:
        point = grid.forward(grid.clip(start))
        value = merit(None, point)
        miss = 0.0 if level is None else largest(breach(grid.problem, level, point.reached))
        return value, jnp.where(jnp.isfinite(value), miss, jnp.inf)

    start = starts[0]
    if starts.shape[0] > 1:
        values, misses = jax.lax.map(judge, starts)
        best = jnp.argmax(jnp.where(misses <= jnp.min(misses, axis=0), values, -jnp.inf), axis=0)
        for index in range(1, starts.shape[0]):
            start = jnp.where(best == index, starts[index], start)
    return grid.forward(grid.clip(start))


def _residuals(
    grid: Grid, point: Point, slope: Slope, floors: Floors | None
) -> tuple[Array, Array]:
    """As shares of the profit: the gain that the Hamiltonian's slope still offers within the
    bounds, and the value of the stocks' distance from their floors."""
    slack = jnp.zeros(grid.lanes) if floors is None else floors.slack_value(point.reached)
    # The last term keeps the scale positive for a fishery that is best left closed.
    money = point.turnover + slack + 1e-6 * total(jnp.abs(slope.gradient) * grid.width)
    money = jnp.where(money == 0, 1, money)
    return total(grid.on_offer(point.control, slope.gradient)) / money, slack / money


def _iterate(grid: Grid, settings: Settings, first: _Loop, loop: _Loop) -> _Loop:
    solver, point, floors = settings.solver, loop.point, loop.floors
    is_running = loop.status == _RUNNING
    slope = solver.slope(grid, point, floors)
    residual, slack = _residuals(grid, point, slope, floors)
    is_spent = (loop.progress.idle >= _IDLE_ITERATIONS) | (loop.round >= settings.max_iterations)
    is_optimal = residual <= jnp.where(is_spent, settings.last_tolerance, settings.tolerance)
    is_hopeless = needs_revising = needs_waking = jnp.zeros_like(is_running)
    if floors is not None:
        miss = largest(breach(grid.problem, floors.level, point.reached))
        slack_tolerance = max(_SLACK_TOLERANCE, settings.tolerance_at_floors)
        error = jnp.maximum(miss / _FLOOR_TOLERANCE, slack / slack_tolerance)
        is_optimal |= ~floors.is_asleep & (residual <= settings.tolerance_at_floors)
        is_solved = is_optimal | (residual <= jnp.minimum(0.3 * jnp.maximum(miss, slack), 1e-2))
        # Straining toward a floor out of reach can make the problem too unstable to solve.
        is_solved |= (miss > _WIDE_MISS) & (loop.progress.age >= solver.patience) & ~loop.is_fresh
        needs_waking = floors.is_asleep & floors.is_near(point.reached)
        needs_revising = is_running & is_solved & (error > 1) & ~floors.is_asleep
        is_optimal &= (error <= 1) & ~needs_waking
        is_priceless = floors.slack_value(point.reached) > _HOPELESS_STAKES * point.turnover
        is_hopeless = needs_revising & is_priceless & (error > 0.9 * floors.last_error)
        revised = floors.revised(point.reached, error, solver.least_softness)
        floors = select(needs_revising, revised, floors)
    verdict = first_status(
        (~jnp.isfinite(residual + merit(loop.floors, point)), Status.NON_FINITE),
        (is_optimal, Status.CONVERGED),
        (is_hopeless, Status.INFEASIBLE),
        (loop.round >= settings.max_iterations, Status.NOT_CONVERGED),
        (True, _RUNNING),
    )
    status = jnp.where(is_running, verdict, loop.status)
    # Where the merit is about to change the slope is stale, so those lanes wait one round.
    is_active = (status == _RUNNING) & ~needs_revising & ~needs_waking
    iterate = Iterate(point, slope, loop.floors, residual, loop.round, is_active, loop.is_fresh)

    progress = loop.progress.after(iterate)

    def advance() -> tuple[Point, Any, Array]:
        moved, learned, failure = solver.step(grid, iterate, loop.memory)
        failure = first_status((progress.idle > solver.patience, Status.STALLED), (True, failure))
        return select(is_active, (moved, learned, jnp.where(failure, failure, status)), stay)

    stay = (point, loop.memory, status)
    point, memory, status = jax.lax.cond(jnp.any(is_active), advance, lambda: stay)
    if floors is not None:
        is_stuck = is_running & (status == int(Status.STALLED))
        memory, status, progress = select(
            is_stuck & ~floors.is_asleep & (miss > _WIDE_MISS),
            (first.memory, first.status, progress._replace(age=progress.age + solver.patience)),
            (memory, status, progress),
        )
        needs_waking = (is_stuck & floors.is_asleep) | (needs_waking & (status == _RUNNING))
        woken = floors.woken(grid, jnp.fmax(point.turnover, first.point.turnover))
        point, memory, status, floors = select(
            needs_waking,
            (first.point, first.memory, first.status, woken),
            (point, memory, status, floors),
        )
    return _Loop(
        progress=progress,
        point=point,
        floors=floors,
        memory=memory,
        residual=jnp.where(is_running, residual, loop.residual),
        iterations=jnp.where(is_running, loop.round, loop.iterations),
        status=status,
        is_fresh=needs_revising | needs_waking,
        history=_record(loop, settings, is_running, residual),
        round=loop.round + 1,
    )


def _record(loop: _Loop, settings: Settings, is_running: Array, residual: Array) -> History:
    """Keep every early iteration, and later ones ever more thinly, in a fixed number of slots."""
    slot, dense = loop.round, _HISTORY_SLOTS // 2
    if settings.max_iterations >= _HISTORY_SLOTS:
        rate = (dense - 1) / np.log(settings.max_iterations / dense)
        thinned = dense + rate * jnp.log(jnp.maximum(loop.round, dense) / dense)
        slot = jnp.minimum(loop.round, thinned.astype(jnp.int32))
    rows = History(loop.round, loop.point.profit, residual)
    return jax.tree.map(
        lambda column, row: column.at[slot].set(jnp.where(is_running, row, column[slot])),
        loop.history,
        rows,
    )


def _fall_together(coarse: Point, fine: Point, least: Array) -> Array:
    """Whether a stock passes zero at the same time at both steps, so that neither is the cause."""
    one, other = (jnp.any(path.reached < least, axis=1) for path in (coarse, fine))
    first = jnp.argmax(one, axis=0)
    return jnp.any(one & other, axis=0) & (first == jnp.argmax(other, axis=0)) & (first > 0)


def _checked(grid: Grid, loop: _Loop) -> Optimum:
    """Integrate the policy again with half the step, and report that path and profit."""
    problem, point = grid.problem, loop.point
    push = force(loop.floors, point)
    slope = grid.backward(point, push)
    fine = Grid(problem, 2 * grid.substeps).forward(point.control)
    error = jnp.abs(fine.profit - point.profit) / jnp.where(fine.turnover > 0, fine.turnover, 1)
    # The states count too, each measure scaled by what is tolerated of it.
    drift = jnp.abs(fine.reached - point.reached) / state_scale(
        jnp.max(jnp.abs(fine.state), axis=0)
    )
    error = jnp.maximum(error, INTEGRATION_TOLERANCE / _DRIFT_TOLERANCE * largest(drift))
    if loop.floors is not None:
        coarse_miss, miss = (
            largest(breach(problem, loop.floors.level, path.reached)) for path in (point, fine)
        )
        error = jnp.maximum(error, INTEGRATION_TOLERANCE / _SLIP_TOLERANCE * (miss - coarse_miss))
    least = jnp.where(signed_mask(problem.model), -jnp.inf, 0)[:, None]
    is_drained = loop.floors is not None and _fall_together(point, fine, least)
    is_drained &= loop.iterations == 0  # Not even the gentlest start keeps the stock.
    status = first_status(
        (is_drained & (loop.status == int(Status.NON_FINITE)), Status.INFEASIBLE),
        (loop.status != int(Status.CONVERGED), loop.status),
        (~(error <= max(INTEGRATION_TOLERANCE, 200 * epsilon())), Status.INACCURATE),
        (jnp.any(fine.reached < least, axis=(0, 1)), Status.NEGATIVE_STOCK),
    )
    pushes = jnp.zeros_like(point.reached) if push is None else push
    # A failed attempt can be unstable; then only the solver's own path shows what it tried.
    state, objective = select(
        (status == int(Status.INFEASIBLE)) | ~jnp.isfinite(error),
        (jnp.maximum(point.state, least), point.profit),
        (fine.state, fine.profit),
    )
    return Optimum(
        control=point.control,
        state=state,
        costate=slope.costate,
        multiplier=jnp.concatenate([jnp.zeros_like(pushes[:1]), pushes]),
        objective=objective,
        residual=loop.residual,
        iterations=loop.iterations,
        integration_error=error,
        is_linear=jnp.all(grid.control_curvature(point, slope) == 0, axis=0),
        history=loop.history,
        status=status,
    )
