"""A traced model as SymPy expressions, so that no equation is written twice."""

import fractions
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import sympy

from jaxfish.core.errors import InputError
from jaxfish.kernels.graph import Graph, Node
from jaxfish.models.contract import Model, is_pulsed, pulse_of, terminal_value_at
from jaxfish.models.equations import Equations
from jaxfish.models.fishery import OpenAccess
from jaxfish.models.parameters import slots
from jaxfish.models.syntax import is_name
from jaxfish.models.tracing import trace
from jaxfish.symbolic import functions as f

MAX_STATES = 30
_MOST_OPERATIONS = 20_000  # with every shared part written out
_SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan erf"
_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **dict.fromkeys(("copy", "stop_gradient"), lambda a: a),
    "div": operator.truediv,
    "square": lambda a: a**2,
    "rsqrt": lambda a: 1 / sympy.sqrt(a),
    "cbrt": lambda a: f.Sign(a) * sympy.cbrt(f.Magnitude(a)),
    "exp2": lambda a: 2**a,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "logistic": lambda a: 1 / (1 + sympy.exp(-a)),
    "rem": lambda a, b: a - b * _toward_zero(a / b),
    "clamp": lambda low, a, high: f.Least(f.Greatest(a, low), high),
    "select_n": lambda condition, otherwise, chosen: f.If(condition, chosen, otherwise),
    **{"abs": f.Magnitude, "sign": f.Sign, "floor": f.Floor, "ceil": f.Ceil},
    **{"min": f.Least, "max": f.Greatest, "lt": f.Less, "le": f.AtMost, "eq": f.Equal},
    **{"gt": lambda a, b: f.Less(b, a), "ge": lambda a, b: f.AtMost(b, a)},
    **{"ne": lambda a, b: 1 - f.Equal(a, b), "not": lambda a: 1 - a},
    "and": lambda a, b: a * b if a.is_number or b.is_number else f.Both(a, b),
    "or": lambda a, b: a + b - a * b if a.is_number or b.is_number else f.Either(a, b),
}


class Symbolic(NamedTuple):
    """A model in symbols.

    Attributes:
        time, states, controls: Their symbols.
        parameters: The value of each parameter's symbol.
        rates, profit, terminal_value, pulse: The model's expressions. `pulse` may be empty.
    """

    time: Any
    states: list[Any]
    controls: list[Any]
    parameters: dict[Any, float]
    rates: list[Any]
    profit: Any
    terminal_value: Any
    pulse: list[Any]


def fresh_symbol(name: str, taken: set[str]) -> Any:
    """A symbol under the wanted name, or a near one if that is taken."""
    while name in taken:
        name += "_"
    taken.add(name)
    return sympy.Symbol(name)


def translate(model: Model, taken: set[str]) -> Symbolic:
    """Names that it gives out are added to `taken`."""
    if max(len(model.states), len(model.controls)) > MAX_STATES:
        raise InputError(f"derive is limited to {MAX_STATES} states and {MAX_STATES} controls")

    def everything(model: Model, t: Any, state: Any, control: Any) -> list[Any]:
        parts = [model.dynamics(t, state, control), model.profit(t, state, control)]
        pulse = [pulse_of(model, t, state, control)] if is_pulsed(model) else []
        return [*parts, terminal_value_at(model, t, state), *pulse]

    traced, graph = trace(model, everything)[0], Graph()
    leaves = [leaf for leaf in jax.tree.leaves(model) if eqx.is_array(leaf)]
    named = {id(slot.value): name for name, slot in slots(model).items()}
    inputs, values, parameters = [], {}, {}
    for leaf in leaves:
        if id(leaf) not in named:  # an index or a flag
            inputs.append(graph.constants(leaf, leaf))
            continue
        inputs.append(graph.input(leaf.shape, leaf.dtype, varying=False))
        for index in np.ndindex(leaf.shape):
            # The parts that models are built from have terms that most papers lack.
            symbol = sympy.S.Zero
            if leaf[index] != 0 or isinstance(model, Equations):
                symbol = fresh_symbol(_element(named[id(leaf)], index, leaf.shape), taken)
                parameters[symbol] = float(leaf[index])
            values[int(inputs[-1][index])] = symbol
    fleet = model.fishery.controls if isinstance(model, OpenAccess) else ()
    states = _symbols(model.states[: len(model.states) - len(fleet)], "x", taken)
    states += _symbols(fleet, "E", taken)
    controls = _symbols(model.controls, model.control_symbol, taken)
    time = fresh_symbol("t", taken)
    for aval, symbols in zip(traced.in_avals[-3:], ([time], states, controls), strict=True):
        inputs.append(graph.input(aval.shape, aval.dtype, varying=True))
        values.update(zip(map(int, inputs[-1].flat), symbols, strict=True))
    outputs = graph.trace(traced, inputs)
    _fill(graph, [int(node) for output in outputs for node in output.flat], values)
    rates, (profit,), (final,), *pulse = ([values[int(n)] for n in each.flat] for each in outputs)
    return Symbolic(
        time, states, controls, parameters, rates, profit, final, pulse[0] if pulse else []
    )


