"""A first guess from the data alone: match the model's rates to the slopes of the observations.

It needs no integration, so a guess in the wrong units or with the wrong period does no harm.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

from jaxfish.analysis.period_map import as_continuous
from jaxfish.fitting.observed_model import ObservedModel
from jaxfish.fitting.space import Space
from jaxfish.models.problem import signed_mask
from jaxfish.models.tracing import differentiable


def match_slopes(
    process: ObservedModel, space: Space, guess: dict[str, float], states: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """Better values, and the change in each that would alter the rates by their own size.

    `states` is time by state, with NaN in gaps. Parameters that the rates do not depend on, and
    all of them if too few times have every state, are left out.
    """
    is_whole = np.isfinite(states).all(axis=1)
    times, states = np.array(process.times)[is_whole], states[is_whole]
    if len(times) < 3 or (len(times) - 1) * states.shape[1] < len(space.names):
        return {}, {}
    is_signed = signed_mask(process.base.model)
    units = np.where(is_signed, states.std(axis=0), states)
    levels = np.where(is_signed, states / units, np.log(np.where(is_signed, 1, states)))
    slopes = np.diff(levels, axis=0) / np.diff(times)[:, None]
    typical = np.linalg.norm(slopes) or 1.0

    def misfit(position: Array) -> tuple[Array, Array]:
        problem = process.problem(space.values(position))
        controls = process.controls(problem, times)
        rates = jax.vmap(differentiable(as_continuous(problem).model).dynamics)(
            jnp.asarray(times), jnp.asarray(states), controls
        )
        rates = rates / units
        gaps = jnp.ravel((rates[1:] + rates[:-1]) / 2 - slopes) / typical
        return gaps, gaps

    both: Any = jax.jit(jax.jacfwd(misfit, has_aux=True))
    start = space.position(guess)
    if not all(np.isfinite(part).all() for part in both(start)):
        return {}, {}
    found = least_squares(
        lambda x: np.array(both(x)[1]),
        start,
        lambda x: np.nan_to_num(np.array(both(x)[0])),
        bounds=(space.lower, space.upper),
        x_scale="jac",
    )
    values, effects = space.values(found.x), np.linalg.norm(found.jac, axis=0)
    matters = [(name, i) for i, name in enumerate(space.names) if effects[i] > 0]
    return (
        {name: float(values[name]) for name, _ in matters},
        {name: float(space.size[i] / effects[i]) for name, i in matters},
    )
