"""The best optimum of a study, checked, with its uncertainty from the Hessian."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.fitting.likelihood import SHORTFALL_SCALE, Likelihood, Sample, Terms
from jaxfish.fitting.search import FLAT, Optima, copies, geodesic_hessian, minimize_best, take
from jaxfish.fitting.study import Study

# The change in the objective, under steps four times shorter, that is too small to matter.
_INTEGRATION_ERROR = 5e-4
_NEARBY = 1e-4
_REFINEMENTS = 2


class Band(NamedTuple):
    """A path with a pointwise interval."""

    time: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`best` is one member; `optima` holds where every start ended."""

    study: Study
    best: Optima
    optima: Optima

    @property
    def terms(self) -> Terms:
        return self.best.evaluation.terms

    @functools.cached_property
    def values(self) -> dict[str, float]:
        named = self.study.named(self.terms.report.quantities)
        return {name: float(value) for name, value in named.items()}

    @property
    def sample(self) -> Sample:
        return self.study.sample

    @property
    def length(self) -> int:
        """How many of the study's times the process is driven through."""
        return int(getattr(self.study.likelihood.process, "years", len(self.study.times)))

    @property
    def paths(self) -> dict[str, np.ndarray]:
        spare = len(self.study.times) - self.length
        return {name: y[: len(y) - spare] for name, y in self.terms.report.paths.items()}

    def profile_threshold(self, level: float) -> float:
        """The F test's, which is exact for a linear model with unknown variance."""
        count = self.study.sample.seen.sum()
        return float(count / 2 * np.log1p(self.quantile(level) ** 2 / self.freedom))

    def logs_of(self, optima: Optima, name: str) -> np.ndarray:
        """A quantity at several optima: its logarithm, if it is positive."""
        values = optima.evaluation.terms.report.quantities[:, self.study.columns[name]]
        return np.log(values) if self.study.is_positive(name) else values

    @property
    def freedom(self) -> int:
        return int(self.study.freedom(self.study.sample.seen))

    @property
    def inflation(self) -> float:
        """n / (n - p): maximum likelihood understates a variance by this factor."""
        return float(self.study.sample.seen.sum() / self.freedom)

    @property
    def residuals(self) -> np.ndarray:
        """Series by time, in standard deviations, with NaN in the gaps."""
        sample = self.study.sample
        return np.where(
            sample.seen, (sample.observed - self.terms.expected) / self.terms.sd, np.nan
        )

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of the position. A flat direction gets a vast variance, and never a zero one."""
        evaluation = self.best.evaluation
        if self.best.status == Status.NON_FINITE:
            return np.full_like(evaluation.hessian, np.nan)
        is_held = self.study.likelihood.space.on_bound(self.best.position)
        hessian = geodesic_hessian(*take((evaluation, is_held), None))[0]
        curvature, directions = np.linalg.eigh(hessian)
        if curvature[0] <= 0:  # as it may be on a bound
            curvature, directions = np.linalg.eigh(evaluation.information)
        return self.inflation * (directions / np.maximum(curvature, FLAT)) @ directions.T

    def quantile(self, level: float) -> float:
        """Student's t, for a central interval."""
        return float(stdtrit(self.freedom, tails(level)[1]))

    @functools.cached_property
    def standard_errors(self) -> dict[str, float]:
        """By the delta method. Each q and sigma also has an error of its own, given the rest."""
        study, quantities = self.study, self.terms.report.quantities
        q, sigma = np.split(quantities[len(study.targets) :], 2)
        weight = study.sample.seen / self.terms.sd**2 / self.inflation
        with np.errstate(divide="ignore"):
            own = [q**2 / weight.sum(axis=1), 1 / (2 * sigma**2 * (weight**2).sum(axis=1))]
        variance = self._variance(self.best.evaluation.slopes.quantities)
        variance = variance + np.concatenate([np.zeros(len(study.targets)), *own])
        return {name: float(np.sqrt(variance[column])) for name, column in study.columns.items()}

    def interval(self, name: str, level: float) -> tuple[float, float]:
        reach = self.quantile(level) * self.standard_errors[name]
        low, high = _around(self.values[name], reach, self.study.is_positive(name))
        if not self.study.is_positive(name):
            space = self.study.likelihood.space
            at = space.names.index(name)
            low, high = np.clip(
                [low, high], *(space.size[at] * np.array([space.lower[at], space.upper[at]]))
            )
        return float(low), float(high)

    def band(self, name: str, level: float) -> Band:
        value = self.paths[name]
        slopes = self.best.evaluation.slopes.paths[name][: len(value)]
        reach = self.quantile(level) * np.sqrt(self._variance(slopes))
        times = self.study.times
        times = np.append(times, times[-1] + 1)[: len(value)]
        return Band(times, value, *_around(value, reach, bool(np.all(value >= 0))))

    def _variance(self, slopes: np.ndarray) -> np.ndarray:
        return np.einsum("qi,ij,qj->q", slopes, self.covariance, slopes).clip(0)


def tails(level: float) -> tuple[float, float]:
    """The shares below each end of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level}")
    return (1 - level) / 2, (1 + level) / 2


def _around(value: Any, reach: Any, on_log: bool) -> tuple[Any, Any]:
    if not on_log:
        return value - reach, value + reach
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(reach == 0, 0, np.divide(reach, value)))
        return value / factor, value * factor


def cannot_supply_catches(optima: Optima) -> np.ndarray:
    """Whether the stock cannot supply the catches, even at the optimum."""
    return optima.evaluation.terms.shortfall > SHORTFALL_SCALE


def find_estimate(study: Study) -> Estimate:
    """Search from every start, and shorten the steps until they no longer matter."""
    samples, starts = copies(study.sample, len(study.starts)), study.starts
    for refinement in range(_REFINEMENTS + 1):
        optima = minimize_best(study.likelihood, starts, samples)
        best = take(optima.best(), 0)
        process = study.likelihood.process.refined()
        if process is None or best.status == Status.NON_FINITE:
            break
        finer = dataclasses.replace(study.likelihood, process=process)
        if cannot_supply_catches(best) or _holds_under(finer, best, study.sample):
            break
        if refinement == _REFINEMENTS:
            best = best._replace(status=np.array(Status.INACCURATE))
        else:
            study, starts = dataclasses.replace(study, likelihood=finer), optima.position
    if cannot_supply_catches(best):
        best = best._replace(status=np.array(Status.NOT_FOUND))
    return Estimate(study, best, optima)


def _holds_under(finer: Likelihood, best: Optima, sample: Sample) -> bool:
    """Whether shorter steps give the same objective, here or a negligible distance away."""
    # The tiniest error can shift a narrow valley sideways, and yet change no estimate.
    across = np.linalg.eigh(best.evaluation.information)[1][:, -1]

    def change(shift: float) -> float:
        objective = _objective(finer, best.position + shift * across, sample)
        return float(objective - best.evaluation.terms.objective)

    if abs(change(0)) < _INTEGRATION_ERROR:
        return True
    nearby = minimize_scalar(change, bounds=(-_NEARBY, _NEARBY), options={"xatol": 1e-13})
    return bool(abs(nearby.fun) < _INTEGRATION_ERROR)


@eqx.filter_jit
def _objective(likelihood: Likelihood, position: Any, sample: Sample) -> Any:
    return likelihood(position, sample)[0].objective
