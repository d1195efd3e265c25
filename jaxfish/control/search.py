"""The search around the driver: several starts, and more integration steps where they are needed.

Each start is followed in rounds of `begin`, `advance` and `conclude`, until it needs no more steps.
Every decision is made here, lane by lane, so a plain call and a batch decide alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxfish.control import driver
from jaxfish.control.constraints import row_count
from jaxfish.control.driver import LARGE_VIOLATION, RUNNING, Settings, State
from jaxfish.control.grid import Grid, Point, Survey
from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.control.newton import Newton
from jaxfish.control.refinement import Refinement
from jaxfish.control.starts import Start, best_start, empties_a_stock
from jaxfish.control.verification import Optimum, verify
from jaxfish.core.status import Status, first_status
from jaxfish.integration.integrators import is_implicit
from jaxfish.integration.steps import MOST_EXPLICIT_SUBSTEPS
from jaxfish.kernels.lanes import select, total, widen
from jaxfish.models.problem import Problem, state_scale

# Two policies belong to one optimum if their profits and their paths differ by these shares.
SAME_OPTIMUM, _SAME_PATH = 3e-4, 0.02
_TIE = 1e-7  # Profits that differ by less than this share are tied.
_ROUGH = 1e-2  # An integration error below this still lets a profit be compared with another.
# With a residual below this, a start has all but reached an optimum.
_NEARLY_OPTIMAL = 1e-4
# How a start can end without a result of its own: on the best optimum so far, or nowhere.
_JOINED, _ABANDONED = RUNNING - 1, RUNNING - 2


class Record(NamedTuple):
    """What the search carries from one round to the next.

    Attributes:
        best: The best result of the starts that are finished. Until then its status is RUNNING.
        latest, lagrangian: The present start's last result and its multipliers, to refine from.
        first_policy: Where the first start began, so that no other begins there again.
        substeps: The steps that the present start needs next.
        keeps_given: False once the policy that the user gave has proved a bad start.
        is_pending: The present start needs another round.
        is_worthwhile: False where no further start can help, as with a stiff model.
    """

    best: Optimum
    latest: Optimum
    lagrangian: AugmentedLagrangian | None
    first_policy: Array
    substeps: Array
    keeps_given: Array
    is_pending: Array
    is_worthwhile: Array

    @classmethod
    def blank(
        cls, problem: Problem, survey: Survey, substeps: ArrayLike, is_wanted: Array
    ) -> "Record":
        none = Optimum.blank(problem, row_count(problem, survey.emptied), substeps)
        zero, is_wanted = none.slack, jnp.broadcast_to(is_wanted, none.status.shape)
        lagrangian = None if zero is None else AugmentedLagrangian.starting_from(zero, zero)
        return cls(none, none, lagrangian, none.control, none.substeps, *[is_wanted] * 3)

    @property
    def round_substeps(self) -> Array:
        """The steps of this round. All lanes share them, so the lanes that need more must wait."""
        least = jnp.min(jnp.where(self.is_pending, self.substeps, jnp.max(self.substeps)))
        return least.astype(jnp.int32)

    @property
    def is_active(self) -> Array:
        return self.is_pending & (self.substeps == self.round_substeps)


class Round(NamedTuple):
    """What a round leaves.

    Attributes:
        record: For the next round; or, if this start is finished, for the next start.
        goes_on: Some lane needs another round of this start.
        profit: The profit of the optimum that this start has led to, or NaN.
    """

    record: Record
    goes_on: Array
    profit: Array


def begin(grid: Grid, settings: Settings, record: Record, start: Start) -> State:
    """Begin from the start, or from the optimum that it led to with fewer steps."""
    latest, is_first = record.latest, record.best.status == RUNNING
    is_warm = _is_warm(latest)
    given = jnp.where(is_warm, latest.control, start.given)
    has_given = is_warm | (start.has_given & record.keeps_given)
    point, chosen = best_start(grid, Start(given, has_given, start.shares))
    state = driver.begin(grid, settings.solver, point)
    lagrangian, history, iteration = select(
        is_warm & (chosen == 0),
        (record.lagrangian, latest.history, latest.iterations),
        (state.lagrangian, state.history, state.iteration),
    )
    is_further = ~is_first & (latest.status == RUNNING)
    is_repeat = jnp.all(point.control == record.first_policy, axis=(0, 1))
    status = first_status(
        (~record.is_active, _ABANDONED),
        (is_further & is_repeat, _JOINED),
        (is_further & empties_a_stock(grid, point), _ABANDONED),
        (True, state.status),
    )
    # The work of this start's earlier rounds counts, even where they came to nothing.
    earlier = jnp.where(latest.status == RUNNING, 0, latest.evaluations)
    return state._replace(
        lagrangian=lagrangian,
        history=history,
        iteration=iteration,
        evaluations=earlier + state.evaluations,
        status=status,
    )


def _is_warm(latest: Optimum) -> Array:
    """With these two statuses the solver converged, and only the verification failed."""
    return latest.has_status(Status.INACCURATE, Status.NEGATIVE_STOCK)


def _is_replaced(record: Record, start: Start, state: State) -> Array:
    """Whether the result so far comes from another policy than the one that the user gave."""

    def began_from(policy: ArrayLike) -> Array:
        return jnp.all(state.first_point.control == policy, axis=(0, 1))

    is_continued = _is_warm(record.latest) & began_from(record.latest.control)
    is_news = start.has_given & record.is_active & ~is_continued
    return jnp.where(is_news, ~began_from(start.given), record.best.start_replaced)


def advance(grid: Grid, settings: Settings, best: Optimum, state: State, most: ArrayLike) -> State:
    """Iterate until every lane has ended, or `most` times.

    A further start ends early if it joins the best optimum so far, or if it lags behind that for
    too long. Most further starts do one or the other.
    """
    budget = jnp.maximum(settings.solver.patience, 2 * best.iterations)

    def iterate(carry: tuple[Array, State]) -> tuple[Array, State]:
        state = driver.iterate(grid, settings, carry[1])
        is_running = state.status == RUNNING
        is_lagging = (state.iteration >= budget) & ~(state.point.profit > best.objective)
        is_far = ~(state.residual <= _NEARLY_OPTIMAL)
        has_failed = (state.status > 0) & (state.status != int(Status.UNBOUNDED)) & is_far
        status = first_status(
            (~_is_solved(best) | (state.status < RUNNING), state.status),
            (_has_joined(grid, state.point, best), _JOINED),
            ((is_running & is_lagging & is_far) | has_failed, _ABANDONED),
            (True, state.status),
        )
        return carry[0] + 1, state._replace(status=status)

    def goes_on(carry: tuple[Array, State]) -> Array:
        return (carry[0] < most) & jnp.any(carry[1].status == RUNNING)

    return jax.lax.while_loop(goes_on, iterate, (jnp.int32(0), state))[1]


def _has_joined(grid: Grid, point: Point, best: Optimum) -> Array:
    """Profit alone cannot tell: near a Skiba point, two distant optima earn almost the same."""
    size = state_scale(jnp.max(jnp.abs(best.state), axis=0))
    distance = jnp.max(jnp.abs(point.state - best.state)[1:] / size, axis=1, keepdims=True)
    is_near = total(grid.weight * distance) <= _SAME_PATH * total(grid.weight)
    return is_near & (jnp.abs(point.profit - best.objective) <= SAME_OPTIMUM * point.turnover)


def conclude(
    grid: Grid,
    settings: Settings,
    refinement: Refinement,
    record: Record,
    start: Start,
    state: State,
) -> Round:
    """Verify what the driver found. Then ask for another round, or compare it with the best."""
    best, has_result = record.best, state.status >= 0
    found = jax.lax.cond(
        jnp.any(has_result),
        lambda: widen(verify(grid, settings.solver, state, refinement.is_exact), grid.lanes),
        lambda: best,
    )
    needed = jnp.ones(grid.lanes) if is_implicit(grid.steps.integrator) else state.stable_count
    has_blown_up = found.has_status(Status.NON_FINITE, Status.NEGATIVE_STOCK)
    is_stiff = has_blown_up & (needed > MOST_EXPLICIT_SUBSTEPS)
    finer = refinement.finer(grid, settings, found, needed)
    should_refine = has_result & ~is_stiff & (finer > record.substeps)
    # To seem infeasible may be the fault of the user's start, and not of the problem.
    should_retry = has_result & found.has_status(Status.INFEASIBLE)
    should_retry &= start.has_given & record.keeps_given & start.has_candidates
    is_pending = jnp.where(record.is_active, should_refine | should_retry, record.is_pending)

    is_first, is_replaced = best.status == RUNNING, _is_replaced(record, start, state)
    is_taken = has_result & ~is_pending & (is_first | _is_better(found, best))
    latest = select(has_result, found, record.latest)
    # A start that has joined the best optimum takes that as its own result.
    joined = latest._replace(status=best.status, objective=best.objective)
    latest = select(state.status == _JOINED, joined, latest)
    record = Record(
        best=select(is_taken, found, best)._replace(start_replaced=is_replaced),
        latest=latest,
        lagrangian=select(has_result, state.lagrangian, record.lagrangian),
        first_policy=jnp.where(
            is_first & has_result, state.first_point.control, record.first_policy
        ),
        substeps=jnp.where(should_refine, finer, record.substeps),
        keeps_given=record.keeps_given & ~should_retry,
        is_pending=is_pending,
        is_worthwhile=record.is_worthwhile & ~(is_taken & is_stiff),
    )
    # Once no lane needs another round, the record is made ready for the next start.
    ready = record._replace(
        latest=latest._replace(status=jnp.full_like(latest.status, RUNNING)),
        substeps=record.best.substeps,
        is_pending=record.is_worthwhile,
    )
    goes_on, profit = jnp.any(is_pending), jnp.where(latest.status == 0, latest.objective, jnp.nan)
    return Round(select(goes_on, record, ready), goes_on, profit)


def _is_solved(optimum: Optimum) -> Array:
    """NOT_FOUND is an optimum too, but only among the policies that keep every stock alive."""
    return optimum.has_status(Status.CONVERGED, Status.NOT_FOUND)


def _is_better(found: Optimum, best: Optimum) -> Array:
    """The higher optimum wins even if its steps are a little too coarse, since the lower one is
    not the answer. Its status then says that it needs more steps."""

    def least_profit(optimum: Optimum) -> Array:
        error = optimum.integration_error
        is_rough = optimum.has_status(Status.INACCURATE) & (error < _ROUGH)
        low = optimum.objective - (error + SAME_OPTIMUM) * jnp.abs(optimum.objective)
        is_sure = _is_solved(optimum) | optimum.has_status(Status.UNBOUNDED)
        return jnp.where(is_sure, optimum.objective, jnp.where(is_rough, low, -jnp.inf))

    # A tie goes to the earlier start, so that rounding errors do not choose.
    return least_profit(found) - _TIE * jnp.abs(found.objective) > least_profit(best)


def with_second_opinion(
    problem: Problem, settings: Settings, best: Optimum, solve: Callable[[Settings, Array], Array]
) -> Optimum:
    """Ask Newton's method whether the problem is infeasible, where the solver stalled far from
    holding the constraints. `solve` gives the status of one more search, in the lanes in doubt.

    Straining toward a constraint out of reach can stall a first-order solver on an unstable path,
    where it cannot tell that from its own failure. Newton's method can.
    """
    second = Newton().suited_to(len(problem.initial), len(problem.lower))
    if best.slack is None or best.scale is None or second.name == settings.solver.name:
        return best
    verdict = solve(Settings.of(second), _is_in_doubt(best.status, best.slack, best.scale))
    return best._replace(status=jnp.where(verdict == int(Status.INFEASIBLE), verdict, best.status))


@jax.jit
def _is_in_doubt(status: Array, slack: Array, scale: Array) -> Array:
    return (status == int(Status.STALLED)) & jnp.any(-slack > LARGE_VIOLATION * scale, axis=(0, 1))
