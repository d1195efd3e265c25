"""Reading Lotka-Volterra structure from a model's equations, whoever wrote them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.period_map import has_map
from jaxfish.analysis.system import FixedControl
from jaxfish.kernels.degrees import is_state_times_linear


def is_lotka_volterra(system: FixedControl) -> Array:
    """Whether x_i' = x_i (b_i + sum_j A_ij x_j) exactly. This is a proof, and samples no points."""
    if system.signed.any() or has_map(system.model):
        return jnp.array(False)
    arrays, static = eqx.partition(system, eqx.is_array)
    traced = jax.make_jaxpr(lambda own, x: eqx.combine(own, static).rate(x))(arrays, system.scale)
    return is_state_times_linear(traced, jax.tree.leaves(arrays))


def coefficients(system: FixedControl) -> tuple[Array, Array]:
    """The b and A of a Lotka-Volterra system.

    They are derivatives at the origin, so a coefficient that is zero comes out as exactly zero.
    """

    def own_slopes(state: Array) -> tuple[Array, Array]:
        slopes = jnp.diagonal(jax.jacfwd(system.rate)(state))
        return slopes, slopes

    curvature, growth = jax.jacfwd(own_slopes, has_aux=True)(jnp.zeros_like(system.scale))
    return growth, curvature / (1 + np.eye(growth.size))
