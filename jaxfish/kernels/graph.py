"""A traced function of small arrays, expanded into a graph of scalar operations.

The graph is the function as it was written. `simplify` rewrites it, `kernel` runs it across the
members of a batch, and `models.signs` proves facts about it.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike, DTypeLike

from jaxfish.kernels.jaxprs import CHANGED_INTERNALS, exact_quotient

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": jax.lax.add,
    "sub": jax.lax.sub,
    "mul": jax.lax.mul,
    "div": jax.lax.div,
    "exact_div": exact_quotient,
    "neg": jax.lax.neg,
}
_ELEMENTWISE = {
    *("abs", "acos", "acosh", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil"),
    *("clamp", "convert_element_type", "copy", "cos", "cosh", "eq", "erf", "erfc", "exp", "exp2"),
    *("expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic"),
    *("lt", "max", "min", "ne", "not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign"),
    *("sin", "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh", "xor"),
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "cumsum": "add", "cumprod": "mul"}
_SCATTERS = {"scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul"}
# Calls whose value is that of their body, though their derivative or their cost may not be.
_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}
# The parameters that the scalar form of each primitive takes into account. A primitive that has any
# other parameter set, as a later JAX may give it, is left as it is. `.at[].apply(f)`, for one, is a
# plain scatter but for its `update_jaxpr`.
_SCATTER_PARAMETERS = {"dimension_numbers", "indices_are_sorted", "unique_indices", "mode"}
_UNDERSTOOD = {
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "convert_element_type": {"new_dtype", "weak_type"},
    **{name: {"axis", "reverse"} for name in ("cumsum", "cumprod")},
    "dot_general": {"dimension_numbers", "preferred_element_type"},
    "dynamic_slice": {"slice_sizes"},
    "gather": {*_SCATTER_PARAMETERS, "slice_sizes", "fill_value"},
    "integer_pow": {"y"},
    "iota": {"dtype", "shape", "dimension"},
    "pad": {"padding_config"},
    **{name: {"axes"} for name in ("reduce_sum", "reduce_prod")},
    "reshape": {"new_sizes"},
    **{name: {"dimensions"} for name in ("rev", "squeeze")},
    "round": {"rounding_method"},
    "scatter": _SCATTER_PARAMETERS,
    **{name: {*_SCATTER_PARAMETERS, "update_jaxpr"} for name in _SCATTERS},
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    **{name: {"axis"} for name in ("stack", "unstack")},
    "tile": {"reps"},
    "transpose": {"permutation"},
}
_NO_NODE = -1


class Node(NamedTuple):
    """One scalar operation.

    Attributes:
        op: A JAX primitive's name; or "input", "constant", or "opaque" for one not expanded.
        operands: The nodes that it takes.
        dtype: Of its result.
        varying: Whether it depends on an input that changes inside the time loop.
        detail: A constant's value, an opaque operation's name, or a primitive's equation.
    """

    op: str
    operands: tuple[int, ...]
    dtype: Any
    varying: bool
    detail: Any = None


class _NoScalarFormError(Exception):
    pass


class Graph:
    """Scalar operations in order of evaluation. An array of values is an array of node numbers.

    An operation that has no scalar form, or would take the graph past `limit` nodes, becomes
    opaque. The graph can then still be analysed, but it is no longer `runnable`.
    """

    def __init__(self, limit: int = 20_000) -> None:
        self.nodes: list[Node] = []
        self.runnable = True
        self._limit = limit
        self._known: dict[Any, int] = {}

    def input(self, shape: tuple[int, ...], dtype: DTypeLike, *, varying: bool) -> np.ndarray:
        """New inputs. Those that are not `varying` are known before the time loop starts."""
        first = len(self.nodes)
        self.runnable &= _is_plain(dtype)
        self.nodes += [Node("input", (), dtype, varying)] * int(np.prod(shape))
        return np.arange(first, len(self.nodes)).reshape(shape)

    def constant(self, value: ArrayLike, dtype: DTypeLike) -> int:
        value = np.asarray(value, dtype)
        node = Node("constant", (), value.dtype, False, value[()])
        return self._shared((value.dtype, value.tobytes()), node)

    def operation(self, op: str, *operands: int, equation: JaxprEqn | None = None) -> int:
        """The node for an operation, which is made only once. Arithmetic needs no `equation`."""
        taken = [self.nodes[operand] for operand in operands]
        dtype = taken[0].dtype if equation is None else _shaped(equation.outvars[0]).dtype
        if op == "convert_element_type" and taken[0].op == "constant":
            return self.constant(taken[0].detail, dtype)
        node = Node(op, operands, dtype, any(each.varying for each in taken), equation)
        return self._shared((op, operands, equation and repr(equation.params)), node)

    def equals(self, node: int, value: float) -> bool:
        return self.nodes[node].op == "constant" and bool(self.nodes[node].detail == value)

    def ancestors(self, targets: Iterable[int]) -> list[int]:
        """The targets and all that they depend on, in order of evaluation."""
        needed = set(map(int, targets))
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        return sorted(needed)

    def evaluate(self, values: dict[int, Any], indices: Iterable[int]) -> None:
        """Add the nodes `indices` to `values`, elementwise over whatever shape those have."""
        for index in indices:
            node = self.nodes[index]
            if node.op == "constant":
                values[index] = node.detail
            elif index not in values:
                operands = [values[operand] for operand in node.operands]
                shape = np.broadcast_shapes(*map(np.shape, operands))
                operands = [
                    each if np.shape(each) in (shape, ()) else jnp.broadcast_to(each, shape)
                    for each in operands
                ]
                if node.detail is None:
                    values[index] = _ARITHMETIC[node.op](*operands)
                else:
                    operands = jnp.broadcast_arrays(*operands)
                    values[index] = node.detail.primitive.bind(*operands, **node.detail.params)

    def trace(self, closed_jaxpr: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Add the operations of a jaxpr, and return the nodes of its outputs."""
        jaxpr = getattr(closed_jaxpr, "jaxpr", closed_jaxpr)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(
            jaxpr.constvars, getattr(closed_jaxpr, "consts", ()), strict=True
        ):
            values[variable] = self.constants(value, variable.aval)

        def read(atom: Var | Literal) -> np.ndarray:
            return (
                self.constants(atom.val, _shaped(atom))
                if isinstance(atom, Literal)
                else values[atom]
            )

        for equation in jaxpr.eqns:
            arrays = [read(atom) for atom in equation.invars]
            try:
                results = self._expand(equation, arrays)
            except (_NoScalarFormError, *CHANGED_INTERNALS):
                avals = [variable.aval for variable in equation.outvars]
                results = self._opaque(equation.primitive.name, arrays, avals)
            for variable, result in zip(equation.outvars, results, strict=True):
                values[variable] = np.asarray(result).reshape(variable.aval.shape)
        return [read(atom) for atom in jaxpr.outvars]

    def _shared(self, key: Hashable, node: Node) -> int:
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def constants(self, value: ArrayLike, aval: ShapedArray) -> np.ndarray:
        if isinstance(value, jax.core.Tracer) or not _is_plain(aval.dtype):
            return self._opaque("a value from outside the model", [], [aval])[0]
        distinct, where = np.unique(np.asarray(value, aval.dtype), return_inverse=True)
        nodes = np.array([self.constant(each, aval.dtype) for each in distinct], int)
        return nodes[where].reshape(aval.shape)

    def _opaque(self, name: str, arrays: list[np.ndarray], avals: list[Any]) -> list[np.ndarray]:
        self.runnable = False
        operands = tuple({int(node) for array in arrays for node in array.flat})
        varying = any(self.nodes[operand].varying for operand in operands)
        self.nodes.append(Node("opaque", operands, None, varying, name))
        return [np.full(getattr(aval, "shape", ()), len(self.nodes) - 1) for aval in avals]

    def _map(self, op: str, *arrays: np.ndarray, equation: JaxprEqn | None = None) -> np.ndarray:
        arrays = tuple(np.broadcast_arrays(*arrays))
        if len(self.nodes) + arrays[0].size > self._limit:
            raise _NoScalarFormError
        rows = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        nodes = [self.operation(op, *row, equation=equation) for row in rows]
        return np.array(nodes, int).reshape(arrays[0].shape)

    def _reduce(self, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(array, axes, range(len(axes)))
        rows = moved.reshape(-1, *moved.shape[len(axes) :])
        return functools.reduce(functools.partial(self._map, op), rows)

    def _dot(
        self, left: np.ndarray, right: np.ndarray, dimensions: jax.lax.DotDimensionNumbers
    ) -> np.ndarray:
        def grouped(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            moved = np.moveaxis(array, [*summed, *batch], range(len(summed) + len(batch)))
            sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (summed, batch)]
            return moved.reshape(*sizes, -1)

        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        products = self._map(
            "mul",
            grouped(left, left_summed, left_batch)[..., :, None],
            grouped(right, right_summed, right_batch)[..., None, :],
        )
        return self._reduce("add", products, [0])

    def _converted(self, array: np.ndarray, source: DTypeLike, dtype: DTypeLike) -> np.ndarray:
        if source == dtype:
            return array
        cast = jax.make_jaxpr(lambda x: x.astype(dtype))(jax.ShapeDtypeStruct(array.shape, source))
        return self.trace(cast, [array])[0]

    def _expand(self, equation: JaxprEqn, arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = equation.primitive.name.replace("add_any", "add"), equation.params
        if name in ("jit", "pjit"):
            return self.trace(params["jaxpr"], arrays)
        if name in _CALLS and _CALLS[name] in params:
            self.runnable = False
            return self.trace(params[_CALLS[name]], arrays)
        avals = [_shaped(atom) for atom in (*equation.invars, *equation.outvars)]
        if not equation.outvars or not all(_is_plain(aval.dtype) for aval in avals):
            raise _NoScalarFormError
        given = {key for key, value in params.items() if _is_set(key, value)}
        if not given <= _UNDERSTOOD.get(name, set()):
            raise _NoScalarFormError
        if not any(_shaped(variable).size for variable in equation.outvars):
            return [np.zeros(0, int)] * len(equation.outvars)
        if not all(aval.size for aval in avals):
            return _rearrange(name, params, arrays)
        dtype = avals[-1].dtype
        if name in _ELEMENTWISE:
            return [self._map(name, *arrays, equation=equation)]
        if name == "iota":
            index = np.indices(avals[-1].shape)[params["dimension"]]
            return [self.constants(index, avals[-1])]
        if name in (*_ARITHMETIC, *_REDUCTIONS, "dot_general") and dtype != np.bool_:
            pairs = zip(arrays, avals, strict=False)
            arrays = [self._converted(array, aval.dtype, dtype) for array, aval in pairs]
            if name in _ARITHMETIC:
                return [self._map(name, *arrays)]
            if name == "dot_general":
                return [self._dot(arrays[0], arrays[1], params["dimension_numbers"])]
            if name.startswith("reduce"):
                return [self._reduce(_REDUCTIONS[name], arrays[0], params["axes"])]
            return [self._accumulate(_REDUCTIONS[name], arrays[0], params)]
        if name in ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", *_SCATTERS):
            return [self._index(equation, arrays)]
        return _rearrange(name, params, arrays)

    def _accumulate(self, op: str, array: np.ndarray, params: dict[str, Any]) -> np.ndarray:
        direction = slice(None, None, -1 if params["reverse"] else 1)
        rows = list(np.moveaxis(array, params["axis"], 0)[direction])
        for index in range(1, len(rows)):
            rows[index] = self._map(op, rows[index - 1], rows[index])
        return np.moveaxis(np.array(rows)[direction], 0, params["axis"])

    def _index(self, equation: JaxprEqn, arrays: list[np.ndarray]) -> np.ndarray:
        """Indexing by constants: JAX applies the operation itself to the node numbers."""
        name, params = equation.primitive.name, equation.params
        moved = 2 if name == "dynamic_update_slice" else 1
        with jax.ensure_compile_time_eval():
            if not name.startswith("scatter"):
                params = params | ({"fill_value": _NO_NODE} if name == "gather" else {})
                starts = map(self._value, arrays[moved:])
                result = np.asarray(equation.primitive.bind(*arrays[:moved], *starts, **params))
                if np.any(result == _NO_NODE):
                    raise _NoScalarFormError
                return result
            target, indices, updates = arrays[0], self._value(arrays[1]), arrays[2]
            placed = np.asarray(
                jax.lax.scatter(
                    np.full_like(target, _NO_NODE), indices, updates, params["dimension_numbers"]
                )
            )
        is_updated, result = placed != _NO_NODE, target.copy()
        if is_updated.sum() != updates.size:  # an index is repeated or out of range
            raise _NoScalarFormError
        new = placed[is_updated]
        is_set = name == "scatter"
        result[is_updated] = new if is_set else self._map(_SCATTERS[name], target[is_updated], new)
        return result

    def _value(self, array: np.ndarray) -> np.ndarray:
        needed = self.ancestors(array.flat)
        if any(self.nodes[index].op in ("input", "opaque") for index in needed):
            raise _NoScalarFormError
        values: dict[int, Any] = {}
        self.evaluate(values, needed)
        return np.array([values[node] for node in array.flat]).reshape(array.shape)


def _shaped(atom: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def _is_set(parameter: str, value: object) -> bool:
    """Whether a primitive's parameter may bear on its value. Where an array is stored does not."""
    is_blank = value is None or (isinstance(value, tuple) and not value)
    return not is_blank and "sharding" not in parameter


def _is_plain(dtype: DTypeLike) -> bool:
    """Real numbers, whole numbers and booleans, as against random keys and complex numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _rearrange(name: str, params: dict[str, Any], arrays: list[np.ndarray]) -> Sequence[np.ndarray]:
    """Operations that only move values about act on the node numbers themselves."""
    match name:
        case "squeeze" | "reshape":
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
        case "tile":
            return [np.tile(arrays[0], params["reps"])]
        case "pad" if all(min(ends) >= 0 and not gap for *ends, gap in params["padding_config"]):
            widths = [ends for *ends, _ in params["padding_config"]]
            return [np.pad(arrays[0], widths, constant_values=arrays[1])]
    raise _NoScalarFormError
