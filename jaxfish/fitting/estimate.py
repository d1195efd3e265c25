"""The best optimum of a study, checked, with its uncertainty from the Hessian."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.observation_error import SHORTFALL_SCALE
from jaxfish.fitting.records import FitData, LikelihoodTerms, Optima, Report, copies, take
from jaxfish.fitting.residuals import one_step_residuals
from jaxfish.fitting.search import FLAT, geodesic_hessian, minimize_best
from jaxfish.fitting.study import Study
from jaxfish.integration.steps import Attempt, refine

# If steps four times shorter change the objective by less than this, the steps are short enough.
_INTEGRATION_ERROR = 5e-4
_NEARBY = 1e-4
_MOST_REFINEMENT = 16


class PathBand(NamedTuple):
    """A path with a pointwise interval."""

    time: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`best` is one member. `searched` holds where every start ended, if all have been tried."""

    study: Study
    best: Optima
    searched: Optima | None

    @property
    def terms(self) -> LikelihoodTerms:
        return self.best.evaluation.terms

    @property
    def data(self) -> FitData:
        """The study's, with any unobserved states at their mode."""
        return self.study.data._replace(states=self.terms.report.states)

    @functools.cached_property
    def optima(self) -> Optima:
        """Where every start ends."""
        return self.searched or _search(self.study, self.study.starts)

    @functools.cached_property
    def values(self) -> dict[str, float]:
        return {name: float(x) for name, x in self.study.named(self.terms.report)[0].items()}

    @functools.cached_property
    def paths(self) -> dict[str, np.ndarray]:
        return self.study.named(self.terms.report)[1]

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """[series, time], in standard deviations, with NaN in the gaps.

        Under process error the fitted states follow the data, so each observation is compared
        with its forecast from the earlier ones instead.
        """
        data, terms = self.data, self.terms
        if not self.study.likelihood.has_process_error:
            return np.where(data.seen, (data.observed - terms.expected) / terms.sd, np.nan)
        if not self.best.ok:
            return np.full(data.seen.shape, np.nan)
        filtered = self.study.likelihood.one_step_residuals(terms, data)
        return (
            one_step_residuals(self.study, self.best.position, data)
            if filtered is None
            else filtered
        )

    @functools.cached_property
    def freedom(self) -> float:
        return float(self.study.likelihood.freedom(self.data.seen))

    @property
    def inflation(self) -> float:
        """n / (n - p), the factor by which maximum likelihood understates a variance."""
        return 1.0 if np.isinf(self.freedom) else self.data.seen.sum() / self.freedom

    def quantile(self, level: float) -> float:
        """Student's t, for a central interval."""
        return float(stdtrit(self.freedom, tails(level)[1]))

    def profile_threshold(self, level: float) -> float:
        """The rise in the objective at the ends of a profile's interval. It is the F test's, which
        is exact for a linear model, and with infinite freedom is half a chi-squared quantile."""
        if np.isinf(self.freedom):
            return self.quantile(level) ** 2 / 2
        return float(self.data.seen.sum() / 2 * np.log1p(self.quantile(level) ** 2 / self.freedom))

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of the position. A flat direction gets a vast variance, and never a zero one."""
        evaluation = self.best.evaluation
        if self.best.status == Status.NON_FINITE or not np.isfinite(evaluation.hessian).all():
            return np.full_like(evaluation.hessian, np.nan)
        is_held = self.study.likelihood.space.on_bound(self.best.position)
        hessian = geodesic_hessian(*take((evaluation, is_held), None))[0]
        curvature, directions = np.linalg.eigh(hessian)
        if curvature[0] <= 0:  # On a bound, the Hessian need not be positive definite.
            curvature, directions = np.linalg.eigh(evaluation.information)
        return self.inflation * (directions / np.maximum(curvature, FLAT)) @ directions.T

    def standard_error(self, slopes: np.ndarray, own_error: ArrayLike) -> np.ndarray:
        """By the delta method, for a value with these slopes in the position, and with an error of
        its own that knowing the position would not remove."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.einsum("...i,ij,...j", slopes, self.covariance, slopes)
            return np.hypot(np.sqrt(variance.clip(0)), own_error)

    @functools.cached_property
    def own_errors(self) -> Report:
        return self.study.likelihood.own_errors(self.terms, self.data)

    @functools.cached_property
    def standard_errors(self) -> dict[str, float]:
        """Of every quantity that is not fixed."""
        slopes, fixed = self.best.evaluation.slopes, self.study.likelihood.space.fixed
        errors = self.standard_error(slopes.quantities, self.own_errors.quantities)
        return {n: float(errors[at]) for n, at in self.study.columns.items() if n not in fixed}

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """On the log scale for a positive quantity, and otherwise cut off at its bounds."""
        space, is_positive = self.study.likelihood.space, self.study.is_positive(name)
        reach = self.quantile(level) * self.standard_errors[name]
        ends = _around(self.values[name], reach, is_positive)
        if not is_positive:
            at = space.names.index(name)
            ends = ends.clip(space.size[at] * space.lower[at], space.size[at] * space.upper[at])
        return float(ends[0]), float(ends[1])

    def band(self, name: str, level: float) -> PathBand:
        value, slopes = self.paths[name], self.best.evaluation.slopes.paths[name]
        errors = self.standard_error(slopes, self.own_errors.paths.get(name, 0))[: len(value)]
        ends = _around(value, self.quantile(level) * errors, bool(np.all(value >= 0)))
        return PathBand(self.study.path_times[: len(value)], value, *ends)


