"""What to solve next, on the way to one path with no end.

After each round the leg is made longer, or graded anew, or aimed at the steady state to which it
really goes, or followed by another leg, until the path has settled. These functions can be traced,
so a plain call and a batch decide alike.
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
from jaxfish.control.legs import SETTLED, Leg, Path, first_leg, posed
from jaxfish.control.starts import Start
from jaxfish.control.verification import Optimum
from jaxfish.core.status import Status, first_status
from jaxfish.integration.depletion import depletion
from jaxfish.kernels.lanes import add_lane, drop_lane, select
from jaxfish.models.problem import Problem

_LENGTHENING, _MOST_ROUNDS, _MOST_SWINGS = 3, 80, 3
_REGRADING, _MOST_GRADING = 2.0, 13.0
_EASING = 6
_MIDDLE = 0.55  # Here a leg shows where the path would go if the closure did not pull on it.
# A path is bound for a steady state that it is within this share of each state's size of.
_NEAR = 0.05
# A state has grown, and has run away, at these multiples of its size.
_GROWN, _RUNAWAY = 1e3, 1e6
# As shares of the value, the errors that a longer leg and a steeper grading are taken to avoid.
_CLOSURE_TOLERANCE, _GRID_TOLERANCE = 1e-6, 3e-5
_SLIGHT = 3e-3  # Steering that costs this share of the states' worth has all but no effect.


class Outlook(NamedTuple):
    """What is known before any path is solved. The problem has the horizon 1."""

    problem: Problem
    known: Destination
    sizes: Sizes

    def distance(self, state: Array, destination: Destination) -> Array:
        gaps = jnp.max(jnp.abs(destination.state - state) / self.sizes.state, axis=-1)
        return jnp.where(destination.is_found, gaps, jnp.inf)


class Run(NamedTuple):
    """The search for the best path that begins by aiming at one destination.

    Attributes:
        leg: The next to solve; or the last, once the run has a `status`.
        first, optimum, error: The leg that begins at time zero, its optimum, and the estimated
            error of its objective. The later legs are worth too little to change that. The
            optimum's counts of work are those of all the rounds.
        kept: How many intervals of the leg just solved belong to the path. Zero if it is to be
            solved again.
        rest: The state in which the path has settled, or NaN.
        rounds, swings: The solves so far, and how many of the last in a row seemed to cycle.
    """

    leg: Leg
    first: Leg
    optimum: Optimum
    error: Array
    kept: Array
    rest: Array
    rounds: Array
    swings: Array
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
def begin(outlook: Outlook, slot: Array, start: Start, explore: bool, checked: Array) -> Run:
    """The run for the destination in this slot. `checked` is the status of the problem's values."""
    problem, known, sizes = outlook
    aim, zero = jax.tree.map(lambda leaf: leaf[slot], known), jnp.zeros((), jnp.int32)
    leg = first_leg(problem, sizes, aim)
    leg = leg._replace(
        steering=jnp.where(known.is_found[1] & explore, 1, leg.steering),
        policy=jnp.where(start.has_given, start.given, leg.policy),
        has_policy=leg.has_policy | start.has_given,
    )
    finite = posed(problem, sizes, leg)[0]
    blank = drop_lane(Optimum.blank(add_lane(finite), row_count(finite, depletion(finite)), 0))
    # Until the first round, this flag says whether the user gave a start.
    blank = blank._replace(start_replaced=jnp.asarray(start.has_given))
    status = first_status((checked != 0, checked), (True, RUNNING))
    return Run(leg, leg, blank, blank.objective, zero, blank.state[0], zero, zero, status)


