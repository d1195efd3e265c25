"""Reading Lotka-Volterra structure from a model's equations, whoever wrote them."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.period_map import has_map
from jaxfish.analysis.system import System
from jaxfish.kernels.graph import Graph, Node

# Bounds on the polynomial degree in the state. Zero absorbs any factor, as -inf does any term.
_ZERO, _NO_POLYNOMIAL = -np.inf, 100.0
_MOST_OPERATIONS = 1500


def is_lotka_volterra(system: System) -> Array:
    """Whether x_i' = x_i (b_i + sum_j A_ij x_j) exactly: a proof, not a test at sample points.

    That holds if every rate has degree at most two and vanishes with its own state. Degrees are
    carried through each operation, once as they are and once with each state set to zero. A
    parameter that is zero removes its terms, so the answer may depend on the values.
    """
    if system.signed.any() or has_map(system.model):
        return jnp.array(False)
    count = system.scale.size
    arrays, static = eqx.partition(system, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays, x: eqx.combine(arrays, static).rate(x))(
        arrays, system.scale
    )
    graph = Graph(_MOST_OPERATIONS)
    inputs = [graph.input(aval.shape, aval.dtype, varying=True) for aval in traced.in_avals]
    (rates,) = graph.trace(traced, inputs)
    if not graph.runnable:
        return jnp.array(False)

    degrees: dict[int, Any] = {}
    for nodes, values in zip(inputs, jax.tree.leaves(arrays), strict=False):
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


def _degree(node: Node, operands: list[Any]) -> Any:
    def opaque(*degrees: Any) -> Array:
        return _NO_POLYNOMIAL * (functools.reduce(jnp.maximum, degrees) > 0)

    if node.op in ("add", "sub", "neg"):
        return functools.reduce(jnp.maximum, operands)
    if node.op == "mul":
        return operands[0] + operands[1]
    if node.op == "div":
        return operands[0] + opaque(operands[1])
    if node.op == "square":
        return 2 * operands[0]
    if node.op == "integer_pow" and node.detail.params["y"] > 0:
        return node.detail.params["y"] * operands[0]
    if node.op == "convert_element_type" and node.dtype == jnp.result_type(float):
        return operands[0]
    return opaque(*operands)


def coefficients(system: System) -> tuple[Array, Array]:
    """b and A of a Lotka-Volterra system, with its zeros exact."""

    def own_slopes(state: Array) -> tuple[Array, Array]:
        slopes = jnp.diagonal(jax.jacfwd(system.rate)(state))
        return slopes, slopes

    curvature, growth = jax.jacfwd(own_slopes, has_aux=True)(jnp.zeros_like(system.scale))
    return growth, curvature / (1 + np.eye(growth.size))
