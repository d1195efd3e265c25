"""The loop that runs every solver: the method of multipliers around the solver's steps. Lane-wise.

`begin` sets up a start, and the search repeats `iterate`. An iteration measures how far the point
is from optimal, and then each lane does one of four things: it stops, it takes a step of the
solver, it updates the multipliers, or it brings in the constraints and starts again.

Constraints are lazy: they are ignored until the path first comes near one, so a floor that never
matters costs nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.constraints import FEASIBILITY_TOLERANCE, Constraints
from jaxfish.control.graded import Graded
from jaxfish.control.grid import Adjoint, Grid, Point, merit
from jaxfish.control.history import History
from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.control.solver import Iterate, Solver, SolverStep
from jaxfish.core.errors import whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import select, total, widen

RUNNING = -1
_IDLE_ITERATIONS = 6  # After this many without progress, the acceptable residual will do.
# A solver that stalls with a constraint broken by this share of its scale may be facing one that is
# out of reach.
LARGE_VIOLATION = 1e-2
# Multipliers that price the violation at this many times all the profit are diverging.
_DIVERGENCE = 1e5
_SURVIVAL_WEIGHT = 2  # The least weight of the barrier at zero, relative to the other constraints'.


class Settings(NamedTuple):
    """When to stop. The numbers may be arrays, so that changing them does not compile.

    Attributes:
        solver: What takes the steps.
        tolerance, constrained_tolerance: The residual to reach, as in `Solver`.
        acceptable: The residual that will do once the solver has stopped gaining.
        max_iterations: The limit.
    """

    solver: Solver
    tolerance: float
    constrained_tolerance: float
    acceptable: float
    max_iterations: int

    @classmethod
    def of(
        cls,
        solver: Solver,
        tolerance: float | None = None,
        limit: int | None = None,
        is_large: bool = False,
    ) -> "Settings":
        """The solver's own settings, but for those that the user gave."""
        require_precision("tolerance", solver.tolerance if tolerance is None else tolerance)
        limit = solver.max_iterations if limit is None else limit
        least = is_large * Solver.tolerance
        return cls(
            solver=solver,
            tolerance=tolerance or max(solver.tolerance, least),
            constrained_tolerance=tolerance or max(solver.constrained_tolerance, least),
            acceptable=tolerance or Solver.tolerance,
            max_iterations=whole_number("max_iterations", limit, 0, 10**8),
        )


class Progress(NamedTuple):
    """The record of one subproblem: the maximisation of the merit at fixed multipliers.

    Attributes:
        merit, residual: The best seen.
        idle: Iterations since either was bettered.
        age: Iterations in all.
    """

    merit: Array
    residual: Array
    idle: Array
    age: Array

    def after(self, iterate: Iterate) -> "Progress":
        is_higher = iterate.is_new_merit | (iterate.merit > self.merit + 1e3 * iterate.rounding)
        is_closer = iterate.is_new_merit | (iterate.residual < 0.9 * self.residual)
        return Progress(
            merit=jnp.where(is_higher, iterate.merit, self.merit),
            residual=jnp.where(is_closer, iterate.residual, self.residual),
            idle=jnp.where(is_higher | is_closer, 0, self.idle + 1),
            age=jnp.where(iterate.is_new_merit, 0, self.age + 1),
        )


class State(NamedTuple):
    """Everything that the loop carries.

    Attributes:
        point, solver_state: The current policy and what the solver remembers.
        first_point, first_solver_state: Where to return to when the constraints are brought in.
        stable_count: The explicit steps in an interval that stability needs, along the first path.
        lagrangian: None without constraints; all multipliers are zero while they are ignored.
        is_new_merit: The multipliers have just changed.
        progress: How the current subproblem is going.
        status: RUNNING, or how the lane ended.
        adjoint, residual: As they were when the lane last ran.
        history: Profit and residual by iteration.
        iteration: How many each lane has taken.
        evaluations: How many of the model it took to reach this point and to find its residual.
    """

    point: Point
    solver_state: PyTree
    first_point: Point
    first_solver_state: PyTree
    stable_count: Array
    lagrangian: AugmentedLagrangian | None
    is_new_merit: Array
    progress: Progress
    status: Array
    adjoint: Adjoint
    residual: Array
    history: History
    iteration: Array
    evaluations: Array


class Errors(NamedTuple):
    """The distance from the Karush-Kuhn-Tucker conditions.

    Attributes:
        residual: Stationarity: the Frank-Wolfe gap, as a share of the profit.
        violation: Feasibility: the worst violation, relative to its constraint's scale.
        complementarity: Price times slack, as a share of the profit.
    """

    residual: Array
    violation: Array
    complementarity: Array


