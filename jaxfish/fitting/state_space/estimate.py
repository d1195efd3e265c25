"""The optimum of a state-space study, and uncertainty that includes the states' own."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxfish.core.status import Status
from jaxfish.fitting.estimate import Band, tails
from jaxfish.fitting.search import FLAT, Evaluation, Optima, copies, minimize, take
from jaxfish.fitting.state_space.density import NODES_A_YEAR
from jaxfish.fitting.state_space.likelihood import Sample, Terms
from jaxfish.fitting.state_space.study import Study

TRIALS, _MAX_ITERATIONS = 10, 70
_CENTRAL_DIFFERENCE = 1e-4
POINTS = ("msy", "bmsy", "fmsy")


class Linearised(NamedTuple):
    """The logarithm of a quantity, or of a path, for the delta method.

    Attributes:
        slopes: In the position, with the states following it.
        own_variance: What the states would leave uncertain even if the parameters were known.
        state: Which state it reads, 0 for x and 1 for f, and at which nodes; or None.
    """

    value: Any
    slopes: np.ndarray
    own_variance: Any = 0.0
    state: tuple[int, Any] | None = None

    def over(self, constant: "Linearised") -> "Linearised":
        return self._replace(
            value=self.value - constant.value, slopes=self.slopes - constant.slopes
        )


def reference_suffix(logs: np.ndarray, study: Study) -> str:
    """The stochastic reference points break down as Fmsy nears 0 or 2. Where one is not positive,
    or is over twice the deterministic one, those stand in."""
    stochastic, plain = (
        logs[[study.columns[name + kind] for name in POINTS]] for kind in ("", "_deterministic")
    )
    return (
        "" if np.all((stochastic > plain - 20) & (stochastic < plain + 0.7)) else "_deterministic"
    )


def central_evaluation(study: Study, position: np.ndarray, sample: Sample) -> Evaluation:
    """With central differences, which the search can do without."""
    one, other = (
        study.likelihood.evaluate(position[None], take(sample, None), difference=step)
        for step in (_CENTRAL_DIFFERENCE, -_CENTRAL_DIFFERENCE)
    )
    return take(jax.tree.map(lambda a, b: (a + b) / 2, one, other), 0)


def covariance_from(hessian: np.ndarray) -> np.ndarray:
    """A flat direction gets a vast variance."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    curvature, directions = np.linalg.eigh(hessian)
    return (directions / np.maximum(curvature, FLAT)) @ directions.T


def standard_error(quantity: Linearised, covariance: np.ndarray) -> Any:
    spread = np.einsum("...i,ij,...j", quantity.slopes, covariance, quantity.slopes)
    return np.sqrt(np.maximum(quantity.own_variance + spread, 0))


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`best` is one member. `searched` holds where each start ended, if there were several."""

    study: Study
    best: Optima
    seed: int
    searched: Optima | None

    @property
    def terms(self) -> Terms:
        return self.best.evaluation.terms

    @property
    def sample(self) -> Sample:
        """The study's, to start from the states' mode."""
        paths = self.terms.report.paths
        return self.study.sample._replace(start=(paths["x"], paths["f"]))

    @functools.cached_property
    def optima(self) -> Optima:
        """Where the usual start and the trial starts end."""
        return self.searched or _search(self.study, 1 + TRIALS, self.seed)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return covariance_from(self.best.evaluation.hessian)

    @property
    def uses_deterministic_points(self) -> bool:
        return bool(reference_suffix(self.terms.report.quantities, self.study))

    def constant(self, name: str) -> Linearised:
        logs, slopes = self.terms.report.quantities, self.best.evaluation.slopes.quantities
        column = self.study.columns[name + reference_suffix(logs, self.study) * (name in POINTS)]
        return Linearised(logs[column], slopes[column])

    def state(self, name: str, nodes: Any) -> Linearised:
        """ "x" or "f" at some nodes."""
        which, slopes = "xf".index(name), self.best.evaluation.slopes.paths[name]
        value, variance = self.terms.report.paths[name], self.terms.variance[which]
        if name == "f":
            value = np.where(self.study.is_fished, value, -np.inf)
        return Linearised(value[nodes], slopes[nodes], variance[nodes], (which, nodes))

    @functools.cached_property
    def quantities(self) -> dict[str, Linearised]:
        study = self.study
        found = {name: self.constant(name) for name in study.targets}
        now, first = study.status_node, study.likelihood.design.first_node
        return found | {
            "depletion": self.state("x", first).over(found["K"]),
            "b_bmsy": self.state("x", now).over(found["bmsy"]),
            "f_fmsy": self.state("f", now).over(found["fmsy"]),
        }

    @functools.cached_property
    def paths(self) -> dict[str, Linearised]:
        """Biomass at the start of each year and of the advice year, and F in mid-year."""
        starts = NODES_A_YEAR * np.arange(self.study.advice_year - self.study.years[0] + 1)
        x, f = self.state("x", starts), self.state("f", starts[:-1] + NODES_A_YEAR // 2)
        ratios = {"b_bmsy": x.over(self.constant("bmsy")), "f_fmsy": f.over(self.constant("fmsy"))}
        return {"biomass": x, **ratios}

    @functools.cached_property
    def values(self) -> dict[str, float]:
        with np.errstate(over="ignore"):
            found = {name: float(np.exp(each.value)) for name, each in self.quantities.items()}
        return found | {name: float(x) for name, x in self.study.likelihood.space.fixed.items()}

    @functools.cached_property
    def standard_errors(self) -> dict[str, float]:
        return {
            name: self.values[name] * float(standard_error(each, self.covariance))
            for name, each in self.quantities.items()
        }

    def _ends(self, quantity: Linearised, level: float) -> tuple[Any, Any, Any]:
        reach = ndtri(tails(level)[1]) * standard_error(quantity, self.covariance)
        with np.errstate(over="ignore"):
            return tuple(np.exp(quantity.value + side * reach) for side in (0, -1, 1))

    def interval(self, name: str, level: float) -> tuple[float, float]:
        _, low, high = self._ends(self.quantities[name], level)
        return float(low), float(high)

    def band(self, name: str, level: float) -> Band:
        value, low, high = self._ends(self.paths[name], level)
        return Band(self.study.years[0] + np.arange(len(value)), value, low, high)

    def profile_threshold(self, level: float) -> float:
        return float(ndtri(tails(level)[1]) ** 2 / 2)

    def logs_of(self, optima: Optima, name: str) -> np.ndarray:
        return optima.evaluation.terms.report.quantities[:, self.study.columns[name]]


def _search(study: Study, count: int, seed: int) -> Optima:
    starts = np.vstack([study.start, study.trial_starts(count - 1, seed)])
    return minimize(study.likelihood, starts, copies(study.sample, count), _MAX_ITERATIONS)


def find_estimate(study: Study, starts: int, seed: int) -> Estimate:
    """From the usual start and `starts` - 1 trial ones. A lone start that fails gets the trials."""
    optima = _search(study, starts, seed)
    if starts == 1 and not (
        optima.ok[0] and not study.likelihood.space.on_bound(optima.position).any()
    ):
        optima = _search(study, 1 + TRIALS, seed)
    best = take(optima.best(), 0)
    estimate = Estimate(study, best, seed, optima if len(optima.status) > 1 else None)
    if best.status != Status.CONVERGED:
        return estimate
    evaluation = central_evaluation(study, best.position, estimate.sample)
    return dataclasses.replace(estimate, best=best._replace(evaluation=evaluation))
