"""The data that a stock is fitted to."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.core.errors import InputError, unknown


@dataclasses.dataclass(frozen=True)
class CatchData:
    """One stock's series, each with a value for every year. NaN marks a gap in an index.

    Lists and data-frame columns are converted to arrays. An index of zero or less becomes a gap.

    Attributes:
        years: Consecutive years.
        catch: The catch in each year.
        indices: Each abundance index by name.
        standard_errors: Log-scale standard errors, for the indices that have them.
        effort: Fishing effort in each year, if known.
        name: The stock's name.
        notices: What the reader took each column for, and what it passed over.
    """

    years: np.ndarray
    catch: np.ndarray
    indices: Mapping[str, np.ndarray]
    standard_errors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    effort: np.ndarray | None = None
    name: str = "stock"
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        years = _years(self.years)
        catch = _series("catch", self.catch, years)
        _require(catch >= 0, "catch must be zero or more", catch, years)
        effort = None if self.effort is None else _series("effort", self.effort, years)
        if effort is not None:
            _require(~(effort < 0), "effort must be zero or more", effort, years)

        indices, notices = {}, list(self.notices)
        for name, index in _named("indices", self.indices, years).items():
            indices[name] = np.where(index > 0, index, np.nan)
            if count := np.count_nonzero(index <= 0):
                notices.append(
                    f"{name!r} is zero or less in {count} of the years: taken as missing"
                )
        errors = _named("standard_errors", self.standard_errors, years)
        for name, error in errors.items():
            if name not in indices:
                raise unknown("index in standard_errors:", name, indices)
            _require(~(error < 0), f"standard_errors[{name!r}] must be zero or more", error, years)

        checked = {"years": years, "catch": catch, "effort": effort, "notices": tuple(notices)}
        for field, value in (checked | {"indices": indices, "standard_errors": errors}).items():
            object.__setattr__(self, field, value)


def _floats(name: str, values: Any) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None


def _years(values: Any) -> np.ndarray:
    years = _floats("years", values)
    if (
        years.ndim != 1
        or not years.size
        or not np.all(np.isfinite(years) & (years == years.round()))
    ):
        raise InputError("years must be a list of whole numbers")
    for before, after in itertools.pairwise(years):
        if after != before + 1:
            raise InputError(f"years must be consecutive, but {after:.0f} follows {before:.0f}")
    return years.astype(int)


def _series(name: str, values: Any, years: np.ndarray) -> np.ndarray:
    series = _floats(name, values)
    if series.shape != years.shape:
        raise InputError(
            f"{name} needs a value for each of the {years.size} years, not shape {series.shape}"
        )
    _require(~np.isinf(series), f"{name} must be finite", series, years)
    return series


def _named(name: str, columns: Any, years: np.ndarray) -> dict[str, np.ndarray]:
    if not hasattr(columns, "keys"):
        raise InputError(f'{name} must map names to series, like {{"cpue": [...]}}')
    return {str(key): _series(f"{name}[{key!r}]", columns[key], years) for key in dict(columns)}


def _require(is_good: np.ndarray, rule: str, values: np.ndarray, years: np.ndarray) -> None:
    if not is_good.all():
        first = np.argmin(is_good)
        raise InputError(f"{rule}, but is {values[first]:g} in {years[first]}")
