"""What `fit` returns."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.distributions import Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.fitting import diagnostics
from jaxfish.fitting.bootstrap import Bootstrap
from jaxfish.fitting.checklist import Checklist, checklist
from jaxfish.fitting.estimate import Band
from jaxfish.fitting.hindcast import Hindcast
from jaxfish.fitting.profile import Profile, profile
from jaxfish.fitting.retrospective import Retrospective
from jaxfish.models.problem import Problem

_REMEDIES = {
    Status.NOT_CONVERGED: "Not converged. Fix or bound a parameter, give a prior, or add starts.",
    Status.STALLED: "Not converged: the search stalled. Fix or bound a parameter, or add starts.",
    Status.INACCURATE: "The integration is too coarse to trust. Raise substeps.",
}
_PROFILED = (
    "The normal approximation fails for {}: any end that the profile finds is shown instead."
)


class Series(NamedTuple):
    """An observed series beside its fitted values. Residuals are in standard deviations."""

    time: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray


class Fit(Result):
    """A fitted model. Read `warnings` before its numbers.

    Attributes:
        status: Converged means that `residual` is below 1e-4.
        data: What it was fitted to.
    """

    status: Any
    data: Any
    _estimate: Any
    _kept: dict[Any, Any]  # analyses that have been run

    # `jax.jit(fit.log_density)` hashes the fit, whose fields cannot be hashed.
    def __hash__(self) -> int:
        return id(self._estimate)

    @property
    def title(self) -> str:
        """What was fitted to what."""
        return self._estimate.study.title

    @property
    def message(self) -> str:
        status = Status(int(self.status))
        return _REMEDIES.get(status, status.message)

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates, each series' q and sigma, and a production model's fixed values."""
        derived = self.derived
        return {name: x for name, x in self._estimate.values.items() if name not in derived}

    @property
    @abc.abstractmethod
    def derived(self) -> dict[str, float]:
        """msy, bmsy and fmsy; b_bmsy after the last catch, and f_fmsy in its year.

        A state-space fit's are stochastic, with msy_deterministic and so on beside them, and its
        ratios are for the time of the last observation.
        """

    @property
    def msy(self) -> float:
        """The maximum sustainable yield of a surplus-production model."""
        if "msy" not in self.derived:
            raise InputError("only a surplus-production fit has one MSY; use reference_points")
        return self.derived["msy"]

    @property
    @abc.abstractmethod
    def nll(self) -> float:
        """The negative log-likelihood of the log observations, without the priors. A state-space
        fit's includes them, as SPiCT's objective does."""

    @property
    @abc.abstractmethod
    def aic(self) -> float:
        """Akaike's criterion, counting each q and sigma."""

    @property
    def residual(self) -> float:
        """The distance that remains to the optimum, in standard errors."""
        return float(self._estimate.best.residual)

    @property
    def starts(self) -> tuple[int, int]:
        """How many starts reached this optimum, and how many there were."""
        return diagnostics.agreeing_starts(self._estimate), len(self._estimate.optima.status)

    @property
    @abc.abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, in plain sentences, with the gravest first."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What else to know in reading it."""
        return ()

    @property
    def checks(self) -> dict[str, diagnostics.ResidualCheck]:
        """Tests of each series' residuals."""
        return {
            name: diagnostics.residual_check(time, residual, np.log(observed / fitted))
            for name, (time, observed, fitted, residual) in self.series.items()
        }

    @property
    @abc.abstractmethod
    def series(self) -> dict[str, Series]:
        """Each observed series, with NaN in its gaps, beside its fitted values."""

    @property
    @abc.abstractmethod
    def paths(self) -> dict[str, np.ndarray]:
        """biomass, b_bmsy and f_fmsy through the years; for a `Problem`, each state."""

    @property
    @abc.abstractmethod
    def _estimated(self) -> list[str]:
        """The quantities that have an interval."""

    @property
    def biomass(self) -> np.ndarray:
        """At the start of each year, and of the year after the last."""
        return self.band("biomass").value

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """For each estimated and derived quantity, from the Hessian.

        Where a state-space fit's standard error exceeds 1.5 on the log scale, each end that the
        profile likelihood finds takes the place of the Hessian's.
        """
        return {name: self._interval(name, level) for name in self._estimated}

    def _interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        return self._estimate.interval(name, level)

    def band(self, name: str, level: float = 0.95) -> Band:
        """One of `paths` as (time, value, low, high), with intervals from the Hessian."""
        if name not in self.paths:
            raise unknown("path", name, self.paths)
        return self._estimate.band(name, level)

    @property
    @abc.abstractmethod
    def problem(self) -> Problem:
        """The fitted model, for the other verbs.

        A stock starts from its biomass after the last catch, and its control is the fishing
        rate F, at first the last year's. Its price p = 1 and cost c = 0 are placeholders.
        """

    @property
    def position(self) -> dict[str, Array]:
        """The estimate as `log_density` takes it: a positive parameter r appears as log_r."""
        space, position = self._estimate.study.likelihood.space, self._estimate.best.position
        return {
            f"log_{name}" if is_log else name: jnp.asarray(x)
            for name, is_log, x in zip(
                space.names, space.is_log, position * space.size, strict=True
            )
        }

    @abc.abstractmethod
    def log_density(self, position: Mapping[str, Any]) -> Array:
        """The log of likelihood times prior, up to a constant: a pure JAX function for samplers.

        Each q and sigma is at its maximum, and a state-space model's states are integrated out. A
        coordinate with no prior is flat within its bounds.
        """

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of an estimated parameter or of one of `derived`."""
        return profile(self._converged(), name, level)

    @abc.abstractmethod
    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, block: int = 1) -> Bootstrap:
        """Refit to resampled residuals. Blocks of several in a row keep their autocorrelation.

        A state-space fit draws its parameters and states from their posterior instead, by
        importance resampling.
        """

    @abc.abstractmethod
    def retrospective(self, peels: int = 5) -> Retrospective:
        """Refit without the last year, the last two, and so on."""

    @abc.abstractmethod
    def hindcast(self, years: int = 7) -> Hindcast:
        """Forecast each of the last years' indices from a refit without them."""

    def checklist(self, peels: int = 5) -> Checklist:
        """The seven checks of a stock assessment, each passed or failed, with what to try next."""
        if not self.derived:
            raise InputError("the checklist is for a surplus-production fit")
        return checklist(self, peels)

    def _doubts(self) -> tuple[str, ...]:
        """The warnings that need no further search."""
        return self.warnings

    def _priors_and_posteriors(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The 95% interval of each estimated quantity that has a prior, before and after."""
        intervals = self.intervals()
        return {
            name: {
                "prior": (float(prior.ppf(0.025)), float(prior.ppf(0.975))),
                "posterior": intervals[name],
            }
            for name, prior in self._estimate.study.priors.items()
            if name in intervals and not isinstance(prior, Uniform)
        }

    def _once(self, analysis: Callable[..., Any], *arguments: Any) -> Any:
        key = (analysis.__name__, *map(repr, arguments))
        if key not in self._kept:
            self._kept[key] = analysis(self._converged(), *arguments)
        return self._kept[key]

    def _converged(self) -> Any:
        if not self.ok:
            raise InputError(f"this needs a fit that converged. {self.message}")
        return self._estimate

    def _summary(self) -> str:
        space, position = self._estimate.study.likelihood.space, self._estimate.best.position
        intervals: dict[str, Any] = self.intervals()
        bounded = [space.names[index] for index in np.flatnonzero(space.on_bound(position))]
        profiled = [n for n, ends in intervals.items() if ends != self._estimate.interval(n, 0.95)]
        profiled = [name for name in profiled if self.ok and name not in bounded]
        bounded += [name for name, x in self.parameters.items() if x == 0 and name in intervals]
        intervals |= dict.fromkeys(bounded, ("on a bound", ""))
        rows = [
            [name, value, *intervals.get(name, ("fixed", ""))]
            for name, value in (self.parameters | self.derived).items()
        ]
        agreeing, starts = self.starts
        return "\n".join(
            [
                self.title,
                f"{self.message} NLL {number(self.nll)}, AIC {number(self.aic, 5)}; "
                f"{agreeing} of {starts} starts agree.",
                *(f"Warning: {text}" for text in self.warnings),
                *self.notes,
                *[_PROFILED.format(", ".join(profiled))] * bool(profiled),
                "",
                table(["", "estimate", "2.5%", "97.5%"], rows, digits=6),
            ]
        )
