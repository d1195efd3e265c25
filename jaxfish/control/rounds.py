"""What to solve next, in the search for one path with an infinite horizon.

A round is one solve of one window. After it the window is corrected, lengthened or moved on, until
the path has settled. These functions can be traced, so a plain call and a batch decide alike.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.analysis.pontryagin import Guess
from jaxfish.control.constraints import row_count
from jaxfish.control.destinations import Destination, Sizes
from jaxfish.control.driver import RUNNING
from jaxfish.control.starts import Start
from jaxfish.control.verification import Optimum
from jaxfish.control.windows import SETTLED, Window, WindowPath, first_window, posed
from jaxfish.core.status import Status, first_status
from jaxfish.integration.depletion import depletion
from jaxfish.kernels.lanes import add_lane, drop_lane, select
from jaxfish.models.problem import Problem

_LENGTHENING, _MOST_ROUNDS, _MOST_CYCLING = 3, 80, 3
_REGRADING, _MOST_GRADING, _LATER_GRADING = 2.0, 13.0, 1.0
_EASING = 6  # The homotopy's weight is divided by this in each round.
_SLIGHT = 3e-3  # The homotopy ends once it costs less than this share of the states' worth.
_MIDDLE = 0.55  # At this share of a window, the terminal value has little effect on the path.
# A path is heading for a steady state once it is within this share of each state's size.
_NEAR = 0.05
# At these multiples of its size, a state has outgrown that size, has grown far, and has run away.
_OUTGROWN, _GROWN, _RUNAWAY = 30, 1e3, 1e6
# As shares of the value: the errors above which the window is lengthened, and its grid refined.
_TERMINAL_TOLERANCE, _GRID_TOLERANCE = 1e-6, 3e-5


class Run(NamedTuple):
    """The search for the best path that begins with one destination as its target.

    Attributes:
        window: The next to solve; or the last, once the run has a `status`.
        first, optimum, error: The window that starts at time zero, its optimum, and the estimated
            error of its objective. Later windows are worth too little to change that objective. The
            optimum's counts of iterations and evaluations are totals over all rounds.
        kept: How many intervals of the window just solved belong to the path. Zero if it is to be
            solved again.
        steady_state: Where the path has settled, or NaN.
        rounds, cycling: The solves so far, and how many of the latest in a row seemed to cycle.
    """

    window: Window
    first: Window
    optimum: Optimum
    error: Array
    kept: Array
    steady_state: Array
    rounds: Array
    cycling: Array
    status: Array

    @property
    def value(self) -> Array:
        """What its policy is sure to earn, even if it is not an optimum."""
        optimum = self.optimum
        is_sound = (optimum.integration_error < 1e-2) & jnp.isfinite(optimum.objective + self.error)
        if optimum.slack is not None and optimum.scale is not None:
            is_sound &= jnp.all(optimum.slack >= -1e-5 * optimum.scale)
        least = optimum.objective - jnp.where(self.status == 0, 0, self.error)
        is_unbounded = self.status == int(Status.UNBOUNDED)
        return jnp.select([is_unbounded, is_sound], [jnp.inf, least], -jnp.inf)


@eqx.filter_jit
def begin(
    problem: Problem,
    known: Destination,
    sizes: Sizes,
    start: Start,
    explore: bool,
    checked: Array,
    slot: Array,
) -> Run:
    """The run for the destination in this slot. `checked` is the status of the problem's values."""
    window = first_window(problem, sizes, jax.tree.map(lambda leaf: leaf[slot], known))
    window = window._replace(
        homotopy=jnp.where(known.is_found[1] & explore, 1, window.homotopy),
        policy=jnp.where(start.has_given, start.given, window.policy),
        has_policy=window.has_policy | start.has_given,
    )
    finite, zero = posed(problem, window)[0], jnp.zeros((), jnp.int32)
    blank = drop_lane(Optimum.blank(add_lane(finite), row_count(finite, depletion(finite)), 0))
    # Until the first round, this flag says whether the user gave a start.
    blank = blank._replace(start_replaced=jnp.asarray(start.has_given))
    status = first_status((checked != 0, checked), (True, RUNNING))
    return Run(window, window, blank, blank.objective, zero, blank.state[0], zero, zero, status)


