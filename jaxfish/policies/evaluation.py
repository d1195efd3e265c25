"""The one evaluator of a policy's profit and risk, for schedules, feedback rules and advice.

It is lane-wise, with a lane for each possible future, and differentiable in the policy.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfish.control.constraints import floor_levels, floor_scale
from jaxfish.integration.advance import Stepping
from jaxfish.integration.noise import draw
from jaxfish.integration.paths import Keep, Path, follow
from jaxfish.integration.roll_out import NO_DRAWS, Policy
from jaxfish.kernels.lanes import add_lane, widen
from jaxfish.models.expressions import evaluate
from jaxfish.models.problem import Problem
from jaxfish.models.syntax import Expression
from jaxfish.studies.design import Members, in_lanes

FAR_ABOVE = 1e3  # The margin where there is no floor.


class Futures(NamedTuple):
    """Draws of a problem's parameters, and of all that is random along the way.

    Attributes:
        members: The uncertain parameters, with a row for each future.
        key: For the noise, the shocks and the errors. With None they are left out.
        errors: The log-scale standard deviations of the errors in observing each state and in
            carrying out each control, drawn anew for each interval; or None. The start is known.
    """

    problem: Problem
    members: Members
    key: PRNGKeyArray | None
    errors: Float[np.ndarray, " 2"] | None = None


class Outcome(NamedTuple):
    """How a policy fares in each future.

    Attributes:
        value: The discounted profit, with the terminal value.
        margins: How far each state is above its floor at each grid time, as a share of the floor.
            A future that starts below a floor has fallen, as it has in an ensemble's risk.
        path: The futures themselves.
    """

    value: Float[Array, " futures"]
    margins: Float[Array, "times states futures"]
    path: Path

    @property
    def fell(self) -> Array:
        """A future that failed counts as having fallen."""
        return ~jnp.all(self.margins >= 0, axis=(0, 1))


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Called with a policy and some futures, it gives their `Outcome`.

    Attributes:
        size: The number of futures in each call.
        stepping: It must have fixed substeps.
        intervals: Stop after so many, where the rest are too far off to matter.
        collapse: If given, a future ends where it falls below a floor, and pays this function of t.
    """

    size: int
    stepping: Stepping
    intervals: int | None = None
    collapse: Expression | None = None

    def lanes(self, futures: Futures) -> Problem:
        """The problem, with each future's parameters in its lane."""
        problem = futures.problem
        own = in_lanes(problem, futures.members) if futures.members else add_lane(problem)
        return eqx.tree_at(lambda each: each.initial, own, widen(own.initial, self.size))

    def __call__(self, policy: Policy, futures: Futures, blur: ArrayLike | None = None) -> Outcome:
        """With `blur`, a collapse is smoothed over that share of the floor, to have a gradient."""
        own, draws = self.lanes(futures), NO_DRAWS
        intervals, substeps = self.intervals or own.intervals, self.stepping.substeps or 1
        if futures.key is not None:
            keys = jax.random.split(futures.key, 3)
            draws = draw(own.model, keys[0], intervals, substeps, self.size, is_nested=False)
            if futures.errors is not None:
                policy = _with_errors(policy, own, futures.errors, keys[1:], intervals)
        path = follow(own, self.stepping, Keep(intervals=True), policy, draws, intervals)
        margins = _margins(own, path.state)
        if self.collapse is None:
            return Outcome(path.objective, margins, path)
        return Outcome(_until_collapse(own, path, margins[1:], self.collapse, blur), margins, path)


def has_floor(problem: Problem) -> bool:
    return problem.floor is not None or problem.final_floor is not None


def _margins(problem: Problem, state: Array) -> Array:
    if not has_floor(problem):
        return jnp.full((1, 1, state.shape[-1]), FAR_ABOVE)
    level = floor_levels(problem)[: len(state) - 1]
    applies = jnp.isfinite(level)
    later = (state[1:] - jnp.where(applies, level, 0)) / floor_scale(problem, level)
    # No policy can move the start, so a start just above the floor must not count as a near miss.
    starts_below = state[:1] < (-jnp.inf if problem.floor is None else problem.floor)
    return jnp.concatenate(
        [jnp.where(starts_below, -1, FAR_ABOVE), jnp.where(applies, later, FAR_ABOVE)]
    )


def _until_collapse(
    problem: Problem, path: Path, margins: Array, cost: Expression, blur: ArrayLike | None
) -> Array:
    """Each future's profit up to its collapse, less the cost of that."""
    if blur is None:
        survives = 1.0 * (margins > 0)
    else:
        # On the log scale, so that a stock near zero has no chance of surviving.
        survives = jax.nn.sigmoid(jnp.log(jnp.maximum(1 + margins, 1e-9)) / blur)
    after = jnp.exp(jnp.cumsum(jnp.log(survives).sum(axis=1), axis=0))
    before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
    t = problem.horizon * np.arange(1, len(after) + 1)[:, None] / problem.intervals
    paid = jnp.exp(-problem.discount * t) * evaluate(cost.tree, {"t": t})
    earned = jnp.where(before > 0, before * path.profit, 0) - (before - after) * paid
    return earned.sum(axis=0) + jnp.where(after[-1] > 0, after[-1] * path.terminal_value, 0)


class _Errors(NamedTuple):
    """One interval's factors: on the state that is seen, and on this control and the last."""

    row: PyTree
    seen: Array
    done: Array
    done_before: Array


def _with_errors(
    policy: Policy, problem: Problem, errors: np.ndarray, keys: PRNGKeyArray, intervals: int
) -> Policy:
    """Lognormal errors with a mean of 1. What is carried out stays within the bounds."""

    def factors(key: PRNGKeyArray, sd: Array, rows: int) -> Array:
        normal = jax.random.normal(key, (intervals, rows, problem.initial.shape[-1]), jnp.float32)
        return jnp.exp(sd * normal - sd**2 / 2)

    def decide(own: _Errors, t: Array, state: Array, last: Array) -> Array:
        assert policy.decide is not None
        control = policy.decide(own.row, t, state * own.seen, last / own.done_before) * own.done
        # A clip would halve the slope of a control that is on a bound.
        control = jnp.where(control < problem.lower, problem.lower, control)
        return jnp.where(control > problem.upper, problem.upper, control)

    seen = factors(keys[0], errors[0], len(problem.initial)).at[0].set(1)
    done = factors(keys[1], errors[1], len(problem.lower))
    rows = _Errors(policy.rows, seen, done, jnp.roll(done, 1, axis=0).at[0].set(1))
    return Policy(decide, rows, policy.holds)
