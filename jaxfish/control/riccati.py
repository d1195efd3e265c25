"""The quadratic model of one interval, for a Riccati sweep. Lane-wise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.algebra import product, transpose
from jaxfish.control.grid import Grid, Price
from jaxfish.kernels.lanes import Tree, unit_directions


class Expansion(NamedTuple):
    """An interval's derivatives in z = (state, control).

    Attributes:
        jacobian: The next state's derivatives, with a row for each component of z.
        xx, xu, uu: The Hessian of the interval's merit plus the value of the state it leads to.
    """

    jacobian: Array
    xx: Array
    xu: Array
    uu: Array

    def value_hessian(self, gain: Array) -> Array:
        """The Riccati recursion: the value's Hessian at the interval's start, under this gain."""
        hessian = self.xx + product(self.xu, gain)
        return (hessian + transpose(hessian)) / 2


def terminal_hessian(grid: Grid, final: Array, control: Array, price: Price) -> Array:
    def along(direction: Array) -> Array:
        return jax.jvp(lambda x: grid.terminal_slope(x, control, price), (final,), (direction,))[1]

    return jax.vmap(along)(unit_directions(final))


def exact_derivatives(
    grid: Grid, substeps: int | Array, t: Array, state: Array, control: Array, costate: Array
) -> tuple[Array, Array]:
    """The Jacobian of an interval's steps and the Hessian of its Hamiltonian, given the costate at
    its end."""

    def slopes(state: Array, control: Array) -> tuple[Array, Array]:
        found = grid.cross_back(t, state, control, costate, substeps)
        return found.end, jnp.concatenate([found.by_state, found.by_control])

    return _in_every_direction(slopes, state, control)


def expand(
    grid: Grid,
    derivatives: tuple[Array, Array],
    t: Array,
    state: Array,
    control: Array,
    price: Price,
    value_hessian: Array,
) -> Expansion:
    """Add the curvature of the constraints, and that of the value at the interval's end."""
    (jacobian, hessian), count = derivatives, len(state)
    hessian += product(product(jacobian, value_hessian), transpose(jacobian))
    if grid.constraints is not None:
        hessian += _in_every_direction(
            lambda x, u: jnp.concatenate(grid.constraint_slopes(t, x, u, price)), state, control
        )
    return Expansion(
        jacobian, hessian[:count, :count], hessian[:count, count:], hessian[count:, count:]
    )


def _in_every_direction(
    function: Callable[[Array, Array], Tree], state: Array, control: Array
) -> Tree:
    """The derivatives of a function in each state and then each control, along a first axis."""

    def along(direction: Array) -> Tree:
        return jax.jvp(function, (state, control), tuple(jnp.split(direction, [len(state)])))[1]

    return jax.vmap(along)(unit_directions(jnp.concatenate([state, control])))
