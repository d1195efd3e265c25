"""Pontryagin's forward-backward sweep: safeguarded, and as the textbooks give it.

Each iteration has three parts. `Grid.forward` integrates the state from time 0, `Grid.backward`
integrates the costate from the horizon, and `maximise_hamiltonian` gives the next control.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.algebra import box_maximum
from jaxfish.control.grid import Grid, Point, merit
from jaxfish.control.solver import Iterate, Solver, backtrack, diagonal_preconditioner, trial_merit
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import select, total, unit_directions

_MOST_SETBACKS = 200


class Concavity(NamedTuple):
    """Minus each interval's Hessian of the Hamiltonian in the controls.

    Attributes:
        own: Its diagonal, or zero where that is negative: [interval, control, lane].
        cross: The rest, through which controls are coupled: [control, interval, control, lane].
    """

    own: Array
    cross: Array

    @classmethod
    def at(cls, grid: Grid, iterate: Iterate) -> "Concavity":
        rows = -jax.vmap(lambda each: grid.control_curvature(iterate.point, iterate.adjoint, each))(
            unit_directions(iterate.point.control[0])
        )
        is_own = np.eye(len(rows), dtype=bool)[:, None, :, None]
        return cls(jnp.maximum(jnp.sum(rows, axis=0, where=is_own), 0), jnp.where(is_own, 0, rows))


def maximise_hamiltonian(
    grid: Grid, iterate: Iterate, concavity: Concavity, proximal: Array | float = 0.0
) -> Array:
    """The controls that maximise H - proximal (u - u_old)^2 / 2 within their bounds.

    H is taken to second order in the controls, which is exact for the usual linear and quadratic
    ones. For any other this is one step of Newton's method toward the maximum.
    """
    control, gradient = iterate.point.control, iterate.adjoint.gradient
    own = concavity.own + proximal

    def separately() -> Array:
        return jnp.where(own > 0, gradient / own, jnp.where(gradient != 0, gradient * jnp.inf, 0))

    def together() -> Array:
        def as_lanes(array: Array) -> Array:
            return jnp.moveaxis(array, -3, -2).reshape(*array.shape[:-3], control.shape[1], -1)

        is_own = np.eye(control.shape[1], dtype=bool)[:, None, :, None]
        least = 1e-9 * jnp.abs(gradient) / grid.size(control)
        least = jnp.maximum(least, jnp.finfo(own.dtype).tiny ** 0.5)
        room = (grid.lower - control, grid.upper - control)
        matrix, slope, *rest = map(
            as_lanes, (concavity.cross + is_own * own, gradient, *room, least)
        )
        step, _ = box_maximum(matrix, slope, matrix[:, :0], *rest)
        return step.reshape(-1, len(control), grid.lanes).swapaxes(0, 1)

    if control.shape[1] == 1:
        return grid.clip(control + separately())
    return grid.clip(control + jax.lax.cond(jnp.any(concavity.cross != 0), together, separately))


class _Momentum(NamedTuple):
    """The solver's state.

    Attributes:
        previous: The last maximiser, before extrapolation.
        age: Iterations since the momentum was restarted.
        proximity, preconditioner: Their product is the weight of the proximal term.
    """

    previous: Array
    age: Array
    proximity: Array
    preconditioner: Array


class Sweep(Solver[_Momentum]):
    """The sweep with a proximal term (Sakawa and Shindo 1980), and Nesterov's extrapolation.

    The proximal weight doubles until the profit gains what the Hamiltonian predicted, and eases
    when it does. Momentum restarts whenever it points downhill.
    """

    name: ClassVar[str] = "fbs"

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Momentum:
        ones = jnp.ones(grid.lanes)
        return _Momentum(point.control, 0 * ones, ones, jnp.ones_like(point.control))

    def step(
        self, grid: Grid, iterate: Iterate, state: _Momentum
    ) -> tuple[Point, _Momentum, Array]:
        metric = diagonal_preconditioner(grid, iterate, state.preconditioner)
        concavity = Concavity.at(grid, iterate)

        def attempt(length: Array) -> tuple[Point, Array]:
            proximal = state.proximity / length * metric
            control = maximise_hamiltonian(grid, iterate, concavity, proximal)
            control = jnp.where(length > 0, control, iterate.point.control)
            # The maximum of a concave quadratic gains at least half of what its slope predicts.
            required = iterate.first_order_gain(control) / 2
            return grid.forward(control), jnp.maximum(required, 0)

        best, length = backtrack(grid, iterate, attempt, halvings=60)
        is_telling = iterate.first_order_gain(best.control) > 10 * iterate.rounding
        proximity = state.proximity / jnp.where(length > 0, length, 1)
        proximity = jnp.where(is_telling & (length == 1), 0.95 * proximity, proximity)

        drift = best.control - state.previous
        is_downhill = total(metric * (best.control - iterate.point.control) * drift) < 0
        age = jnp.where(is_downhill | iterate.is_new_merit, 0, state.age + 1)
        ahead = grid.forward(grid.clip(best.control + age / (age + 3) * drift))
        gain = merit(best, iterate.lagrangian) - iterate.merit
        loss = merit(best, iterate.lagrangian) - trial_merit(grid, iterate, ahead)
        is_safe = loss <= 10 * gain + 10 * iterate.rounding
        state = _Momentum(best.control, jnp.where(is_safe, age, 0), proximity, metric)
        return select(is_safe, ahead, best), state, first_status((length == 0, Status.STALLED))


class _Cycling(NamedTuple):
    """The solver's state.

    Attributes:
        residual: The least so far.
        setbacks: How often the merit has fallen since then.
    """

    residual: Array
    setbacks: Array


class TextbookSweep(Solver[_Cycling]):
    """u <- (1 - relaxation) u + relaxation argmax H, with no safeguard."""

    relaxation: float
    name: ClassVar[str] = "fbs (textbook)"
    max_iterations: ClassVar[int] = 5000
    patience: ClassVar[int] = max_iterations
    explores: ClassVar[bool] = False

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Cycling:
        return _Cycling(jnp.full(grid.lanes, jnp.inf), jnp.zeros(grid.lanes))

    def step(self, grid: Grid, iterate: Iterate, state: _Cycling) -> tuple[Point, _Cycling, Array]:
        control = iterate.point.control
        target = maximise_hamiltonian(grid, iterate, Concavity.at(grid, iterate))
        point = grid.forward(control + self.relaxation * (target - control))
        has_improved = (iterate.residual < 0.99 * state.residual) | iterate.is_new_merit
        has_fallen = merit(point, iterate.lagrangian) < iterate.merit
        state = select(
            has_improved,
            _Cycling(iterate.residual, 0 * state.setbacks),
            state._replace(setbacks=state.setbacks + has_fallen),
        )
        return point, state, first_status((state.setbacks > _MOST_SETBACKS, Status.CYCLING))
