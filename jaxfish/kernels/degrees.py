"""Proving that traced rates are of Lotka-Volterra form, by bounding their polynomial degree."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.kernels.graph import Graph, Node
from jaxfish.kernels.inspection import Traced

# Degrees add in a product. Giving zero the degree -inf therefore makes its products zero too.
_ZERO, _NO_POLYNOMIAL = -np.inf, 100.0
_MOST_OPERATIONS = 1500


def is_state_times_linear(traced: Traced, parameters: Sequence[Array]) -> Array:
    """Whether rate i of a function of (*parameters, state) is x_i (b_i + sum_j A_ij x_j).

    That holds if every rate has a degree of at most two, and vanishes with its own state. Each
    value gets a vector of degrees in the state: entry i is for when state i is zero, and the last
    is for any state. A parameter that is zero removes its terms, so the values matter.
    """
    graph = Graph(_MOST_OPERATIONS)
    inputs = [graph.input(aval.shape, aval.dtype, varying=True) for aval in traced.in_avals]
    (rates,) = graph.trace(traced, inputs)
    if not graph.runnable:
        return jnp.array(False)

    count, degrees = rates.size, dict[int, ArrayLike]()
    for nodes, values in zip(inputs, parameters, strict=False):
        own = jnp.where(jnp.ravel(values) == 0, _ZERO, 0.0)
        degrees.update(zip(nodes.flat, jnp.unstack(own), strict=True))
    degrees.update(zip(inputs[-1], np.where(np.eye(count, count + 1), _ZERO, 1.0), strict=True))
    for index in graph.ancestors(rates):
        node = graph.nodes[index]
        if node.op == "constant":
            degrees[index] = _ZERO if node.detail == 0 else 0.0
        elif node.operands:
            degrees[index] = _degree(node, [degrees[item] for item in node.operands])
    found = jnp.stack([jnp.broadcast_to(degrees[node], count + 1) for node in rates])
    return jnp.all(found[:, -1] <= 2) & jnp.all(jnp.diagonal(found) == _ZERO)


def _degree(node: Node, operands: list[ArrayLike]) -> ArrayLike:
    highest = functools.reduce(jnp.maximum, operands)
    is_cast = node.op == "convert_element_type" and node.dtype == jnp.result_type(float)
    if node.op in ("add", "sub", "neg") or is_cast:
        return highest
    if node.op == "mul":
        return operands[0] + operands[1]
    if node.op == "div":
        return operands[0] + _NO_POLYNOMIAL * jnp.greater(operands[1], 0)
    if node.op == "square":
        return 2 * highest
    if node.op == "integer_pow" and node.detail.params["y"] > 0:
        return node.detail.params["y"] * highest
    return _NO_POLYNOMIAL * jnp.greater(highest, 0)
