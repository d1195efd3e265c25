"""Laplace's approximation to the integral over the states, with its exact gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.fitting.state_space.banded import Curvature, correlate, factorise, solve
from jaxfish.fitting.state_space.density import HALF_LOG_TAU, NODES_A_YEAR, Density, States

_MAX_ITERATIONS, _SHORTEST_STEP = 80, 1e-6
# Newton's method squares the error, so the step that predicts this gain leaves only rounding.
_LAST_GAIN = 1e-11


class Marginal(NamedTuple):
    """The negative log-likelihood with the states integrated out, and what comes with it.

    Attributes:
        value: NaN if the states have no mode that could be found.
        gradient: In the `Density`'s parameters and in the log observations.
        states: Their mode.
        variance: Given the parameters: of x and f at each node, and of each year's log catch.
    """

    value: Array
    gradient: tuple[Any, Array]
    states: States
    variance: tuple[Array, Array, Array]


def _dot(one: States, other: States) -> Array:
    return jnp.sum(one[0] * other[0] + one[1] * other[1])


def _mode(density: Density, start: States) -> tuple[States, Any]:
    """Newton's method with Armijo's line search. Where the Hessian is not positive definite, the
    next step is Gauss and Newton's."""

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, is_exact, _, count = carry
        value, gradient = jax.value_and_grad(density.nll)(states)
        curvature = density.curvature(states, is_exact)
        factor = factorise(curvature)
        is_sound = factor.is_positive_definite
        direction = [jnp.where(is_sound, each, 0) for each in solve(curvature, factor, gradient)]
        gain = _dot(gradient, (direction[0], direction[1]))

        def moved(length: Array) -> States:
            return states[0] - length * direction[0], states[1] - length * direction[1]

        def is_too_long(length: Array) -> Array:
            is_lower = density.nll(moved(length)) <= value - 1e-3 * length * gain
            return ~is_lower & (gain > 1e-6) & (length > _SHORTEST_STEP)

        length = jax.lax.while_loop(is_too_long, lambda length: length / 3, jnp.ones(()))
        count = jnp.where(jnp.isfinite(value + gain), count + 1, _MAX_ITERATIONS)
        return moved(length), is_sound, is_exact & is_sound & (gain < _LAST_GAIN), count

    states, _, has_converged, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MAX_ITERATIONS), step, (start, True, False, 0)
    )
    return states, has_converged


def marginal(density: Density, start: States) -> Marginal:
    """The gradient allows for the mode's own movement, by the implicit function theorem."""
    states, has_converged = _mode(density, start)

    def with_inputs(inputs: tuple[Any, Array]) -> Density:
        return Density(inputs[0], density.design, density.data._replace(observed=inputs[1]))

    def expansion(inputs: tuple[Any, Array], states: States) -> tuple[Any, ...]:
        value, slope = jax.value_and_grad(with_inputs(inputs).nll)(states)
        return value, slope, with_inputs(inputs).curvature(states)

    def half_log_determinant(curvature: Curvature) -> tuple[Array, Any]:
        factor = factorise(curvature)
        return factor.log_determinant / 2, factor

    inputs = (density.parameters, density.data.observed)
    (joint, slope, curvature), pull_back = jax.vjp(expansion, inputs, states)
    (volume, factor), by_curvature = jax.value_and_grad(half_log_determinant, has_aux=True)(
        curvature
    )
    _, by_states = pull_back((jnp.ones(()), jax.tree.map(jnp.zeros_like, slope), by_curvature))
    response = jax.tree.map(jnp.negative, solve(curvature, factor, by_states))
    gradient, _ = pull_back((jnp.ones(()), response, by_curvature))
    value = joint + volume - 2 * len(states[0]) * HALF_LOG_TAU
    # The slope of a log determinant is the inverse: here, the covariance.
    variance = (by_curvature.xx, by_curvature.ff, by_curvature.ss[NODES_A_YEAR - 1 :: NODES_A_YEAR])
    return Marginal(
        jnp.where(has_converged, value, jnp.nan), gradient, states,
        (2 * variance[0], 2 * variance[1], 2 * variance[2]),
    )  # fmt: skip


def draw_states(density: Density, mode: States, normals: Array) -> States:
    """A draw from the normal approximation about the mode. `normals` has the shape [2, node]."""
    curvature = density.curvature(mode)
    x, f = correlate(curvature, factorise(curvature), (normals[0], normals[1]))
    return mode[0] + x, mode[1] + f
