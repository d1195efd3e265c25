"""Which states a model's own equations keep from reaching zero."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.kernels.signs import rates_at_zero
from jaxfish.models.contract import Model
from jaxfish.models.parameters import slots
from jaxfish.models.tracing import by_structure, trace


class AtZero(NamedTuple):
    """What the equations do to each state when it is zero.

    Attributes:
        is_exhaustible: Whether it is held to zero or above, and may reach zero in a finite time.
        is_multiplicative: Whether its rate vanishes in proportion to it, so that it never does.
        parameters: The places, among the model's leaves, of the parameters that still act on an
            exhaustible state at zero.
    """

    is_exhaustible: tuple[bool, ...]
    is_multiplicative: tuple[bool, ...]
    parameters: tuple[int, ...]


@by_structure
def behaviour_at_zero(model: Model) -> AtZero:
    is_signed: list[bool] = []

    def dynamics(model: Model, t: Array, state: Array, control: Array) -> Array:
        ranges = {id(slot.value): slot.range for slot in slots(model).values()}
        arrays = filter(eqx.is_array, jax.tree.leaves(model))
        is_signed.extend(ranges.get(id(array), "finite") == "finite" for array in arrays)
        return model.dynamics(t, state, control)

    held = [index for index, name in enumerate(model.states) if name not in model.signed]
    traced = trace(model, dynamics)[0]
    exhaustible, multiplicative, acting = rates_at_zero(traced, is_signed, held)
    states = range(len(model.states))
    arrays = [(i, leaf) for i, leaf in enumerate(jax.tree.leaves(model)) if hasattr(leaf, "shape")]
    # A larger array, such as a network's weights, is not a catch from each stock.
    parameters = tuple(
        place
        for place, leaf in (arrays[index] for index in acting)
        if leaf.size <= len(states) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )
    return AtZero(
        tuple(i in exhaustible for i in states),
        tuple(i in multiplicative for i in states),
        parameters,
    )
