"""The Hamiltonian of each interval as a function of its controls, and its maximum. Lane-wise.

As in the sweep of Lenhart and Workman (2007), the state and the costate are held fixed while the
controls vary. They are taken in the middle of the interval.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.algebra import box_maximum
from jaxfish.control.grid import Adjoint, Grid, Point
from jaxfish.core.precision import epsilon
from jaxfish.kernels.lanes import select, total, unit_directions, widen
from jaxfish.models.contract import is_pulsed

Controls = Float[Array, "intervals controls lanes"]
ByInterval = Float[Array, "intervals 1 lanes"]
_MOST_NEWTON_STEPS = 100
# A Hamiltonian may have several peaks, so each control is tried at this many levels.
_LEVELS = 16


class Concavity(NamedTuple):
    """Minus each interval's Hessian of the Hamiltonian in the controls.

    Attributes:
        own: Its diagonal, or zero where that is negative: [interval, control, lane].
        cross: The rest, through which controls are coupled: [control, interval, control, lane].
    """

    own: Array
    cross: Array


class Hamiltonian:
    """Each interval's discounted profit, plus the costate times the change in the state.

    Attributes:
        concavity_cost: The evaluations of the model that `concavity` takes in one interval.
    """

    def __init__(self, grid: Grid, point: Point, adjoint: Adjoint) -> None:
        self.grid, self.concavity_cost = grid, 2 + 2 * len(grid.lower)
        at = grid.times[:-1], point.state[:-1]
        end, later = point.state[1:], adjoint.costate[1:]
        earlier = later
        if is_pulsed(grid.problem.model):
            # The grid holds the state and the costate after each pulse, and the flow ends before.
            end = jax.vmap(lambda t, x, u: grid.flow(t, x, u, grid.steps.count)[0])(
                *at, point.control
            )
            earlier = jax.vjp(lambda x: jax.vmap(grid.jump)(*at, x, point.control), end)[1](later)[
                0
            ]
        middle = (point.state[:-1] + end) / 2, (adjoint.costate[:-1] + earlier) / 2
        self._fixed = (*at, end, later, *middle)

    def terms(self, control: Controls) -> Array:
        """The terms of the sum, along the second axis. Their sizes show its rounding error."""
        grid = self.grid

        def interval(
            control: Array, t: Array, start: Array, end: Array, later: Array, *middle: Array
        ) -> Array:
            change, profit = grid.field(t + grid.span / 2, middle[0], control)
            terms = [grid.span * profit[None], grid.span * middle[1] * change]
            return jnp.concatenate(
                terms + [later * grid.jump(t, start, end, control)] * grid.has_jump
            )

        return jax.vmap(interval)(grid.interior(control), *self._fixed)

    def slope(self, control: Controls) -> Controls:
        return jax.grad(lambda control: jnp.sum(self.terms(control)))(control)

    def curvature(self, control: Controls, direction: Array) -> Controls:
        """Each interval's Hessian in the controls, times `direction`."""
        return jax.jvp(self.slope, (control,), (jnp.broadcast_to(direction, control.shape),))[1]

    def concavity(self, control: Controls) -> Concavity:
        rows = -jax.vmap(lambda each: self.curvature(control, each))(unit_directions(control[0]))
        is_own = np.eye(len(rows), dtype=bool)[:, None, :, None]
        own = jnp.maximum(jnp.sum(rows, axis=0, where=is_own), 0)
        return Concavity(own, jnp.where(is_own, 0, rows))


def quadratic_maximum(
    grid: Grid, control: Controls, slope: Controls, concavity: Concavity
) -> Controls:
    """The maximum, within the bounds, of the quadratic with this slope and concavity here."""
    own = concavity.own

    def separately() -> Array:
        return jnp.where(own > 0, slope / own, jnp.where(slope != 0, slope * jnp.inf, 0))

    def together() -> Array:
        def as_lanes(array: Array) -> Array:
            return jnp.moveaxis(array, -3, -2).reshape(*array.shape[:-3], control.shape[1], -1)

        is_own = np.eye(control.shape[1], dtype=bool)[:, None, :, None]
        least = 1e-9 * jnp.abs(slope) / grid.size(control)
        least = jnp.maximum(least, jnp.finfo(own.dtype).tiny ** 0.5)
        room = (grid.lower - control, grid.upper - control)
        matrix, linear, *rest = map(as_lanes, (concavity.cross + is_own * own, slope, *room, least))
        step, _ = box_maximum(matrix, linear, matrix[:, :0], *rest)
        return step.reshape(-1, len(control), grid.lanes).swapaxes(0, 1)

    if control.shape[1] == 1:
        return grid.clip(control + separately())
    return grid.clip(control + jax.lax.cond(jnp.any(concavity.cross != 0), together, separately))


def maximise(grid: Grid, point: Point, adjoint: Adjoint) -> tuple[Controls, Array]:
    """The controls that maximise each Hamiltonian within their bounds, and the evaluations of the
    model that this took.

    The usual Hamiltonian is linear or a concave quadratic, and one step of Newton's method finds
    its maximum. Any other is searched.
    """
    hamiltonian, control = Hamiltonian(grid, point, adjoint), point.control
    slope, concavity = hamiltonian.slope(control), hamiltonian.concavity(control)
    target = quadratic_maximum(grid, control, adjoint.gradient, concavity)
    is_solved = _is_concave_quadratic(hamiltonian, control, slope, concavity, target)
    # The exact gradient differs from this slope by the midpoint rule's error, and by the prices of
    # any constraints. Adding the gap makes the optimum on the grid a fixed point of the sweep. Far
    # from there it is left out, since an error measured where the slope is huge, as that of
    # sqrt(u) is near zero, would swamp the slope everywhere else.
    gap = adjoint.gradient - slope
    tilt = jnp.where(jnp.abs(gap) < 0.1 * jnp.abs(adjoint.gradient), 0, gap)
    searched, cost = jax.lax.cond(
        jnp.all(is_solved),
        lambda: (target, jnp.zeros(is_solved.shape)),
        lambda: _Search(hamiltonian, tilt).highest_peak(control),
    )
    cost = jnp.where(is_solved, 0, cost) + hamiltonian.concavity_cost + 3
    return jnp.where(is_solved, target, searched), total(cost)