def tails(level: float) -> tuple[float, float]:
    """The shares below each end of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}")
    return (1 - level) / 2, (1 + level) / 2


def _around(value: np.ndarray | float, reach: np.ndarray | float, on_log: bool) -> np.ndarray:
    if not on_log:
        return np.array([value - reach, value + reach])
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(reach == 0, 0, np.divide(reach, value)))
        return np.array([value / factor, value * factor])


def cannot_supply_catches(terms: LikelihoodTerms) -> np.ndarray:
    return terms.shortfall > SHORTFALL_SCALE


def find_estimate(study: Study) -> Estimate:
    """Search from the starts, and shorten the time steps until they no longer matter."""
    optima = _search(study, study.starts[: 1 if study.tries_one_first else None])
    if study.tries_one_first and not is_interior(study.likelihood, optima)[0]:
        optima = _search(study, study.starts)

    def attempt(factor: int) -> Attempt[Optima]:
        nonlocal study, optima
        if factor > 1:
            study = dataclasses.replace(
                study, likelihood=study.likelihood.refined() or study.likelihood
            )
            optima = _search(study, optima.position)
        best, finer = take(optima.best(), 0), study.likelihood.refined()
        if cannot_supply_catches(best.evaluation.terms):
            best = best._replace(status=np.array(Status.NOT_FOUND))
        is_lost = best.status in (Status.NON_FINITE, Status.NOT_FOUND)
        if finer is None or is_lost or _holds_under(finer, best, study.data):
            return Attempt(best, 0)
        return Attempt(best._replace(status=np.array(Status.INACCURATE)), np.inf)

    best = refine(attempt, 1, most=_MOST_REFINEMENT)[0]
    at_mode = study.data._replace(states=best.evaluation.terms.report.states)
    if best.ok and (evaluation := study.likelihood.polished(best.position, at_mode)):
        best = best._replace(evaluation=evaluation)
    return Estimate(study, best, optima if len(optima.status) == len(study.starts) else None)


def is_interior(likelihood: Likelihood, optima: Optima) -> np.ndarray:
    """Whether each member converged, with no parameter on a bound."""
    return optima.ok & ~likelihood.space.on_bound(optima.position).any(axis=1)


def _search(study: Study, starts: np.ndarray) -> Optima:
    data = copies(study.data, len(starts))
    return minimize_best(study.likelihood, starts, data, study.likelihood.iterations[0])


def _holds_under(finer: Likelihood, best: Optima, data: FitData) -> bool:
    """Whether shorter steps give the same objective, here or a negligible distance away.

    The tiniest error can shift a narrow valley sideways, and yet change no estimate. So if the
    objective differs here, look for the valley's floor in the direction of most curvature.
    """
    across = np.linalg.eigh(best.evaluation.information)[1][:, -1]

    def change(shift: float) -> float:
        objective = _objective(finer, best.position + shift * across, data)
        return float(objective - best.evaluation.terms.objective)

    if abs(change(0)) < _INTEGRATION_ERROR:
        return True
    nearby = minimize_scalar(change, bounds=(-_NEARBY, _NEARBY), options={"xatol": 1e-13})
    return bool(abs(nearby.fun) < _INTEGRATION_ERROR)


@eqx.filter_jit
def _objective(likelihood: Likelihood, position: Array, data: FitData) -> Array:
    return likelihood(position, data)[0].objective
