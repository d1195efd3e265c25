"""A function written for one member, run across the lanes of a batch.

A model is written with `A @ x` and `jnp.sum`. Batching a small one as it stands puts a tiny matrix
product inside the time loop. Expanded into scalars, every operation is elementwise over the
members, which is what vector units want. Any other model runs as the arrays it is.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.kernels.graph import Graph
from jaxfish.kernels.jaxprs import CHANGED_INTERNALS, run_with_exact_quotients
from jaxfish.kernels.lanes import lane_count, per_lane
from jaxfish.kernels.simplify import simplify

# Past these numbers of operations, scalars were measured to cost more in compiling than they save
# in running: for one member, and for a batch.
_MOST_NODES_ALONE, _MOST_NODES_IN_A_BATCH = 250, 1500
Kernel = jax.tree_util.Partial


def kernel(
    function: Callable[..., Any], parameters: PyTree, *shapes: tuple[int, ...], lanes: int = 1
) -> Kernel:
    """The lane-wise form of `function(parameters, *arguments)`, with the parameters bound.

    `shapes` are those of one member's arguments, and `lanes` how many members there will be. The
    result is a pytree of lane-wise arrays.
    """
    arrays, static = eqx.partition(parameters, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def of_leaves(leaves: list[Array], *arguments: Array) -> Any:
        return function(eqx.combine(jax.tree.unflatten(structure, leaves), static), *arguments)

    traced, results = jax.make_jaxpr(of_leaves, return_shape=True)(
        [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves],
        *(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes),
    )
    pack = functools.partial(jax.tree.unflatten, jax.tree.structure(results))
    graph = Graph(_MOST_NODES_ALONE if lanes == 1 else _MOST_NODES_IN_A_BATCH)
    inputs = [
        graph.input(aval.shape, aval.dtype, varying=place >= len(leaves))
        for place, aval in enumerate(traced.in_avals)
    ]
    with contextlib.suppress(*CHANGED_INTERNALS):
        outputs = graph.trace(traced, inputs)
        if graph.runnable:
            return _scalar_kernel(graph, inputs, outputs, leaves, pack)

    def as_arrays(leaves: list[Array], *arguments: Array) -> PyTree:
        with contextlib.suppress(*CHANGED_INTERNALS):
            return pack(run_with_exact_quotients(traced, [*leaves, *arguments]))
        return of_leaves(leaves, *arguments)

    return Kernel(jax.jit(functools.partial(per_lane, as_arrays)), leaves)


def _scalar_kernel(
    graph: Graph,
    inputs: list[np.ndarray],
    outputs: list[np.ndarray],
    leaves: list[Array],
    pack: Callable[[Iterable[Array]], PyTree],
) -> Kernel:
    """What depends on the parameters alone is computed here, once, and not at each call."""
    targets = simplify(graph, [int(node) for output in outputs for node in output.flat])
    order = graph.ancestors(targets)
    in_loop = [index for index in order if graph.nodes[index].varying]
    known = _bind(inputs[: len(leaves)], leaves)
    graph.evaluate(known, (index for index in order if not graph.nodes[index].varying))
    used = {*targets, *(operand for index in in_loop for operand in graph.nodes[index].operands)}
    hoisted = {i: known[i] for i in sorted(used) if i in known and np.ndim(known[i])}
    constants = graph.ancestors(used & known.keys() - hoisted.keys())

    @jax.jit
    def run(hoisted: dict[int, Array], *arguments: Array) -> Any:
        values = hoisted | _bind(inputs[len(leaves) :], arguments)
        graph.evaluate(values, constants + in_loop)
        lanes = lane_count((hoisted, arguments))
        rows = (jnp.broadcast_to(values[target], (lanes,)) for target in targets)

        def gather(like: np.ndarray) -> Array:
            own = [next(rows) for _ in range(like.size)]
            return jnp.stack(own).reshape(*like.shape, lanes) if like.ndim else own[0]

        return pack(map(gather, outputs))

    return Kernel(run, hoisted)


def _bind(inputs: Sequence[np.ndarray], arrays: Sequence[Array]) -> dict[int, Any]:
    return {
        int(node): row
        for nodes, array in zip(inputs, arrays, strict=True)
        for node, row in zip(
            nodes.flat, jnp.unstack(array.reshape(-1, array.shape[-1])), strict=True
        )
    }
