"""What `fit` returns."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.distributions import Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.fitting import diagnostics
from jaxfish.fitting.bootstrap import Bootstrap, bootstrap
from jaxfish.fitting.checklist import Checklist, checklist
from jaxfish.fitting.estimate import Estimate, PathBand
from jaxfish.fitting.hindcast import Hindcast, hindcast
from jaxfish.fitting.posterior import Posterior, sample
from jaxfish.fitting.production import stock_problem
from jaxfish.fitting.profile import Profile, checked_interval, is_profiled, is_vast, profile
from jaxfish.fitting.retrospective import Retrospective, retrospective
from jaxfish.models.problem import Problem

Analysis = TypeVar("Analysis")
_REMEDIES = {
    Status.NOT_CONVERGED: "Not converged. Fix or bound a parameter, give a prior, or add starts.",
    Status.STALLED: "Not converged: the search stalled. Fix or bound a parameter, or add starts.",
    Status.INACCURATE: "The integration is too coarse to trust. Raise substeps.",
}
_VAST = "The normal approximation fails for {}. Use a profile, or posterior draws."
_PROFILED = (
    "The interval of a deviation, or of a ratio of two, has each end that its profile finds."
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
    _estimate: Estimate
    _kept: dict[tuple[str, ...], Any]  # the analyses that have been run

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
    def derived(self) -> dict[str, float]:
        """msy, bmsy and fmsy; b_bmsy after the last catch, and f_fmsy in its year.

        A state-space fit's are stochastic, with msy_deterministic and so on beside them, and its
        ratios are for the time of the last observation.
        """
        return {name: self._estimate.values[name] for name in self._estimate.study.derived_names}

    @property
    def msy(self) -> float:
        """The maximum sustainable yield of a surplus-production model."""
        if "msy" not in self.derived:
            raise InputError("only a surplus-production fit has one MSY; use reference_points")
        return self.derived["msy"]

    @property
    def nll(self) -> float:
        """The negative log-likelihood of the log observations, without the priors. A state-space
        fit's includes them, as SPiCT's objective does."""
        return float(self._estimate.terms.nll)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting each q and sigma."""
        study = self._estimate.study
        return 2 * (self.nll + study.likelihood.parameter_count(study.data.seen))

    @property
    def residual(self) -> float:
        """The distance that remains to the optimum, in standard errors."""
        return float(self._estimate.best.residual)

    @property
    def starts(self) -> tuple[int, int]:
        """How many starts reached this optimum, and how many there were."""
        return diagnostics.agreeing_starts(self._estimate), len(self._estimate.optima.status)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, in plain sentences, with the gravest first."""
        return diagnostics.warnings(self._estimate)

    @property
    def notes(self) -> tuple[str, ...]:
        """What else to know in reading it."""
        study, values = self._estimate.study, self._estimate.values
        return (*study.notes, *(study.likelihood.remarks(values)[1] if self.ok else ()))

    @property
    def checks(self) -> dict[str, diagnostics.ResidualCheck]:
        """Tests of each series' residuals."""
        return diagnostics.residual_checks(self._estimate)

    @property
    def series(self) -> dict[str, Series]:
        """Each observed series, with NaN in its gaps, beside its fitted values."""
        estimate, study, found = self._estimate, self._estimate.study, {}
        for row, (name, observed) in enumerate(study.series.items()):
            own = row, slice(len(observed))
            expected, unit = estimate.terms.expected[own], study.spread[row]
            fitted = expected * unit if unit else np.exp(expected)
            found[name] = Series(study.times[own], observed, fitted, estimate.residuals[own])
        return found

    @property
    def paths(self) -> dict[str, np.ndarray]:
        """biomass, b_bmsy and f_fmsy through the years; for a `Problem`, each state."""
        return self._estimate.paths

    @property
    def _has_process_error(self) -> bool:
        return self._estimate.study.likelihood.has_process_error

    @property
    def biomass(self) -> np.ndarray:
        """At the start of each year, and of the year after the last."""
        return self.band("biomass").value

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """For each estimated and derived quantity, from the Hessian.

        Where a state-space deviation's standard error exceeds 1.5 on the log scale, each end that
        the profile likelihood finds takes the place of the Hessian's.
        """
        names = self._estimate.standard_errors
        return {name: self._once(checked_interval, self._estimate, name, level) for name in names}

    def band(self, name: str, level: float = 0.95) -> PathBand:
        """One of `paths` as (time, value, low, high), with intervals from the Hessian."""
        if name not in self.paths:
            raise unknown("path", name, self.paths)
        return self._estimate.band(name, level)

    @property
    def problem(self) -> Problem:
        """The fitted model, for the other verbs.

        A stock starts from its biomass after the last catch, and its control is the fishing
        rate F, at first the last year's. Its price p = 1 and cost c = 0 are placeholders. A
        `Problem` starts where `start` says, with each input at its value in that row.
        """
        study, values = self._estimate.study, self._estimate.values
        settings = study.settings_from(values, self.paths)
        return study.problem.set(**settings) if study.problem else stock_problem(settings, values)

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

    def log_density(self, position: Mapping[str, ArrayLike]) -> Array:
        """The log of likelihood times prior, up to a constant: a pure JAX function for samplers.

        Each q and sigma is at its maximum, and a state-space model's states are integrated out. A
        coordinate with no prior is flat within its bounds.
        """
        likelihood, space = self._estimate.study.likelihood, self._estimate.study.likelihood.space
        x = jnp.stack([position[name] for name in self.position]) / space.size
        # Outside the bounds the model may fail, and a NaN there would reach the gradient.
        inside = jnp.where(x < space.lower, space.lower, jnp.where(x > space.upper, space.upper, x))
        density = inside @ self._estimate.study.tilt - likelihood.objective(
            inside, self._estimate.data
        )
        return jnp.where(jnp.all(x == inside) & jnp.isfinite(density), density, -jnp.inf)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of an estimated parameter or of one of `derived`."""
        return profile(self._converged(), name, level)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, block: int = 1) -> Bootstrap:
        """Refit to resampled residuals. Blocks of several in a row keep their autocorrelation.

        A state-space fit draws its parameters and states from their posterior instead, by
        importance resampling.
        """
        return bootstrap(self._converged(), replicates, seed, block)

    def sample(
        self, draws: int = 500, *, chains: int = 4, warmup: int = 300, seed: int = 0
    ) -> Posterior:
        """Draws from the posterior by NUTS, with R-hat, effective sizes and divergences.

        It needs BlackJAX. `draws` and `warmup` are for each chain. A parameter without a prior gets
        a wide one, and the result says which.
        """
        return sample(self._converged(), draws, chains, warmup, seed)

    def retrospective(self, peels: int = 5) -> Retrospective:
        """Refit without the last year, the last two, and so on."""
        return self._once(retrospective, self._converged(), peels)

    def hindcast(self, years: int = 7) -> Hindcast:
        """Forecast each of the last years' indices from a refit without them."""
        return self._once(hindcast, self._converged(), years)

    def checklist(self, peels: int = 5) -> Checklist:
        """The seven checks of a stock assessment, each passed or failed, with what to try next."""
        if not self.derived:
            raise InputError("the checklist is for a surplus-production fit")
        return checklist(self._estimate, peels, self.retrospective)

    def _priors_and_posteriors(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The 95% interval of each estimated quantity that has a prior, before and after."""
        intervals = self.intervals()
        return {
            name: {
                "prior": (float(prior.ppf(0.025)), float(prior.ppf(0.975))),
                "posterior": intervals[name],
            }
            for name, prior in self._estimate.study.priors.items()
            if name in intervals
            and not isinstance(prior, Uniform)
            and name not in self._estimate.study.unlisted
        }

    def _once(
        self, analysis: Callable[..., Analysis], estimate: Estimate, *arguments: str | float
    ) -> Analysis:
        key = (analysis.__name__, *map(repr, arguments))
        if key not in self._kept:
            self._kept[key] = analysis(estimate, *arguments)
        return self._kept[key]

    def _converged(self) -> Estimate:
        if not self.ok:
            raise InputError(f"this needs a fit that converged. {self.message}")
        return self._estimate

    def _summary(self) -> str:
        space, position = self._estimate.study.likelihood.space, self._estimate.best.position
        intervals: dict[str, Any] = self.intervals()
        bounded = [space.names[index] for index in np.flatnonzero(space.on_bound(position))]
        vast = [name for name in intervals if is_vast(self._estimate, name) and name not in bounded]
        bounded += [name for name, x in self.parameters.items() if x == 0 and name in intervals]
        endless = [name for name, (low, high) in intervals.items() if 0 <= 1e12 * low < high]
        intervals |= {
            n: ("not identified", "") for n in endless if self._estimate.study.is_positive(n)
        }
        intervals |= dict.fromkeys(bounded, ("on a bound", ""))
        rows = [
            [name, value, *intervals.get(name, ("fixed", ""))]
            for name, value in (self.parameters | self.derived).items()
            if name not in self._estimate.study.unlisted
        ]
        agreeing, starts = self.starts
        return "\n".join(
            [
                self.title,
                f"{self.message} NLL {number(self.nll)}, AIC {number(self.aic, 5)}; "
                f"{agreeing} of {starts} starts agree.",
                *(f"Warning: {text}" for text in self.warnings),
                *self.notes,
                *[_VAST.format(", ".join(vast))] * bool(vast),
                *[_PROFILED] * any(is_profiled(self._estimate, name) for name in vast),
                "",
                table(["", "estimate", "2.5%", "97.5%"], rows, digits=6),
            ]
        )
