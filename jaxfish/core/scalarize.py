"""Expand a function of small arrays into scalar operations.

A model is written for one fishery, with `A @ x` and `jnp.sum`. Batching that as it stands puts
a tiny matrix product inside the time loop. Expanded, every operation is elementwise over the
members, which is what vector units want. See docs/methods.md.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Past this size compile time outweighs the gain, and matrix products are no longer tiny.
_MAX_OPERATIONS = 1500

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
_KEEP_ZERO = {"abs", "copy", "expm1", "log1p", "sin", "sqrt", "square", "tan", "tanh"}
_ELEMENTWISE = _KEEP_ZERO | {
    *("and", "atan", "atan2", "ceil", "clamp", "convert_element_type", "cos", "cosh", "eq"),
    *("erf", "exp", "floor", "ge", "gt", "integer_pow", "le", "log", "logistic", "lt", "max"),
    *("min", "ne", "not", "or", "pow", "rem", "rsqrt", "select_n", "sign", "sinh"),
}


class NotScalarError(Exception):
    """The function is too large, or uses an operation that has no scalar form here."""


class _Node(NamedTuple):
    apply: Callable[..., Any] | None  # None for an input or a constant
    operands: tuple[int, ...]
    varying: bool


class Graph:
    """Scalar operations in order of evaluation. An array of values is an array of node ids."""

    def __init__(self) -> None:
        self.nodes: list[_Node] = []
        self.constants: dict[int, Any] = {}
        self._seen: dict[Any, int] = {}

    def input(self, shape: tuple[int, ...], *, varying: bool) -> np.ndarray:
        """New inputs. Those that are not `varying` are known before the time loop starts."""
        first = len(self.nodes)
        self._add(*[_Node(None, (), varying)] * int(np.prod(shape)))
        return np.arange(first, len(self.nodes)).reshape(shape)

    def constant(self, value: np.ndarray) -> np.ndarray:
        ids = [self._intern((item.dtype, item.item()), None, ()) for item in value.flat]
        self.constants.update(zip(ids, value.flat, strict=True))
        return np.array(ids, int).reshape(value.shape)

    def is_zero(self, node: int) -> bool:
        return bool(self.constants.get(node, 1) == 0)

    def trace(self, closed_jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Add the operations of a jaxpr, and return the ids of its outputs."""
        jaxpr = closed_jaxpr.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed_jaxpr.consts, strict=True):
            if isinstance(value, jax.core.Tracer):
                raise NotScalarError
            values[variable] = self.constant(np.asarray(value, variable.aval.dtype))

        def read(atom: Any) -> np.ndarray:
            if hasattr(atom, "val"):
                return self.constant(np.asarray(atom.val, atom.aval.dtype))
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._expand(equation, [read(atom) for atom in equation.invars])
            for variable, result in zip(equation.outvars, results, strict=True):
                values[variable] = np.asarray(result).reshape(variable.aval.shape)
        return [read(atom) for atom in jaxpr.outvars]

    def evaluate(self, values: dict[int, Any], targets: Sequence[int], *, varying: bool) -> None:
        """Fill `values` with the nodes of one kind that `targets` depend on."""
        for index in self._ancestors(targets):
            node = self.nodes[index]
            if index in self.constants:
                values[index] = self.constants[index]
            elif node.apply is not None and node.varying == varying:
                operands = jnp.broadcast_arrays(*(values[item] for item in node.operands))
                values[index] = node.apply(*operands)

    def _ancestors(self, targets: Sequence[int]) -> Iterator[int]:
        needed = set(targets)
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        return iter(sorted(needed))

    def _add(self, *nodes: _Node) -> None:
        self.nodes.extend(nodes)
        if len(self.nodes) > _MAX_OPERATIONS:
            raise NotScalarError

    def _intern(self, key: Any, apply: Callable[..., Any] | None, operands: tuple[int, ...]) -> int:
        if (key, operands) not in self._seen:
            self._seen[key, operands] = len(self.nodes)
            self._add(_Node(apply, operands, any(self.nodes[item].varying for item in operands)))
        return self._seen[key, operands]

    def _arithmetic(self, name: str, *operands: int) -> int:
        left, right = operands[0], operands[-1]
        if name in ("mul", "div", "neg") and self.is_zero(left):
            return left
        if name in ("add", "sub", "mul") and self.is_zero(right):
            return right if name == "mul" else left
        if name == "add" and self.is_zero(left):
            return right
        if name == "div" and self.nodes[left].varying and not self.nodes[right].varying:
            # Division is slow: take the reciprocal once, outside the loop.
            return self._arithmetic("mul", left, self._intern("1/", jnp.reciprocal, (right,)))
        return self._intern(name, _ARITHMETIC[name], operands)

    def _primitive(self, equation: Any, *operands: int) -> int:
        name, params = equation.primitive.name, equation.params
        keeps_zero = name in _KEEP_ZERO or (name == "integer_pow" and params["y"] > 0)
        if keeps_zero and self.is_zero(operands[0]):
            return operands[0]
        if name == "convert_element_type" and operands[0] in self.constants:
            return int(self.constant(np.asarray(self.constants[operands[0]], params["new_dtype"])))
        apply = functools.partial(equation.primitive.bind, **params)
        return self._intern((name, repr(params)), apply, operands)

    def _map(self, function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
        arrays = np.broadcast_arrays(*arrays)
        ids = [function(*map(int, items)) for items in zip(*(a.flat for a in arrays), strict=True)]
        return np.array(ids, int).reshape(arrays[0].shape)

    def _reduce(self, name: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        if array.size == 0:
            raise NotScalarError
        moved = np.moveaxis(array, axes, range(len(axes)))
        combine = functools.partial(self._map, functools.partial(self._arithmetic, name))
        return functools.reduce(combine, moved.reshape(-1, *moved.shape[len(axes) :]))

    def _dot(self, left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
        def grouped(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
            moved = np.moveaxis(array, [*summed, *batch], range(len(summed) + len(batch)))
            sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (summed, batch)]
            return moved.reshape(*sizes, -1)

        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        products = self._map(
            functools.partial(self._arithmetic, "mul"),
            grouped(left, left_summed, left_batch)[..., :, None],
            grouped(right, right_summed, right_batch)[..., None, :],
        )
        return self._reduce("add", products, [0])

    def _expand(self, equation: Any, arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "pjit"):
            return self.trace(params["jaxpr"], arrays)
        result = equation.outvars[0].aval if equation.outvars else None
        if result is None or (name == "div" and not np.issubdtype(result.dtype, np.floating)):
            raise NotScalarError
        if name in _ARITHMETIC:
            return [self._map(functools.partial(self._arithmetic, name), *arrays)]
        if name in _ELEMENTWISE:
            return [self._map(functools.partial(self._primitive, equation), *arrays)]
        if name in ("reduce_sum", "reduce_prod"):
            operation = "add" if name == "reduce_sum" else "mul"
            return [self._reduce(operation, arrays[0], params["axes"])]
        if name == "dot_general":
            return [self._dot(arrays[0], arrays[1], params["dimension_numbers"])]
        if name == "iota":
            return [self.constant(np.indices(result.shape, result.dtype)[params["dimension"]])]
        return _rearrange(name, params, arrays)


def _rearrange(name: str, params: dict[str, Any], arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
    """Operations that only move values about act on the ids themselves."""
    match name:
        case "squeeze" | "reshape" if params.get("dimensions") is None or name == "squeeze":
            return arrays[:1]
        case "broadcast_in_dim":
            shape = np.ones(len(params["shape"]), int)
            shape[list(params["broadcast_dimensions"])] = arrays[0].shape
            return [np.broadcast_to(arrays[0].reshape(shape), params["shape"])]
        case "slice":
            strides = params["strides"] or [1] * arrays[0].ndim
            ranges = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [arrays[0][tuple(ranges)]]
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "unstack":
            return list(np.moveaxis(arrays[0], params["axis"], 0))
        case "split":
            return np.split(arrays[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "transpose":
            return [arrays[0].transpose(params["permutation"])]
        case "rev":
            return [np.flip(arrays[0], params["dimensions"])]
    raise NotScalarError
