"""Branches of equilibria along one parameter, and the points where their stability changes."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.arclength import Curve
from jaxfish.analysis.hopf import NormalForm, normal_form
from jaxfish.analysis.stability import jacobian_on
from jaxfish.analysis.system import FixedControl, between, negligible
from jaxfish.core.precision import epsilon
from jaxfish.core.roots import newton

# The most that a growth rate at an equilibrium, or a real part at a bifurcation, may be of the
# terms around it. It is loose because Newton's method converges slowly where branches cross.
_AT_REST = 1e-3


class Branch(NamedTuple):
    """A curve of equilibria with the same survivors, with a row for each point along it."""

    value: np.ndarray
    state: np.ndarray
    stable: np.ndarray


class Bifurcation(NamedTuple):
    """A parameter value at which an eigenvalue crosses the imaginary axis.

    Attributes:
        kind: "hopf" (cycles begin), "fold" (two equilibria meet and vanish), "extinction" (a state
            can just persist) or "branch" (two branches with the same survivors cross).
        value: The parameter's value.
        state: The equilibrium there.
        species: At an extinction point, the states that can just persist.
        period: At a Hopf point, the period of the cycles that begin. Otherwise NaN.
        stable: Whether every other eigenvalue is stable, so that the change can be observed.
        supercritical: At a Hopf point, whether the cycles lie on the side where the focus repels,
            and so grow gently from it. None elsewhere, or if the normal form cannot tell.
    """

    kind: str
    value: float
    state: np.ndarray
    species: tuple[str, ...]
    period: float
    stable: bool
    supercritical: bool | None = None


def _residual(first: FixedControl, last: FixedControl, face: Array, point: Array) -> Array:
    """`point` is the state over the system's scale, and then the share of the range."""
    return between(first, last, point[-1]).residual(point[:-1] * first.scale, face)


def _linearise(
    first: FixedControl, last: FixedControl, face: Array, point: Array
) -> tuple[Array, ...]:
    """The residual's derivative, the system's Jacobian, and the residual."""
    jacobian = jacobian_on(between(first, last, point[-1]), point[:-1] * first.scale, face)
    residual = functools.partial(_residual, first, last, face)
    return jax.jacfwd(residual)(point), jacobian, residual(point)


def _correct(
    first: FixedControl, last: FixedControl, face: Array, guess: Array, normal: Array
) -> Array:
    def on_plane(point: Array) -> Array:
        return jnp.append(_residual(first, last, face, point), normal @ (point - guess))

    point, is_found = newton(on_plane, guess, jnp.zeros(guess.size, bool), 1.0, max_steps=12)
    return jnp.where(is_found, point, jnp.nan)


# The curve is followed in NumPy, so these take NumPy arrays.
_linearised: Callable = eqx.filter_jit(_linearise)
_corrected: Callable = eqx.filter_jit(_correct)


