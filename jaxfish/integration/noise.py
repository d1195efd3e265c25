"""The random numbers of a path, and the step that applies its diffusion. Lane-wise."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfish.models.contract import Model, shock_count


class Draws(NamedTuple):
    """Standard normal numbers. Each is None where the model has no use for it, or it is left out.

    They are in single precision, which is faster to draw and gives the same paths in either.
    """

    noise: Float[Array, "intervals substeps states lanes"] | None = None
    shocks: Float[Array, "intervals shocks lanes"] | None = None


def draw(
    model: Model, key: PRNGKeyArray, intervals: int, substeps: int, lanes: int, *, is_nested: bool
) -> Draws:
    """The numbers for `lanes` paths.

    If they are nested, a key names one Brownian path, which more substeps only resolve more finely.
    Otherwise each number of substeps has paths of its own, which are quicker to draw.
    """
    for_noise, for_shocks = jax.random.split(key)
    noise = shocks = None
    if model._has("noise") and is_nested:
        noise = _nested_increments(for_noise, substeps, (intervals, len(model.states), lanes))
    elif model._has("noise"):
        noise = _normal(for_noise, (intervals, substeps, len(model.states), lanes))
    if count := shock_count(model):
        shocks = _normal(for_shocks, (intervals, count, lanes))
    return Draws(noise, shocks)


def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, jnp.float32)


def _nested_increments(key: PRNGKeyArray, steps: int, shape: tuple[int, ...]) -> Array:
    """Standardised increments over the equal steps of each interval, by Levy's construction.

    The first number fixes the whole interval's increment, and each further level splits every piece
    in two. Diffrax's VirtualBrownianTree does the same, but draws a number for each level of the
    tree at each step, where this draws about one in all.
    """
    pieces = 1 << (steps - 1).bit_length()
    count = pieces if pieces == steps else pieces + steps + 1
    normals = jax.vmap(lambda k: _normal(jax.random.fold_in(key, k), shape))(jnp.arange(count))
    increments = normals[:1]
    while (done := len(increments)) < pieces:
        halves = [increments + sign * normals[done : 2 * done] for sign in (1, -1)]
        increments = jnp.stack(halves, axis=1).reshape(2 * done, *shape) * 0.5**0.5
    if pieces > steps:
        # Each edge of a step lies in a piece of its own, and is drawn from that piece's bridge.
        piece, rest = np.divmod(np.arange(steps + 1) * pieces, steps)
        share = (rest / steps).astype(np.float32)[:, None, None, None]
        path = jnp.cumulative_sum(increments, axis=0, include_initial=True)
        edges = path[piece] + share * increments[np.minimum(piece, pieces - 1)]
        edges += np.sqrt(share * (1 - share)) * normals[pieces:]
        increments = jnp.diff(edges, axis=0) * (steps / pieces) ** 0.5
    return jnp.moveaxis(increments, 0, 1)


class _Increments(diffrax.AbstractTerm):
    """drift dt + diffusion dW, given the increments, since lanes have their own clocks and
    noise."""

    coefficients: tuple[Array, Array]
    increments: tuple[Array, Array]

    def vf(self, t: ArrayLike, y: Array, args: None) -> tuple[Array, Array]:
        return self.coefficients

    def contr(self, t0: ArrayLike, t1: ArrayLike, **options: object) -> tuple[Array, Array]:
        return self.increments

    def prod(self, vf: tuple[Array, Array], control: tuple[Array, Array]) -> Array:
        return vf[0] * control[0] + vf[1] * control[1]


def diffuse(
    coefficient: Array, state: Array, is_signed: np.ndarray, span: Array, normal: Array
) -> Array:
    """An Euler-Maruyama step of the noise alone, in Ito's sense.

    A state that may not be negative takes it in its logarithm. That keeps the state positive and
    keeps its mean, and is exact for noise in proportion to the state.
    """
    is_alive = state > jnp.finfo(state.dtype).tiny ** 0.25
    relative = jnp.where(is_alive, coefficient / jnp.where(is_alive, state, 1), 0)
    coefficients = (
        jnp.where(is_signed, 0, -(relative**2) / 2),
        jnp.where(is_signed, coefficient, relative),
    )
    term = _Increments(coefficients, (span, jnp.sqrt(span) * normal))
    change = diffrax.Euler().step(term, 0.0, 1.0, jnp.zeros_like(state), None, None, False)[0]
    return jnp.where(is_signed, state + change, state * jnp.exp(jnp.where(is_signed, 0, change)))
