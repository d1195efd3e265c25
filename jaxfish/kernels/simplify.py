"""Rewrites that make a scalar graph faster, each applied only where it cannot change the answer.

A rewrite may move a value by a rounding error. That is harmless to a sum or a product, but a
comparison, a `floor` or a root can turn it into a jump or a NaN. So whatever feeds one of those
is computed exactly as it was written.
"""

import functools
from collections.abc import Sequence

import numpy as np

from jaxfish.kernels.collect import collect
from jaxfish.kernels.graph import Graph, Node
from jaxfish.kernels.jaxprs import SMOOTH

# Finite for finite operands, so that zero times their result is zero.
_FINITE = {"input", "add", "sub", "mul", "neg", "square", "copy", "stop_gradient"}


def simplify(graph: Graph, targets: Sequence[int]) -> list[int]:
    """Add a faster equivalent of each target to the graph, and return those."""
    order = graph.ancestors(targets)
    exact = set(graph.ancestors(o for index in order for o in _sensitive_to(graph.nodes[index])))
    new: dict[int, int] = {}

    @functools.cache
    def is_finite(index: int) -> bool:
        node = graph.nodes[index]
        if node.op == "constant":
            return bool(np.isfinite(node.detail))
        return node.op in _FINITE and all(map(is_finite, node.operands))

    for index in order:
        node = graph.nodes[index]
        operands = [new[operand] for operand in node.operands]
        zeros = [graph.equals(operand, 0) for operand in operands]
        if not operands:
            new[index] = index
        elif node.op == "mul" and any(zeros) and all(map(is_finite, operands)):
            new[index] = operands[zeros.index(True)]
        elif node.op == "mul" and any(ones := [graph.equals(each, 1) for each in operands]):
            new[index] = operands[ones[0]]
        elif (node.op == "add" and any(zeros)) or (node.op == "sub" and zeros[1]):
            new[index] = operands[0] if zeros[1] else operands[1]
        elif node.op == "div" and node.dtype.kind == "f" and index in exact:
            new[index] = graph.operation("exact_div", *operands)
        elif node.op == "div" and node.dtype.kind == "f" and not graph.nodes[operands[1]].varying:
            new[index] = _times_reciprocal(graph, *operands)
        elif node.op == "sub" and index not in exact and _is_one_less_share(graph, node):
            new[index] = _one_less_share(graph, node, new)
        else:
            new[index] = graph.operation(node.op, *operands, equation=node.detail)
        is_finite(new[index])  # Filling the cache in order keeps the recursion shallow.
    simplified = [new[target] for target in targets]
    # The next step's state feeds any jump too, so with one of those nothing is reordered.
    nodes = [graph.nodes[index] for index in order]
    if any(node.varying and node.op != "div" and _sensitive_to(node) for node in nodes):
        return simplified
    return collect(graph, simplified, set(graph.ancestors(new[index] for index in exact)))


def _sensitive_to(node: Node) -> tuple[int, ...]:
    """The operands in which a rounding error may cause a jump, in the value or its slope."""
    if node.op in SMOOTH or (node.op == "integer_pow" and node.detail.params["y"] >= 0):
        return ()
    if node.op == "convert_element_type" and node.dtype.kind == "f":
        return ()
    return {"div": node.operands[1:], "select_n": node.operands[:1]}.get(node.op, node.operands)


def _times_reciprocal(graph: Graph, top: int, bottom: int) -> int:
    """Division is slow: take the reciprocal once, outside the time loop."""
    if not graph.nodes[top].varying:
        return graph.operation("div", top, bottom)
    one = graph.constant(1, graph.nodes[bottom].dtype)
    return graph.operation("mul", top, graph.operation("div", one, bottom))


def _is_one_less_share(graph: Graph, node: Node) -> bool:
    """Whether a difference is 1 - x/K or x/K - 1, for a parameter or a finite number K."""
    for one, share in (node.operands, node.operands[::-1]):
        if graph.equals(one, 1) and graph.nodes[share].op == "div" and node.dtype.kind == "f":
            bottom = graph.nodes[graph.nodes[share].operands[1]]
            is_number = bottom.op == "constant" and bool(np.isfinite(bottom.detail))
            return is_number or (bottom.op == "input" and not bottom.varying)
    return False


def _one_less_share(graph: Graph, node: Node, new: dict[int, int]) -> int:
    """(K - x) times 1/K, which unlike 1 - x times 1/K is zero at the equilibrium x = K."""
    one_is_first = graph.equals(node.operands[0], 1)
    top, bottom = (new[each] for each in graph.nodes[node.operands[int(one_is_first)]].operands)
    gap = graph.operation("sub", *((bottom, top) if one_is_first else (top, bottom)))
    return _times_reciprocal(graph, gap, bottom)
