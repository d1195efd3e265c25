"""A problem's possible futures under a rule. Lane-wise, and differentiable in the rule."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.constraints import floor_levels, floor_scale
from jaxfish.integration.advance import Plan, signs_of
from jaxfish.integration.extinction import depletion
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.stochastic import Act, Rollout, draw_normals, roll_out
from jaxfish.kernels.lanes import add_lane, widen
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.studies.design import Members, in_lanes

FAR_ABOVE = 1e3  # the margin where there is no floor


class Futures(NamedTuple):
    """Draws of a problem's parameters, and of all that is random along the way.

    Attributes:
        members: The uncertain parameters, with a row for each future.
        key: For the noise, the shocks and the errors.
        errors: The log-scale standard deviations of the errors in observing each state and in
            carrying out each control, drawn anew for each interval; or None. The start is known.
    """

    problem: Problem
    members: Members
    key: Array
    errors: Any = None


@dataclasses.dataclass(frozen=True)
class Projector:
    """How futures are integrated. `intervals` may stop them before the horizon."""

    size: int
    substeps: int
    holds: bool
    integrator: Integrator | None = None
    intervals: int | None = None

    def lanes(self, futures: Futures) -> Problem:
        problem = futures.problem
        own = in_lanes(problem, futures.members) if futures.members else add_lane(problem)
        return eqx.tree_at(lambda each: each.initial, own, widen(own.initial, self.size))

    def __call__(self, act: Act, futures: Futures) -> Rollout:
        problem, own = futures.problem, self.lanes(futures)
        intervals, keys = self.intervals or problem.intervals, jax.random.split(futures.key, 3)
        normals = draw_normals(own, keys[0], self.substeps, intervals)
        if futures.errors is not None:
            act = _with_errors(act, own, futures.errors, keys[1:], intervals)
        emptied, plan = add_lane(depletion(problem)), Plan(self.integrator, self.substeps)
        return roll_out(
            own, emptied, signs_of(problem.model), plan, normals, act, self.holds, intervals
        )

    def margins(self, futures: Futures, paths: Rollout) -> Array:
        """[time after the first, state, future]: how far above its floor, as a share of it."""
        own = self.lanes(futures)
        level = floor_levels(own)[: len(paths.profit)]
        has_floor = jnp.isfinite(level)
        margin = (paths.state[1:] - jnp.where(has_floor, level, 0)) / floor_scale(own, level)
        return jnp.where(has_floor, margin, FAR_ABOVE)


def _with_errors(act: Act, problem: Problem, errors: Any, keys: Array, intervals: int) -> Act:
    """Lognormal errors with a mean of 1. What is carried out stays within the bounds."""

    def factors(key: Array, sd: Array, rows: int) -> Array:
        normal = jax.random.normal(key, (intervals, rows, problem.initial.shape[-1]), jnp.float32)
        return jnp.exp(sd * normal - sd**2 / 2)

    seen = factors(keys[0], errors[0], len(signed_mask(problem.model))).at[0].set(1)
    done = factors(keys[1], errors[1], len(problem.lower))

    def erring(index: Array, t: Array, state: Array, last: Array) -> Array:
        meant = last / jnp.where(index > 0, done[index - 1], 1)
        control = act(index, t, state * seen[index], meant) * done[index]
        # A clip would halve the slope of a control that is on a bound.
        control = jnp.where(control < problem.lower, problem.lower, control)
        return jnp.where(control > problem.upper, problem.upper, control)

    return erring
