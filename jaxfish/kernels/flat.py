"""A pytree flattened once, for calls so short that flattening it each time would show."""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTreeDef

Tree = TypeVar("Tree")
# The tree's structure, and its leaves with None in place of each array.
Static = tuple[PyTreeDef, tuple[Hashable, ...]]


@jax.tree_util.register_pytree_node_class
class Flat(Generic[Tree]):
    """Plain `jax.jit` traces its arrays and holds the rest static, as `filter_jit` would."""

    def __init__(self, arrays: list[Array], rest: Static) -> None:
        self.arrays, self.rest = arrays, rest

    @classmethod
    def of(cls, tree: Tree) -> "Flat[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls(arrays, (structure, others))

    @property
    def tree(self) -> Tree:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return jax.tree.unflatten(
            structure, [next(arrays) if leaf is None else leaf for leaf in others]
        )

    def __hash__(self) -> int:
        """Two trees are equal if they would share a compiled program: the arrays do not count."""
        return hash(self.rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flat) and self.rest == other.rest

    def tree_flatten(self) -> tuple[list[Array], Static]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Static, arrays: Iterable[Array]) -> "Flat[Tree]":
        return cls(list(arrays), rest)
