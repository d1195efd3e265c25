"""The fit of the state-space model."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.fitting import diagnostics
from jaxfish.fitting.bootstrap import Bootstrap
from jaxfish.fitting.data import year_ranges
from jaxfish.fitting.hindcast import Hindcast
from jaxfish.fitting.production import stock_problem
from jaxfish.fitting.profile import checked_interval
from jaxfish.fitting.result import Fit, Series
from jaxfish.fitting.retrospective import Retrospective
from jaxfish.fitting.state_space import refits
from jaxfish.fitting.state_space.draws import posterior_draws
from jaxfish.fitting.state_space.estimate import POINTS, Estimate
from jaxfish.fitting.state_space.residuals import one_step_residuals
from jaxfish.models import PellaTomlinson
from jaxfish.models.problem import Problem

_DERIVED = (*POINTS, "b_bmsy", "f_fmsy", *(f"{name}_deterministic" for name in POINTS))
_LARGE_CORRECTION = 0.25


class StateSpaceFit(Fit):
    """Its reference points are the stochastic ones, and its residuals are one step ahead."""

    _estimate: Estimate

    @property
    def derived(self) -> dict[str, float]:
        return {name: self._estimate.values[name] for name in _DERIVED}

    @property
    def nll(self) -> float:
        return float(self._estimate.terms.objective)

    @property
    def aic(self) -> float:
        return 2 * (self.nll + len(self._estimate.best.position))

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.ok:
            return (diagnostics.NOT_CONVERGED,)
        return (*self._doubts(), *diagnostics.rival_optima(self._estimate))

    def _doubts(self) -> tuple[str, ...]:
        estimate = self._estimate
        return (
            *self._unexplained_zeros(),
            *diagnostics.on_bounds(estimate),
            *diagnostics.unidentified(
                estimate, ("msy", "K"), "Fix the shape at 2, or give r a prior."
            ),
            *self._reference_points(),
        )

    def _unexplained_zeros(self) -> Iterator[str]:
        is_open = self._estimate.study.likelihood.design.is_open[: len(self.data.years)]
        if years := year_ranges(self.data.years[(self.data.catch == 0) & is_open]):
            yield (
                f"The catch of {years} is zero, which this model takes as unknown, so it assumes "
                f"that fishing went on. If there was none, say so with --closed {years} (in "
                "Python, closed=); if it is unknown, leave it blank."
            )

    def _reference_points(self) -> Iterator[str]:
        values = self._estimate.values
        shifts = [abs(values[name] / values[f"{name}_deterministic"] - 1) for name in POINTS]
        if self._estimate.uses_deterministic_points:
            yield (
                "The process error is too large for stochastic reference points at this Fmsy, so "
                "the deterministic ones are used. They overstate what the stock can yield."
            )
        elif max(shifts) > _LARGE_CORRECTION:
            yield (
                f"Process error moves the reference points by up to {max(shifts):.0%}. Their "
                "formulas are for small noise, so they are rough here."
            )

    @property
    def notes(self) -> tuple[str, ...]:
        found = []
        if (
            self.ok
            and self.parameters["shape"] < 1
            and not self._estimate.uses_deterministic_points
        ):
            found.append(
                "The shape is below 1, and the stochastic reference points are derived for shapes "
                "above it. They are used all the same, as in SPiCT: compare the deterministic ones."
            )
        return tuple(found)

    @property
    def series(self) -> dict[str, Series]:
        estimate, study = self._estimate, self._estimate.study
        count, expected = len(study.years), estimate.terms.report.paths["expected"]
        residuals = self._once(one_step_residuals) if self.ok else np.full_like(expected, np.nan)
        times, fitted, residuals = np.stack([study.times, np.exp(expected), residuals])[..., :count]
        fitted[0] *= study.likelihood.design.is_open[:count]
        return {
            name: Series(times[row], observed, fitted[row], residuals[row])
            for row, (name, observed) in enumerate(study.series.items())
        }

    @property
    def paths(self) -> dict[str, np.ndarray]:
        return {name: np.exp(path.value) for name, path in self._estimate.paths.items()}

    def _interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        if (name, level) not in self._kept:
            self._kept[name, level] = checked_interval(self._estimate, name, level)
        return self._kept[name, level]

    @property
    def _estimated(self) -> list[str]:
        fixed = self._estimate.study.likelihood.space.fixed
        return [name for name in self._estimate.quantities if name not in fixed]

    @property
    def problem(self) -> Problem:
        values = self._estimate.values
        one: Any = np.ones(1)
        ecology = PellaTomlinson(*(one * values[name] for name in ("r", "K", "shape")))
        return stock_problem(ecology, self.biomass[-1], values, one * values["sdb"])

    def log_density(self, position: Mapping[str, Any]) -> Array:
        likelihood, sample = self._estimate.study.likelihood, self._estimate.sample

        @jax.custom_jvp
        def objective(x: Array) -> Array:
            return likelihood(x, sample)[0].objective

        @objective.defjvp
        def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
            terms, gradient = likelihood(primals[0], sample)
            return terms.objective, jnp.nan_to_num(gradient) @ tangents[0]

        x = jnp.stack([position[name] for name in self.position])
        density, space = -objective(x), likelihood.space
        is_inside = jnp.all((x >= space.lower) & (x <= space.upper))
        return jnp.where(is_inside & jnp.isfinite(density), density, -jnp.inf)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, block: int = 1) -> Bootstrap:
        if block != 1:
            raise InputError("block is for resampled residuals; a state-space fit draws its states")
        return posterior_draws(self._converged(), replicates, seed)

    def retrospective(self, peels: int = 5) -> Retrospective:
        return self._once(refits.retrospective, peels)

    def hindcast(self, years: int = 7) -> Hindcast:
        return self._once(refits.hindcast, years)
