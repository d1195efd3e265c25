"""The fit of a model whose errors are all in its observations."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fitting import diagnostics, refits
from jaxfish.fitting.bootstrap import Bootstrap, bootstrap
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.hindcast import Hindcast
from jaxfish.fitting.result import Fit, Series
from jaxfish.fitting.retrospective import Retrospective
from jaxfish.models.problem import Problem


class ObservationErrorFit(Fit):
    """Of a surplus-production model under known catches or efforts, or of a `Problem`."""

    _estimate: Estimate

    @property
    def derived(self) -> dict[str, float]:
        names = self._estimate.study.likelihood.process.derived_names
        return {name: self._estimate.values[name] for name in names}

    @property
    def nll(self) -> float:
        return float(self._estimate.terms.nll)

    @property
    def aic(self) -> float:
        study, likelihood = self._estimate.study, self._estimate.study.likelihood
        held = sum(name in likelihood.space.fixed for _, name in likelihood.explicit("sigma"))
        count = study.parameter_count(study.sample.seen) + len(study.series) - held
        return float(2 * (self.nll + count))

    @property
    def warnings(self) -> tuple[str, ...]:
        return diagnostics.warnings(self._estimate)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._estimate.study.remarks

    @property
    def checks(self) -> dict[str, diagnostics.ResidualCheck]:
        return diagnostics.residual_checks(self._estimate)

    @property
    def series(self) -> dict[str, Series]:
        estimate, study = self._estimate, self._estimate.study
        series = {}
        for row, (name, observed) in enumerate(study.series.items()):
            expected, spread = estimate.terms.expected[row], study.spread[row]
            fitted = expected * spread if spread else np.exp(expected)
            series[name] = Series(study.times, observed, fitted, estimate.residuals[row])
        return series

    @property
    def paths(self) -> dict[str, np.ndarray]:
        return self._estimate.paths

    @property
    def _estimated(self) -> list[str]:
        return list(self._estimate.study.columns)

    @property
    def problem(self) -> Problem:
        return self._estimate.study.likelihood.process.problem(self._estimate.values)

    def log_density(self, position: Mapping[str, Any]) -> Array:
        study = self._estimate.study
        space, penalties = study.likelihood.space, study.sample.penalties
        x = jnp.stack([position[name] for name in self.position]) / space.size
        inside = jnp.where(x < space.lower, space.lower, jnp.where(x > space.upper, space.upper, x))
        density = -study.likelihood(inside, study.sample)[0].objective
        for index in penalties.quantity[:-1][~penalties.on_log[:-1]]:
            if index < len(space.names) and space.is_log[index]:
                density += x[index]  # A normal prior is a density of the value, not of its log.
        return jnp.where(jnp.all(x == inside) & jnp.isfinite(density), density, -jnp.inf)

    def bootstrap(self, replicates: int = 1000, *, seed: int = 0, block: int = 1) -> Bootstrap:
        return bootstrap(self._converged(), replicates, seed, block)

    def retrospective(self, peels: int = 5) -> Retrospective:
        return self._once(refits.retrospective, peels)

    def hindcast(self, years: int = 7) -> Hindcast:
        return self._once(refits.hindcast, years)
