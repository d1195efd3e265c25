"""What a solver gives the driver, and the tools that several solvers use. Lane-wise."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.floors import Floors, force, merit
from jaxfish.control.grid import Grid, Point, Slope, unit_directions
from jaxfish.core.lanes import total
from jaxfish.core.runtime import epsilon

_PROBE = 1e-7
_REMEASURE_EVERY = 100


class Iterate(NamedTuple):
    """Where the driver stands when it asks for a step."""

    point: Point
    slope: Slope
    floors: Floors | None
    residual: Array
    round: Array  # iterations so far, the same in all lanes
    is_active: Array  # the driver discards what is computed in other lanes
    is_fresh: Array  # the merit has just changed, so forget what was learned about it


class Solver(eqx.Module):
    """One way to improve a policy. The driver owns the floors and decides on convergence."""

    name: ClassVar[str]
    tolerance: ClassVar[float] = 1e-6
    tolerance_at_floors: ClassVar[float] = 5e-5  # They make the problem far worse conditioned.
    max_iterations: ClassVar[int] = 20_000
    patience: ClassVar[int] = 1000  # iterations without progress before the driver gives up
    least_softness: ClassVar[float] = 0.1  # A hard barrier slows first-order methods.

    @abc.abstractmethod
    def init(self, grid: Grid, point: Point) -> Any:
        """The solver's memory, as lane-wise arrays."""

    @abc.abstractmethod
    def step(self, grid: Grid, iterate: Iterate, memory: Any) -> tuple[Point, Any, Array]:
        """The next point, the new memory, and a status that is nonzero to give up."""

    def slope(self, grid: Grid, point: Point, floors: Floors | None) -> Slope:
        return grid.backward(point, force(floors, point))


def rounding(iterate: Iterate) -> Array:
    """The change in merit that is too small to tell from rounding."""
    point = iterate.point
    penalty = jnp.abs(point.profit - merit(iterate.floors, point))
    return 200 * epsilon() * (point.turnover + penalty)


def trial_merit(iterate: Iterate, trial: Point) -> Array:
    """A trial's merit, or minus infinity if a stock leaps past zero, where profit is nonsense."""
    value, before = merit(iterate.floors, trial), iterate.point.reached
    if iterate.floors is None:
        return value
    has_leapt = (before > 0) & (trial.reached < -0.01 * iterate.floors.size)
    return jnp.where(jnp.any(has_leapt & (iterate.floors.level >= 0), axis=(0, 1)), -jnp.inf, value)


def backtrack(
    iterate: Iterate, attempt: Callable[[Array], tuple[Point, Array]], halvings: int
) -> tuple[Point, Array, Array]:
    """Halve each lane's step until `attempt(length)` gains what it says that it must.

    Returns the point (the old one where no length would do), the length and whether it did.
    """
    least = merit(iterate.floors, iterate.point) - rounding(iterate)

    def retry(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        _, length, is_good, tries = carry
        # Lanes that already passed repeat their step; the last try of all is a step of zero.
        length = jnp.where(is_good, length, jnp.where(tries > halvings, 0, length / 2))
        point, required = attempt(length)
        is_good = (trial_merit(iterate, point) >= least + required) | ~iterate.is_active
        return point, length, is_good, tries + 1

    ones = jnp.ones_like(least)
    point, length, _, _ = jax.lax.while_loop(
        lambda carry: ~jnp.all(carry[2]) & (carry[3] <= halvings + 1),
        retry,
        (iterate.point, 2 * ones, ones < 0, jnp.int32(0)),
    )
    return point, length, length > 0


def first_order_gain(iterate: Iterate, control: Array) -> Array:
    return total(iterate.slope.gradient * (control - iterate.point.control))


def measured_metric(solver: Solver, grid: Grid, iterate: Iterate, old: Array) -> Array:
    """How sharply the merit bends in each control, measured afresh now and then.

    Dividing a gradient by this gives a step that does not depend on anyone's units.
    """
    control, gradient = iterate.point.control, iterate.slope.gradient
    inward = _PROBE * jnp.where(2 * control < grid.lower + grid.upper, grid.width, -grid.width)
    share = grid.weight / jnp.sum(grid.weight, axis=0)

    def probe(direction: Array) -> Array:
        moved = solver.slope(grid, grid.forward(control + direction * inward), iterate.floors)
        return jnp.sum(direction * jnp.abs((moved.gradient - gradient) / inward), axis=1)

    def measure() -> Array:
        bend = jax.lax.map(probe, unit_directions(control[0])).swapaxes(0, 1)
        bend = jnp.where(jnp.isfinite(bend), bend, 0)
        # Where nothing bends, let one step cross the whole range many times over.
        flat = 1e-3 * jnp.sum(jnp.abs(gradient), axis=0) / grid.width
        typical = jnp.maximum(jnp.median(bend / share, axis=0), flat)
        return bend + share * jnp.where(typical > 0, typical, 1)

    is_due = iterate.is_fresh | (iterate.round % _REMEASURE_EVERY == 0)
    return jax.lax.cond(jnp.any(is_due), lambda: jnp.where(is_due, measure(), old), lambda: old)
