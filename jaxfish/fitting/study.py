"""A likelihood together with its data, its names and its starts."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.distributions import Distribution, LogNormal, Normal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.likelihood import LEAST_SIGMA, Likelihood, Penalties, Sample
from jaxfish.fitting.search import copies
from jaxfish.fitting.space import Constraints, Range


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a search needs.

    Attributes:
        title: What is fitted to what.
        series: Each observed series, with NaN in its gaps.
        times: The time of each column of the sample.
        spread: For a series that may be negative, the unit of its errors. Zero marks one whose
            errors are on the log scale.
        priors: By name.
        starts: Positions to search from, a row each.
        notes: What the model had to assume or leave out.
        remarks: What else to know in reading the fit.
        presumed_positive: The parameters that are kept positive only because they start so.
    """

    title: str
    likelihood: Likelihood
    sample: Sample
    series: dict[str, np.ndarray]
    times: np.ndarray
    spread: np.ndarray
    priors: Mapping[str, Distribution]
    starts: np.ndarray
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    presumed_positive: tuple[str, ...] = ()

    @property
    def targets(self) -> tuple[str, ...]:
        """The quantities that can take a prior or be profiled."""
        return self.likelihood.space.names + self.likelihood.process.derived_names

    @property
    def columns(self) -> dict[str, int]:
        """Where each name is among a report's quantities."""
        columns = {name: index for index, name in enumerate(self.targets)}
        likelihood = self.likelihood
        for column, name in enumerate(likelihood.observation_names, len(self.targets)):
            if name and name not in columns and name not in likelihood.space.fixed:
                columns[name] = column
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
        sigmas = [name for _, name in self.likelihood.explicit("sigma")]
        return sum(name not in sigmas for name in self.likelihood.space.names) + has_q.sum(axis=-1)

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
        np.where(seen, observed, 0),
        seen,
        np.ones(len(times), bool),
        penalties_from(priors, targets),
    )
    study = Study(title, likelihood, sample, dict(series), times, spread, priors, np.empty(0))
    if study.freedom(seen) < 2:
        count = study.parameter_count(seen)
        raise InputError(
            f"{seen.sum()} observations are too few to estimate {count} parameters and a "
            f"variance; it takes at least {count + 2}"
        )
    return study


def penalties_from(priors: Mapping[str, Distribution], targets: tuple[str, ...]) -> Penalties:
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


def observation_names(series: Sequence[str], has_q: Any, taken: Collection[str]) -> tuple[str, ...]:
    """As in `Likelihood`. One that means something in the model gets a prefix."""
    suffixes = [f"_{name}" for name in series] if len(series) > 1 else [""]
    names = ["q" + each if has else "" for each, has in zip(suffixes, has_q, strict=True)]
    names += ["sigma" + each for each in suffixes]
    return tuple("observation_" * (name in taken) + name for name in names)


def for_every_series(
    given: Constraints, names: Sequence[str], taken: Collection[str]
) -> Constraints:
    """Let a plain q or sigma stand for that of each series."""

    def spread(settings: Mapping[str, Any]) -> dict[str, Any]:
        found = dict(settings)
        for kind in found.keys() & {"q", "sigma"} - {*names, *taken}:
            own = [name for name in names if name.startswith(f"{kind}_")]
            found = dict.fromkeys(own, found.pop(kind)) | found if own else found
        return found

    return Constraints(*map(spread, given))


def observation_ranges(names: Sequence[str], given: Constraints) -> dict[str, Range]:
    """For each q and sigma that the user said something about."""
    return {
        name: Range(1e-30, 1e30) if row < len(names) // 2 else Range(LEAST_SIGMA, 10)
        for row, name in enumerate(names)
        if any(name in settings for settings in given)
    }


def with_observation_starts(study: Study, starts: np.ndarray) -> np.ndarray:
    """Start each q that is searched for where it suits the rest of its start."""
    likelihood, space = study.likelihood, study.likelihood.space
    searched = [(row, name) for row, name in likelihood.explicit("q") if name in space.names]
    if searched:
        expected = likelihood.evaluate(starts, copies(study.sample, len(starts))).terms.expected
        for row, name in searched:
            gap = (study.sample.observed[row] - expected[:, row])[:, study.sample.seen[row]]
            starts[:, space.names.index(name)] += np.nan_to_num(gap.mean(axis=1))
    return np.clip(starts, space.lower, space.upper)


def padded(years: int) -> int:
    """The length of the arrays for so many years, which stocks of similar length share."""
    return years + -years % 16


def spread_points(count: int, dimensions: int, seed: int) -> np.ndarray:
    """A Latin hypercube in the unit cube. `scipy.stats` takes longer to import than a fit."""
    random = np.random.default_rng(seed)
    cells = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (cells + random.random(cells.shape)) / count
