"""One stage of a Riccati sweep: the quadratic model of an interval, and its maximum. Lane-wise."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grid import Grid, unit_directions

_ACTIVE_SET_ROUNDS = 3


def product(left: Array, right: Array) -> Array:
    """A matrix product in each lane, as sums of columns: XLA's own is slow at this size."""
    terms = (left[:, inner, None] * right[inner] for inner in range(right.shape[0]))
    return functools.reduce(operator.add, terms)


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[index, index] for index in range(matrix.shape[0])])


def diagonal_matrix(vector: Array) -> Array:
    return jnp.where(np.eye(vector.shape[0], dtype=bool)[..., None], vector, 0)


def terminal_curvature(grid: Grid, final: Array) -> Array:
    bend = jax.vmap(lambda direction: jax.jvp(grid.terminal_slope, (final,), (direction,))[1])
    return bend(unit_directions(final))


def expand(
    grid: Grid, substeps: int, t: Array, state: Array, control: Array, costate: Array, bend: Array
) -> tuple[Array, Array]:
    """Differentiate an interval in z = (state, control), given the value's derivatives after it.

    Returns d(next state)/dz with a row for each component of z, and the Hessian in z of the
    interval's profit plus the value of the state that it leads to.
    """
    count = state.shape[0]

    def first_derivatives(state: Array, control: Array) -> tuple[Array, Array]:
        (end, profit), pull_back = jax.vjp(
            lambda state, control: grid.cross(t, state, control, substeps)[0], state, control
        )
        return end, jnp.concatenate(pull_back((costate, jnp.ones_like(profit))))

    def along(direction: Array) -> tuple[Array, Array]:
        tangents = (direction[:count], direction[count:])
        return jax.jvp(first_derivatives, (state, control), tangents)[1]

    jacobian, hessian = jax.vmap(along)(unit_directions(jnp.concatenate([state, control])))
    return jacobian, hessian + product(product(jacobian, bend), jacobian.swapaxes(0, 1))


def solve_free(concavity: Array, columns: Array, is_free: Array, least: Array) -> Array:
    """Solve concavity @ X = columns in the free rows, with X zero in the others.

    A pivot below `least` is flipped and raised, so that the step always leads uphill.
    """
    count = concavity.shape[0]
    matrix = jnp.where(is_free & is_free[:, None], concavity, 0)
    rows = jnp.concatenate([matrix, jnp.where(is_free[:, None], columns, 0)], axis=1)
    for index in range(count):
        column, rest = rows[:, 0], rows[:, 1:]
        pivot = jnp.where(is_free[index], jnp.maximum(jnp.abs(column[index]), least[index]), 1)
        row = rest[index] * (1 / pivot)
        is_pivot = (np.arange(count) == index)[:, None, None]
        rows = jnp.where(is_pivot, row, rest - column[:, None] * row)
    return rows


def box_maximum(
    concavity: Array, gradient: Array, coupling: Array, low: Array, high: Array, least: Array
) -> tuple[Array, Array]:
    """Maximise gradient . d - d . concavity . d / 2 for low <= d <= high, by active sets.

    Returns d, and how it changes with the state, whose cross derivative is `coupling`.
    """
    own = jnp.maximum(jnp.abs(diagonal(concavity)), least)

    def improve(carry: tuple[Array, Array], _: None) -> tuple[Any, None]:
        wish = carry[0]
        is_free = (wish > low) & (wish < high)
        fixed = jnp.where(is_free, 0, jnp.clip(wish, low, high))
        pull = gradient - apply(concavity, fixed)
        columns = jnp.concatenate([pull[:, None], coupling], axis=1)
        solution = solve_free(concavity, columns, is_free, least)
        step = fixed + solution[:, 0]
        # A held control is let go if the slope there now points back inside the box.
        wish = jnp.where(is_free, step, step + (gradient - apply(concavity, step)) / own)
        return (wish, solution.at[:, 0].set(step)), None

    rounds = min(_ACTIVE_SET_ROUNDS, gradient.shape[0])
    blank = jnp.zeros_like(jnp.concatenate([gradient[:, None], coupling], axis=1))
    (_, solution), _ = jax.lax.scan(improve, (gradient / own, blank), length=rounds)
    return jnp.clip(solution[:, 0], low, high), solution[:, 1:]
