"""A problem's constraints at its grid times, as function(t, state, control) >= level. Lane-wise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.models.problem import Problem, state_scale
from jaxfish.simulate.extinction import Depletion

# A stock that could be fished through zero is kept at this share of its start, or above.
SURVIVAL_MARGIN = 1e-6
FEASIBILITY_TOLERANCE = 2e-7
_NEAR = 0.1


def floor_levels(problem: Problem) -> Array:
    """The user's floor on each state at each grid time after the first, or minus infinity."""
    level = jnp.full((problem.intervals, *problem.initial.shape), -jnp.inf)
    if problem.floor is not None:
        level = jnp.maximum(level, problem.floor)
    if problem.final_floor is not None:
        is_last = (jnp.arange(problem.intervals) == problem.intervals - 1)[:, None, None]
        level = jnp.maximum(level, jnp.where(is_last, problem.final_floor, -jnp.inf))
    return level


def floor_scale(problem: Problem, level: Array) -> Array:
    """What a violation is measured against: the floor itself, unless that is next to nothing."""
    scale = state_scale(problem.initial)
    return jnp.where(jnp.isfinite(level) & (jnp.abs(level) > 1e-2 * scale), jnp.abs(level), scale)


class Constraints:
    """Arrays here are [grid time, constraint, lane].

    Attributes:
        level: Minus infinity where a constraint does not apply.
        scale: What a violation is measured against.
        width: The slack over which the barrier first acts.
        near: The slack at which the constraints, ignored until then, are brought in.
    """

    def __init__(self, problem: Problem, emptied: Depletion | None) -> None:
        self.times = (
            np.arange(problem.intervals + 1.0)[:, None] * problem.horizon / problem.intervals
        )
        level = floor_levels(problem)
        is_steep = jnp.isfinite(level)
        if emptied is not None:
            is_drained = jnp.any(emptied.drained_by, axis=1) & (problem.initial > 0)
            least = jnp.where(is_drained, SURVIVAL_MARGIN * problem.initial, 0)
            level = jnp.maximum(level, jnp.where(emptied.may_cross, least, -jnp.inf))
            is_steep |= is_drained
        self.level = jnp.concatenate([jnp.full_like(level[:1], -jnp.inf), level])
        self.scale = floor_scale(problem, self.level)
        self.width = jnp.maximum(state_scale(problem.initial), self.scale)
        is_steep = jnp.concatenate([is_steep[:1], is_steep])
        self.near = jnp.where(is_steep, _NEAR * self.width, -FEASIBILITY_TOLERANCE * self.scale)

    @classmethod
    def of(cls, problem: Problem, emptied: Depletion | None) -> "Constraints | None":
        has_none = problem.floor is None and problem.final_floor is None and emptied is None
        return None if has_none else cls(problem, emptied)

    def function(self, t: Array, state: Array, control: Array) -> Array:
        return state

    def slack(self, state: Array, control: Array) -> Array:
        """Along a path. The last control stands in at the horizon, where none applies."""
        control = jnp.concatenate([control, control[-1:]])
        values = jax.vmap(self.function)(self.times, state, control)
        return jnp.where(jnp.isfinite(self.level), values - self.level, jnp.inf)

    def violation(self, slack: Array) -> Array:
        """The largest, relative to its scale."""
        return jnp.max(jnp.maximum(-slack, 0) / self.scale, axis=(0, 1))

    def are_near(self, slack: Array) -> Array:
        return jnp.any(~(slack > self.near), axis=(0, 1))
