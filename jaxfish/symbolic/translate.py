"""A traced model as SymPy expressions, so that no equation is written twice."""

import fractions
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import sympy
from jaxtyping import Array
from sympy import Expr

from jaxfish.core.errors import InputError
from jaxfish.kernels.interpret import Operation, interpret
from jaxfish.models.contract import Model, is_pulsed, pulse_of, terminal_value_at
from jaxfish.models.equations import Equations
from jaxfish.models.fishery import OpenAccess
from jaxfish.models.parameters import slots
from jaxfish.models.syntax import is_name
from jaxfish.models.tracing import trace
from jaxfish.symbolic import functions as f

MAX_STATES = 30
_SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan erf"
_RULES: dict[str, Callable[..., Expr]] = {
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

    time: Expr
    states: list[Expr]
    controls: list[Expr]
    parameters: dict[Expr, float]
    rates: list[Expr]
    profit: Expr
    terminal_value: Expr
    pulse: list[Expr]


def fresh_symbol(name: str, taken: set[str]) -> Expr:
    """A symbol under the wanted name, or a near one if that is taken."""
    while name in taken:
        name += "_"
    taken.add(name)
    return sympy.Symbol(name)


def translate(model: Model, taken: set[str]) -> Symbolic:
    """The model in symbols. Their names avoid those in `taken`, and are added to it."""
    if max(len(model.states), len(model.controls)) > MAX_STATES:
        raise InputError(f"derive is limited to {MAX_STATES} states and {MAX_STATES} controls")

    def everything(model: Model, t: Array, state: Array, control: Array) -> list[Array]:
        rates, profit = model.dynamics(t, state, control), model.profit(t, state, control)
        pulse = pulse_of(model, t, state, control) if is_pulsed(model) else state[:0]
        return [rates, profit, terminal_value_at(model, t, state), pulse]

    named = {id(slot.value): name for name, slot in slots(model).items()}
    parameters: dict[Expr, float] = {}

    def in_symbols(array: np.ndarray) -> np.ndarray:
        if id(array) not in named:  # It is an index or a flag, and not a parameter.
            return np.asarray(array)
        symbols = np.full(array.shape, sympy.S.Zero, object)
        for index in np.ndindex(array.shape):
            # The built-in parts have terms that most papers lack, which a zero switches off.
            if array[index] != 0 or isinstance(model, Equations):
                symbols[index] = fresh_symbol(_element(named[id(array)], index, array.shape), taken)
                parameters[symbols[index]] = float(array[index])
        return symbols

    arguments = [in_symbols(leaf) for leaf in jax.tree.leaves(model) if eqx.is_array(leaf)]
    fleet = model.fishery.controls if isinstance(model, OpenAccess) else ()
    states = _symbols(model.states[: len(model.states) - len(fleet)], "x", taken)
    states += _symbols(fleet, "E", taken)
    controls = _symbols(model.controls, model.control_symbol, taken)
    time = fresh_symbol("t", taken)
    arguments += [np.array(symbols, object) for symbols in (time, states, controls)]
    rates, (profit,), (final,), pulse = interpret(trace(model, everything)[0], arguments, _apply)
    return Symbolic(time, states, controls, parameters, rates, profit, final, pulse)


def _symbols(names: tuple[str, ...], letter: str, taken: set[str]) -> list[Expr]:
    """The model's own names if they can stand in an equation, and else letters by position."""
    if not all(map(is_name, names)):
        letter = letter if is_name(letter) else "u"
        names = tuple(_element(letter, (i,), (len(names),)) for i in range(len(names)))
    return [fresh_symbol(name, taken) for name in names]


def _element(name: str, index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    """The symbol for one element of an array, such as r2 or A12."""
    name = re.sub(r"\W", "_", name)
    if np.prod(shape) == 1:
        return name
    separator = "_" if max(shape) > 9 and len(shape) > 1 else ""
    return name + "_" * name[-1].isdigit() + separator.join(str(i + 1) for i in index)


def _apply(operation: Operation, operands: list[Expr]) -> Expr:
    name, number, source, result, varying = operation
    if name == "constant":
        return as_number(number)
    if name == "integer_pow":
        return operands[0] ** int(number)
    if name == "convert_element_type":
        if result == "b" != source:
            return 1 - f.Equal(operands[0], 0)
        return _toward_zero(operands[0]) if source == "f" != result else operands[0]
    if not result or name not in _RULES or (name == "select_n" and len(operands) != 3):
        raise InputError(
            f"derive cannot write the operation {name!r} as an equation; the solvers do not need "
            "it to, and still work on this model"
        )
    if name == "div" and result != "f":
        return _toward_zero(operands[0] / operands[1])
    # A guard against an exact zero holds only at single points, which no derivative sees.
    is_guard = name in ("eq", "ne") and varying and operands[0] != operands[1]
    if is_guard and not any(operand.has(f.Step) for operand in operands):
        return sympy.Integer(name == "ne")
    if name == "pow" and all(operand.is_number for operand in operands):
        with np.errstate(all="ignore"):  # SymPy would work out 9^9^9 in full.
            return as_number(np.power(float(operands[0]), float(operands[1])))
    return _RULES[name](*operands)


def _toward_zero(value: Expr) -> Expr:
    """JAX rounds this way in a cast to an integer, a remainder and a division of integers."""
    return f.Sign(value) * f.Floor(f.Magnitude(value))


def as_number(value: float) -> Expr:
    """A float as the exact number that was probably written: 1/3, 2 pi, or else its decimals."""
    if not np.isfinite(value):
        return sympy.sign(value) * sympy.oo if np.isinf(value) else sympy.nan
    value = float(value)
    for unit, size in ((1, 1.0), (sympy.pi, np.pi), (1 / sympy.log(10), 1 / np.log(10))):
        simple = fractions.Fraction(value / size).limit_denominator(12)
        if simple and abs(simple) < 1000 and abs(simple * size / value - 1) < 1e-15:
            return unit * sympy.Rational(simple.numerator, simple.denominator)
    return sympy.Rational(*fractions.Fraction(repr(value)).as_integer_ratio())
