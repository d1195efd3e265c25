"""Differential dynamic programming with box constraints: Newton steps at linear cost."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control import riccati
from jaxfish.control.grid import Grid, Point
from jaxfish.control.solver import Iterate, Solver, backtrack
from jaxfish.core.lanes import total
from jaxfish.core.status import Status, first_status

_LEAST_DAMPING = 0.1
_MOST_DAMPING = 1e10


class Newton(Solver):
    """A Riccati sweep gives each interval a step and a feedback gain; a line search applies them.

    The gradient is exact, which fixes the answer. The curvature only steers the way there, so it
    is taken with a quarter of the integration steps.
    """

    name: ClassVar[str] = "newton"
    tolerance: ClassVar[float] = 1e-8
    tolerance_at_floors: ClassVar[float] = tolerance
    max_iterations: ClassVar[int] = 500
    patience: ClassVar[int] = 40
    least_softness: ClassVar[float] = 1e-3

    def init(self, grid: Grid, point: Point) -> Array:
        return jnp.zeros(grid.lanes)

    def step(self, grid: Grid, iterate: Iterate, memory: Array) -> tuple[Point, Array, Array]:
        steps, gains, promised = _sweep_back(grid, iterate, damping=memory)
        plan = (iterate.point.control, iterate.point.path[:, 0], steps, gains)

        def attempt(length: Array) -> tuple[Point, Array]:
            def policy(row: Any, state: Array) -> Array:
                control, expected, step, gain = row
                moved = grid.clip(control + length * step + riccati.apply(gain, state - expected))
                return jnp.where(length > 0, moved, control)

            return grid.forward(plan, policy), 1e-3 * length * jnp.maximum(promised, 0)

        point, length, has_moved = backtrack(iterate, attempt, halvings=4)
        raised = jnp.maximum(jnp.where(has_moved, 4, 30) * memory, _LEAST_DAMPING)
        eased = jnp.where(memory > _LEAST_DAMPING, memory / 5, 0)
        damping = jnp.where(length == 1, eased, jnp.where(length == 0.5, memory, raised))
        return point, damping, first_status((damping > _MOST_DAMPING, Status.STALLED))


def _sweep_back(grid: Grid, iterate: Iterate, damping: Array) -> tuple[Array, Array, Array]:
    """Each interval's step and gain, and the first-order gain in merit that they promise."""
    point, slope, floors = iterate.point, iterate.slope, iterate.floors
    count = point.reached.shape[1]
    # A curvature at which the typical unused slope would move a control across its whole range.
    offered = jnp.sum(grid.on_offer(point.control, slope.gradient), axis=0)
    typical = offered / jnp.sum(grid.weight, axis=0) / grid.width**2
    walls = None if floors is None else floors.curvature(point.reached)

    def interval(carry: tuple[Array, Array, Array], inputs: Any) -> tuple[Any, Any]:
        # The value's slope is the costate plus `shift`, which the later steps bring about.
        shift, bend, promised = carry
        t, weight, state, control, costate, gradient, wall = inputs
        if wall is not None:
            bend = bend - riccati.diagonal_matrix(wall)
        jacobian, hessian = riccati.expand(
            grid, max(1, grid.substeps // 4), t, state, grid.inside(control), costate + shift, bend
        )
        pull = riccati.apply(jacobian, shift)
        gradient = gradient + pull[count:]
        step, gain = riccati.box_maximum(
            riccati.diagonal_matrix(damping * weight * typical) - hessian[count:, count:],
            gradient,
            hessian[count:, :count],
            grid.lower - control,
            grid.upper - control,
            least=jnp.maximum(0.1 * jnp.abs(gradient) / grid.width, jnp.finfo(t.dtype).tiny ** 0.5),
        )
        cross = hessian[:count, count:]
        bend = hessian[:count, :count] + riccati.product(cross, gain)
        shift = pull[:count] + riccati.apply(cross, step)
        carry = (shift, (bend + bend.swapaxes(0, 1)) / 2, promised + total(gradient * step))
        return carry, (step, gain)

    final = point.reached[-1]
    (_, _, promised), (steps, gains) = jax.lax.scan(
        interval,
        (jnp.zeros_like(final), riccati.terminal_curvature(grid, final), jnp.zeros(grid.lanes)),
        (
            grid.starts,
            grid.weight,
            point.path[:, 0],
            point.control,
            slope.costate[1:],
            slope.gradient,
            walls,
        ),
        reverse=True,
    )
    return steps, gains, promised
