"""What the likelihoods with process error share. Each integrates its states out by Laplace's
method, and gives the exact gradient of that. Second derivatives are differences of the gradient."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.records import Evaluation, FitData, LikelihoodTerms, Report, in_chunks, take

_FORWARD_DIFFERENCE, _CENTRAL_DIFFERENCE = 1e-5, 1e-4


class MarginalLikelihood(Likelihood):
    """Calling one gives a member's terms, and the gradient of its objective."""

    has_process_error: ClassVar[bool] = True
    # An evaluation costs far more than one without process error, so the search is less patient.
    iterations: ClassVar[tuple[int, int]] = (70, 0)
    refit_starts: ClassVar[int] = 0

    def at(self, positions: np.ndarray, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """The program takes one member and a shift of it in each parameter, so that many."""
        lanes = len(self.space.names) + 1
        return in_chunks(functools.partial(_in_lanes, self), lanes, positions, data)

    def evaluate(
        self,
        positions: np.ndarray,
        data: FitData,
        near: tuple[np.ndarray, Evaluation] | None = None,
        difference: float = _FORWARD_DIFFERENCE,
    ) -> Evaluation:
        """The Hessian is a difference of the exact gradient, and the report's slopes are
        differences too. The states start from those at `near`, moved along their slopes."""
        count, size = positions.shape
        if near is not None:
            at_near = near[1].terms.report.states, near[1].slopes.states
            data = data._replace(states=moved_states(*at_near, positions - near[0]))
        shifted = positions[:, None] + difference * np.eye(size + 1, size, -1)
        found = self.at(shifted.reshape(-1, size), take(data, np.arange(count).repeat(size + 1)))
        terms, gradient = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), found)

        def slope(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf[:, 1:] - leaf[:, :1], 1, -1) / difference

        with np.errstate(invalid="ignore", over="ignore"):
            slopes, hessian = jax.tree.map(slope, (terms.report, gradient))
            hessian = (hessian + hessian.mT) / 2
        hessian[~np.isfinite(terms.objective).all(axis=1)] = np.nan
        # It is no sum of squares, so the Hessian stands in for Gauss and Newton's matrix.
        terms, gradient = take((terms, gradient), np.s_[:, 0])
        return Evaluation(terms, gradient, hessian, hessian.copy(), None, slopes)

    def polished(self, position: np.ndarray, data: FitData) -> Evaluation:
        """By central differences, which the search can do without."""
        one, other = (
            self.evaluate(position[None], take(data, None), difference=step)
            for step in (_CENTRAL_DIFFERENCE, -_CENTRAL_DIFFERENCE)
        )
        return take(jax.tree.map(lambda a, b: (a + b) / 2, one, other), 0)

    def drawn_reports(
        self, positions: np.ndarray, data: FitData, random: np.random.Generator
    ) -> Report:
        modes = self.at(positions, data)[0].report
        return self.with_drawn_states(positions, modes, take(data, 0), random)

    def objective(self, position: Array, data: FitData) -> Array:
        # The search for the mode cannot be differentiated, but the gradient is known.
        @jax.custom_jvp
        def value(position: Array) -> Array:
            return self(position, data)[0].objective

        @value.defjvp
        def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            terms, gradient = self(primals[0], data)
            return terms.objective, jnp.nan_to_num(gradient) @ tangents[0]

        return value(position)


def moved_states(states: PyTree, slopes: PyTree, shift: np.ndarray | Array) -> PyTree:
    """A guess of the states' mode after a shift of the position, from its slopes there."""
    return jax.tree.map(
        lambda mode, slope: mode + (slope * _spread(shift, slope)).sum(axis=-1).clip(-2, 2),
        states,
        slopes,
    )


def _spread(shift: np.ndarray | Array, like: np.ndarray) -> np.ndarray | Array:
    return shift.reshape(*shift.shape[:-1], *[1] * (like.ndim - shift.ndim), -1)


@eqx.filter_jit
def _in_lanes(
    likelihood: MarginalLikelihood, positions: Array, data: FitData
) -> tuple[LikelihoodTerms, Array]:
    return jax.vmap(likelihood)(positions, data)
