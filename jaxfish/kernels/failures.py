"""Derivatives of a batch in which some members have failed.

A failed member's derivative is NaN. But zero times NaN is NaN too, so the member would spoil the
gradient of a sum from which it has been masked out. Here it does so only if it is not masked out.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Tangents = TypeVar("Tangents")
Changes = TypeVar("Changes")


def _nan_unless_zero(change: Array, has_failed: Array) -> Array:
    """NaN where a failed member's `change` is not zero, and zero elsewhere.

    Repeated multiplication by the largest float takes any number but zero to infinity, and the
    difference of two infinities is NaN. Built only from products and a difference, the map is
    linear in JAX's eyes, and its transpose does the same in reverse mode.
    """
    largest = jnp.where(has_failed, jnp.finfo(change.dtype).max, 0)

    def overflowed() -> Array:
        return change * largest * largest * largest * largest

    return overflowed() - overflowed()


def isolating_failure(
    push: Callable[[Tangents], Changes], tangents: Tangents, has_failed: Array
) -> Changes:
    """`push(tangents)`, a linear map, with a failed member's NaN kept to that member."""

    def on_reals(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: function(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
        )

    def spoiled(change: Array) -> Array:
        everywhere = jnp.broadcast_to(whole.astype(change.dtype), change.shape)
        return _nan_unless_zero(everywhere, has_failed)

    # Unequal weights, so that changes in two inputs do not cancel.
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tangents) if eqx.is_inexact_array(leaf)]
    joined = jnp.concatenate(leaves)
    whole = jnp.sum(joined * np.log(np.arange(2.0, joined.size + 2)))
    changes = push(on_reals(lambda leaf: jnp.where(has_failed, 0, leaf), tangents))
    return on_reals(lambda leaf: jnp.where(has_failed, 0, leaf) + spoiled(leaf), changes)
