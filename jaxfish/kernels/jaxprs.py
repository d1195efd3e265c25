"""Reading and rerunning a traced function, where JAX alone would round it or fail to derive it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

# What reading a jaxpr raises if a later JAX has changed its form. Each fast path catches these and
# falls back on the plain one, so that such a release costs only speed.
CHANGED_INTERNALS = (AttributeError, KeyError, TypeError)
# Operations that are smooth everywhere, and those that only move values about.
SMOOTH = {
    *("add", "sub", "mul", "neg", "square", "copy", "stop_gradient", "atan", "cos", "cosh", "erf"),
    *("exp", "expm1", "logistic", "sin", "sinh", "tanh", "dot_general", "reduce_sum", "cumsum"),
    *("broadcast_in_dim", "concatenate", "iota", "jit", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack"),
}


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, and of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def exact_quotient(top: Array, bottom: Array) -> Array:
    """top / bottom, correctly rounded.

    XLA multiplies by the reciprocal of a divisor that a batch shares, which makes 49/49 less than
    1. It cannot do that to a divisor that seems to depend on the numerator.
    """
    return top / jnp.where(jnp.isnan(top), top, bottom)


def run_with_exact_quotients(closed_jaxpr: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr. Quotients that feed anything but smooth operations are made exact."""
    return _run(closed_jaxpr, arguments, feeds_a_jump=False)


def _run(closed_jaxpr: ClosedJaxpr, arguments: Sequence[Any], feeds_a_jump: bool) -> list[Any]:
    jaxpr = closed_jaxpr.jaxpr
    exact = {id(atom) for atom in jaxpr.outvars} if feeds_a_jump else set()
    for equation in reversed(jaxpr.eqns):
        if not all(map(_is_smooth, [equation, *_inner(equation)])) or _feeds(equation, exact):
            exact.update(map(id, equation.invars))
    values = dict(zip(jaxpr.constvars, closed_jaxpr.consts, strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        is_exact = _feeds(equation, exact)
        if name == "jit":
            results = _run(equation.params["jaxpr"], operands, is_exact)
        elif name == "div" and is_exact and jnp.issubdtype(equation.outvars[0].aval.dtype, float):
            results = [exact_quotient(*operands)]
        else:
            results = applied(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def applied(equation: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """The results of one equation."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _inner(equation: JaxprEqn) -> list[Any]:
    jaxprs = jax.extend.core.jaxprs_in_params(equation.params)
    return [each for jaxpr in jaxprs for each in equations_in(jaxpr)]


def _feeds(equation: JaxprEqn, variables: set[int]) -> bool:
    return any(id(variable) in variables for variable in equation.outvars)


def _is_smooth(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return bool(jnp.issubdtype(equation.params["new_dtype"], jnp.floating))
    return name in (*SMOOTH, "div", "integer_pow")


def by_jacobian(function: Callable[..., Any], jacobian: Callable[..., Any]) -> Callable[..., Any]:
    """`function(reals, others)`, with derivatives in `reals` of every mode and order.

    A `custom_vjp` has reverse-mode derivatives alone, and a `while_loop` forward-mode ones alone,
    but the solvers need both. `jacobian` is `jax.jacrev` or `jax.jacfwd`, whichever works.
    """

    @jax.custom_jvp
    def wrapped(reals: list[Array], others: PyTree) -> Any:
        # Under vmap, JAX needs the value to be batched wherever its derivative is.
        batched = sum(map(jnp.sum, reals))
        return jax.tree.map(lambda x: jnp.where(False, batched, x), function(reals, others))

    @wrapped.defjvp
    def differentiate(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        value, slopes = wrapped(*primals), by_jacobian(jacobian(function), jacobian)(*primals)

        def change(_: Array, blocks: list[Array]) -> Any:
            pairs = zip(blocks, tangents[0], strict=True)
            return sum(jnp.tensordot(block, step, jnp.ndim(step)) for block, step in pairs)

        return value, jax.tree.map(change, value, slopes)

    return wrapped
