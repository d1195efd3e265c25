"""A time loop whose whole step is one pass over the members, with its values in registers.

On a CPU, XLA gives each output of a step a loop of its own, and so either stores the values that
they share or computes them again. Here the step has a single output, of shape [block, row, lane],
where a block is as many lanes as a vector register holds. The lanes' loop then vanishes, and LLVM
lifts the arithmetic out of the loop over the rows.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.kernels.graph import Graph
from jaxfish.kernels.lanes import lane_count, widen

# (constants, carry, inputs) -> carry. All are trees of lane-wise arrays, and the carry's are real.
Step = Callable[[Any, Any, Any], Any]
_MOST_NODES, _MOST_ROWS = 1500, 12
# XLA gives anything dearer than these a loop of its own, which breaks the step apart.
_CHEAP = {"input", "add", "sub", "mul", "neg", "abs", "max", "min", "select_n", "square", "copy"}
_CHEAP |= {"gt", "ge", "lt", "le", "eq", "ne", "and", "or", "not", "integer_pow", "stop_gradient"}
_CHEAP |= {"convert_element_type"}


def register_lanes() -> int | None:
    """How many numbers a vector register holds; None on a device where this is not known to pay."""
    features = getattr(np._core._multiarray_umath, "__cpu_features__", {})  # type: ignore[attr-defined]
    if jax.default_backend() != "cpu" or not features.get("AVX2"):
        return None
    is_wide = features.get("AVX512F") and "vector_width=512" in os.environ.get("XLA_FLAGS", "")
    return (64 if is_wide else 32) // jnp.result_type(float).itemsize


class _Scalars(NamedTuple):
    """A step as scalar operations, with the nodes of each row of its arguments and its result."""

    graph: Graph
    constants: list[int]
    carry: list[int]
    inputs: list[int]
    outputs: list[int]


def _as_scalars(step: Step, constants: Any, carry: Any, inputs: Any, limit: int) -> _Scalars:
    """`inputs` are those of one step."""
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype), (constants, carry, inputs)
    )
    graph = Graph(limit)
    nodes = [
        [graph.input(leaf.shape, leaf.dtype, varying=place > 0) for leaf in jax.tree.leaves(tree)]
        for place, tree in enumerate(arguments)
    ]
    outputs = graph.trace(jax.make_jaxpr(step)(*arguments), [each for own in nodes for each in own])
    return _Scalars(graph, *([int(k) for x in own for k in x.flat] for own in (*nodes, outputs)))


def _first(inputs: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)


def can_fuse(step: Step, constants: Any, carry: Any, inputs: Any) -> bool:
    """Whether `fused_scan` can run this, and gains by it. `inputs` have a first axis of steps."""
    width, lanes = register_lanes(), lane_count(carry)
    rows = sum(leaf.size for leaf in jax.tree.leaves(carry)) // lanes
    if width is None or lanes % width or rows > _MOST_ROWS:
        return False
    own = _as_scalars(step, constants, carry, _first(inputs), _MOST_NODES)
    depends_on_carry = set(own.carry)
    for index in own.graph.ancestors(own.outputs):
        if not depends_on_carry.isdisjoint(own.graph.nodes[index].operands):
            depends_on_carry.add(index)
    return own.graph.runnable and all(own.graph.nodes[k].op in _CHEAP for k in depends_on_carry)


def _rows(tree: Any) -> list[Array]:
    """Each as [block, lane], or as a scalar if the lanes share it."""
    rows = (row for leaf in jax.tree.leaves(tree) for row in leaf.reshape(-1, leaf.shape[-1]))
    return [row.reshape(-1, register_lanes()) if row.size > 1 else row[0] for row in rows]


def _unpacked(packed: Array, like: Any) -> Any:
    """From [..., block, row, lane]."""
    leaves, lanes, outer = jax.tree.leaves(like), lane_count(like), packed.shape[:-3]
    flat = jnp.swapaxes(packed, -3, -2).reshape(*outer, -1, lanes)
    parts = jnp.split(flat, np.cumsum([leaf.size // lanes for leaf in leaves])[:-1], axis=-2)
    return jax.tree.unflatten(
        jax.tree.structure(like),
        [x.reshape(outer + y.shape) for x, y in zip(parts, leaves, strict=True)],
    )


def _packed_step(own: _Scalars, constants: Any) -> Callable[[Array, list[Array]], Array]:
    """(the packed carry, the inputs' rows) -> the next."""
    graph, order = own.graph, own.graph.ancestors(own.outputs)
    known = dict(zip(own.constants, _rows(constants), strict=True))
    graph.evaluate(known, (index for index in order if not graph.nodes[index].varying))

    def advance(packed: Array, fed: list[Array]) -> Array:
        rows = [packed[:, row] for row in range(len(own.carry))]
        values = known | dict(zip(own.carry + own.inputs, rows + fed, strict=True))
        graph.evaluate(values, order)
        # Adding a zero that XLA cannot see keeps the row's number in the loop, where LLVM can.
        bits = jax.lax.bitcast_convert_type(packed, f"uint{8 * packed.itemsize}")
        place = jax.lax.broadcasted_iota(bits.dtype, packed.shape, 1)
        place += bits >> (8 * packed.itemsize - 1) >> 1
        for row, node in enumerate(own.outputs):
            value = jnp.broadcast_to(values[node], rows[0].shape)[:, None]
            packed = jnp.where((place == row) | (row == 0), value, packed)
        return packed

    return advance


def _scan(
    step: Step, constants: Any, carry: Any, inputs: Any, every: int | None
) -> tuple[Any, Any]:
    advance = _packed_step(
        _as_scalars(step, constants, carry, _first(inputs), _MOST_NODES), constants
    )

    def steps(packed: Array, inputs: Any) -> tuple[Array, Array]:
        return jax.lax.scan(lambda now, fed: (advance(now, _rows(fed)), None), packed, inputs)[
            0
        ], packed

    start = jnp.stack(_rows(carry), axis=1)
    if every is None:
        return _unpacked(steps(start, inputs)[0], carry), None
    stretches = jax.tree.map(lambda x: x.reshape(-1, every, *x.shape[1:]), inputs)
    final, kept = jax.lax.scan(steps, start, stretches)
    return _unpacked(final, carry), kept


def fused_scan(step: Step, constants: Any, carry: Any, inputs: Any, every: int | None) -> Any:
    """The last carry; and unless `every` is None, that before each stretch of so many steps.

    It has first derivatives in reverse mode, by the adjoint recursion, which is fused in its turn.
    """
    return _differentiable((constants, carry, inputs), step, every)


@eqx.filter_custom_vjp
def _differentiable(arguments: tuple[Any, Any, Any], step: Step, every: int | None) -> Any:
    final, kept = _scan(step, *arguments, every)
    return final, every and _unpacked(kept, final)


@_differentiable.def_fwd
def _forward(_: Any, arguments: Any, step: Step, every: int | None) -> tuple[Any, Any]:
    constants, carry, inputs = arguments
    final, starts = _scan(step, constants, carry, inputs, 1)
    return (final, every and _unpacked(starts[::every], final)), starts


@_differentiable.def_bwd
def _adjoint(
    starts: Array, weights: Any, perturbed: Any, arguments: Any, step: Step, every: Any
) -> Any:
    (constants, carry, inputs), lanes = arguments, lane_count(arguments[1])
    is_varied = (perturbed[0], perturbed[2])

    def step_back(constants: Any, later: Any, now: Any) -> Any:
        (costate, by_constants, _), (start, fed, direct) = later, now
        varied, still = eqx.partition((constants, fed), is_varied)

        def forward(start: Any, varied: Any) -> Any:
            constants, fed = eqx.combine(varied, still)
            return step(constants, start, fed)

        costate, (more, by_inputs) = jax.vjp(forward, start, varied)[1](costate)
        return eqx.apply_updates(costate, direct), eqx.apply_updates(by_constants, more), by_inputs

    def spread(like: Array, weight: Any) -> Any:
        """Over every step, from those whose start was kept."""
        blank = jnp.zeros((len(starts), *like.shape))
        return None if weight is None else blank.at[::every].set(weight)

    direct = jax.tree.map(spread, carry, weights[1] or jax.tree.map(lambda _: None, carry))
    varied = eqx.filter((constants, inputs), is_varied)
    zeros = jax.tree.map(
        jnp.zeros_like, (carry, widen((varied[0], jax.tree.map(lambda x: x[0], varied[1])), lanes))
    )
    last = (eqx.apply_updates(zeros[0], weights[0]), *zeros[1])
    own = _as_scalars(
        step_back, constants, last, (carry, *_first((inputs, direct))), 10 * _MOST_NODES
    )
    advance = _packed_step(own, constants)
    count = sum(leaf.size for leaf in jax.tree.leaves(last[:2])) // lanes

    def one(packed: Array, now: Any) -> tuple[Array, Any]:
        start, *rest = now
        packed = advance(packed, [start[:, row] for row in range(start.shape[1])] + _rows(rest))
        return packed, packed[:, count:]

    first, passed = jax.lax.scan(
        one, jnp.stack(_rows(last), axis=1), (starts, inputs, direct), reverse=True
    )
    by_carry, by_constants, by_inputs = _unpacked(first, last)
    by_inputs = _unpacked(passed, by_inputs) if jax.tree.leaves(by_inputs) else by_inputs

    def summed_if_shared(slope: Array, like: Array) -> Array:
        return slope.sum(axis=-1, keepdims=True) if like.shape[-1] == 1 else slope

    by_constants, by_inputs = jax.tree.map(summed_if_shared, (by_constants, by_inputs), varied)
    return by_constants, by_carry, by_inputs
