"""What `fit` returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.fit import diagnostics
from jaxfish.fit.bootstrap import Bootstrap, bootstrap
from jaxfish.fit.estimate import Band, Estimate
from jaxfish.fit.profile import Profile, profile
from jaxfish.fit.retrospective import Retrospective, retrospective
from jaxfish.models.problem import Problem

_REMEDIES = {
    Status.NOT_CONVERGED: "Not converged. Fix or bound a parameter, give a prior, or add starts.",
    Status.STALLED: "Not converged: the search stalled. Fix or bound a parameter, or add starts.",
    Status.INACCURATE: "The integration is too coarse to trust. Raise substeps.",
}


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

    status: Array
    data: Any
    _estimate: Estimate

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
    def derived(self) -> dict[str, float]:
        """msy, bmsy and fmsy; b_bmsy after the last catch, and f_fmsy in its year."""
        names = self._estimate.study.likelihood.process.derived_names
        return {name: self._estimate.values[name] for name in names}

    @property
    def msy(self) -> float:
        """The maximum sustainable yield of a surplus-production model."""
        if "msy" not in self.derived:
            raise InputError("only a surplus-production fit has one MSY; use reference_points")
        return self.derived["msy"]

    @property
    def nll(self) -> float:
        """The negative log-likelihood of the log observations, without the priors."""
        return float(self._estimate.terms.nll)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting each q and sigma."""
        study = self._estimate.study
        return float(2 * (self.nll + study.parameter_count(study.sample.seen) + len(study.series)))

    @property
    def residual(self) -> float:
        """The distance that remains to the optimum, in standard errors."""
        return float(self._estimate.best.residual)

    @property
    def starts(self) -> tuple[int, int]:
        """How many starts reached this optimum, and how many there were."""
        return diagnostics.agreeing_starts(self._estimate), len(self._estimate.study.starts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, in plain sentences, with the gravest first."""
        return diagnostics.warnings(self._estimate)

    @property
    def checks(self) -> dict[str, diagnostics.ResidualCheck]:
        """Tests of each series' residuals."""
        return diagnostics.residual_checks(self._estimate)

    @property
    def series(self) -> dict[str, Series]:
        """Each observed series, with NaN in its gaps, beside its fitted values."""
        estimate, study = self._estimate, self._estimate.study
        series = {}
        for row, (name, observed) in enumerate(study.series.items()):
            expected, spread = estimate.terms.expected[row], study.spread[row]
            fitted = expected * spread if spread else np.exp(expected)
            series[name] = Series(study.times, observed, fitted, estimate.residuals[row])
        return series

    @property
    def paths(self) -> dict[str, np.ndarray]:
        """biomass, b_bmsy and f_fmsy through the years; for a `Problem`, each state."""
        return dict(self._estimate.terms.report.paths)

    @property
    def biomass(self) -> np.ndarray:
        """At the start of each year, and of the year after the last."""
        return self.band("biomass").value

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """From the Hessian, for each estimated and derived quantity."""
        return {name: self._estimate.interval(name, level) for name in self._estimate.study.columns}

    def band(self, name: str, level: float = 0.95) -> Band:
        """One of `paths` as (time, value, low, high), with intervals from the Hessian."""
        if name not in self.paths:
            raise unknown("path", name, self.paths)
        return self._estimate.band(name, level)

    @property
    def problem(self) -> Problem:
        """The fitted model, for the other verbs.

        A stock starts from its biomass after the last catch, and its control is the fishing
        rate F, at first the last year's. Its price p = 1 and cost c = 0 are placeholders.
        """
        return self._estimate.study.likelihood.process.problem(self._estimate.values)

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

    def log_density(self, position: Mapping[str, Any]) -> Array:
        """The log of likelihood times prior, up to a constant: a pure JAX function for samplers.

        Each q and sigma is at its maximum. A coordinate with no prior is flat within its bounds.
        """
        study = self._estimate.study
        space, penalties = study.likelihood.space, study.sample.penalties
        x = jnp.stack([position[name] for name in self.position]) / space.size
        inside = jnp.where(x < space.lower, space.lower, jnp.where(x > space.upper, space.upper, x))
        density = -study.likelihood(inside, study.sample)[0].objective
        for index in penalties.quantity[:-1][~penalties.on_log[:-1]]:
            if index < len(space.names) and space.is_log[index]:
                density += x[index]  # A normal prior is a density of the value, not of its log.
        return jnp.where(jnp.all(x == inside) & jnp.isfinite(density), density, -jnp.inf)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of an estimated parameter or of one of `derived`."""
        return profile(self._converged(), name, level)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, block: int = 1) -> Bootstrap:
        """Refit to resampled residuals. Blocks of several in a row keep their autocorrelation."""
        return bootstrap(self._converged(), replicates, seed, block)

    def retrospective(self, peels: int = 5) -> Retrospective:
        """Refit without the last year, the last two, and so on."""
        return retrospective(self._converged(), peels)

    def _converged(self) -> Estimate:
        if not self.ok:
            raise InputError(f"this needs a fit that converged. {self.message}")
        return self._estimate

    def _summary(self) -> str:
        space, position = self._estimate.study.likelihood.space, self._estimate.best.position
        intervals: dict[str, Any] = self.intervals()
        bounded = [space.names[index] for index in np.flatnonzero(space.on_bound(position))]
        bounded += [name for name in intervals if self._estimate.values[name] == 0]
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
                "",
                table(["", "estimate", "2.5%", "97.5%"], rows, digits=6),
            ]
        )
