"""What a parsed expression means: its functions, the check of its names, and its value in JAX."""

import difflib
import functools
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxfish.models.syntax import COMPARISONS, Expression, Tree

CONSTANTS = {"pi": jnp.pi, "\u03c0": jnp.pi}


def _modulo(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.subtract(a, b * jnp.floor(jnp.divide(a, b)))


_OF_ONE: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in ("exp", "log", "log10", "sqrt", "abs", "sign")},
    **{name: getattr(jnp, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"{arc}{f}": getattr(jnp, f"arc{f}") for arc in ("a", "arc") for f in ("sin", "cos", "tan")},
    **{"ln": jnp.log, "floor": jnp.floor, "ceil": jnp.ceil, "erf": jax.lax.erf, "-": jnp.negative},
}
_CONDITIONALS = ("if", "where")
_ARGUMENTS = dict.fromkeys(_OF_ONE, 1) | dict.fromkeys(_CONDITIONALS, 3) | {"mod": 2}
FUNCTIONS = (*(name for name in _ARGUMENTS if name != "-"), "min", "max")
_OPERATORS: dict[str, Callable[..., Array]] = {
    **{"+": jnp.add, "-": jnp.subtract, "*": jnp.multiply, "/": jnp.divide, "%": _modulo},
    **{"<": jnp.less, "<=": jnp.less_equal, ">": jnp.greater, ">=": jnp.greater_equal},
    **{"==": jnp.equal, "!=": jnp.not_equal, "and": jnp.logical_and, "or": jnp.logical_or},
}


def names_in(tree: Tree) -> set[str]:
    return {str(part.value) for part in tree.walk() if part.kind == "name"}


def check(expression: Expression, known: Collection[str], tree: Tree | None = None) -> None:
    """Raise for a name that is not `known`, or a function that is misused.

    A known name hides any function or constant of that name. `tree` limits the check to one part.
    """
    for part in (tree or expression.tree).walk():
        name, count = str(part.value), len(part.operands)
        if part.kind == "name" and name not in known and name not in CONSTANTS:
            cause = f"{name} is a function: write {name}(...)"
            cause = cause if name in FUNCTIONS else f"unknown name {name!r}{hint_for(name, known)}"
        elif part.kind != "call":
            continue
        elif name in known or name in CONSTANTS:
            cause = f"{name} is not a function: write {name}*(...) to multiply, or {name} alone"
        elif name not in (*FUNCTIONS, "-"):
            cause = f"unknown function {name!r}{hint_for(name, FUNCTIONS)}"
            cause += "" if "?" in cause else f"; choose from: {', '.join(FUNCTIONS)}"
        elif count != _ARGUMENTS.get(name, max(count, 2)):
            cause = f"{name} takes {_ARGUMENTS.get(name, '2 or more')}, not {count}, arguments"
        else:
            continue
        raise expression.error(part.place, cause)


def hint_for(name: str, known: Collection[str]) -> str:
    def spelled(text: str) -> str:
        """The text in lower case with Greek letters spelled out, so that beta matches its sign."""
        words = (unicodedata.name(c, c).split()[-1] if ord(c) > 127 else c for c in text)
        return "".join(words).lower().replace("lamda", "lambda")

    if name == "e":
        return "; for a power of Euler's number write exp(...), or else give e as a parameter"
    folded = {spelled(each): each for each in known}
    if spelled(name) in folded:
        return f"; did you mean {folded[spelled(name)]!r}?"
    for cut in range(1, min(len(name), 40)):
        if name[:cut] in known and name[cut:] in known:
            return f"; did you mean {name[:cut]}*{name[cut:]}?"
    close = difflib.get_close_matches(spelled(name[:80]), folded, n=1, cutoff=0.5)
    return f"; did you mean {folded[close[0]]!r}?" if close else ""


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Array:
    """The expression's value as a float. A comparison is 1 where it holds, and 0 elsewhere."""
    return jnp.asarray(_value(tree, values), float)


def _value(tree: Tree, values: Mapping[str, Any]) -> Any:
    operators: Any = tree.value
    if tree.kind == "number":
        return tree.value
    if tree.kind == "name":
        return values[operators] if operators in values else CONSTANTS[operators]
    if tree.kind == "call" and tree.value in _CONDITIONALS:
        return _conditional(*tree.operands, values=values)
    if tree.kind == "chain" and operators[0] in ("and", "or"):
        return functools.reduce(
            _OPERATORS[operators[0]], (_value(t, values) for t in tree.operands)
        )
    first, *rest = operands = [evaluate(operand, values) for operand in tree.operands]
    if tree.kind == "call":
        combine: Any = {"min": jnp.minimum, "max": jnp.maximum, "mod": _modulo}.get(operators)
        return _OF_ONE[operators](first) if combine is None else functools.reduce(combine, operands)
    if operators[0] in COMPARISONS:
        holds = map(lambda op, a, b: _OPERATORS[op](a, b), operators, operands, rest)
        return functools.reduce(jnp.logical_and, holds)
    if operators[0] == "^":
        power: Any = tree.operands[1].value
        is_whole = isinstance(power, float) and power.is_integer() and abs(power) <= 64
        return first ** (int(power) if is_whole else rest[0])
    for operator, operand in zip(operators, rest, strict=True):
        first = _OPERATORS[operator](first, operand)
    return first


def _conditional(condition: Tree, *branches: Tree, values: Mapping[str, Any]) -> Array:
    holds = jnp.asarray(_value(condition, values), bool)

    def branch(tree: Tree, is_taken: Array) -> Array:
        # A NaN in the branch not taken, as in if(x > 0, log(x), 0), must not reach the gradient.
        own = {name: jnp.asarray(values[name]) for name in sorted(names_in(tree) & values.keys())}
        guarded = {n: jnp.where(is_taken, v, jax.lax.stop_gradient(v)) for n, v in own.items()}
        return evaluate(tree, guarded)

    return jnp.where(holds, branch(branches[0], holds), branch(branches[1], ~holds))
