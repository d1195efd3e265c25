"""Following the dynamics to where they settle: pseudo-transient continuation (Kelley and Keyes).

Newton's method finds a root only from nearby, and a large model has too many sets of survivors to
try each. Implicit Euler steps that grow ever longer follow the dynamics at first, however stiff,
and turn into Newton's method at the end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.system import FixedControl, negligible, trace_share
from jaxfish.core.roots import newton

STARTS = 8
_STEPS, _GROWTH = 64, 1.25


def settled_states(system: FixedControl) -> Array:
    """Roughly where each of several starts leads, as [start, state], with zero for what dies."""
    shares = np.random.default_rng(0).lognormal(0, 1, (STARTS, system.scale.size))
    shares[:3] = np.array([[1], [10], [0.1]])
    # In logarithms a rare stock still invades at its own rate, and none passes zero.
    is_positive, least = jnp.asarray(~system.signed), trace_share() ** 0.5 * system.scale
    first_step = 0.1 / jnp.max(system.typical_rate() / system.scale)

    def implicit_euler(state: Array, step: Array) -> tuple[Array, None]:
        def residual(new: Array) -> Array:
            size = jnp.where(is_positive, new, system.scale)
            ratio = jnp.where(is_positive, new / jnp.where(is_positive, state, 1), 1)
            change = jnp.where(is_positive, jnp.log(ratio), (new - state) / size)
            return change - step * system.rate(new) / size

        new, _ = newton(residual, state, is_positive, system.scale, max_steps=3)
        new = jnp.where(is_positive, jnp.maximum(new, least), new)
        return jnp.where(jnp.isfinite(new).all(), new, state), None

    steps = first_step * _GROWTH ** np.arange(_STEPS)
    ends = jax.lax.map(lambda x: jax.lax.scan(implicit_euler, x, steps)[0], shares * system.scale)
    return jnp.where(is_positive & (ends < negligible() * system.scale), 0, ends)
