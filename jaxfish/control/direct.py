"""Gradient ascent on the discounted profit, differentiated through the Diffrax steps."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.floors import Floors, merit
from jaxfish.control.grid import Grid, Point, Slope
from jaxfish.control.solver import Iterate, Solver, backtrack, first_order_gain, measured_metric
from jaxfish.core.lanes import add_lane, per_lane, total
from jaxfish.core.status import Status, first_status
from jaxfish.models.problem import Problem

_PAIRS = 20


def _slope_through_solve(grid: Grid, point: Point, floors: Floors | None) -> Slope:
    def value(control: Array) -> Array:
        return jnp.sum(merit(floors, grid.forward(control)))

    return Slope(jnp.zeros_like(point.state), jax.grad(value)(grid.inside(point.control)))


class _Secants(NamedTuple):
    steps: Array  # the latest first
    bends: Array
    control: Array
    gradient: Array
    metric: Array
    has_failed: Array


class QuasiNewton(Solver):
    """Limited-memory BFGS on the controls that are off their bounds, with a projected search.

    The secant pairs are cut down to the free controls at each step, so that the curvature is
    that of the face being searched.
    """

    name: ClassVar[str] = "direct"

    def slope(self, grid: Grid, point: Point, floors: Floors | None) -> Slope:
        return _slope_through_solve(grid, point, floors)

    def init(self, grid: Grid, point: Point) -> _Secants:
        pairs = jnp.zeros((_PAIRS, *point.control.shape))
        never = jnp.zeros(grid.lanes, bool)
        return _Secants(pairs, pairs, point.control, pairs[0], 1 + pairs[0], never)

    def step(self, grid: Grid, iterate: Iterate, memory: _Secants) -> tuple[Point, _Secants, Array]:
        control, gradient = iterate.point.control, iterate.slope.gradient
        metric = measured_metric(self, grid, iterate, memory.metric)

        def remembered(latest: Array, older: Array) -> Array:
            pairs = jnp.concatenate([jnp.where(iterate.is_fresh, 0, latest)[None], older[:-1]])
            return jnp.where(memory.has_failed, 0, pairs)

        steps = remembered(control - memory.control, memory.steps)
        bends = remembered(memory.gradient - gradient, memory.bends)
        # A control that a short plain step would carry past its bound takes that step alone.
        plain = gradient / metric
        is_free = (control + 0.1 * plain > grid.lower) & (control + 0.1 * plain < grid.upper)
        direction = jnp.where(is_free, _two_loops(is_free, gradient, steps, bends, metric), plain)

        def attempt(length: Array) -> tuple[Point, Array]:
            moved = grid.clip(control + length * direction)
            return grid.forward(moved), 1e-4 * jnp.abs(first_order_gain(iterate, moved))

        point, _, has_moved = backtrack(iterate, attempt, halvings=40)
        status = first_status((~has_moved & memory.has_failed, Status.STALLED))
        return point, _Secants(steps, bends, control, gradient, metric, ~has_moved), status


def _two_loops(is_free: Array, gradient: Array, steps: Array, bends: Array, metric: Array) -> Array:
    """The BFGS inverse Hessian of the free controls, applied to the gradient."""

    def newest_first(carry: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[Any, Any]:
        (vector, scale), (step, bend) = carry, (jnp.where(is_free, part, 0) for part in pair)
        overlap, size = total(step * bend), total(bend**2 / metric)
        is_sound = overlap > 1e-6 * jnp.sqrt(size * total(step**2 * metric))
        inverse = jnp.where(is_sound, 1 / overlap, 0)
        share = inverse * total(step * vector)
        scale = jnp.where(is_sound & (scale == 0), overlap / size, scale)
        return (vector - share * bend, scale), (inverse, share)

    def oldest_first(vector: Array, inputs: Any) -> tuple[Array, None]:
        step, bend, inverse, share = inputs
        return vector + jnp.where(is_free, step, 0) * (share - inverse * total(bend * vector)), None

    start = (jnp.where(is_free, gradient, 0), jnp.zeros_like(gradient[0, 0]))
    (vector, scale), weights = jax.lax.scan(newest_first, start, (steps, bends))
    vector = jnp.where(scale > 0, scale, 1) * vector / metric
    return jax.lax.scan(oldest_first, vector, (steps, bends, *weights), reverse=True)[0]


class OptaxAscent(Solver):
    """Any Optax optimiser, on controls scaled to [0, 1] and a loss of order one, projected."""

    optimizer: Any
    name: ClassVar[str] = "direct (optax)"

    def slope(self, grid: Grid, point: Point, floors: Floors | None) -> Slope:
        return _slope_through_solve(grid, point, floors)

    def init(self, grid: Grid, point: Point) -> tuple[Any, Array]:
        state = per_lane(self.optimizer.init, (point.control - grid.lower) / grid.width)
        return state, jnp.where(point.turnover > 0, point.turnover, 1)

    def step(
        self, grid: Grid, iterate: Iterate, memory: tuple[Any, Array]
    ) -> tuple[Point, tuple[Any, Array], Array]:
        import optax  # Slow to import, and only this solver needs it.

        def update(
            problem: Problem, floors: Any, money: Array, share: Array, slope: Array, state: Any
        ) -> Any:
            def loss(share: Array) -> Array:
                own = Grid(add_lane(problem), grid.substeps)
                control = own.clip(own.lower + add_lane(share) * own.width)
                return -merit(add_lane(floors), own.forward(control))[0] / money

            is_pinned = ((share <= 0) & (slope > 0)) | ((share >= 1) & (slope < 0))
            slope = jnp.where(is_pinned, 0, slope)
            return optax.with_extra_args_support(self.optimizer).update(
                slope, state, share, value=loss(share), grad=slope, value_fn=loss
            )

        state, money = memory
        share = (iterate.point.control - grid.lower) / grid.width
        slope = -iterate.slope.gradient * grid.width / money
        change, state = per_lane(update, grid.problem, iterate.floors, money, share, slope, state)
        point = grid.forward(grid.clip(iterate.point.control + change * grid.width))
        return point, (state, money), jnp.zeros(grid.lanes, jnp.int32)