def begin(grid: Grid, solver: Solver, point: Point) -> State:
    stable, constraints = grid.stable_counts(point), grid.constraints
    solver_state = solver.init(grid, point, stable[0])
    zero = jnp.zeros(grid.lanes)
    floor = -jnp.inf if grid.problem.floor is None else grid.problem.floor
    starts_too_low = jnp.any(point.state[0] < floor, axis=0)
    return State(
        point=point,
        solver_state=solver_state,
        first_point=point,
        first_solver_state=solver_state,
        stable_count=jnp.max(stable, axis=0),
        lagrangian=None if constraints is None else _ignoring(constraints, solver, grid.lanes),
        is_new_merit=zero == 0,
        progress=Progress(zero, zero, zero, zero),
        status=first_status((starts_too_low, Status.INFEASIBLE), (True, RUNNING)),
        adjoint=Adjoint(jnp.zeros_like(point.state), jnp.zeros_like(point.control)),
        residual=zero + jnp.nan,
        history=History.blank(grid.lanes),
        iteration=zero.astype(jnp.int32),
        evaluations=zero + grid.forward_cost + grid.backward_cost,
    )


def _ignoring(constraints: Constraints, solver: Solver, lanes: int) -> AugmentedLagrangian:
    """The Lagrangian of constraints that are not yet brought in."""
    width = jnp.where(constraints.is_survival, solver.survival_width, 1) * constraints.width
    depth = widen(constraints.depth, lanes)
    return AugmentedLagrangian.starting_from(jnp.zeros_like(depth), width)._replace(depth=depth)


def iterate(grid: Grid, settings: Settings, state: State) -> State:
    is_running = state.status == RUNNING
    adjoint = grid.backward(
        state.point, state.lagrangian, settings.solver.gains(state.solver_state)
    )
    errors = _errors(grid, state, adjoint)
    verdict, should_update, should_enforce = _decide(grid, settings, state, errors)
    status = jnp.where(is_running, verdict, state.status)
    state = state._replace(
        adjoint=select(is_running, adjoint, state.adjoint),
        residual=jnp.where(is_running, errors.residual, state.residual),
        status=status,
        history=state.history.recording(
            is_running,
            state.iteration,
            settings.max_iterations,
            state.point.profit,
            errors.residual,
        ),
    )

    # Where the merit is about to change the adjoint is stale, so those lanes take no step.
    should_update, should_enforce = (
        flag & (status == RUNNING) for flag in (should_update, should_enforce)
    )
    should_step = (status == RUNNING) & ~should_update & ~should_enforce
    state = _step(grid, settings.solver, state, adjoint, should_step)
    if state.lagrangian is not None:
        has_stalled = should_step & (state.status == int(Status.STALLED))
        should_enforce |= has_stalled & ~_are_enforced(state)
        # Straining toward a constraint out of reach can make a subproblem too unstable to solve.
        should_update |= has_stalled & _are_enforced(state) & (errors.violation > LARGE_VIOLATION)
        state = _update_multipliers(grid, settings, state, errors, should_update)
        state = _enforce_constraints(grid, state, should_enforce)
    return state._replace(
        is_new_merit=should_update | should_enforce,
        iteration=state.iteration + (state.status == RUNNING),
        evaluations=state.evaluations + (state.status == RUNNING) * grid.backward_cost,
    )


def _errors(grid: Grid, state: State, adjoint: Adjoint) -> Errors:
    point, at_stake = state.point, jnp.zeros(grid.lanes)
    if state.lagrangian is not None and point.slack is not None:
        at_stake = state.lagrangian.complementarity(point.slack)
    # This term keeps the scale of money positive for a fishery that is best left closed.
    least = 1e-6 * total(jnp.abs(adjoint.gradient) * grid.size(point.control))
    money = point.turnover + at_stake + least
    money = jnp.where(money == 0, 1, money)
    gap = total(grid.frank_wolfe_gap(point.control, adjoint.gradient))
    return Errors(gap / money, grid.violation(point), at_stake / money)


def _are_enforced(state: State) -> Array:
    assert state.lagrangian is not None
    return jnp.any(state.lagrangian.multiplier != 0, axis=(0, 1))


def _multiplier_error(settings: Settings, errors: Errors) -> Array:
    """At most 1 once the constraints hold and their prices are right."""
    allowed = jnp.maximum(1e-6, settings.constrained_tolerance)
    return jnp.maximum(errors.violation / FEASIBILITY_TOLERANCE, errors.complementarity / allowed)


def _decide(
    grid: Grid, settings: Settings, state: State, errors: Errors
) -> tuple[Array, Array, Array]:
    """Each lane's status, whether to update its multipliers, and whether to bring them in."""
    is_last = state.iteration >= settings.max_iterations
    is_idle = state.progress.idle >= _IDLE_ITERATIONS
    tolerance = jnp.where(is_idle | is_last, settings.acceptable, settings.tolerance)
    is_optimal = errors.residual <= tolerance
    should_update = should_enforce = jnp.zeros_like(is_optimal)
    if grid.constraints is not None and state.point.slack is not None:
        are_enforced, are_right = _are_enforced(state), _multiplier_error(settings, errors) <= 1
        is_optimal |= are_enforced & (errors.residual <= settings.constrained_tolerance)
        # There is no use in solving a subproblem more exactly than its multipliers are known.
        enough = jnp.minimum(0.3 * errors.complementarity, 1e-2)
        is_overdue = (state.progress.age >= settings.solver.patience) & ~state.is_new_merit
        is_solved = is_optimal | (errors.residual <= enough)
        is_solved |= is_overdue & (errors.violation > LARGE_VIOLATION)
        should_update = are_enforced & is_solved & ~are_right
        should_enforce = ~are_enforced & grid.constraints.are_near(state.point.slack)
        is_optimal &= are_right & ~should_enforce
    status = first_status(
        (~jnp.isfinite(errors.residual + merit(state.point, state.lagrangian)), Status.NON_FINITE),
        (is_optimal, Status.CONVERGED),
        (grid.has_run_away(state.point.control, state.adjoint.gradient), Status.UNBOUNDED),
        (is_last, Status.NOT_CONVERGED),
        (True, RUNNING),
    )
    return status, should_update, should_enforce


