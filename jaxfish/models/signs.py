"""Which states a model's own equations keep from going negative: a proof by the rule of signs."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfish.kernels.graph import Graph, Node
from jaxfish.models.contract import Model
from jaxfish.models.parameters import slots
from jaxfish.models.tracing import by_structure, trace

_ALWAYS = -1  # every bit set
_KEEP_SIGN = {
    *("asin", "asinh", "atan", "atanh", "cbrt", "convert_element_type", "copy", "erf", "expm1"),
    *("log1p", "round", "sign", "sinh", "stop_gradient", "tanh", "floor", "ceil"),
}
_POSITIVE = {"exp", "exp2", "logistic", "cosh", "eq", "ne", "lt", "le", "gt", "ge", "not", "or"}


class _Sign(NamedTuple):
    """What a value may be. Each field is a set of bits: bit i is for when state i is zero."""

    negative: int
    positive: int
    infinite: int = 0  # by a division by zero, which no factor of zero undoes

    @property
    def nonzero(self) -> int:
        return self.negative | self.positive


def exhaustible(model: Model) -> tuple[bool, ...]:
    """For each state, whether it is held to zero or above and its rate there may be negative."""
    return _rates_at_zero(model)[0]


def is_multiplicative(model: Model) -> tuple[bool, ...]:
    """For each state, whether its rate is zero when it is: then it never reaches zero."""
    return _rates_at_zero(model)[1]


@by_structure
def _rates_at_zero(model: Model) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
    declared: list[str] = []

    def dynamics(model: Model, t: Array, state: Array, control: Array) -> Array:
        ranges = {id(slot.value): slot.range for slot in slots(model).values()}
        leaves = filter(eqx.is_array, jax.tree.leaves(model))
        declared.extend(ranges.get(id(leaf), "finite") for leaf in leaves)
        return model.dynamics(t, state, control)

    traced, graph = trace(model, dynamics)[0], Graph()
    inputs = [graph.input(aval.shape, aval.dtype, varying=True) for aval in traced.in_avals]
    (rates,) = graph.trace(traced, inputs)
    signs = {
        int(node): _Sign(_ALWAYS * (allowed == "finite"), _ALWAYS)
        for nodes, allowed in zip(inputs, [*declared, "time", "finite", "finite"], strict=True)
        for node in nodes.flat
    }
    held = [index for index, name in enumerate(model.states) if name not in model.signed]
    signs |= {int(inputs[-2][index]): _Sign(0, ~(1 << index)) for index in held}
    for index in graph.ancestors(rates):
        if index not in signs:
            node = graph.nodes[index]
            signs[index] = _sign_of(node, [signs[operand] for operand in node.operands])
    return (
        tuple(i in held and bool(signs[rate].negative >> i & 1) for i, rate in enumerate(rates)),
        tuple(i in held and not signs[rate].nonzero >> i & 1 for i, rate in enumerate(rates)),
    )


def _sign_of(node: Node, operands: list[_Sign]) -> _Sign:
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
    if op in ("abs", "square", "sqrt", "pow"):
        return _Sign(first.negative * (op == "pow"), first.nonzero, first.infinite)
    if op in ("sin", "tan"):
        return _Sign(first.nonzero, first.nonzero)
    return first if op in _KEEP_SIGN else _Sign(_ALWAYS * (op not in _POSITIVE), _ALWAYS)


def _either(signs: list[_Sign]) -> _Sign:
    return _Sign(*(functools.reduce(operator.or_, bits) for bits in zip(*signs, strict=True)))
