"""Where the search starts: at the scenario's values, at values that match the slopes of the data,
and ever further around both."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

from jaxfish.analysis.period_map import as_continuous
from jaxfish.fitting.any_model.measured import Measured
from jaxfish.fitting.any_model.process import ObservedModel
from jaxfish.fitting.observation_study import latin_hypercube
from jaxfish.fitting.space import Space
from jaxfish.kernels.lanes import add_lane, drop_lane
from jaxfish.models.problem import signed_mask
from jaxfish.models.tracing import differentiable


def match_slopes(
    process: ObservedModel, space: Space, guess: dict[str, float], states: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """Better values, and the change in each that would alter the rates by their own size.

    This needs no integration, so a guess in the wrong units or with the wrong period does no harm.
    `states` is time by state, with NaN in gaps. Parameters that the rates do not depend on, and
    all of them if too few times have every state, are left out.
    """
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    edges, states = process.timeline.first[rows], states[rows]
    if len(rows) < 3 or (len(rows) - 1) * states.shape[1] < len(space.names):
        return {}, {}
    is_signed = signed_mask(process.base.model)
    units = np.where(is_signed, states.std(axis=0), states)
    levels = np.where(is_signed, states / units, np.log(np.where(is_signed, 1, states)))
    slopes = np.diff(levels, axis=0) / np.diff(process.timeline.edges[edges])[:, None]
    typical = np.linalg.norm(slopes) or 1.0

    def both(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = edges, states, typical * units, slopes / typical
        return jax.tree.map(np.array, _misfit(position, process, space, *given))

    start = space.position(guess)
    if not all(np.isfinite(part).all() for part in both(start)):
        return {}, {}
    found = least_squares(
        lambda x: both(x)[1],
        start,
        lambda x: np.nan_to_num(both(x)[0]),
        bounds=(space.lower, space.upper),
        x_scale="jac",
    )
    values = np.where(space.is_log, np.exp(found.x * space.is_log), found.x * space.size)
    effects = np.linalg.norm(found.jac, axis=0)
    matters = [(name, i) for i, name in enumerate(space.names) if effects[i] > 0]
    return (
        {name: float(values[i]) for name, i in matters},
        {name: float(space.size[i] / effects[i]) for name, i in matters},
    )


@eqx.filter_jit
def _misfit(
    position: np.ndarray, process: ObservedModel, space: Space, *given: np.ndarray
) -> tuple[Array, Array]:
    """The Jacobian and the value of the gaps between the trapezoidal rule and the slopes."""
    (edges, states, units, slopes), count = given, len(process.base.model.controls)

    def gaps(position: Array) -> tuple[Array, Array]:
        values = space.values(position)
        problem = process.base.set(**{name: values[name] for name in process.names})
        model = Measured(problem.model, {}, (), process.driven)
        controls = drop_lane(process.controls(add_lane(problem)))

        def rates(t: Array, state: Array, control: Array) -> Array:
            driven = eqx.tree_at(lambda p: p.model, problem, model.with_inputs(control[count:]))
            return differentiable(as_continuous(driven).model).dynamics(t, state, control[:count])

        # An input holds until the next row, so both ends of a gap take that of its start.
        t, held = jnp.asarray(process.timeline.edges)[edges], controls[edges[:-1]]
        ends = [
            jax.vmap(rates)(t[at], jnp.asarray(states[at]), held) / units[at]
            for at in np.s_[:-1, 1:]
        ]
        found = jnp.ravel((ends[0] + ends[1]) / 2 - slopes)
        return found, found

    return jax.jacfwd(gaps, has_aux=True)(position)


def scattered(space: Space, centres: np.ndarray, count: int, reach: float, seed: int) -> np.ndarray:
    """The centres themselves, and then ever wider scatters about each in turn, out to a factor of
    exp(`reach`)."""
    turn, which = np.divmod(np.arange(count), len(centres))
    centres, widths = centres[which], reach * turn[:, None] / max(turn[-1], 1)
    scatter = widths * (2 * latin_hypercube(count, len(space.names), seed) - 1)
    signed = np.where(centres == 0, scatter, centres * np.exp(scatter))
    return np.where(space.is_log, centres + scatter, signed).clip(space.lower, space.upper)
