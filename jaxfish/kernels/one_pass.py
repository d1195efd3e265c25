"""Computing several arrays in one pass over the lanes, with what they share held in registers.

On a CPU, XLA gives each array a loop of its own, and either stores what they share or computes it
again. The one operation for which it fills several arrays in a single loop is a reduction of them
all. So each array is repeated along a new axis, which is then reduced away. LLVM drops the repeat.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.kernels import backend
from jaxfish.kernels.jaxprs import CHANGED_INTERNALS, equations_in
from jaxfish.kernels.xla_flags import vectorises_long_loops

Tree = TypeVar("Tree")
# Fewer lanes do not fill a vector loop, and the step of more states does not fit in registers.
_FEWEST_LANES, _MOST_STATES = 32, 6
# Any other operation keeps a loop of its own, which repeats the cheap ones that lead to it. With
# more than two of those in the equations, one pass was measured to be the slower way.
_MOST_COSTLY = 2
_CHEAP = {
    *("add", "sub", "mul", "neg", "abs", "max", "min", "square", "integer_pow", "select_n", "copy"),
    *("gt", "ge", "lt", "le", "eq", "ne", "and", "or", "not", "convert_element_type", "jit"),
    *("broadcast_in_dim", "reshape", "squeeze", "stack", "unstack", "stop_gradient"),
}


def one_pass_pays(field: Callable[..., object], state: jax.Array, control: jax.Array) -> bool:
    """Whether to take a whole step of these lane-wise equations in one pass."""
    states, lanes = state.shape
    is_small = states <= _MOST_STATES and lanes >= _FEWEST_LANES
    if is_small and vectorises_long_loops() and not backend.is_for_an_accelerator():
        traced = jax.make_jaxpr(field)(np.zeros(1, state.dtype), state, control)
        with contextlib.suppress(*CHANGED_INTERNALS):
            others = [
                each for each in equations_in(traced.jaxpr) if each.primitive.name not in _CHEAP
            ]
            return (
                sum(lanes in getattr(each.outvars[0].aval, "shape", ()) for each in others)
                <= _MOST_COSTLY
            )
    return False


def in_one_pass(tree: Tree) -> Tree:
    """The same values. The leaves must share their shape and precision. It has no derivative."""
    leaves, structure = jax.tree.flatten(tree)
    twice = [jnp.broadcast_to(leaf, (2, *leaf.shape)) for leaf in leaves]
    zeros = [np.zeros((), leaf.dtype) for leaf in leaves]
    return jax.tree.unflatten(structure, jax.lax.reduce(twice, zeros, _either, (0,)))


def _either(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
    """The bitwise or. Of zeros and copies of one value, in any order, it gives that value."""

    def bitwise_or(a: jax.Array, b: jax.Array) -> jax.Array:
        if a.dtype == bool:
            return a | b
        bits = f"uint{8 * a.dtype.itemsize}"
        return (a.view(bits) | b.view(bits)).view(a.dtype)

    return list(map(bitwise_or, first, second))
