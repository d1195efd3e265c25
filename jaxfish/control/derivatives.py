"""How an optimum moves with its problem: the envelope and implicit function theorems."""

from typing import Any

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


def nearby_optimum(
    moved: Problem, problem: Problem, drained: Array | None, optimum: Optimum, substeps: int
) -> tuple[Array, ...]:
    """The optimum of `moved`, right to first order in its distance from `problem`. Lane-wise.

    Returns the fields of `Optimum` that have derivatives.
    """
    grid, moved_grid = Grid(problem, substeps), Grid(moved, substeps)
    control, multiplier = optimum.control, optimum.multiplier[1:]
    is_low, is_high = control <= grid.lower, control >= grid.upper
    is_pushed = multiplier > 0
    level, moved_level = floor_levels(problem, drained), floor_levels(moved, drained)
    point = grid.forward(control)
    wall = jnp.zeros_like(multiplier)
    if level is not None:
        size = state_scale(problem.initial)
        gap = jnp.where(is_pushed, point.reached - level, size)
        wall = multiplier / jnp.where(gap > _TOUCHING * size, gap, _GIVE * size)

    def sinking(reached: Array) -> Array:
        if level is None:
            return jnp.zeros_like(reached)
        rise = jnp.where(is_pushed, moved_level, 0) - jnp.where(is_pushed, level, 0)
        return rise - (reached - point.reached)

    held = jnp.where(is_low, moved.lower, jnp.where(is_high, moved.upper, control))
    held_point = moved_grid.forward(held)
    imbalance = moved_grid.backward(held_point, multiplier + wall * sinking(held_point.reached))
    policy = held + _newton_step(grid, optimum, wall, ~(is_low | is_high), imbalance.gradient)

    new_point = moved_grid.forward(policy)
    pushes = multiplier + wall * sinking(new_point.reached)
    fine_grid = Grid(moved, 2 * substeps)
    # The envelope theorem: the policy's own response does not change the profit.
    objective = fine_grid.forward(held).profit - total(multiplier * sinking(held_point.reached))
    return (
        policy,
        fine_grid.forward(policy).state,
        moved_grid.backward(new_point, pushes).costate,
        jnp.concatenate([jnp.zeros_like(pushes[:1]), pushes]),
        objective,
    )


def _newton_step(
    grid: Grid, optimum: Optimum, wall: Array, is_free: Array, gradient: Array
) -> Array:
    """Solve the optimum's Hessian against `gradient` in the free controls, by a Riccati sweep."""
    count = optimum.state.shape[1]
    least = jnp.full_like(optimum.control[0], jnp.finfo(gradient.dtype).tiny ** 0.25)

    def backward(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        (shift, bend), (t, state, control, costate, wall, is_free, gradient) = carry, inputs
        bend = bend - riccati.diagonal_matrix(wall)
        jacobian, hessian = riccati.expand(grid, grid.substeps, t, state, control, costate, bend)
        identity = riccati.diagonal_matrix(jnp.ones_like(control))
        inverse = riccati.solve_free(-hessian[count:, count:], identity, is_free, least)
        gain = riccati.product(inverse, hessian[count:, :count])
        pull = riccati.apply(jacobian, shift)
        step = riccati.apply(inverse, gradient + pull[count:])
        cross = hessian[:count, count:]
        bend = hessian[:count, :count] + riccati.product(cross, gain)
        carry = (pull[:count] + riccati.apply(cross, step), (bend + bend.swapaxes(0, 1)) / 2)
        return carry, (step, gain, jacobian.swapaxes(0, 1))

    def forward(drift: Array, inputs: Any) -> tuple[Array, Array]:
        step, gain, jacobian = inputs
        change = step + riccati.apply(gain, drift)
        return riccati.apply(jacobian, jnp.concatenate([drift, change])), change

    final, control = optimum.state[-1], grid.inside(optimum.control)
    _, stages = jax.lax.scan(
        backward,
        (jnp.zeros_like(final), riccati.terminal_curvature(grid, final)),
        (grid.starts, optimum.state[:-1], control, optimum.costate[1:], wall, is_free, gradient),
        reverse=True,
    )
    return jax.lax.scan(forward, jnp.zeros_like(final), stages)[1]
