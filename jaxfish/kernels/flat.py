"""A pytree flattened once, for calls so short that flattening it each time would show."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")


@jax.tree_util.register_pytree_node_class
class Flat(Generic[Tree]):
    """Plain `jax.jit` traces its arrays and holds the rest static, as `filter_jit` would."""

    def __init__(self, arrays: list[Any], rest: tuple[Any, tuple[Any, ...]]) -> None:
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
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])

    def __hash__(self) -> int:
        """By all but the arrays, as a compiled program sees it. A tree may hold dicts."""
        return hash(self.rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flat) and self.rest == other.rest

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Flat[Tree]":
        return cls(list(arrays), rest)
