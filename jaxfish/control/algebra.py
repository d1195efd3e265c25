"""Matrix algebra in each lane, and the box-constrained quadratic maximum that solvers need.

For a few states it is written out by columns, since a call of LAPACK for each lane would cost far
more than its arithmetic. For many it goes to BLAS and LAPACK.
Lineax has no member-last layout, and Optimistix no bounds.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.kernels.lanes import per_lane

_MOST_ACTIVE_SETS = 8
# Past this many rows, algebra that is written out costs more to compile than it saves in running.
_MOST_WRITTEN_OUT = 6


class _ActiveSet(NamedTuple):
    """One round of `box_maximum`.

    Attributes:
        target: Where each component would go without its bounds. Past one, it is held there.
        solution: The step in the first column, and its derivatives in the state in the others.
        has_changed, rounds: Whether the set of held components changed, and the rounds so far.
    """

    target: Array
    solution: Array
    has_changed: Array
    rounds: Array


def product(left: Array, right: Array) -> Array:
    if len(right) > _MOST_WRITTEN_OUT:
        return per_lane(jnp.matmul, left, right)
    terms = (left[:, inner, None] * right[inner] for inner in range(right.shape[0]))
    return functools.reduce(operator.add, terms)


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def diagonal(matrix: Array) -> Array:
    if len(matrix) > _MOST_WRITTEN_OUT:
        return jnp.diagonal(matrix).T
    return jnp.stack([matrix[index, index] for index in range(matrix.shape[0])])


def diagonal_matrix(vector: Array) -> Array:
    return jnp.where(np.eye(vector.shape[0], dtype=bool)[..., None], vector, 0)


def solve_free(concavity: Array, columns: Array, is_free: Array, least: Array) -> Array:
    """Solve concavity @ X = columns in the free rows, with X zero in the others.

    A pivot below `least` is flipped and raised, so that the step always leads uphill.
    """
    count = concavity.shape[0]
    matrix = jnp.where(is_free & is_free[:, None], concavity, 0)
    columns = jnp.where(is_free[:, None], columns, 0)
    if count > _MOST_WRITTEN_OUT:
        size = jnp.where(is_free, jnp.maximum(jnp.abs(diagonal(matrix)), least), 1)
        return per_lane(_modified_cholesky_solve, matrix, size, columns)
    rows = jnp.concatenate([matrix, columns], axis=1)
    for index in range(count):
        column, rest = rows[:, 0], rows[:, 1:]
        pivot = jnp.where(is_free[index], jnp.maximum(jnp.abs(column[index]), least[index]), 1)
        row = rest[index] * (1 / pivot)
        is_pivot = (np.arange(count) == index)[:, None, None]
        rows = jnp.where(is_pivot, row, rest - column[:, None] * row)
    return rows


def _modified_cholesky_solve(matrix: Array, size: Array, columns: Array) -> Array:
    """Solve with `size` as the diagonal, raised by a multiple of itself until the matrix is
    positive definite (Nocedal and Wright, algorithm 3.3)."""
    unit, scale = np.eye(len(matrix), dtype=bool), size[:, None] ** -0.5

    def attempt(raised_by: Array) -> tuple[Array, Array]:
        scaled = jnp.where(unit, 1 + raised_by, scale * matrix * scale.T)
        factor = jax.lax.linalg.cholesky(scaled, symmetrize_input=False)
        return factor, jnp.maximum(10 * raised_by, 1e-4)

    # The loop carries the factor, which is NaN if the matrix was not definite, and the next rise.
    factor, _ = jax.lax.while_loop(
        lambda carry: jnp.isnan(carry[0][-1, -1]) & (carry[1] < 1e6),
        lambda carry: attempt(carry[1]),
        (jnp.full_like(matrix, jnp.nan), jnp.zeros(())),
    )
    return scale * jax.scipy.linalg.cho_solve((factor, True), scale * columns)


def box_maximum(
    concavity: Array, gradient: Array, coupling: Array, low: Array, high: Array, least: Array
) -> tuple[Array, Array]:
    """Maximise gradient . d - d . concavity . d / 2 for low <= d <= high.

    This is the primal-dual active set method of Hintermuller, Ito and Kunisch (2002). Returns d,
    and how it changes with the state, whose cross derivative is `coupling`.
    """
    own = jnp.maximum(jnp.abs(diagonal(concavity)), least)

    if len(gradient) > _MOST_WRITTEN_OUT and coupling.shape[1]:
        # At this size the many columns of `coupling` are worth solving for only once.
        step, _ = box_maximum(concavity, gradient, coupling[:, :0], low, high, least)
        return step, solve_free(concavity, coupling, (step > low) & (step < high), least)

    def active_set(target: Array) -> Array:
        return (target >= high) * 1 - (target <= low)

    def improve(last: _ActiveSet) -> _ActiveSet:
        target = last.target
        is_free = (target > low) & (target < high)
        fixed = jnp.where(is_free, 0, jnp.clip(target, low, high))
        columns = jnp.concatenate([(gradient - apply(concavity, fixed))[:, None], coupling], axis=1)
        solution = solve_free(concavity, columns, is_free, least)
        step = fixed + solution[:, 0]
        # A control leaves its bound if the slope there now points back inside the box.
        new = jnp.where(is_free, step, step + (gradient - apply(concavity, step)) / own)
        has_changed = jnp.any(active_set(new) != active_set(target))
        return _ActiveSet(new, solution.at[:, 0].set(step), has_changed, last.rounds + 1)

    blank = jnp.zeros_like(jnp.concatenate([gradient[:, None], coupling], axis=1))
    solution = jax.lax.while_loop(
        lambda last: last.has_changed & (last.rounds < _MOST_ACTIVE_SETS),
        improve,
        _ActiveSet(gradient / own, blank, jnp.array(True), jnp.int32(0)),
    ).solution
    return jnp.clip(solution[:, 0], low, high), solution[:, 1:]