def _summed(terms: Array) -> ByInterval:
    return jnp.sum(terms, axis=1, keepdims=True)


def _is_concave_quadratic(
    hamiltonian: Hamiltonian,
    control: Controls,
    slope: Controls,
    concavity: Concavity,
    top: Controls,
) -> Array:
    """Whether the quadratic model is right at its own maximum `top`, and at two other points."""
    grid, here = hamiltonian.grid, hamiltonian.terms(control)

    def agrees(trial: Controls) -> Array:
        move, there = trial - control, hamiltonian.terms(trial)
        bend = concavity.own * move + jnp.sum(concavity.cross * move.swapaxes(0, 1)[:, :, None], 0)
        error = _summed(there - here) - _summed((slope - bend / 2) * move)
        size = _summed(jnp.abs(here) + jnp.abs(there))
        return jnp.isfinite(size) & (jnp.abs(error) <= epsilon() ** 0.7 * size)

    others = [jnp.broadcast_to(grid.clip(grid.scale.at(share)), top.shape) for share in (0.3, 1)]
    products = concavity.own * concavity.own.swapaxes(0, 1)[:, :, None]
    is_saddle = jnp.any(concavity.cross**2 > (1 + 1e-6) * products, axis=(0, 2))[:, None]
    return jnp.all(jax.lax.map(agrees, jnp.stack([top, *others])), axis=0) & ~is_saddle


class _Climb(NamedTuple):
    """The highest point so far, the share of a Newton step to try from it, and the cost so far."""

    control: Controls
    height: ByInterval
    length: ByInterval
    is_done: Array
    cost: ByInterval


class _Search(NamedTuple):
    """The search of a Hamiltonian to whose slope `tilt` is added."""

    hamiltonian: Hamiltonian
    tilt: Controls

    def height(self, control: Controls) -> tuple[ByInterval, ByInterval]:
        """The value, which is minus infinity where there is none, and its rounding error."""
        terms = jnp.concatenate([self.hamiltonian.terms(control), self.tilt * control], axis=1)
        is_finite = jnp.isfinite(_summed(terms))
        rounding = jnp.where(is_finite, 100 * epsilon() * _summed(jnp.abs(terms)), 0)
        return jnp.where(is_finite, _summed(terms), -jnp.inf), rounding

    def highest_peak(self, control: Controls) -> tuple[Controls, ByInterval]:
        """The higher of the peak above `control` and the peak above the best of a coarse scan."""
        peaks = jax.lax.map(self.climb, jnp.stack([control, self.scan(control)]))
        is_higher = peaks.height[1] > peaks.height[0] + self.height(peaks.control[0])[1]
        cost = jnp.sum(peaks.cost, axis=0) + (_LEVELS + 2) * control.shape[1]
        return jnp.where(is_higher, peaks.control[1], peaks.control[0]), cost

    def scan(self, control: Controls) -> Controls:
        """Move each control in turn to the best of its bounds and of levels across its reach."""
        grid = self.hamiltonian.grid
        shares = np.linspace(0, 1, _LEVELS)[:, None, None]
        across = grid.scale.at(shares) + (1 - shares) * grid.scale.reverse
        levels = jnp.concatenate(widen([across, grid.lower[None], grid.upper[None]], grid.lanes))

        def move(index: Array, best: Controls) -> Controls:
            is_moved = (jnp.arange(best.shape[1]) == index)[:, None]
            trials = jnp.where(is_moved, grid.clip(levels)[:, None], best)
            heights = jax.lax.map(lambda trial: self.height(trial)[0], trials)
            return jnp.take_along_axis(trials, jnp.argmax(heights, axis=0)[None], axis=0)[0]

        return jax.lax.fori_loop(0, control.shape[1], move, control)

    def climb(self, start: Controls) -> _Climb:
        """Newton's method within the bounds. A step that leads downhill is halved."""
        hamiltonian = self.hamiltonian

        def step(last: _Climb) -> _Climb:
            here, slope = last.control, hamiltonian.slope(last.control) + self.tilt
            top = quadratic_maximum(hamiltonian.grid, here, slope, hamiltonian.concavity(here))
            trial = jnp.where(last.length == 1, top, here + last.length * (top - here))
            height, rounding = self.height(trial)
            is_up = height >= last.height - rounding
            new = _Climb(
                control=jnp.where(is_up, trial, here),
                height=jnp.where(is_up, height, last.height),
                length=jnp.where(is_up, 1, last.length / 2),
                is_done=~(_summed(jnp.abs(slope * (trial - here))) > rounding),
                cost=last.cost + step_cost,
            )
            return select(last.is_done, last, new)

        def goes_on(last: _Climb) -> Array:
            return jnp.any(~last.is_done & (last.cost < _MOST_NEWTON_STEPS * step_cost))

        height, step_cost = self.height(start)[0], hamiltonian.concavity_cost + 1
        ones = jnp.ones_like(height)
        return jax.lax.while_loop(goes_on, step, _Climb(start, height, ones, ones < 0, ones))
