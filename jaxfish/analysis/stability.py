"""Local stability: eigenvalues, the kind of an equilibrium, and the Routh-Hurwitz conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.system import FixedControl, negligible, trace_share


class RouthHurwitz(NamedTuple):
    """The conditions on s^n + a_1 s^(n-1) + ... + a_n, the characteristic polynomial.

    Attributes:
        coefficients: a_1 to a_n.
        determinants: The leading minors of the Hurwitz matrix.
        holds: Whether all of those are positive, which is to say the equilibrium is stable.
    """

    coefficients: np.ndarray
    determinants: np.ndarray
    holds: bool


def jacobian_on(system: FixedControl, state: Array, face: Array) -> Array:
    """The Jacobian, with exact zeros for the tiny entries that traces of absent stocks leave."""
    jacobian = jax.jacfwd(system.rate)(system.with_traces(state, face))
    size = jnp.abs(jacobian) * system.scale / system.scale[:, None]
    return jnp.where(size < trace_share() ** 0.75 * size.max(), 0, jacobian)


def in_order(values: Array, rate_scale: Array | float) -> Array:
    """Eigenvalues with the least stable first. A real part within rounding of zero is made zero.

    `rate_scale` is a usual rate of the system, for when every eigenvalue is rounding error.
    """
    fixed = jax.lax.stop_gradient(values)
    is_neutral = jnp.abs(fixed.real) <= negligible() * jnp.maximum(jnp.abs(fixed).max(), rate_scale)
    values = values - jnp.where(is_neutral, fixed.real, 0)
    return values[jnp.argsort(-fixed.real)]


def kind(eigenvalues: np.ndarray) -> str:
    """The usual name of an equilibrium with these eigenvalues."""
    real = eigenvalues.real
    turns = np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)
    if real.max() > 0 > real.min():
        return "saddle-focus" if turns.any() else "saddle"
    if np.any(real == 0):
        return "centre" if np.all(turns & (real == 0)) else "non-hyperbolic"
    return f"{'stable' if real.max() < 0 else 'unstable'} {'focus' if turns.any() else 'node'}"


def routh_hurwitz(eigenvalues: np.ndarray) -> RouthHurwitz:
    count = eigenvalues.size
    # In the system's own unit of time the minors neither overflow nor underflow.
    rate_scale = np.abs(eigenvalues).max() or 1.0
    polynomial = np.poly(eigenvalues / rate_scale).real
    order = np.arange(1, count + 1)
    index = 2 * order - order[:, None]
    hurwitz = np.where((index >= 0) & (index <= count), polynomial[index.clip(0, count)], 0)
    minors = np.array([np.linalg.det(hurwitz[:size, :size]) for size in order])
    with np.errstate(over="ignore", invalid="ignore"):
        determinants = minors * rate_scale ** np.cumsum(order)
    # On the imaginary axis a minor is zero, whatever sign rounding has given it.
    holds = bool(np.all(minors > 0) and np.all(eigenvalues.real != 0))
    return RouthHurwitz(polynomial[1:] * rate_scale**order, determinants, holds)
