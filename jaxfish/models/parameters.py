"""Parameters by name: finding them in a model, their ranges, and reading the values given."""

import collections
import dataclasses
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import is_traced

Tree = TypeVar("Tree")
# What a user may give for an array: one number, an array, or lists of numbers.
Numbers = ArrayLike | Sequence["Numbers"]


def positive(**options: Any) -> Any:
    """Declare a model field whose values must be above zero. Options go to `equinox.field`."""
    return eqx.field(metadata={"range": "positive"}, **options)


def non_negative(**options: Any) -> Any:
    """Declare a model field whose values must be zero or more. Options go to `equinox.field`."""
    return eqx.field(metadata={"range": "non-negative"}, **options)


class Slot(NamedTuple):
    """One parameter of a model: where it is in the model's tree, its value, and its range.

    The range is "positive", "non-negative", "finite", "floor", which allows minus infinity,
    "ceiling", which allows infinity, or "duration", which is positive and may be infinite.
    """

    path: tuple[Any, ...]
    value: Any
    range: str

    def find(self, tree: PyTree) -> PyTree:
        for step in self.path:
            tree = getattr(tree, step) if isinstance(tree, eqx.Module) else tree[step]
        return tree

    def in_range(self) -> Any:
        """Whether each element is in its range. Readable values are checked by NumPy, for speed."""
        xp: Any = jnp if is_traced(self.value) else np
        if self.range == "floor":
            return self.value < np.inf
        if self.range in ("ceiling", "duration"):
            return self.value > (0 if self.range == "duration" else -np.inf)
        finite = xp.isfinite(self.value)
        if self.range == "positive":
            return finite & (self.value > 0)
        return finite & (self.value >= 0) if self.range == "non-negative" else finite


def _is_real_array(node: PyTree) -> bool:
    if isinstance(node, np.ndarray) and node.dtype.kind == "f":  # This is the usual case.
        return True
    if issubclass(type(node), eqx.Module):
        return False
    return eqx.is_array(node) and bool(jnp.issubdtype(node.dtype, jnp.floating))


def _walk(node: PyTree, path: tuple[Any, ...], allowed: str) -> Iterator[Slot]:
    if _is_real_array(node):
        yield Slot(path, node, allowed)
    elif "_own_slots" in vars(type(node)):
        yield from (slot._replace(path=(*path, *slot.path)) for slot in node._own_slots())
    elif issubclass(type(node), eqx.Module):  # Equinox makes isinstance and getattr slow.
        values = vars(node)
        for field in dataclasses.fields(type(node)):
            if not field.metadata.get("static"):
                own_range = field.metadata.get("range", "finite")
                yield from _walk(values[field.name], (*path, field.name), own_range)
    elif isinstance(node, Mapping | list | tuple):
        for key, child in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _walk(child, (*path, key), allowed)


def slots(tree: PyTree) -> dict[str, Slot]:
    """Every numeric field by its own name, or by its dotted path where names clash."""
    found = list(_walk(tree, (), "finite"))
    uses = collections.Counter(slot.path[-1] for slot in found)

    def name(path: tuple[Any, ...]) -> str:
        is_unique = isinstance(path[-1], str) and uses[path[-1]] == 1
        # A wrapper that calls its model `_model` leaves the names as they were.
        return path[-1] if is_unique else ".".join(str(step) for step in path if step != "_model")

    return {name(slot.path): slot for slot in found}


def with_values(tree: Tree, values: Mapping[str, ArrayLike]) -> Tree:
    """A copy in which the parameters named as by `slots`, or their elements, have these values."""
    known = slots(tree)
    for name, value in values.items():
        slot, index = locate(name, known)
        value = jnp.asarray(slot.find(tree)).at[index].set(value) if index else value
        tree = eqx.tree_at(slot.find, tree, value)
    return tree


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The name of each element in row order, counted from 1: r1, r2 or A[1,2]."""
    if int(np.prod(shape)) == 1:
        return [name]
    if len(shape) == 1 and not name[-1].isdigit():
        return [f"{name}{index + 1}" for index in range(shape[0])]
    return [f"{name}[{','.join(str(i + 1) for i in index)}]" for index in np.ndindex(*shape)]


def locate(name: str, known: Mapping[str, Slot]) -> tuple[Slot, tuple[int, ...]]:
    """The slot that `name` means, and the index within it (empty for all of it)."""
    if name in known:
        return known[name], ()
    match = re.fullmatch(r"(.+)\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]|(.*?\D)_?(\d+)", name)
    base = (match[1] or match[3]) if match else ""
    if f"{name}_series" in known:
        raise InputError(f"{name} follows a series, whose values are the parameter {name}_series")
    if not match or base not in known:
        raise unknown("parameter", name, known)
    shape = known[base].value.shape
    digits = match[2].split(",") if match[2] else list(match[4]) if len(shape) == 2 else [match[4]]
    index = tuple(int(digit) - 1 for digit in digits)
    if len(index) != len(shape) or not all(0 <= i < n for i, n in zip(index, shape, strict=True)):
        raise InputError(f"{name} is not an element of {base}, which holds {_amount(shape)}")
    return known[base], index


def with_shape(name: str, value: Numbers, shape: tuple[int, ...]) -> Any:
    """`value` in the given shape. One number fills it, and a flat list fills it row by row."""
    array = as_floats(name, value)
    if array.size == 1:
        return array.reshape(()) * np.ones(shape) if shape else array.reshape(())
    if array.shape == shape or array.shape == (int(np.prod(shape)),):
        return array.reshape(shape)
    raise InputError(f"{name} needs {_amount(shape)}, but got {_amount(array.shape)}")


def _amount(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) + " values" if np.prod(shape) != 1 else "1 value"


def with_array_parameters(model: Tree) -> Tree:
    """The model with its numbers and lists of numbers as arrays, so that they can be varied.

    Arrays of booleans, integers or keys are not parameters, and stay as they are.
    """

    def is_numeric(node: PyTree) -> bool:
        if isinstance(node, list | tuple):
            return bool(node) and all(map(is_numeric, node))
        return _is_real_array(node) or (
            isinstance(node, numbers.Real) and not isinstance(node, bool)
        )

    def convert(path: jax.tree_util.KeyPath, node: PyTree) -> PyTree:
        return as_floats(jax.tree_util.keystr(path).lstrip("."), node) if is_numeric(node) else node

    return jax.tree.map_with_path(convert, model, is_leaf=is_numeric)


def check_ranges(known: Mapping[str, Slot]) -> None:
    """Raise for the first readable value that is outside its range."""
    for name, slot in known.items():
        if not is_traced(slot.value) and not np.all(slot.in_range()):
            bad = np.asarray(slot.value)[~np.asarray(slot.in_range())].flat[0]
            wanted = slot.range if np.isfinite(bad) else "a finite number"
            wanted = "positive" if slot.range == "duration" else wanted
            raise InputError(f"{name} must be {wanted}, not {bad:g}")
