"""Proving by the rule of signs what a traced rate does when its own state is zero."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxfish.kernels.graph import Graph, Node

_ALWAYS = -1  # Every bit is set.
_KEEP_SIGN = {
    *("asin", "asinh", "atan", "atanh", "cbrt", "convert_element_type", "copy", "erf", "expm1"),
    *("log1p", "round", "sign", "sinh", "stop_gradient", "tanh", "floor", "ceil"),
}
_POSITIVE = {"exp", "exp2", "logistic", "cosh", "eq", "ne", "lt", "le", "gt", "ge", "not", "or"}


class _Sign(NamedTuple):
    """What a value may be. All states are reasoned about at once: bit i of each field tells of the
    case in which state i is zero and the other states are not negative."""

    negative: int
    positive: int
    infinite: int = 0  # By a division by zero, which no factor of zero undoes.
    steep: int = 0  # It vanishes more slowly than the state does, as a square root would.

    @property
    def nonzero(self) -> int:
        return self.negative | self.positive


def rates_at_zero(
    traced: ClosedJaxpr, is_signed: Sequence[bool], held: Sequence[int]
) -> tuple[list[int], list[int], list[int]]:
    """Reason about rates that were traced as a function of (*parameters, t, state, control).

    Args:
        traced: The rates.
        is_signed: For each parameter, whether it may be negative.
        held: The states that are zero or more.

    Returns:
        The states that may reach zero, those whose rate vanishes in proportion to them, and the
        parameters that still act on one of the former at zero.
    """
    graph = Graph()
    inputs = [graph.input(aval.shape, aval.dtype, varying=True) for aval in traced.in_avals]
    (rates,) = graph.trace(traced, inputs)
    signs = {
        int(node): _Sign(_ALWAYS * signed, _ALWAYS)
        for nodes, signed in zip(inputs, [*is_signed, False, True, True], strict=True)
        for node in nodes.flat
    }
    signs |= {int(inputs[-2][index]): _Sign(0, ~(1 << index)) for index in held}
    for index in graph.ancestors(rates):
        if index not in signs:
            node = graph.nodes[index]
            operands = [signs[operand] for operand in node.operands]
            signs[index] = _sign_of(graph, node, operands)._replace(
                steep=_steep(graph, node, operands)
            )
    own = [signs[rate] for rate in rates]
    exhaustible = [i for i in held if (own[i].negative | own[i].steep) >> i & 1]
    multiplicative = [i for i in held if not (own[i].nonzero | own[i].steep) >> i & 1]
    acting = set().union(*(_acting(graph, signs, int(rates[i]), i) for i in exhaustible))
    parameters = [i for i, nodes in enumerate(inputs[:-3]) if not acting.isdisjoint(nodes.flat)]
    return exhaustible, multiplicative, parameters


def _acting(graph: Graph, signs: dict[int, _Sign], rate: int, state: int) -> set[int]:
    """The nodes that feed a state's rate through terms that do not vanish with the state."""
    found, waiting = set(), [rate]
    while waiting:
        index = waiting.pop()
        if index not in found and signs[index].nonzero >> state & 1:
            found.add(index)
            waiting += graph.nodes[index].operands * (graph.nodes[index].op != "opaque")
    return found


def _exponent(graph: Graph, node: Node) -> float:
    """Of a power or a root, or NaN if it is not a plain number."""
    if node.op != "pow":
        return {"sqrt": 1 / 2, "cbrt": 1 / 3}.get(node.op, np.nan)
    power = graph.nodes[node.operands[1]]
    return float(power.detail) if power.op == "constant" else np.nan


def _steep(graph: Graph, node: Node, operands: list[_Sign]) -> int:
    steep = functools.reduce(operator.or_, (each.steep for each in operands), 0)
    if 0 < _exponent(graph, node) < 1:
        return steep | ~operands[0].nonzero
    # A factor that vanishes in proportion to the state makes the whole product do so.
    for factor in {"mul": operands, "div": operands[:1]}.get(node.op, []):
        steep &= factor.nonzero | factor.steep
    return steep


def _sign_of(graph: Graph, node: Node, operands: list[_Sign]) -> _Sign:
    op = node.op
    if op == "constant":
        return _Sign(*(_ALWAYS * bool(side(node.detail, 0)) for side in (np.less, np.greater)))
    if op == "opaque":
        return _Sign(_ALWAYS, _ALWAYS)
    first, last = operands[0], operands[-1]
    if op == "integer_pow":
        power = node.detail.params["y"]
        if power <= 0:
            return _Sign(_ALWAYS, _ALWAYS, ~first.nonzero)
        op = "copy" if power % 2 else "square"
    if op in ("sub", "neg"):
        last = _Sign(last.positive, last.negative, last.infinite)
        return last if op == "neg" else _either([first, last])
    if op in ("add", "select_n"):
        return _either(operands[op == "select_n" :])
    if op in ("mul", "div"):
        infinite = first.infinite | (last.infinite if op == "mul" else ~last.nonzero)
        negative = first.negative & last.positive | first.positive & last.negative
        positive = first.negative & last.negative | first.positive & last.positive
        return _Sign(negative | infinite, positive | infinite, infinite)
    if op == "max":
        return _Sign(first.negative & last.negative, first.positive | last.positive)
    if op == "min":
        return _Sign(first.negative | last.negative, first.positive & last.positive)
    if op == "clamp":
        return _either(operands)
    if op == "pow" and not _exponent(graph, node) > 0:
        return _Sign(first.negative, _ALWAYS, first.infinite)  # Zero to the power of zero is 1.
    if op in ("abs", "square", "sqrt", "pow"):
        return _Sign(first.negative * (op == "pow"), first.nonzero, first.infinite)
    if op in ("sin", "tan"):
        return _Sign(first.nonzero, first.nonzero)
    return first if op in _KEEP_SIGN else _Sign(_ALWAYS * (op not in _POSITIVE), _ALWAYS)


def _either(signs: list[_Sign]) -> _Sign:
    return _Sign(*(functools.reduce(operator.or_, bits) for bits in zip(*signs, strict=True)))