def _step(grid: Grid, solver: Solver, state: State, adjoint: Adjoint, is_active: Array) -> State:
    """One step of the solver, in the lanes that are active."""
    iterate = Iterate(
        state.point, adjoint, state.lagrangian, state.residual, state.iteration,
        is_active, state.is_new_merit,
    )  # fmt: skip
    progress = state.progress.after(iterate)
    stay = SolverStep(state.point, state.solver_state, state.status, jnp.zeros(grid.lanes))

    def move() -> SolverStep:
        step = solver.step(grid, iterate, state.solver_state)
        status = first_status(
            (progress.idle > solver.patience, Status.STALLED),
            (step.failure != 0, step.failure),
            (True, RUNNING),
        )
        return select(is_active, step._replace(failure=status), stay)

    step = jax.lax.cond(jnp.any(is_active), move, lambda: stay)
    return state._replace(
        point=step.point,
        solver_state=step.state,
        status=step.failure,
        progress=progress,
        evaluations=state.evaluations + step.evaluations,
    )


def _update_multipliers(
    grid: Grid, settings: Settings, state: State, errors: Errors, is_due: Array
) -> State:
    """Start the next subproblem; or give up, if the prices diverge while the violation stays."""
    old, point, error = state.lagrangian, state.point, _multiplier_error(settings, errors)
    assert old is not None and grid.constraints is not None and point.slack is not None
    has_diverged = old.complementarity(point.slack) > _DIVERGENCE * _money_seen(state)
    has_diverged &= (error > 0.9 * old.last_error) & (errors.violation > FEASIBILITY_TOLERANCE)
    # If the slopes offer less than the violation costs at its prices, then to first order no policy
    # can mend it. That is Farkas's certificate of infeasibility.
    is_infeasible = has_diverged & (errors.residual < errors.complementarity)
    new = old.updated(point.slack, error, settings.solver.least_smoothing)
    # While other constraints are unsettled, the barrier at zero must stay as heavy as theirs.
    # Otherwise they push a stock to zero early, and its time of collapse is then hard to move.
    is_survival = grid.constraints.is_survival
    unsettled = total(jnp.where(is_survival, 0, old.stakes(point.slack))) / len(point.slack)
    least = jnp.where(is_survival, _SURVIVAL_WEIGHT * unsettled / (new.smoothing * new.width), 0)
    # The guard keeps pace too, so that no floor collapses for the sake of one out of reach.
    guard = jnp.maximum(old.guard, _money_seen(state) / len(point.slack) + unsettled)
    new = new._replace(multiplier=jnp.maximum(new.multiplier, least), guard=guard)
    status = first_status(
        (is_infeasible, Status.INFEASIBLE), (has_diverged, Status.STALLED), (True, RUNNING)
    )
    has_stalled = is_due & (state.status != RUNNING)
    return state._replace(
        lagrangian=select(is_due & ~has_diverged, new, old),
        solver_state=select(has_stalled, state.first_solver_state, state.solver_state),
        status=jnp.where(is_due, status, state.status),
    )


def _money_seen(state: State) -> Array:
    """A positive scale of money: the turnover of the present policy or of the first, if larger."""
    money = jnp.fmax(state.point.turnover, state.first_point.turnover)
    return jnp.where(money > 0, money, 1)


def _enforce_constraints(grid: Grid, state: State, is_due: Array) -> State:
    """Go back to the start, with multipliers that share out the profit seen so far."""
    assert grid.constraints is not None and state.lagrangian is not None
    multiplier = _money_seen(state) * grid.constraints.shares(grid.share)
    multiplier *= model.barrier if isinstance(model := grid.problem.model, Graded) else 1
    lagrangian = state.lagrangian._replace(
        multiplier=multiplier / state.lagrangian.width, guard=_money_seen(state) / len(multiplier)
    )
    point, solver_state, lagrangian, status = select(
        is_due,
        (state.first_point, state.first_solver_state, lagrangian, jnp.int32(RUNNING)),
        (state.point, state.solver_state, state.lagrangian, state.status),
    )
    return state._replace(
        point=point, solver_state=solver_state, lagrangian=lagrangian, status=status
    )
