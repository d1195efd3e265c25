"""Laplace's approximation to the integral over the states, with its exact gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.fitting.state_space.banded import Curvature, Factor, correlate, factorise, solve
from jaxfish.fitting.state_space.density import (
    HALF_LOG_TAU,
    NODES_A_YEAR,
    Density,
    Parameters,
    States,
)

_MAX_ITERATIONS, _SHORTEST_STEP = 80, 1e-6
# Newton's method squares the error, so the step that predicts this gain leaves only rounding.
_LAST_GAIN = 1e-11


class Marginal(NamedTuple):
    """The negative log-likelihood with the states integrated out, and what comes with it.

    Attributes:
        value: NaN if the states have no mode that could be found.
        by_parameters, by_observed: Its gradient in the parameters and in the log observations.
        states: Their mode.
        variance: Given the parameters: of x and f at each node, and of each year's log catch.
    """

    value: Array
    by_parameters: Parameters
    by_observed: Array
    states: States
    variance: tuple[Array, Array, Array]


class _Search(NamedTuple):
    """The state of the search for the mode. `is_exact` says which Hessian the next step uses."""

    states: States
    is_exact: Array | bool
    has_converged: Array | bool
    iterations: Array | int


def _mode(density: Density, start: States) -> _Search:
    """Newton's method with Armijo's line search. Where the Hessian is not positive definite, the
    next step is Gauss and Newton's."""

    def step(search: _Search) -> _Search:
        states, is_exact, _, count = search
        value, gradient = jax.value_and_grad(density.nll)(states)
        curvature = density.curvature(states, is_exact)
        factor = factorise(curvature)
        is_sound = factor.is_positive_definite
        direction = [jnp.where(is_sound, each, 0) for each in solve(curvature, factor, gradient)]
        gain = jnp.sum(gradient[0] * direction[0] + gradient[1] * direction[1])

        def moved(length: Array) -> States:
            return states[0] - length * direction[0], states[1] - length * direction[1]

        def is_too_long(length: Array) -> Array:
            is_lower = density.nll(moved(length)) <= value - 1e-3 * length * gain
            return ~is_lower & (gain > 1e-6) & (length > _SHORTEST_STEP)

        length = jax.lax.while_loop(is_too_long, lambda length: length / 3, jnp.ones(()))
        count = jnp.where(jnp.isfinite(value + gain), count + 1, _MAX_ITERATIONS)
        return _Search(moved(length), is_sound, is_exact & is_sound & (gain < _LAST_GAIN), count)

    return jax.lax.while_loop(
        lambda search: ~search.has_converged & (search.iterations < _MAX_ITERATIONS),
        step,
        _Search(start, True, False, 0),
    )


def marginal(density: Density, start: States) -> Marginal:
    """The gradient allows for the mode's own movement, by the implicit function theorem."""
    states, _, has_converged, _ = _mode(density, start)

    def expansion(
        parameters: Parameters, observed: Array, states: States
    ) -> tuple[Array, States, Curvature]:
        own = Density(parameters, density.design, density.data._replace(observed=observed))
        return *jax.value_and_grad(own.nll)(states), own.curvature(states)

    def half_log_determinant(curvature: Curvature) -> tuple[Array, Factor]:
        factor = factorise(curvature)
        return factor.log_determinant / 2, factor

    (joint, slope, curvature), pull_back = jax.vjp(
        expansion, density.parameters, density.data.observed, states
    )
    (volume, factor), by_curvature = jax.value_and_grad(half_log_determinant, has_aux=True)(
        curvature
    )
    # First find how the value depends on the states. The mode keeps `slope` at zero, so solving
    # with the Hessian turns that into a weight on `slope`, for the second pass.
    *_, by_states = pull_back((jnp.ones(()), jax.tree.map(jnp.zeros_like, slope), by_curvature))
    response = jax.tree.map(jnp.negative, solve(curvature, factor, by_states))
    by_parameters, by_observed, _ = pull_back((jnp.ones(()), response, by_curvature))
    value = joint + volume - 2 * len(states[0]) * HALF_LOG_TAU
    # A log determinant's gradient is the matrix's inverse, which here is the states' covariance.
    variance = (by_curvature.xx, by_curvature.ff, by_curvature.ss[NODES_A_YEAR - 1 :: NODES_A_YEAR])
    return Marginal(
        jnp.where(has_converged, value, jnp.nan), by_parameters, by_observed, states,
        (2 * variance[0], 2 * variance[1], 2 * variance[2]),
    )  # fmt: skip


def draw_states(density: Density, mode: States, normals: Array) -> States:
    """A draw from the normal approximation about the mode. `normals` has the shape [2, node]."""
    curvature = density.curvature(mode)
    x, f = correlate(curvature, factorise(curvature), (normals[0], normals[1]))
    return mode[0] + x, mode[1] + f
