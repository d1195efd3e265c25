"""Pontryagin's forward-backward sweep: safeguarded, and as the textbooks give it."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.floors import merit
from jaxfish.control.grid import Grid, Point
from jaxfish.control.solver import (
    Iterate,
    Solver,
    backtrack,
    first_order_gain,
    measured_metric,
    rounding,
    trial_merit,
)
from jaxfish.core.lanes import select, total
from jaxfish.core.status import Status, first_status

_PATIENCE = 200


def _maximise_hamiltonian(grid: Grid, iterate: Iterate, concavity: Array) -> Array:
    """Each control's best value within its bounds, for a Hamiltonian of the given concavity."""
    control, gradient = iterate.point.control, iterate.slope.gradient
    bang = jnp.sign(gradient) * grid.width
    return grid.clip(control + jnp.where(concavity > 0, gradient / concavity, bang))


def _concavity(grid: Grid, iterate: Iterate) -> Array:
    return jnp.maximum(-grid.control_curvature(iterate.point, iterate.slope), 0)


class _Momentum(NamedTuple):
    previous: Array  # the last maximiser, before extrapolation
    age: Array
    proximity: Array
    metric: Array


class Sweep(Solver):
    """Maximise H - (proximity / 2) |u - u_old|^2, then extrapolate as Nesterov does.

    The proximal weight doubles until the profit gains what the Hamiltonian promised, and eases
    when it does. Momentum restarts whenever it points downhill.
    """

    name: ClassVar[str] = "fbs"

    def init(self, grid: Grid, point: Point) -> _Momentum:
        ones = jnp.ones(grid.lanes)
        return _Momentum(point.control, 0 * ones, ones, jnp.ones_like(point.control))

    def step(
        self, grid: Grid, iterate: Iterate, memory: _Momentum
    ) -> tuple[Point, _Momentum, Array]:
        metric = measured_metric(self, grid, iterate, memory.metric)
        own = _concavity(grid, iterate)

        def attempt(length: Array) -> tuple[Point, Array]:
            concavity = own + memory.proximity / length * metric
            control = _maximise_hamiltonian(grid, iterate, concavity)
            cost = total(concavity * (control - iterate.point.control) ** 2) / 2
            return grid.forward(control), first_order_gain(iterate, control) - cost

        best, length, has_moved = backtrack(iterate, attempt, halvings=60)
        is_telling = first_order_gain(iterate, best.control) > 10 * rounding(iterate)
        proximity = memory.proximity / jnp.where(has_moved, length, 1)
        proximity = jnp.where(is_telling & (length == 1), 0.95 * proximity, proximity)

        drift = best.control - memory.previous
        is_downhill = total(metric * (best.control - iterate.point.control) * drift) < 0
        age = jnp.where(is_downhill | iterate.is_fresh, 0, memory.age + 1)
        ahead = grid.forward(grid.clip(best.control + age / (age + 3) * drift))
        gain = merit(iterate.floors, best) - merit(iterate.floors, iterate.point)
        loss = merit(iterate.floors, best) - trial_merit(iterate, ahead)
        is_safe = loss <= 10 * gain + 10 * rounding(iterate)
        memory = _Momentum(best.control, jnp.where(is_safe, age, 0), proximity, metric)
        return select(is_safe, ahead, best), memory, first_status((~has_moved, Status.STALLED))


class TextbookSweep(Solver):
    """u <- (1 - relaxation) u + relaxation argmax H, with no safeguard."""

    relaxation: float
    name: ClassVar[str] = "fbs (textbook)"
    max_iterations: ClassVar[int] = 5000
    patience: ClassVar[int] = max_iterations

    def init(self, grid: Grid, point: Point) -> tuple[Array, Array]:
        return jnp.full(grid.lanes, jnp.inf), jnp.zeros(grid.lanes)

    def step(
        self, grid: Grid, iterate: Iterate, memory: tuple[Array, Array]
    ) -> tuple[Point, tuple[Array, Array], Array]:
        control = iterate.point.control
        target = _maximise_hamiltonian(grid, iterate, _concavity(grid, iterate))
        point = grid.forward(control + self.relaxation * (target - control))
        # A cycle shows as the profit falling back again and again, with no better residual.
        best, setbacks = memory
        has_improved = (iterate.residual < 0.99 * best) | iterate.is_fresh
        has_fallen = merit(iterate.floors, point) < merit(iterate.floors, iterate.point)
        setbacks = jnp.where(has_improved, 0, setbacks + has_fallen)
        memory = (jnp.where(has_improved, iterate.residual, best), setbacks)
        return point, memory, first_status((setbacks > _PATIENCE, Status.CYCLING))