def _symbols(names: tuple[str, ...], letter: str, taken: set[str]) -> list[Any]:
    """The model's own names if they can stand in an equation, and else letters by position."""
    if not all(map(is_name, names)):
        letter = letter if is_name(letter) else "u"
        names = tuple(_element(letter, (i,), (len(names),)) for i in range(len(names)))
    return [fresh_symbol(name, taken) for name in names]


def _element(name: str, index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    name = re.sub(r"\W", "_", name)
    if np.prod(shape) == 1:
        return name
    separator = "_" if max(shape) > 9 and len(shape) > 1 else ""
    return name + "_" * name[-1].isdigit() + separator.join(str(i + 1) for i in index)


def _fill(graph: Graph, targets: list[int], values: dict[int, Any]) -> None:
    sizes: dict[int, int] = {}
    for index in graph.ancestors(targets):
        node = graph.nodes[index]
        operands = [values[operand] for operand in node.operands]
        if index not in values:
            values[index] = _apply(graph, node, operands)
        is_copy = [sizes[o] for o in node.operands if values[o] is values[index]]
        sizes[index] = is_copy[0] if is_copy else 1 + sum(sizes[o] for o in node.operands)
        if sizes[index] > _MOST_OPERATIONS:
            raise InputError(f"written out, an equation has over {_MOST_OPERATIONS:,} operations")


def _apply(graph: Graph, node: Node, operands: list[Any]) -> Any:
    if node.op == "constant":
        return as_number(float(node.detail))
    if node.op == "integer_pow":
        return operands[0] ** node.detail.params["y"]
    if node.op == "convert_element_type":
        (value,) = operands
        source = graph.nodes[node.operands[0]].dtype
        if node.dtype.kind == "b" and source.kind != "b":
            return 1 - f.Equal(value, 0)
        return _toward_zero(value) if source.kind == "f" != node.dtype.kind else value
    if node.op == "div" and node.dtype.kind != "f":
        return _toward_zero(operands[0] / operands[1])
    if node.op in ("eq", "ne") and node.varying:
        # A guard against an exact zero holds at single points, which no derivative sees.
        is_smooth = not any(operand.has(f.Step) for operand in operands)
        if is_smooth and operands[0] != operands[1]:
            return sympy.Integer(node.op == "ne")
    if node.op == "pow" and all(operand.is_number for operand in operands):
        with np.errstate(all="ignore"):  # SymPy would work out 9^9^9 in full.
            return as_number(float(np.power(float(operands[0]), float(operands[1]))))
    if node.op not in _RULES or (node.op == "select_n" and len(operands) != 3):
        name = node.detail if node.op == "opaque" else node.op
        raise InputError(
            f"derive cannot write the operation {name!r} as an equation; the solvers do not need "
            "it to, and still work on this model"
        )
    return _RULES[node.op](*operands)


def _toward_zero(value: Any) -> Any:
    """JAX rounds this way in a cast to an integer, a remainder and a division of integers."""
    return f.Sign(value) * f.Floor(f.Magnitude(value))


def as_number(value: float) -> Any:
    if not np.isfinite(value):
        return sympy.sign(value) * sympy.oo if np.isinf(value) else sympy.nan
    value = float(value)
    for unit, size in ((1, 1.0), (sympy.pi, np.pi), (1 / sympy.log(10), 1 / np.log(10))):
        simple = fractions.Fraction(value / size).limit_denominator(12)
        if simple and abs(simple) < 1000 and abs(simple * size / value - 1) < 1e-15:
            return unit * sympy.Rational(simple.numerator, simple.denominator)
    return sympy.Rational(*fractions.Fraction(repr(value)).as_integer_ratio())
