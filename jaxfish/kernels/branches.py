"""The comparisons and roundings inside a traced function, and the arguments that each rests on."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike

from jaxfish.kernels.jaxprs import applied

_JUMPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmax", "argmin"}


class Sourced(NamedTuple):
    """A value, and the places of the function's arguments on which it depends."""

    value: ArrayLike
    sources: frozenset[int]


def branches(
    traced: ClosedJaxpr, arguments: Sequence[Array], smooth: Collection[str]
) -> list[Sourced]:
    """Every piecewise-constant value that the function computes. It can jump only where one of them
    changes. Jitted functions whose names are in `smooth` are not looked into."""
    found: list[Sourced] = []

    def run(closed: ClosedJaxpr, inputs: Sequence[Sourced]) -> list[Sourced]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [Sourced(value, frozenset()) for value in getattr(closed, "consts", ())]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: object) -> Sourced:
            return Sourced(atom.val, frozenset()) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands, params = [read(atom) for atom in equation.invars], equation.params
            if equation.primitive.name in ("jit", "remat2") and params.get("name") not in smooth:
                results = run(params["jaxpr"], operands)
            else:
                values = [operand.value for operand in operands]
                sources = frozenset().union(*(operand.sources for operand in operands))
                results = [Sourced(value, sources) for value in applied(equation, values)]
                if equation.primitive.name == "rem":
                    found.append(Sourced(jnp.trunc(jnp.divide(*values)), sources))
                found.extend(results[: _is_jump(equation)])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    run(traced, [Sourced(value, frozenset({place})) for place, value in enumerate(arguments)])
    return found


def _is_jump(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return not jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)
    return equation.primitive.name in _JUMPS
