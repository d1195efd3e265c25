"""Newton's method and bisection from Optimistix, and the derivatives of a root.

Those derivatives come from `jax.lax.custom_root`. The ones of Optimistix and Lineax raise for a
whole batch when one member is singular, and do it by a call to the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array

from jaxfish.core.precision import epsilon

Function = Callable[[Array], Array]


def newton(
    residual: Function, start: Array, is_positive: Any, scale: Any, max_steps: int
) -> tuple[Array, Array]:
    """A root near `start`, and whether it was found. Not differentiable.

    A step may change a positive unknown by a factor of 1/5 to 10, and is judged against its size.
    The others are free, and judged against their size plus `scale`.
    """
    tolerance, tags = epsilon() ** 0.55, frozenset[object]()
    solver: Any = optx.Newton(tolerance, tolerance, linear_solver=lx.LU())

    def function(y: Array, args: None) -> tuple[Array, None]:
        return residual(y), None

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        y, state, _ = carry
        limits = {
            "lower": jnp.where(is_positive, y / 5, -jnp.inf),
            "upper": jnp.where(is_positive, y * 10, jnp.inf),
        }
        new, state, _ = solver.step(function, y, None, limits, state, tags)
        return new, state, jnp.max(jnp.abs(new - y) / (jnp.abs(y) + ~is_positive * scale))

    state = solver.init(function, start, None, {}, jax.eval_shape(lambda: start), None, tags)
    root, _, change = jax.lax.while_loop(
        lambda carry: (carry[2] > tolerance) & (carry[1].step < max_steps),
        step,
        (start, state, jnp.array(jnp.inf)),
    )
    return root, change <= tolerance


def bisect(rising: Function, low: Any, high: Any, halvings: int) -> Array:
    """Where a rising function of one number turns from negative, or else the nearer end."""
    ends = jax.lax.stop_gradient({"lower": low, "upper": high})
    return optx.root_find(
        lambda y, _: rising(y),
        optx.Bisection(rtol=0, atol=0, flip=False),  # type: ignore[call-arg]
        (ends["lower"] + ends["upper"]) / 2,
        options=ends,
        max_steps=halvings,
        throw=False,
    ).value


def implicit_root(residual: Function, root: Array, is_found: Any = True) -> Array:
    """`root`, with the derivatives that keep `residual` at zero; with none if it was not found."""

    def solve(linear: Function, target: Array) -> Array:
        if not target.ndim:
            return target / linear(jnp.ones_like(target))
        return jnp.linalg.solve(jax.jacfwd(linear)(target), target)

    return jax.lax.custom_root(
        lambda z: jnp.where(is_found, residual(z), z), root, lambda _, z: z, solve
    )
