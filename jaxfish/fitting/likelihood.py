"""What a likelihood must offer, for the search, the intervals and the diagnostics to work on it.

`ObservationError` has all its error in the observations. A `MarginalLikelihood` has process error
too, and integrates the states out. The defaults here suit a likelihood that has no unobserved
states.
"""

import abc
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxfish.fitting.records import Evaluation, FitData, LikelihoodTerms, Report
from jaxfish.fitting.space import Space


class Likelihood(eqx.Module):
    """A position is a point of `space`. Methods that take `positions` take a row for each member.

    Attributes:
        iterations: The most that each start gets, and how many more the best unfinished ones get.
        refit_starts: How many of the study's starts a refit tries beside the estimate.
    """

    space: eqx.AbstractVar[Space]
    has_process_error: ClassVar[bool] = False
    iterations: ClassVar[tuple[int, int]] = (120, 600)
    refit_starts: ClassVar[int] = 15

    @abc.abstractmethod
    def __call__(self, position: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """One member's terms, and the vector from which `evaluate` builds its derivatives."""

    @abc.abstractmethod
    def evaluate(
        self,
        positions: np.ndarray,
        data: FitData,
        near: tuple[np.ndarray, Evaluation] | None = None,
    ) -> Evaluation:
        """`near` holds each member's last position and its evaluation there, to start from."""

    def polished(self, position: np.ndarray, data: FitData) -> Evaluation | None:
        """For one member, derivatives more accurate than those of `evaluate`, if there are any."""
        return None

    def terms_at(self, positions: np.ndarray, data: FitData, origin: np.ndarray) -> LikelihoodTerms:
        """The terms alone. `origin` is the position that the data's `states` belong to."""
        return self.evaluate(positions, data).terms

    def objective(self, position: Array, data: FitData) -> Array:
        """Minus the log of the likelihood times the priors, for one member. It has a gradient."""
        return self(position, data)[0].objective

    def maximised_variances(self, terms: LikelihoodTerms, data: FitData) -> np.ndarray:
        """For each log parameter that is set to its maximum, and is not in the space, its variance.
        A sampler moves those away from their maxima by the data's `normals`."""
        return np.zeros(0)

    @abc.abstractmethod
    def drawn_reports(
        self, positions: np.ndarray, data: FitData, random: np.random.Generator
    ) -> Report:
        """Each member's report, with a draw of any unobserved states."""

    def one_step_residuals(self, terms: LikelihoodTerms, data: FitData) -> np.ndarray | None:
        """With process error, each observation against its forecast, if a filter can give that."""
        return None

    def refined(self) -> Self | None:
        """The same with shorter time steps, or None if its steps are part of the model."""
        return None

    @abc.abstractmethod
    def keeping(self, data: FitData, is_kept: np.ndarray, years: int) -> FitData:
        """The data with only some observations, and dynamics for at least the first `years`."""

    @abc.abstractmethod
    def freedom(self, seen: np.ndarray) -> np.ndarray:
        """The residual degrees of freedom: infinite if intervals are to be normal, not Student's.
        Under two, the observations are too few for a fit."""

    def parameter_count(self, seen: np.ndarray) -> int:
        """How many numbers are estimated, for Akaike's criterion."""
        return len(self.space.names)

    def own_errors(self, terms: LikelihoodTerms, data: FitData) -> Report:
        """The standard errors that the report would still have if the position were known."""
        return terms.own_errors

    def with_drawn_states(
        self, positions: np.ndarray, modes: Report, data: FitData, random: np.random.Generator
    ) -> Report:
        """Each member's report for a draw of its states, in place of their mode."""
        return modes

    def plausible_bounds(self, estimate: np.ndarray) -> np.ndarray:
        """The lower and the upper bound of draws from the posterior."""
        return np.array([self.space.lower, self.space.upper])

    def yearly_paths(self, report: Report) -> dict[str, np.ndarray]:
        """The paths that a retrospective analysis compares."""
        return report.paths

    def remarks(self, values: Mapping[str, float]) -> tuple[list[str], list[str]]:
        """Its own warnings about an estimate, and its notes on it."""
        return [], []
