"""Questions about a traced function: what it depends on, and how JAX can differentiate it."""

from collections.abc import Callable, Iterable

import jax
from jax.extend.core import ClosedJaxpr

from jaxfish.kernels.jaxprs import equations_in

Traced = ClosedJaxpr


def used_arguments(traced: Traced) -> list[bool]:
    """For each array that the function takes, whether its results may depend on it."""
    needed = set(map(id, traced.jaxpr.outvars))
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(argument) in needed for argument in traced.jaxpr.invars]


def only_jacobian(functions: Iterable[Traced]) -> Callable | None:
    """`jax.jacrev` or `jax.jacfwd` if only that one works on these functions, and else None.

    A `custom_vjp` has derivatives in reverse mode alone, and a `while_loop` in forward mode alone.
    """
    used = {each.primitive.name for traced in functions for each in equations_in(traced.jaxpr)}
    return jax.jacrev if "custom_vjp_call" in used else jax.jacfwd if "while" in used else None
