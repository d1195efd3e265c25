"""The normal form at a focus: whether a Hopf point is supercritical, and how large its cycles are.

The formula for the first Lyapunov coefficient is (3.20) in Kuznetsov's Elements of Applied
Bifurcation Theory, in its form for any number of states.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.shooting import SEGMENTS
from jaxfish.analysis.system import FixedControl
from jaxfish.core.precision import epsilon


class NormalForm(NamedTuple):
    """Near a focus the state is `state` + 2 Re(z `mode`), and d|z|/dt = |z| (Re `eigenvalue` +
    `cubic` |z|^2). `cubic` is zero where it cannot be told from rounding error."""

    state: np.ndarray
    eigenvalue: complex
    mode: np.ndarray
    cubic: float

    @property
    def period(self) -> float:
        return 2 * np.pi / self.eigenvalue.imag

    def nodes(self, radius: float, is_signed: np.ndarray) -> np.ndarray:
        """Points at equal times round the orbit |z| = radius, bent so that stocks stay positive."""
        turns = np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS)[:, None]
        swing = 2 * radius * (turns * self.mode).real
        is_stock = ~is_signed & (self.state > 0)
        ratio = np.exp(np.clip(swing / np.where(is_stock, self.state, np.inf), -30, 30))
        return np.where(is_stock, self.state * ratio, self.state + swing)


@eqx.filter_jit
def _derivatives(system: FixedControl, state: Array, directions: Array) -> tuple[Array, ...]:
    """For each triple (u, v, w) of directions: the rate's first derivative along u, its second
    along u and v, and its third along all three."""

    def along(u: Array, v: Array, w: Array) -> tuple[Array, ...]:
        def first(x: Array) -> Array:
            return jax.jvp(system.rate, (x,), (u,))[1]

        (one, two), (_, three) = jax.jvp(lambda x: jax.jvp(first, (x,), (v,)), (state,), (w,))
        return one, two, three

    return jax.vmap(along, 1)(*directions.swapaxes(1, 2))


def normal_form(
    system: FixedControl, state: np.ndarray, jacobian: np.ndarray, eigenvalue: complex
) -> NormalForm:
    """At an equilibrium, for the pair of its survivors' eigenvalues nearest to `eigenvalue`."""
    face = (state != 0) | system.signed
    unit = np.where(system.signed, np.asarray(system.scale), state)[face]
    matrix = jacobian[np.ix_(face, face)] * unit / unit[:, None]
    values, vectors = np.linalg.eig(matrix)
    index = np.argmin(np.abs(values - complex(eigenvalue.real, abs(eigenvalue.imag))))
    q, p, frequency = vectors[:, index], np.linalg.pinv(vectors)[index], values[index].imag
    at = system.with_traces(jnp.asarray(state), face)

    def form(order: int, *arguments: np.ndarray) -> np.ndarray:
        """The derivative of this order along complex directions, which is linear in each."""
        whole = np.zeros((3, face.size), complex)
        whole[:, face] = unit * np.array([*arguments, q.real][:3])
        parts = np.array(list(itertools.product([1, 1j], repeat=3)))
        directions = (whole[:, None] / parts.T[..., None]).real
        found = np.asarray(_derivatives(system, at, directions)[order - 1])
        weights = parts[:, :order].prod(axis=1) * np.all(parts[:, order:] == 1, axis=1)
        return (weights @ found)[face] / unit

    mean = np.linalg.lstsq(matrix, form(2, q, q.conj()))[0]
    harmonic = np.linalg.lstsq(2j * frequency * np.eye(q.size) - matrix, form(2, q, q))[0]
    parts = form(3, q, q, q.conj()), -2 * form(2, q, mean), form(2, q.conj(), harmonic)
    terms = np.array(parts) @ p / 2
    cubic = terms.sum().real
    is_clear = abs(cubic) > epsilon() ** 0.45 * np.abs(terms).sum()
    mode = np.zeros(face.size, complex)
    mode[face] = unit * q
    return NormalForm(state, complex(values[index]), mode, float(cubic) if is_clear else 0.0)
