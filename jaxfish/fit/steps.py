"""Fixed RK4 steps that land on every time at which something is observed or changes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.simulate.steppers import Field, fixed_step


def subdivide(marks: np.ndarray, longest: float) -> np.ndarray:
    """The rising times `marks`, with enough put between them that no step exceeds `longest`."""
    counts = np.ceil(np.diff(marks) / longest - 1e-9).clip(1).astype(int)
    ends = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(ends[-1] + 1), ends, marks)


def march(
    field: Field, initial: Array, grid: Array, controls: Array, least: Array | float
) -> tuple[Array, Array]:
    """The state at each grid time, held to `least` or above, and each step's integrated output."""

    def step(state: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        t, span, control = inputs
        state, output, _ = fixed_step(field, t, span, state, control)
        state = jnp.where(state < least, least, state)
        return state, (state, output)

    _, (states, outputs) = jax.lax.scan(step, initial, (grid[:-1], jnp.diff(grid), controls))
    return jnp.concatenate([initial[None], states]), outputs