@eqx.filter_jit
def judge(path: WindowPath, known: Destination, run: Run) -> tuple[Run, Guess, Array]:
    """The run after the round that found this path; a point in the middle of the path; and whether
    the path seems to be resting there, at a steady state that is not among the `known`."""
    problem, window, optimum = path
    is_true, middle, last = window.homotopy == 0, path.point(_MIDDLE), path.last_kept
    gaps, own_gap = (window.distance(middle[0], each) for each in (known, window.target))
    nearest = jax.tree.map(lambda leaf: leaf[jnp.argmin(gaps)], known)
    is_approaching = gaps.min() <= window.distance(path.point(0.3)[0], nearest) + SETTLED
    has_other_target = (gaps.min() < jnp.minimum(_NEAR, own_gap / 4)) & is_approaching & is_true
    is_resting = path.movement(0.45, 0.65).max() < jnp.minimum(_NEAR, own_gap / 4)

    errors = path.grid_errors
    corrected, should_correct = _corrected(path, errors)
    should_correct &= is_true & ~has_other_target & (run.rounds < _MOST_ROUNDS)
    cycling = jnp.where(path.is_cycling & is_true, run.cycling + 1, 0)
    status = first_status(
        (~is_true | should_correct, RUNNING),
        (True, _verdict(path, (cycling >= _MOST_CYCLING) | (run.rounds >= _MOST_ROUNDS))),
    )
    is_running = status == RUNNING

    # The homotopy keeps its full weight, over ever longer windows, until the path has reached the
    # target. The weight then falls by stages, since a solver that is released from a poor start may
    # jump to another basin.
    is_under_way = (window.homotopy == 1) & (own_gap > _NEAR / 5) & ~path.is_longest
    is_under_way &= optimum.status == 0
    is_felt = (path.homotopy_cost > _SLIGHT * window.sizes.money) & (run.rounds < _MOST_ROUNDS // 4)
    eased = jnp.where(is_felt, window.homotopy / _EASING ** jnp.where(optimum.status == 0, 1, 3), 0)
    is_repeated = has_other_target | should_correct | (~is_true & ~is_under_way)
    recedes = is_running & path.is_longest & ~is_repeated
    floor = -jnp.inf if problem.floor is None else problem.floor
    # A later window is hardly graded. Very short intervals would let the control chatter.
    later = window._replace(
        began=window.began + path.time[last],
        initial=jnp.maximum(optimum.state[last], floor),
        grading=jnp.full_like(window.grading, _LATER_GRADING),
        is_extended=jnp.array(False),
    )
    following = select(should_correct, corrected, select(recedes, later, window))
    following = following._replace(
        target=select(has_other_target, nearest, window.target),
        length=following.length * jnp.where(is_repeated, 1, _LENGTHENING),
        homotopy=jnp.where(is_under_way, 1, eased),
    )
    error = path.terminal_error + errors.sum()
    error += (optimum.integration_error + optimum.residual) * jnp.abs(optimum.objective)
    first, first_optimum, error = select(
        window.began == 0, (window, optimum, error), (run.first, run.optimum, run.error)
    )
    # With no target there is no terminal value, so the window ends by fishing the stocks down.
    is_cut = recedes | ((status == 0) & ~window.target.is_found)
    kept = jnp.select(
        [is_cut, is_running, path.rests_beside_target],
        [last, 0, path.last_undistorted],
        problem.intervals,
    )
    after = Run(
        window=select(is_running, path.leading_to(following), window),
        first=first,
        optimum=first_optimum._replace(
            iterations=run.optimum.iterations + optimum.iterations,
            evaluations=run.optimum.evaluations + optimum.evaluations,
            start_replaced=run.optimum.start_replaced & (optimum.start_replaced | (run.rounds > 0)),
        ),
        error=error,
        kept=kept.astype(jnp.int32),
        steady_state=jnp.where(status == 0, path.steady_state, jnp.nan),
        rounds=run.rounds + 1,
        cycling=cycling,
        status=status,
    )
    is_elsewhere = is_resting & (own_gap > SETTLED) & ~has_other_target & is_true & (status <= 0)
    return after, middle, is_elsewhere


def _corrected(path: WindowPath, errors: Array) -> tuple[Window, Array]:
    """A better first window, and whether the path shows that one is needed."""
    window, optimum = path.window, path.optimum
    allowed = _GRID_TOLERANCE * jnp.abs(optimum.objective)
    # If most of the grid's error lies at its start, the grading is steepened. At the steepest, the
    # window is shortened instead, provided that the path settles very early in it.
    is_coarse = errors.sum() > allowed
    is_coarse &= errors[: len(errors) // 4].sum() > errors.sum() / 2
    should_regrade = is_coarse & (window.grading < _MOST_GRADING)
    should_shorten = is_coarse & ~should_regrade & (path.gaps(0.05).max() < SETTLED)
    should_shorten &= window.target.is_exact
    # A terminal value is linear, so it is far off for a path that ends far from the target.
    should_extend = path.is_longest & (path.terminal_error > allowed) & ~path.has_settled
    should_extend &= window.target.is_exact & ~window.is_extended
    # A state that starts and ends near zero shows its size only by how far it swings in between.
    swing = path.gaps(0, 0.5)
    is_outgrown = (swing > _OUTGROWN) & (path.gaps(0.5) < swing / 2) & window.target.is_found
    is_outgrown &= path.model.terminal.unit == window.sizes.state
    corrected = window._replace(
        sizes=window.sizes._replace(state=window.sizes.state * jnp.where(is_outgrown, swing, 1)),
        length=window.length * jnp.select([should_shorten, should_extend], [0.1, 2.0], 1.0),
        grading=window.grading + should_regrade * _REGRADING,
        is_extended=window.is_extended | should_extend,
    )
    is_needed = should_regrade | should_shorten | should_extend | is_outgrown.any()
    return corrected, is_needed & (window.began == 0) & (optimum.status == 0)


def _verdict(path: WindowPath, should_give_up: Array) -> Array:
    """The status of a run whose last round solved the true problem."""
    optimum, sizes = path.optimum, path.window.sizes
    money = jnp.abs(optimum.objective) + sizes.money
    is_long_enough = path.is_longest | (path.terminal_error <= _TERMINAL_TOLERANCE * money)
    growth = jnp.max(jnp.abs(path.point(_MIDDLE)[0]) / sizes.state)
    # The value is finite only if what is at stake dies away: the transversality condition.
    early, late = path.at_stake(0.4), path.at_stake(0.6)
    is_lasting = (late > 0.9 * early) & (late > 1e-2 * money)
    is_lasting &= (growth > _GROWN) | (path.is_longest & (optimum.status == 0))
    return first_status(
        (is_lasting, Status.UNBOUNDED),
        (growth > _RUNAWAY, Status.UNSETTLED),
        (optimum.status != 0, optimum.status),
        (path.has_settled & is_long_enough, Status.CONVERGED),
        (should_give_up, Status.UNSETTLED),
        (True, RUNNING),
    )


@eqx.filter_jit
def retargeted(path: WindowPath, after: Run, found: Destination, is_elsewhere: Array) -> Run:
    """Solve the window again, if the path was resting near the steady state that is now `found`."""
    window = path.window
    is_taken = is_elsewhere & (window.distance(found.state, window.target) > SETTLED)
    is_taken &= window.distance(path.point(_MIDDLE)[0], found) < 2 * _NEAR
    window = path.leading_to(window._replace(target=found))
    again = after._replace(window=window, kept=0 * after.kept, status=jnp.int32(RUNNING))
    return select(is_taken & (after.rounds <= _MOST_ROUNDS), again, after)
