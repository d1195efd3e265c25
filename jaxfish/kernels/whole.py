"""Compiling a program of many tiny operations as one function.

On a CPU, XLA compiles each operation outside a loop by itself, at a fixed cost that dwarfs the
operation's own. But it compiles a small loop as a single function (see `xla_flags`). So a program
that is put inside a loop of one turn compiles in about half the time. If XLA stops doing that, the
loop costs next to nothing.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.kernels import backend
from jaxfish.kernels.xla_flags import light_options

Output = TypeVar("Output")
PREFERS_LIGHT = contextvars.ContextVar("prefers_light", default=False)


def jit_whole(function: Callable[..., Output], *, lightly: bool = False) -> jax.stages.Wrapped:
    """As `jax.jit`, for a function that is called from Python and never differentiated.

    `lightly` halves the time again, and suits a program that does too little to need optimising.
    """
    traced_once = jax.jit(function)

    @functools.wraps(function)
    def in_a_loop(*arguments: PyTree) -> Output:
        return _in_one_turn(traced_once, traced_once.eval_shape(*arguments), arguments)

    return jax.jit(in_a_loop, compiler_options=light_options() if lightly else None)


@contextlib.contextmanager
def compiling_lightly() -> Iterator[None]:
    """For a command that solves once. A small problem then compiles in less than half the time,
    and takes some milliseconds longer to solve."""
    token = PREFERS_LIGHT.set(True)
    try:
        yield
    finally:
        PREFERS_LIGHT.reset(token)


def computed_once(value: Array) -> Array:
    """The value, held in memory, so that XLA does not fuse its computation into each of its uses.
    On a CPU XLA removes its own barriers before it fuses, but it fuses nothing across a loop."""
    if backend.is_for_an_accelerator():
        return jax.lax.optimization_barrier(value)
    return _in_one_turn(lambda same: same, value, (value,))


def _in_one_turn(function: Callable[..., Output], shapes: Output, arguments: tuple) -> Output:
    def turn(carry: tuple[Array, Output]) -> tuple[Array, Output]:
        # The barriers keep XLA from moving the work out of the loop, or removing the loop.
        turns, held = jax.lax.optimization_barrier((carry[0], arguments))
        return turns + 1, function(*held)

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    once = jax.lax.optimization_barrier(jnp.int32(1))
    return jax.lax.while_loop(lambda carry: carry[0] < once, turn, (jnp.int32(0), blank))[1]