class Family:
    """The equilibria with one set of survivors, between two systems that differ in a parameter.

    A point of its `curve` is the survivors over the system's scale, then the share of the range.
    """

    def __init__(
        self, ends: tuple[FixedControl, FixedControl], span: tuple[float, float], face: np.ndarray
    ) -> None:
        self.span, self.face, self.scale = span, face, np.asarray(ends[0].scale)
        self.has_doubtful_point = False
        self.hopf_points: list[tuple[float, NormalForm]] = []
        self.names = np.array(ends[0].model.states)
        self._systems, self._kept = (*ends, face), np.append(face, True)
        self.curve = Curve(self._jacobian, self._correct, np.append(~ends[0].signed[face], False))

    def point(self, state: np.ndarray, share: float) -> np.ndarray:
        return np.append((state / self.scale)[self.face], share)

    def _whole(self, point: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._kept.size)
        whole[self._kept] = point
        return whole

    def _state(self, point: np.ndarray) -> np.ndarray:
        return self._whole(point)[:-1] * self.scale

    def _value(self, point: np.ndarray) -> float:
        return float(self.span[0] + point[-1] * (self.span[1] - self.span[0]))

    def _evaluate(self, point: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(part, float) for part in _linearised(*self._systems, self._whole(point))]

    def _jacobian(self, point: np.ndarray) -> np.ndarray:
        return self._evaluate(point)[0][np.ix_(self.face, self._kept)]

    def _correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        point = np.array(_corrected(*self._systems, *map(self._whole, (guess, normal))))[self._kept]
        is_sound = np.isfinite(point).all() and np.all(point[self.curve.is_positive] > 0)
        return point if is_sound and self._is_at_rest(point) else None

    def _is_at_rest(self, point: np.ndarray) -> bool:
        """Whether each growth rate is small beside the terms that make it up.

        Newton's method judges its steps against the usual size of each stock, so on its own it
        accepts any point at which the stocks are tiny.
        """
        derivative, _, residual = self._evaluate(point)
        sizes = self._whole(np.where(self.curve.is_positive, point, np.abs(point) + 1))
        return bool(np.all(np.abs(residual) <= _AT_REST * (np.abs(derivative) @ sizes)))

    def examine(self, points: np.ndarray) -> tuple[Branch, list[Bifurcation]]:
        """A traced curve in the user's units, and its bifurcations, each located by Brent."""
        jacobians = np.array([self._evaluate(point)[1] for point in points])
        spectra = np.linalg.eigvals(jacobians)
        rate_scale = np.abs(spectra).max()
        found = [
            self._locate(kind, block, test, points[index], points[index + 1])
            for kind, block, test in self._tests(jacobians)
            for index in _crossings(test(_within(jacobians, block)), negligible() * rate_scale)
        ]
        branch = Branch(
            value=np.array([self._value(point) for point in points]),
            state=np.array([self._state(point) for point in points]),
            stable=spectra.real.max(axis=1) < -negligible() * rate_scale,
        )
        return branch, [bifurcation for bifurcation in found if bifurcation is not None]

    def _tests(self, jacobians: np.ndarray) -> Iterator[tuple[str, np.ndarray, Callable]]:
        """Each kind of point, the states it concerns, and a function that is zero there."""
        from scipy.sparse.csgraph import connected_components

        present, absent = np.flatnonzero(self.face), np.flatnonzero(~self.face)
        if present.size:
            yield "fold", present, _signed_smallest
        if present.size > 1:
            yield "hopf", present, lambda values: _signed_smallest(_pair_sums(values))
        if absent.size:
            # Absent states that feed one another, such as life stages, invade together.
            links = np.any(jacobians != 0, axis=0)[np.ix_(absent, absent)]
            count, groups = connected_components(links, connection="strong")
            for group in range(count):
                yield "extinction", absent[groups == group], lambda v: v.real.max(axis=-1)

    def _locate(
        self, kind: str, block: np.ndarray, test: Callable, start: np.ndarray, end: np.ndarray
    ) -> Bifurcation | None:
        from scipy.optimize import brentq

        def measure(share: float) -> float:
            jacobian = self._evaluate(self.curve.between(start, end, share))[1]
            return float(test(_within(jacobian, block)))

        point = self.curve.between(start, end, brentq(measure, 0, 1, xtol=1e-12))
        jacobian = self._evaluate(point)[1]
        own, period, is_critical = _within(jacobian, block), np.nan, True
        # A sign can also change by a jump, at a kink in the equations, with no zero in between.
        noise = _AT_REST * max(abs(measure(0)), abs(measure(1))) + negligible() * np.abs(own).max()
        if kind == "hopf":
            pairs = list(itertools.combinations(own, 2))
            critical = pairs[np.argmin(np.abs(_pair_sums(own)))][0]
            frequency, is_critical = abs(critical.imag), abs(critical.real) <= noise
            if frequency <= epsilon() ** 0.5 * np.abs(own).max():
                return None  # Two real eigenvalues of opposite sign change nothing.
            period = 2 * np.pi / frequency
        if kind == "fold":
            before, after = (self.curve.tangent(p, end - start)[-1] for p in (start, end))
            kind = "fold" if before * after <= 0 else "branch"
            is_critical = kind == "fold" or np.abs(own).min() <= noise
        if not (is_critical and self._is_at_rest(point)):
            self.has_doubtful_point = True
            return None
        real = np.linalg.eigvals(jacobian).real
        others = real[np.argsort(np.abs(real))][2 if kind == "hopf" else 1 :]
        species = tuple(map(str, self.names[block])) if kind == "extinction" else ()
        is_seen = bool(np.all(others < 0))
        found = Bifurcation(kind, self._value(point), self._state(point), species, period, is_seen)
        if kind != "hopf":
            return found
        system = between(*self._systems[:2], point[-1])
        form = normal_form(system, found.state, jacobian, critical)
        self.hopf_points.append((found.value, form))
        return found._replace(supercritical=form.cubic < 0 if form.cubic else None)


def _within(jacobians: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The eigenvalues of the part of each Jacobian that concerns the states in `block`."""
    return np.linalg.eigvals(jacobians[..., block[:, None], block])


def _pair_sums(values: np.ndarray) -> np.ndarray:
    """The sum of each two eigenvalues. One of these passes through zero at a Hopf point."""
    first, second = np.triu_indices(values.shape[-1], 1)
    return values[..., first] + values[..., second]


def _signed_smallest(values: np.ndarray) -> np.ndarray:
    """A test function with the sign and the zeros of the product, which itself could overflow."""
    size = np.abs(values)
    return np.sign(np.prod(values / np.where(size > 0, size, 1), axis=-1).real) * size.min(axis=-1)


def _crossings(values: np.ndarray, noise: float) -> np.ndarray:
    changes = (values[:-1] > 0) != (values[1:] > 0)
    return np.flatnonzero(changes & (np.abs(np.diff(values)) > noise))
