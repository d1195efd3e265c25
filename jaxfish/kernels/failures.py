"""Derivatives of a batch in which some members have failed.

A failed member's derivative is NaN. But zero times NaN is NaN too, so the member would spoil the
gradient of a sum from which it has been masked out. Here it does so only if it is not masked out.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def _nan_unless_zero(change: Array, has_failed: Array) -> Array:
    return jnp.where(has_failed & (change != 0), jnp.nan, jnp.zeros_like(change))


def _transpose(cotangent: Any, change: Any, has_failed: Array) -> list[Any]:
    return [_spoil.bind(ad.instantiate_zeros(cotangent), has_failed), None]


def _batch(arguments: Any, axes: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    return _spoil.bind(*map(batching.bdim_at_front, arguments, axes, (size, size))), 0


# It multiplies by NaN or by zero, except that zero stays zero. So it is its own transpose.
_spoil = Primitive("nan_unless_zero")
_spoil.def_impl(_nan_unless_zero)
_spoil.def_abstract_eval(lambda change, has_failed: change)
mlir.register_lowering(_spoil, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.defjvp(_spoil, lambda tangent, change, has_failed: _spoil.bind(tangent, has_failed), None)
ad.primitive_transposes[_spoil] = _transpose
batching.primitive_batchers[_spoil] = _batch


def isolating_failure(push: Callable[[Any], Any], tangents: Any, has_failed: Array) -> Any:
    """`push(tangents)`, a linear map, with a failed member's NaN kept to that member."""

    def is_real(leaf: Any) -> bool:
        return bool(eqx.is_inexact_array(leaf))

    def on_reals(function: Callable[[Array], Array], tree: Any) -> Any:
        return jax.tree.map(lambda leaf: function(leaf) if is_real(leaf) else leaf, tree)

    def spoiled(change: Array) -> Array:
        flags = jnp.broadcast_to(has_failed, change.shape)
        return _spoil.bind(jnp.broadcast_to(whole.astype(change.dtype), change.shape), flags)

    # Unequal weights, so that changes in two inputs do not cancel.
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tangents) if is_real(leaf)]
    joined = jnp.concatenate(leaves)
    whole = jnp.sum(joined * np.log(np.arange(2.0, joined.size + 2)))
    changes = push(on_reals(lambda leaf: jnp.where(has_failed, 0, leaf), tangents))
    return on_reals(lambda leaf: jnp.where(has_failed, 0, leaf) + spoiled(leaf), changes)
