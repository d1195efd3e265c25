"""Whether a model is too stiff for explicit steps, judged by its Jacobian's spectral radius."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.text import rounded
from jaxfish.integration.fields import Field, discounted_field
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.problem import Problem, signed_mask, state_scale

MOST_EXPLICIT_SUBSTEPS = 256
# RK4 and its like are stable while the step times the spectral radius is below about 2.8.
STABILITY_LIMIT = 2.5
_POWER_ITERATIONS = 48


def steps_for_stability(field: Field, t: Array, span: Array, state: Array, control: Array) -> Array:
    """The fewest explicit steps that cross `span` stably, by the power method. Lane-wise."""
    scale = state_scale(state)

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        image = jax.jvp(lambda x: field(t, x, control)[0], (state,), (scale * vector,))[1] / scale
        size = jnp.sqrt(jnp.sum(image**2, axis=0))
        return image / size, jnp.log(size)

    start = jnp.ones_like(state) * np.random.default_rng(0).normal(size=(len(state), 1))
    growth = jax.lax.scan(multiply, start, length=_POWER_ITERATIONS)[1]
    radius = jnp.exp(jnp.mean(growth[_POWER_ITERATIONS // 2 :], axis=0))
    return jnp.clip(jnp.ceil(jnp.nan_to_num(radius * span / STABILITY_LIMIT, posinf=0)), 1, 1e9)


@eqx.filter_jit
def _steps_at(problem: Problem, t: Any, state: Any, control: Any) -> Array:
    problem, (t, state, control) = add_lane((problem, (t, state, control)))
    span = problem.horizon / problem.intervals
    return steps_for_stability(discounted_field(problem), t, span, state, control)[0]


def stable_substeps(problem: Problem, path: Any = None) -> int:
    """The most that are needed: at the start, and where `path` breaks down."""
    points: list[Any] = [(0.0, problem.initial, problem.upper)]
    if path is not None:
        path = np.asarray(path)
        scale = np.abs(path[0]) + (path[0] == 0) * np.abs(path[0]).max()
        is_sound = np.abs(path[1:]) <= 10 * np.maximum(np.abs(path[:-1]), scale)
        is_sound &= (path[1:] >= 0) | signed_mask(problem.model)
        last = int(np.argmin(np.append(is_sound.all(axis=1), False)))
        points.append((last * problem.horizon / problem.intervals, path[last], problem.lower))
    return max(int(_steps_at(problem, *(np.asarray(x, float) for x in at))) for at in points)


def stiffness_notes(problem: Problem, path: Any = None) -> list[str]:
    """For the message of a run that failed with explicit steps."""
    if (needed := stable_substeps(problem, path)) <= MOST_EXPLICIT_SUBSTEPS:
        return []
    return [
        f"But the model is stiff: it needs about {rounded(needed, 2)} explicit steps in each "
        "interval. Use integrator=diffrax.Kvaerno5(), or --integrator kvaerno5."
    ]
