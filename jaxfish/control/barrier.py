"""Polyak's (1992) shifted logarithmic barrier on the controls' bounds. Lane-wise.

A control that acts on profit only through the states, such as a tax on a fleet, has singular arcs
of second order. There the profit hardly tells a steady control from one that chatters, and a full
Newton step lands between the bounds at random. The barrier keeps the iterates smooth. Its pole
lies just outside the bounds, so controls still end exactly on them as its weight falls to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grid import Grid
from jaxfish.control.solver import Iterate
from jaxfish.kernels.lanes import total

_SHIFT = 0.01
_REDUCTION = 0.2
# The weight falls once a Newton step promises less than this many times the weight.
_CENTRED = 10


class Barrier(NamedTuple):
    """The barrier's weight, in money. The intervals share it by their discount factors.

    Attributes:
        weight: The weight in this step.
        last_weight: That in the step before. It gives the concavity, as in a primal-dual method,
            so that a step after a fall in weight follows the central path and does not overshoot.
    """

    weight: Array
    last_weight: Array

    @classmethod
    def starting_at(cls, grid: Grid, iterate: Iterate) -> "Barrier":
        """The first weight is the profit still to gain, so that a good start is hardly moved."""
        gap = grid.frank_wolfe_gap(iterate.point.control, iterate.adjoint.gradient)
        weight = total(gap) / gap.shape[1]
        return cls(weight, weight)

    def after(self, length: Array, predicted_gain: Array) -> "Barrier":
        is_centred = (length >= 0.5) & (predicted_gain < _CENTRED * self.weight)
        return Barrier(jnp.where(is_centred, _REDUCTION, 1) * self.weight, self.weight)

    def value(self, grid: Grid, control: Array) -> Array:
        below, above = _room(grid, control)
        logs = (jnp.log(jnp.where(room == jnp.inf, 1, room)) for room in (below, above))
        return self.weight * total(grid.share * sum(logs))

    def derivatives(self, grid: Grid, control: Array) -> tuple[Array, Array]:
        """The slope and the concavity in each control."""
        below, above = _room(grid, control)
        slope, concavity = 1 / below - 1 / above, below**-2 + above**-2
        return self.weight * grid.share * slope, self.last_weight * grid.share * concavity


def _room(grid: Grid, control: Array) -> tuple[Array, Array]:
    shift = _SHIFT * grid.scale.size
    return control - grid.lower + shift, grid.upper - control + shift
