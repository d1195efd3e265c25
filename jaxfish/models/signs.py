"""Which states a model's own equations keep from going negative: a proof by the rule of signs."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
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
    infinite: int = 0  # By a division by zero, which no factor of zero undoes.
    steep: int = 0  # It vanishes more slowly than the state does, as a square root would.

    @property
    def nonzero(self) -> int:
        return self.negative | self.positive


class AtZero(NamedTuple):
    """What the equations do to each state when it is zero.

    Attributes:
        is_exhaustible: Whether it is held to zero or above, and may reach zero in a finite time.
        is_multiplicative: Whether its rate vanishes in proportion to it, so that it never does.
        parameters: The places, among the model's leaves, of the parameters that still act on an
            exhaustible state at zero.
    """

    is_exhaustible: tuple[bool, ...]
    is_multiplicative: tuple[bool, ...]
    parameters: tuple[int, ...]


@by_structure
def behaviour_at_zero(model: Model) -> AtZero:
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
            operands = [signs[operand] for operand in node.operands]
            signs[index] = _sign_of(graph, node, operands)._replace(
                steep=_steep(graph, node, operands)
            )
    own = [signs[rate] for rate in rates]
    exhaustible = [i for i in held if (own[i].negative | own[i].steep) >> i & 1]
    acting = set().union(*(_acting(graph, signs, int(rates[i]), i) for i in exhaustible))
    places = [
        (place, leaf) for place, leaf in enumerate(jax.tree.leaves(model)) if hasattr(leaf, "shape")
    ]
    return AtZero(
        tuple(i in exhaustible for i in range(len(own))),
        tuple(i in held and not (own[i].nonzero | own[i].steep) >> i & 1 for i in range(len(own))),
        tuple(
            place
            for (place, leaf), nodes in zip(places, inputs, strict=False)
            # A larger array, such as a network's weights, is not a catch from each stock.
            if leaf.size <= len(own)
            and jnp.issubdtype(leaf.dtype, jnp.floating)
            and not acting.isdisjoint(nodes.flat)
        ),
    )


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
