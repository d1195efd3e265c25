"""Fixed steps on any grid of times, such as one that lands on every observation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.integration.fields import Field
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.steppers import fixed_step


def subdivide(marks: np.ndarray, longest: float) -> np.ndarray:
    """The rising times `marks`, with enough put between them that no step exceeds `longest`."""
    counts = np.ceil(np.diff(marks) / longest - 1e-9).clip(1).astype(int)
    ends = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(ends[-1] + 1), ends, marks)


def march(
    field: Field,
    initial: Array,
    grid: Array,
    controls: Any,
    least: Array | float = -np.inf,
    integrator: Integrator | None = None,
    pulse: Any = None,
) -> tuple[Array, Array]:
    """The state at each grid time, held to `least` or above, and each step's integrated output.

    `pulse` is from `pulse_when_due`, and the grid must then have the pulses' times in it.
    Lane-wise, except that RK4 also takes one member with no lane.
    """

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        t, span, control = inputs
        state, output, _ = fixed_step(integrator, field, t, span, state, control)
        if pulse is not None:  # Two grid times that differ by rounding share one pulse.
            state = jnp.where(span > 1e-8 * t, pulse(t + span, state, control), state)
        state = jnp.where(state < least, least, state)
        return state, (state, output)

    _, (states, outputs) = jax.lax.scan(
        step, initial, (grid[:-1], jnp.diff(grid, axis=0), controls)
    )
    return jnp.concatenate([initial[None], states]), outputs
