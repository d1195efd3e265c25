"""A likelihood together with its data, its names and its starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.core.errors import InputError, unknown
from jaxfish.ensemble.distributions import Distribution, LogNormal, Normal, Uniform
from jaxfish.fit.likelihood import Likelihood, Penalties, Sample


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a search needs.

    Attributes:
        title: What is fitted to what.
        series: Each observed series, with NaN in its gaps.
        times: The time of each column of the sample.
        spread: For a series that may be negative, the unit of its errors. Zero marks one whose
            errors are on the log scale.
        starts: Positions to search from, a row each.
    """

    title: str
    likelihood: Likelihood
    sample: Sample
    series: dict[str, np.ndarray]
    times: np.ndarray
    spread: np.ndarray
    starts: np.ndarray

    @property
    def targets(self) -> tuple[str, ...]:
        """The quantities that can take a prior or be profiled."""
        return self.likelihood.space.names + self.likelihood.process.derived_names

    @property
    def columns(self) -> dict[str, int]:
        """Where each name is among a report's quantities."""
        first, count = len(self.targets), len(self.series)
        suffixes = [f"_{name}" for name in self.series] if count > 1 else [""]
        columns = {name: index for index, name in enumerate(self.targets)}
        taken = {*self.targets, *self.likelihood.process.reserved_names}
        names = [kind + suffix for kind in ("q", "sigma") for suffix in suffixes]
        for row in np.flatnonzero([*self.likelihood.has_q, *[True] * count]):
            prefix = "observation_" if names[row] in taken else ""
            columns[prefix + names[row]] = first + int(row)
        return columns

    def is_positive(self, name: str) -> bool:
        space = self.likelihood.space
        return name not in space.names or space.is_log[space.names.index(name)]

    def named(self, quantities: np.ndarray) -> dict[str, Any]:
        """A report's quantities by name, and the fixed parameters."""
        values = {name: quantities[..., column] for name, column in self.columns.items()}
        return values | self.likelihood.space.fixed

    def parameter_count(self, seen: np.ndarray) -> Any:
        """How many numbers are estimated, apart from the variances."""
        has_q = self.likelihood.has_q & seen.any(axis=-1)
        return len(self.likelihood.space.names) + has_q.sum(axis=-1)

    def freedom(self, seen: np.ndarray) -> Any:
        """The residual degrees of freedom."""
        return seen.sum(axis=(-2, -1)) - self.parameter_count(seen)


def make_study(
    title: str,
    likelihood: Likelihood,
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    priors: Mapping[str, Distribution],
    spread: np.ndarray | None = None,
) -> Study:
    """A study with no starts yet."""
    spread = np.zeros(len(series)) if spread is None else spread
    observed = np.array(
        [y / unit if unit else np.log(y) for y, unit in zip(series.values(), spread, strict=True)]
    )
    seen = np.isfinite(observed)
    targets = likelihood.space.names + likelihood.process.derived_names
    sample = Sample(
        np.where(seen, observed, 0), seen, np.ones(len(times), bool), _penalties(priors, targets)
    )
    study = Study(title, likelihood, sample, dict(series), times, spread, np.empty(0))
    if study.freedom(seen) < 2:
        count = study.parameter_count(seen)
        raise InputError(
            f"{seen.sum()} observations are too few to estimate {count} parameters and a "
            f"variance; it takes at least {count + 2}"
        )
    return study


def _penalties(priors: Mapping[str, Distribution], targets: tuple[str, ...]) -> Penalties:
    rows = []
    for name, prior in priors.items():
        if name not in targets:
            raise unknown("quantity for a prior:", name, targets)
        if not isinstance(prior, LogNormal | Normal | Uniform) or prior.relative:
            raise InputError(
                f"the prior of {name} must be a LogNormal, Normal or Uniform, and not relative"
            )
        if isinstance(prior, LogNormal):
            rows.append((targets.index(name), True, np.log(prior.median), 1 / prior.sigma))
        elif isinstance(prior, Normal):
            rows.append((targets.index(name), False, float(prior.mean), 1 / prior.sd))
    unused = (0, False, 0.0, 0.0)
    return Penalties(*map(np.array, zip(*rows, unused, strict=True)))


def spread_points(count: int, dimensions: int, seed: int) -> np.ndarray:
    """A Latin hypercube in the unit cube. `scipy.stats` takes longer to import than a fit."""
    random = np.random.default_rng(seed)
    cells = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (cells + random.random(cells.shape)) / count
