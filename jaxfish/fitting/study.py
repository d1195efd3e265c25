"""A likelihood together with its data, its names and its starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.core.distributions import Distribution, LogNormal, Normal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.records import FitData, Penalties, Report
from jaxfish.models.problem import Problem

STATE_AT_START = "state "  # In `settings`, before the name of a path.


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a search needs, and that a result needs to label its numbers.

    Attributes:
        title: What is fitted to what.
        columns: Where each name is among a report's quantities.
        targets: The first of those names, which can take a prior or be profiled.
        derived_names: Those that are results, such as MSY, and not parameters.
        series: Each observed series by name, with NaN in its gaps.
        times: [series, time]: when each observation is made. A catch is dated at its year's start.
        known_at: [series, time]: the same in years, or in rows, from the last observation. A
            retrospective peel of k keeps the observations for which this is -k or less.
        path_times: The times of the longest path.
        length: How many of those a retrospective analysis covers.
        padding: How many values at the end of each path are only padding.
        catch_rows: How many of the first series are catches that are totals over their year. A
            hindcast takes them as given, and forecasts the rest.
        spread: For a series that may be negative, the unit of its errors. Zero marks one whose
            errors are on the log scale.
        key_names: The quantities that the data must identify, or else `remedy` is advised.
        settings: What is uncertain in the fitted problem. Each name that `Problem.set` takes is
            given a quantity's value, or a path's value in the row `start_row`.
        problem: The one that is fitted, or None for a stock.
        starts: Positions to search from, a row each.
        guess: The position from before the search, if `starts` may no longer hold it. It is NaN for
            a scale, whose size nobody has guessed.
        tries_one_first: Use the other starts only if the first fails, or a diagnostic needs them.
        unlisted: Parameters that tables leave out, as they do a network's weights.
        warnings, notes: What the model had to assume or leave out, and what else to know.
    """

    title: str
    likelihood: Likelihood
    data: FitData
    columns: dict[str, int]
    targets: tuple[str, ...]
    derived_names: tuple[str, ...]
    series: dict[str, np.ndarray]
    times: np.ndarray
    known_at: np.ndarray
    path_times: np.ndarray
    length: int
    padding: int
    catch_rows: int
    spread: np.ndarray
    priors: Mapping[str, Distribution]
    key_names: tuple[str, ...]
    remedy: str
    starts: np.ndarray
    settings: dict[str, str]
    problem: Problem | None = None
    guess: Any = None
    tries_one_first: bool = False
    start_row: int = -1
    unlisted: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def is_positive(self, name: str) -> bool:
        space = self.likelihood.space
        return name not in space.names or space.is_log[space.names.index(name)]

    @property
    def tilt(self) -> np.ndarray:
        """A normal prior is a density of the value, so on the log scale it needs the Jacobian. Its
        logarithm is this vector times the position."""
        space = self.likelihood.space
        is_normal = [isinstance(self.priors.get(name), Normal) for name in space.names]
        return 1.0 * np.logical_and(is_normal, space.is_log)

    def named(self, report: Report) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The quantities by name, with the fixed parameters; and the paths, without padding."""
        values = {name: report.quantities[..., column] for name, column in self.columns.items()}
        order = report.paths if self.problem is None else self.problem.model.states
        paths = {name: report.paths[name][..., : -self.padding or None] for name in order}
        return values | self.likelihood.space.fixed, paths

    def settings_from(self, values: Mapping[str, Any], paths: Mapping[str, Any]) -> dict[str, Any]:
        """For one estimate, or for columns of draws."""
        known = {STATE_AT_START + name: y[..., self.start_row] for name, y in paths.items()}
        known |= values
        return {setting: known[name] for setting, name in self.settings.items()}


def penalties_from(priors: Mapping[str, Distribution], targets: tuple[str, ...]) -> Penalties:
    """A uniform prior is a bound, and gets no penalty. A profile's row is added, switched off."""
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
    return Penalties(*map(np.array, zip(*rows, (0, False, 0.0, 0.0), strict=True)))


def padded(years: int) -> int:
    """The length of the arrays for so many years. Stocks that share it share a compiled program."""
    return years + -years % 16
