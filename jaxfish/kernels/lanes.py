"""The member-last layout.

Inside the solvers every array has one extra, final axis: the *lanes*, one for each member of a
batch. An array that all members share has a single lane. `over_lanes` hides this from callers,
and `kernels.kernel` hides it from models.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxfish.kernels import backend

Tree = TypeVar("Tree")


def _map_arrays(function: Callable[[Array], Array], tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def lane_count(tree: PyTree) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def add_lane(tree: Tree) -> Tree:
    return _map_arrays(lambda leaf: jnp.asarray(leaf)[..., None], tree)


def drop_lane(tree: Tree) -> Tree:
    return _map_arrays(lambda leaf: leaf[..., 0], tree)


def widen(tree: Tree, lanes: int) -> Tree:
    """Give shared arrays a copy in every lane."""
    return _map_arrays(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), tree)


def frozen(tree: Tree) -> Tree:
    """The same values, through which no derivative passes."""
    return _map_arrays(jax.lax.stop_gradient, tree)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Lane by lane, one tree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def total(array: Array) -> Array:
    """The sum in each lane."""
    return jnp.sum(array, axis=tuple(range(array.ndim - 1)))


def largest(array: Array) -> Array:
    """The maximum in each lane."""
    return jnp.max(array, axis=tuple(range(array.ndim - 1)))


def any_member(holds: Array) -> Array:
    """Whether it holds anywhere, in any lane or any member of an enclosing `vmap`. A `cond` on this
    stays a branch that the whole batch takes or skips, where it would otherwise run both ways."""
    return unvmap_any(jnp.any(holds))


def all_members(holds: Array) -> Array:
    return ~any_member(~holds)


def per_lane(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Apply a function written for one member to every lane, by plain vmap."""
    own, shared = eqx.partition(arguments, lambda leaf: eqx.is_array(leaf) and leaf.shape[-1] > 1)
    shared = drop_lane(shared)
    if not jax.tree.leaves(own):
        return add_lane(function(*shared))
    return jax.vmap(lambda one: function(*eqx.combine(one, shared)), -1, -1)(own)


def unit_directions(vector: Array) -> Array:
    """One lane-wise unit vector for each component of `vector`."""
    size, lanes = vector.shape
    return jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, lanes))


def over_lanes(function: Callable[..., Tree], *arguments: PyTree, chunk: int) -> Tree:
    """Call a lane-wise function on one member, such that `vmap` fills its lanes.

    On a CPU the lanes run `chunk` at a time, to stay in cache. Not differentiable.
    """
    arrays, static = eqx.partition(add_lane(arguments), eqx.is_array)

    def run(arrays: PyTree) -> Tree:
        return widen(function(*eqx.combine(arrays, static)), lane_count(arrays))

    @custom_vmap
    def batchable(arrays: PyTree) -> Tree:
        if lane_count(arrays) > chunk and not backend.is_for_an_accelerator():
            return _in_chunks(run, arrays, chunk)
        return run(arrays)

    @batchable.def_vmap
    def fill_lanes(
        size: int, batched: list[PyTree[bool]], arrays: PyTree
    ) -> tuple[Tree, PyTree[bool]]:
        lanes = lane_count(arrays)

        def merge(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if is_batched else leaf[..., None, :]
            shape = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*shape, size, lanes)).reshape(*shape, size * lanes)

        def split(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        result = widen(batchable(jax.tree.map(merge, arrays, batched[0])), size * lanes)
        return jax.tree.map(split, result), jax.tree.map(lambda _: True, result)

    return drop_lane(batchable(arrays))


def _in_chunks(run: Callable[[PyTree], Tree], arrays: PyTree, chunk: int) -> Tree:
    lanes = lane_count(arrays)
    count = -(-lanes // chunk)
    own, shared = eqx.partition(arrays, lambda leaf: leaf.shape[-1] > 1)

    def cut(leaf: Array) -> Array:
        padding = [(0, 0)] * (leaf.ndim - 1) + [(0, count * chunk - lanes)]
        padded = jnp.pad(leaf, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], count, chunk), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :lanes]

    results = jax.lax.map(lambda part: run(eqx.combine(part, shared)), jax.tree.map(cut, own))
    return jax.tree.map(join, results)
