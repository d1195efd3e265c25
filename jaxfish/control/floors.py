"""Stock floors by a method of multipliers, shared by all solvers. Lane-wise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.grid import Grid, Point
from jaxfish.core.lanes import total, widen
from jaxfish.models.problem import Problem
from jaxfish.simulate.extinction import state_scale

# A stock that could be fished through zero is kept at this share of its start, or above.
SURVIVAL_MARGIN = 1e-6
_WAKING_GAP = 0.1


def floor_levels(problem: Problem, drained: Array | None) -> Array | None:
    """The floor on each state at the end of each interval: minus infinity where there is none."""
    if problem.floor is None and problem.final_floor is None and drained is None:
        return None
    level = jnp.full((problem.intervals, *problem.initial.shape), -jnp.inf)
    if drained is not None:
        level = jnp.where(drained, SURVIVAL_MARGIN * problem.initial, level)
    if problem.floor is not None:
        level = jnp.maximum(level, problem.floor)
    if problem.final_floor is not None:
        is_last = (jnp.arange(problem.intervals) == problem.intervals - 1)[:, None, None]
        level = jnp.maximum(level, jnp.where(is_last, problem.final_floor, -jnp.inf))
    return level


def floor_scale(problem: Problem, level: Array) -> Array:
    """What a breach is measured against: the floor itself, unless that is next to nothing."""
    scale = state_scale(problem.initial)
    return jnp.where(jnp.isfinite(level) & (jnp.abs(level) > 1e-2 * scale), jnp.abs(level), scale)


def breach(problem: Problem, level: Array, reached: Array) -> Array:
    """How far each stock is below its floor, relative to `floor_scale`."""
    return jnp.maximum(level - reached, 0) / floor_scale(problem, level)


class Floors(NamedTuple):
    """Ben-Tal and Zibulevsky's penalty-barrier: logarithmic above a floor, quadratic below it.

    A plain penalty sees a floor only once it is broken, and by then an overfished stock is on a
    cliff where no solver can work. The barrier is felt from afar. It sleeps, with multipliers of
    zero, until a stock first comes near its floor, so a floor that never matters costs nothing.
    """

    level: Float[Array, "intervals states lanes"]
    size: Float[Array, "intervals states lanes"]
    multiplier: Float[Array, "intervals states lanes"]
    softness: Float[Array, " lanes"]  # the barrier's reach, as a share of `size`
    last_error: Float[Array, " lanes"]
    is_asleep: Array

    @classmethod
    def asleep(cls, grid: Grid, level: Array) -> "Floors":
        size = jnp.maximum(state_scale(grid.problem.initial), floor_scale(grid.problem, level))
        one = jnp.ones(1)
        return widen(
            cls(level, size, jnp.zeros_like(level), one, jnp.inf * one, one > 0), grid.lanes
        )

    def woken(self, grid: Grid, money: Array) -> "Floors":
        share = grid.weight / jnp.sum(grid.weight, axis=0)
        first = jnp.where(money > 0, money, 1) * share / self.size
        multiplier = jnp.where(jnp.isfinite(self.level), first, 0)
        return self._replace(multiplier=multiplier, is_asleep=jnp.zeros_like(self.is_asleep))

    def is_near(self, reached: Array) -> Array:
        return jnp.any(~(reached - self.level > _WAKING_GAP * self.size), axis=(0, 1))

    def _depth(self, reached: Array) -> tuple[Array, Array]:
        """How far below its floor each stock is, in units of the reach; and the same, capped."""
        depth = jnp.where(self.multiplier > 0, self.level - reached, 0) / (
            self.softness * self.size
        )
        return depth, jnp.minimum(depth, -0.5)

    def penalty(self, reached: Array) -> Array:
        depth, above = self._depth(reached)
        shape = jnp.where(depth > -0.5, depth + depth**2 / 2, -jnp.log(-2 * above) / 4 - 3 / 8)
        return self.softness * total(self.multiplier * self.size * shape)

    def force(self, reached: Array) -> Array:
        """The penalty's push on each stock, which is also the next estimate of the multipliers."""
        depth, above = self._depth(reached)
        return self.multiplier * jnp.where(depth > -0.5, 1 + depth, -1 / (4 * above))

    def curvature(self, reached: Array) -> Array:
        _, above = self._depth(reached)
        return self.multiplier / (4 * above**2 * self.softness * self.size)

    def slack_value(self, reached: Array) -> Array:
        """The sum of push times distance from the floor: a bound on the profit at stake."""
        distance = self.softness * self.size * jnp.abs(self._depth(reached)[0])
        return total(self.force(reached) * distance)

    def revised(self, reached: Array, error: Array, least_softness: float) -> "Floors":
        """The next round's multipliers, with a shorter reach while that is safe or needed."""
        should_harden = (self.softness > least_softness) | (error > 0.5 * self.last_error)
        return self._replace(
            multiplier=jnp.maximum(self.force(reached), self.multiplier / 5),
            softness=jnp.where(should_harden, 0.5, 1) * self.softness,
            last_error=error,
        )


def merit(floors: Floors | None, point: Point) -> Array:
    """What the solvers maximise. Minus infinity for a policy under which the model blows up."""
    value = point.profit if floors is None else point.profit - floors.penalty(point.reached)
    return jnp.where(jnp.isfinite(value + total(point.reached[-1])), value, -jnp.inf)


def force(floors: Floors | None, point: Point) -> Array | None:
    return None if floors is None else floors.force(point.reached)
