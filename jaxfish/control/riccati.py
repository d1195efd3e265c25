"""The quadratic model of one interval, for a Riccati sweep. Lane-wise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.algebra import product, transpose
from jaxfish.control.grid import Grid
from jaxfish.core.lanes import unit_directions

# The constraints' values at one time -> their prices
Price = Callable[[Array], Any]


class Expansion(NamedTuple):
    """An interval's derivatives in z = (state, control).

    Attributes:
        jacobian: Of the next state, with a row for each component of z.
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


def expand(
    grid: Grid,
    substeps: Any,
    t: Array,
    state: Array,
    control: Array,
    price: Price,
    costate: Array,
    value_hessian: Array,
) -> Expansion:
    """Given the value's first and second derivatives at the interval's end."""
    count = state.shape[0]

    def first_derivatives(state: Array, control: Array) -> tuple[Array, Array]:
        found = grid.cross_back(t, state, control, costate, substeps)
        by_state, by_control = grid.constraint_slopes(t, state, control, price)
        slopes = [found.by_state + by_state, found.by_control + by_control]
        return found.end, jnp.concatenate(slopes)

    def along(direction: Array) -> tuple[Array, Array]:
        tangents = (direction[:count], direction[count:])
        return jax.jvp(first_derivatives, (state, control), tangents)[1]

    jacobian, hessian = jax.vmap(along)(unit_directions(jnp.concatenate([state, control])))
    hessian += product(product(jacobian, value_hessian), transpose(jacobian))
    return Expansion(
        jacobian, hessian[:count, :count], hessian[:count, count:], hessian[count:, count:]
    )
