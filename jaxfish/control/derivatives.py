"""How an optimum moves with its problem: the envelope and implicit function theorems. Lane-wise.

Each interval is perturbed on its own, and a Riccati sweep joins them up. Perturbing a whole
forward pass instead would lose every digit where the stock is unstable under a fixed policy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control import riccati
from jaxfish.control.driver import Optimum
from jaxfish.control.floors import floor_levels
from jaxfish.control.grid import Grid
from jaxfish.core.lanes import total
from jaxfish.models.problem import Problem
from jaxfish.simulate.extinction import state_scale

# A floor keeps multiplier times gap constant. One that is touched acts as a very stiff spring.
_TOUCHING = 1e-5
_GIVE = 1e-9


class Conditions(NamedTuple):
    """The terms of the optimality conditions that the problem enters directly."""

    initial: Array
    held: Array  # the controls, with those on a bound following it
    reached: Array  # from each interval's optimal start
    slopes: Array  # of each interval's Hamiltonian, in its state and control
    terminal_slope: Array
    level: Array  # of the floors that push
    lagrangian: Array


def conditions(
    moved: Problem, problem: Problem, drained: Array | None, optimum: Optimum, substeps: int
) -> Conditions:
    """Those terms for the problem `moved`, at the optimum of `problem`."""
    grid, control = Grid(moved, 2 * substeps), optimum.control
    is_low, is_high = control <= problem.lower, control >= problem.upper
    held = jnp.where(is_low, moved.lower, jnp.where(is_high, moved.upper, control))

    def interval(inputs: Any) -> tuple[Array, Array, Array]:
        t, state, control, costate = inputs
        (end, profit), pull_back = jax.vjp(
            lambda state, control: grid.cross(t, state, control, grid.substeps)[0], state, control
        )
        return end, profit, jnp.concatenate(pull_back((costate, jnp.ones_like(profit))))

    later, final = optimum.costate[1:], optimum.state[-1]
    stages = (grid.starts, optimum.state[:-1], grid.inside(held), later)
    reached, profit, slopes = jax.lax.map(interval, stages)
    multiplier, level = optimum.multiplier[1:], floor_levels(moved, drained)
    level = jnp.zeros_like(reached) if level is None else jnp.where(multiplier > 0, level, 0)
    lagrangian = total(profit) + grid.terminal_value(final) + total(later * reached)
    lagrangian += total(optimum.costate[0] * moved.initial) - total(multiplier * level)
    return Conditions(
        moved.initial, held, reached, slopes, grid.terminal_slope(final), level, lagrangian
    )


def response(
    change: Conditions, problem: Problem, drained: Array | None, optimum: Optimum, substeps: int
) -> tuple[Array, ...]:
    """The change in the first five fields of `Optimum` that keeps the conditions true."""
    grid, count = Grid(problem, substeps), optimum.state.shape[1]
    is_free = (optimum.control > grid.lower) & (optimum.control < grid.upper)
    walls = _walls(problem, drained, optimum)
    least = jnp.full_like(optimum.control[0], jnp.finfo(walls.dtype).tiny ** 0.25)

    # After each interval, the costate changes by shift + bend @ (the state's change).
    def backward(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        t, state, control, costate, is_free, wall, rise, defect, slopes = inputs
        shift, bend = carry[0] + wall * rise, carry[1] - riccati.diagonal_matrix(wall)
        jacobian, hessian = riccati.expand(grid, substeps, t, state, control, costate, bend)
        identity = riccati.diagonal_matrix(jnp.ones_like(control))
        inverse = riccati.solve_free(-hessian[count:, count:], identity, is_free, least)
        pull = slopes + riccati.apply(jacobian, shift + riccati.apply(bend, defect))
        cross = hessian[:count, count:]
        step, gain = (
            riccati.apply(inverse, pull[count:]),
            riccati.product(inverse, cross.swapaxes(0, 1)),
        )
        earlier = hessian[:count, :count] + riccati.product(cross, gain)
        carry = (pull[:count] + riccati.apply(cross, step), (earlier + earlier.swapaxes(0, 1)) / 2)
        return carry, (step, gain, jacobian.swapaxes(0, 1), defect, *carry)

    def forward(drift: Array, inputs: Any) -> tuple[Array, Any]:
        step, gain, jacobian, defect, shift, bend = inputs
        control = step + riccati.apply(gain, drift)
        reached = defect + riccati.apply(jacobian, jnp.concatenate([drift, control]))
        return reached, (control, reached, shift + riccati.apply(bend, drift))

    final_bend = riccati.terminal_curvature(grid, optimum.state[-1])
    along = (grid.starts, optimum.state[:-1], grid.inside(optimum.control), optimum.costate[1:])
    _, stages = jax.lax.scan(
        backward,
        (change.terminal_slope, final_bend),
        (*along, is_free, walls, change.level, change.reached, change.slopes),
        reverse=True,
    )
    last, (control, reached, costate) = jax.lax.scan(forward, change.initial, stages)
    pushes = walls * (change.level - reached)
    pushes = jnp.concatenate([jnp.zeros_like(pushes[:1]), pushes])
    final_costate = change.terminal_slope + riccati.apply(final_bend, last)
    return (
        change.held + control,
        jnp.concatenate([change.initial[None], reached]),
        jnp.concatenate([costate, final_costate[None]]) + pushes,
        pushes,
        change.lagrangian,
    )


def _walls(problem: Problem, drained: Array | None, optimum: Optimum) -> Array:
    """How much harder each floor pushes for each unit that the stock sinks."""
    multiplier, level = optimum.multiplier[1:], floor_levels(problem, drained)
    if level is None:
        return multiplier
    size = state_scale(problem.initial)
    gap = jnp.where(multiplier > 0, optimum.state[1:] - level, size)
    return multiplier / jnp.where(gap > _TOUCHING * size, gap, _GIVE * size)