@eqx.filter_jit
def judge(outlook: Outlook, run: Run, optimum: Optimum) -> tuple[Run, Guess, Array]:
    """The run after this round; and a point of the path, with whether it seems to be resting there
    at a steady state that is not known."""
    (problem, known, sizes), leg = outlook, run.leg
    path, is_steered = Path(problem, sizes, leg, optimum), leg.steering > 0
    middle, last = path.point(_MIDDLE), path.last_kept
    gaps, own_gap = (outlook.distance(middle[0], each) for each in (known, leg.aim))
    nearest = jax.tree.map(lambda leaf: leaf[jnp.argmin(gaps)], known)
    is_approaching = gaps.min() <= outlook.distance(path.point(0.3)[0], nearest) + SETTLED
    is_astray = (gaps.min() < jnp.minimum(_NEAR, own_gap / 4)) & is_approaching & ~is_steered
    is_resting = path.movement(0.45, 0.65).max() < jnp.minimum(_NEAR, own_gap / 4)

    # The grid is made finer at the start, if that is where its error lies.
    errors = path.grid_errors
    should_regrade = (errors.sum() > _GRID_TOLERANCE * jnp.abs(optimum.objective)) & (
        leg.began == 0
    )
    should_regrade &= errors[: len(errors) // 4].sum() > errors.sum() / 2
    should_regrade &= (leg.grading < _MOST_GRADING) & (optimum.status == 0) & ~is_steered
    swings = jnp.where(path.is_cycling & ~is_steered, run.swings + 1, 0)
    status = first_status(
        (is_steered | should_regrade, RUNNING),
        (True, _verdict(path, (swings >= _MOST_SWINGS) | (run.rounds >= _MOST_ROUNDS))),
    )
    is_running = status == RUNNING

    # Steering goes on, over longer legs, until it has brought the path to its aim. It is then
    # eased off until the path is all but optimal in its basin, since a solver that is let go from
    # a poor start may leap into a worse one.
    is_under_way = (leg.steering == 1) & (own_gap > _NEAR / 5) & ~path.is_longest
    is_under_way &= optimum.status == 0
    is_felt = (path.steering_cost > _SLIGHT * sizes.money) & (run.rounds < _MOST_ROUNDS // 4)
    eased = jnp.where(is_felt, leg.steering / _EASING ** jnp.where(optimum.status == 0, 1, 3), 0)
    is_repeated = is_astray | should_regrade | (is_steered & ~is_under_way)
    goes_on = is_running & path.is_longest & ~is_repeated
    floor = -jnp.inf if problem.floor is None else problem.floor
    following = leg._replace(
        aim=select(is_astray, nearest, leg.aim),
        began=leg.began + goes_on * path.time[last],
        initial=jnp.where(goes_on, jnp.maximum(optimum.state[last], floor), leg.initial),
        length=leg.length * jnp.where(is_repeated, 1, _LENGTHENING),
        grading=leg.grading + should_regrade * _REGRADING,
        steering=jnp.where(is_under_way, 1, eased),
    )
    error = path.closure_error + errors.sum()
    error += (optimum.integration_error + optimum.residual) * jnp.abs(optimum.objective)
    first, kept_optimum, error = select(
        leg.began == 0, (leg, optimum, error), (run.first, run.optimum, run.error)
    )
    # With no aim, the end of a leg is spoilt by fishing down.
    is_cut = goes_on | ((status == 0) & ~leg.aim.is_found)
    kept = jnp.select([is_cut, is_running], [last, 0], problem.intervals)
    after = Run(
        leg=select(is_running, path.leading_to(following), leg),
        first=first,
        optimum=kept_optimum._replace(
            iterations=run.optimum.iterations + optimum.iterations,
            evaluations=run.optimum.evaluations + optimum.evaluations,
            start_replaced=run.optimum.start_replaced & (optimum.start_replaced | (run.rounds > 0)),
        ),
        error=error,
        kept=kept.astype(jnp.int32),
        rest=jnp.where(status == 0, path.rest, jnp.nan),
        rounds=run.rounds + 1,
        swings=swings,
        status=status,
    )
    is_lost = is_resting & (own_gap > SETTLED) & ~is_astray & ~is_steered & (status <= 0)
    return after, middle, is_lost


def _verdict(path: Path, should_give_up: Array) -> Array:
    """The status of a run whose last round was of the true problem."""
    optimum, sizes = path.optimum, path.sizes
    money = jnp.abs(optimum.objective) + sizes.money
    is_closed = path.is_longest | (path.closure_error <= _CLOSURE_TOLERANCE * money)
    growth = jnp.max(jnp.abs(path.point(_MIDDLE)[0]) / sizes.state)
    # The value is finite only if what is at stake dies away: the transversality condition.
    early, late = path.at_stake(0.4), path.at_stake(0.6)
    is_lasting = (late > 0.9 * early) & (late > 1e-2 * money)
    is_lasting &= (growth > _GROWN) | (path.is_longest & (optimum.status == 0))
    return first_status(
        (is_lasting, Status.UNBOUNDED),
        (growth > _RUNAWAY, Status.UNSETTLED),
        (optimum.status != 0, optimum.status),
        (path.has_settled & is_closed, Status.CONVERGED),
        (should_give_up, Status.UNSETTLED),
        (True, RUNNING),
    )


@eqx.filter_jit
def redirected(
    outlook: Outlook, run: Run, optimum: Optimum, after: Run, found: Destination, is_lost: Array
) -> Run:
    """Solve the leg again, if the path was resting near a steady state that has now been found."""
    path = Path(outlook.problem, outlook.sizes, run.leg, optimum)
    is_new = outlook.distance(found.state, run.leg.aim) > SETTLED
    is_taken = is_lost & is_new & (outlook.distance(path.point(_MIDDLE)[0], found) < 2 * _NEAR)
    leg = path.leading_to(run.leg._replace(aim=found))
    again = after._replace(leg=leg, kept=0 * after.kept, status=jnp.int32(RUNNING))
    return select(is_taken & (run.rounds < _MOST_ROUNDS), again, after)
