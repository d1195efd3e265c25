"""Newton's method and bisection from Optimistix, and the derivatives of a root.

The derivatives come from `jax.lax.custom_root`. Optimistix has its own, but they raise an error
for a whole batch when one member's Jacobian is singular, and they call the host to do so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike

from jaxfish.core.precision import epsilon

Function = Callable[[Array], Array]


class _NewtonState(NamedTuple):
    """`change` is the largest relative change of an unknown in the last step."""

    root: Array
    solver_state: Any
    change: Array


def newton(
    residual: Function,
    start: Array,
    is_positive: Array | np.ndarray,
    scale: ArrayLike,
    max_steps: int,
) -> tuple[Array, Array]:
    """A root near `start`, and whether it was found. Not differentiable.

    One step may multiply an unknown that `is_positive` by no less than 1/5 and no more than 10.
    The search ends when each unknown's change is small beside its size. For an unknown that need
    not be positive, and so may be zero, `scale` is added to that size.
    """
    tolerance, tags = epsilon() ** 0.55, frozenset[object]()
    solver: Any = optx.Newton(tolerance, tolerance, linear_solver=lx.LU())

    def function(y: Array, args: None) -> tuple[Array, None]:
        return residual(y), None

    def step(last: _NewtonState) -> _NewtonState:
        y = last.root
        limits = {
            "lower": jnp.where(is_positive, y / 5, -jnp.inf),
            "upper": jnp.where(is_positive, y * 10, jnp.inf),
        }
        new, state, _ = solver.step(function, y, None, limits, last.solver_state, tags)
        size = jnp.abs(y) + ~is_positive * scale
        return _NewtonState(new, state, jnp.max(jnp.abs(new - y) / size))

    state = solver.init(function, start, None, {}, jax.eval_shape(lambda: start), None, tags)
    last: _NewtonState = jax.lax.while_loop(
        lambda last: (last.change > tolerance) & (last.solver_state.step < max_steps),
        step,
        _NewtonState(start, state, jnp.array(jnp.inf)),
    )
    return last.root, last.change <= tolerance


def bisect(rising: Function, low: ArrayLike, high: ArrayLike, halvings: int) -> Array:
    """The root of an increasing function between `low` and `high`, or the end nearer to it."""
    ends: dict[str, Any] = jax.lax.stop_gradient({"lower": low, "upper": high})
    return optx.root_find(
        lambda y, _: rising(y),
        optx.Bisection(rtol=0, atol=0, flip=False),  # type: ignore[call-arg]
        (ends["lower"] + ends["upper"]) / 2,
        options=ends,
        max_steps=halvings,
        throw=False,
    ).value


def implicit_root(residual: Function, root: Array, is_found: ArrayLike = True) -> Array:
    """`root` itself, with its derivatives from the implicit function theorem.

    The derivatives are zero where `is_found` is false.
    """

    def solve(linear: Function, target: Array) -> Array:
        if not target.ndim:
            return target / linear(jnp.ones_like(target))
        return jnp.linalg.solve(jax.jacfwd(linear)(target), target)

    return jax.lax.custom_root(
        lambda z: jnp.where(is_found, residual(z), z), root, lambda _, z: z, solve
    )
