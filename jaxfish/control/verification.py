"""Checking a solver's answer by integrating its policy again with half the step. Lane-wise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.driver import RUNNING, State
from jaxfish.control.grid import Grid, Point, prices_at
from jaxfish.control.hamiltonian import Hamiltonian
from jaxfish.control.history import History
from jaxfish.control.solver import Solver
from jaxfish.core.precision import epsilon
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import lane_count, largest, select
from jaxfish.models.problem import Problem, signed_mask, state_scale

# Halving the step may change the profit by this share. The profit that is reported is the finer
# one, whose error with RK4 is 15 times less.
INTEGRATION_TOLERANCE = 5e-6
_STATE_TOLERANCE, _TRUE_GROWTH = 1e-3, 1e-3
# With the solver's own tolerance, constraints hold to 1e-6 on the reported path.
_VIOLATION_TOLERANCE = 7e-7
# A path is unstable if feedback makes the error this many times smaller.
_UNSTABLE_GROWTH = 1e4
# Its policy is then fitted to this much finer an integration, so that it replays as well as it can.
_UNSTABLE_REFINEMENT = 32
# A stock is all but empty at this share of its start. To keep it alive is costly if that start, at
# the price of doing so, is worth this share of the profit.
_EMPTY, _COSTLY = 1e-3, 1e-4


class Optimum(NamedTuple):
    """The numbers of a `Solution`. The first five have derivatives."""

    control: Array
    state: Array
    costate: Array
    multiplier: Array
    objective: Array
    bound_multiplier: Array
    residual: Array
    iterations: Array
    evaluations: Array
    relative_change: Array
    start_replaced: Array
    integration_error: Array
    is_linear: Array
    is_unstable: Array
    slack: Array | None
    scale: Array | None
    history: History
    substeps: Array
    status: Array

    def has_status(self, *codes: Status) -> Array:
        return jnp.any(self.status == jnp.array(codes, jnp.int32)[:, None], axis=0)

    @classmethod
    def blank(cls, problem: Problem, rows: int | None, substeps: ArrayLike) -> "Optimum":
        """What stands in for an optimum until there is one. `rows` counts the constraints."""
        lanes, times = lane_count(problem), problem.intervals + 1
        control, state, by_row = (
            jnp.full((length, width, lanes), jnp.nan, float)
            for length, width in (
                (times - 1, len(problem.lower)),
                (times, len(problem.initial)),
                (times, rows or len(problem.initial)),
            )
        )
        nan, count = state[0, 0], jnp.zeros(lanes, jnp.int32)
        slack = None if rows is None else by_row
        return cls(
            control, state, state, by_row, nan, control, nan, count, count + 0.0, nan, nan > 0, nan,
            control[0] > 0, nan > 0, slack, slack, History.blank(lanes), count + substeps,
            count + RUNNING,
        )  # fmt: skip


def verify(grid: Grid, solver: Solver, state: State, is_exact: bool) -> Optimum:
    """The finer path and profit are reported, unless the steps themselves are the model."""
    point, gains = state.point, None if is_exact else solver.gains(state.solver_state)
    gains = grid.feedback if gains is None and not is_exact else gains
    fine, is_unstable = _finer_path(grid, point, gains, state.status == int(Status.CONVERGED))
    error = _integration_error(grid, point, fine)
    reported = point if is_exact else fine
    least = jnp.where(signed_mask(grid.problem.model), -jnp.inf, 0)[:, None]
    rounding = 0 if grid.emptied is None else 1e-6 * state_scale(grid.problem.initial)
    # If even the start with the least fishing loses a stock, no policy can keep it.
    is_lost = grid.emptied is not None and (state.iteration == 0) & _both_fall(point, fine, least)
    price = prices_at(point, state.lagrangian)
    is_spared = _is_spared_at_a_cost(grid, point, state.adjoint.costate, price)
    status = first_status(
        (is_lost & (state.status == int(Status.NON_FINITE)), Status.INFEASIBLE),
        # Steps that are too long for a vast control can show a profit that is not there.
        ((state.status == int(Status.UNBOUNDED)) & ~(error < _TRUE_GROWTH), Status.INACCURATE),
        (state.status != int(Status.CONVERGED), state.status),
        (~(is_exact | (error <= max(INTEGRATION_TOLERANCE, 200 * epsilon()))), Status.INACCURATE),
        (jnp.any(reported.state < least - rounding, axis=(0, 1)), Status.NEGATIVE_STOCK),
        (jnp.any(is_spared, axis=0), Status.NOT_FOUND),
    )
    # A failed attempt can be unstable; then only the solver's own path shows what it tried.
    reported = select((status == int(Status.INFEASIBLE)) | ~jnp.isfinite(error), point, reported)
    path = reported.state
    # The Hamiltonian is linear in a control if that control's row of the Hessian is zero. One
    # product with a vector of unequal weights shows that for all of them.
    direction = np.log(np.arange(2.0, len(grid.lower) + 2))[:, None] * grid.scale.size
    curvature = Hamiltonian(grid, point, state.adjoint).curvature(point.control, direction)
    gradient = state.adjoint.gradient
    return Optimum(
        control=reported.control,
        state=jnp.where(status == int(Status.NEGATIVE_STOCK), path, jnp.maximum(path, least)),
        costate=state.adjoint.costate,
        multiplier=price,
        objective=reported.profit,
        bound_multiplier=jnp.where(grid.is_blocked(point.control, gradient), gradient, 0),
        residual=state.residual,
        iterations=state.iteration,
        evaluations=state.evaluations,
        relative_change=jnp.zeros(grid.lanes) + solver.relative_change(state.solver_state),
        start_replaced=jnp.zeros(grid.lanes, bool),  # Only the search knows, and it fills this in.
        integration_error=error,
        is_linear=jnp.all(curvature == 0, axis=0),
        is_unstable=is_unstable,
        slack=reported.slack,
        scale=None if grid.constraints is None else grid.constraints.scale,
        history=state.history,
        substeps=jnp.full(grid.lanes, grid.steps.count, jnp.int32),
        status=status,
    )


def _is_spared_at_a_cost(grid: Grid, point: Point, costate: Array, price: Array) -> Array:
    """For each state: whether it is a stock that the solver kept alive unasked, where a policy
    that lets it die out may earn more.

    The solvers cannot follow a stock through zero. That loses nothing if it is emptied only by a
    control of its own, since to stop that control is the same as to have emptied the stock.
    """
    problem, emptied, count = grid.problem, grid.emptied, len(grid.problem.initial)
    if emptied is None:
        return jnp.zeros((count, grid.lanes), bool)
    binds = jnp.sum(price[:, :count], axis=0) * problem.initial > _COSTLY * point.turnover
    binds &= jnp.min(point.state, axis=0) < _EMPTY * problem.initial
    binds &= np.isin(problem.model.states, problem.model.stocks)[:, None]
    binds &= True if problem.floor is None else problem.floor < 0
    # A bycatch: the control that empties this stock could go on fishing another.
    others = jnp.sum(emptied.fished_by, axis=0) - emptied.fished_by
    is_bycatch = jnp.any(emptied.drained_by & (others > 0), axis=1)
    # A catch that no control stops: it pays to end sooner if the last Hamiltonian is negative.
    stopped = jnp.where(jnp.any(emptied.drained_by, axis=0), 0, point.control[-1])
    ending = jax.vmap(lambda control: grid.field(grid.times[-1], point.state[-1], control))
    (rate, unstopped), (profit, _) = ending(jnp.stack([point.control[-1], stopped]))
    has_fixed_loss = -unstopped * problem.horizon > 10 * _EMPTY * problem.initial
    return binds & (is_bycatch | (has_fixed_loss & (profit + costate[-1] * rate < 0)))


class _Replay(NamedTuple):
    """The replays of a policy so far.

    Attributes:
        stage: The next replay: 0 without feedback, 1 with it, and 2 with it at far shorter steps.
        path: The replay to report.
        plain_drift: How far the first replay strayed from the solver's path.
        is_suspect: The path has seemed unstable at every stage so far.
    """

    stage: Array
    path: Point
    plain_drift: Array
    is_suspect: Array


def _finer_path(
    grid: Grid, point: Point, gains: Array | None, is_solved: Array
) -> tuple[Point, Array]:
    """The path at half the step, and whether it is so unstable that it took feedback to follow."""
    if gains is None:
        return grid.forward(point.control, refinement=2), jnp.zeros(grid.lanes, bool)
    free_gains = jnp.where(grid.is_free(point.control)[:, :, None], gains, 0)

    # The three replays share one loop, so that the forward sweep is compiled only once.
    def replay(last: _Replay) -> _Replay:
        stage, kept, plain_drift, is_suspect = last
        refinement = jnp.where(stage == 2, _UNSTABLE_REFINEMENT, 2)
        path = grid.follow(point, 0 * point.control, free_gains, 1.0 * (stage > 0), refinement)
        drift = jnp.nan_to_num(_drift(point, path), nan=jnp.inf)
        limit = jnp.where(stage == 0, _STATE_TOLERANCE, plain_drift / _UNSTABLE_GROWTH)
        goes_on = jnp.where(stage == 0, drift > limit, (stage == 2) | (drift < limit))
        kept = select((stage == 0) | ((stage == 2) & is_suspect), path, kept)
        plain_drift = jnp.where(stage == 0, drift, plain_drift)
        return _Replay(stage + 1, kept, plain_drift, is_suspect & goes_on)

    last = jax.lax.while_loop(
        lambda last: (last.stage == 0) | ((last.stage < 3) & jnp.any(last.is_suspect)),
        replay,
        _Replay(jnp.int32(0), point, jnp.zeros(grid.lanes), is_solved),
    )
    return last.path, last.is_suspect


def _drift(coarse: Point, fine: Point) -> Array:
    size = state_scale(jnp.max(jnp.abs(coarse.state), axis=0))
    return largest(jnp.abs(fine.state - coarse.state) / size)


def _integration_error(grid: Grid, coarse: Point, fine: Point) -> Array:
    """The change in profit, states or violation, each scaled by what is tolerated of it."""
    error = jnp.abs(fine.profit - coarse.profit) / jnp.where(fine.turnover > 0, fine.turnover, 1)
    error = jnp.maximum(error, INTEGRATION_TOLERANCE / _STATE_TOLERANCE * _drift(coarse, fine))
    rise = grid.violation(fine) - grid.violation(coarse)
    return jnp.maximum(error, INTEGRATION_TOLERANCE / _VIOLATION_TOLERANCE * rise)


def _both_fall(coarse: Point, fine: Point, least: Array) -> Array:
    """Whether a stock passes zero at the same time on both paths, so that the steps are not why."""
    one, other = (jnp.any(path.state[1:] < least, axis=1) for path in (coarse, fine))
    first = jnp.argmax(one, axis=0)
    return jnp.any(one & other, axis=0) & (first == jnp.argmax(other, axis=0)) & (first > 0)
