"""The data that a stock is fitted to."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.errors import InputError, unknown

NEEDS_INDEX = (
    "Catches cannot tell a large, slow stock from a small, fast one, nor say how depleted it is: "
    "a fit also needs an index of abundance (a survey or CPUE) or the effort, for 5 years or more"
)


@dataclasses.dataclass(frozen=True)
class CatchData:
    """One stock's series, each with a value for every year. NaN marks a gap.

    Lists and data-frame columns are converted to arrays. An index of zero or less becomes a gap.

    Attributes:
        years: Consecutive years.
        catch: The catch in each year. Only the state-space model takes gaps between catches.
        indices: Each abundance index by name.
        standard_errors: Log-scale standard errors, for the indices that have them.
        effort: Fishing effort in each year, if known.
        name: The stock's name.
        notices: What the reader took each column for, and what it passed over.
        timing: When in each year an index was taken, from 0 to 1, for those that say.
        relative_errors: For "catch" or an index: each year's error in proportion to the others'.
            Only the state-space model uses them.
    """

    years: np.ndarray
    catch: np.ndarray
    indices: Mapping[str, np.ndarray]
    standard_errors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    effort: np.ndarray | None = None
    name: str = "stock"
    notices: tuple[str, ...] = ()
    timing: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    relative_errors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        years = _years(self.years)
        catch = _series("catch", self.catch, years)
        _require(~(catch < 0), "catch must be zero or more", catch, years)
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
        checked: dict[str, Any] = {"years": years, "catch": catch, "effort": effort}
        for field, most in (
            ("standard_errors", np.inf),
            ("relative_errors", np.inf),
            ("timing", 1),
        ):
            checked[field] = _named(field, getattr(self, field), years)
            known = [*indices, *["catch"] * (field == "relative_errors")]
            for name, values in checked[field].items():
                if name not in known:
                    raise unknown(f"index in {field}:", name, known)
                rule = f"{field}[{name!r}] must be {'from 0 to 1' if most == 1 else 'zero or more'}"
                _require(~((values < 0) | (values > most)), rule, values, years)

        for field, value in (checked | {"indices": indices, "notices": tuple(notices)}).items():
            object.__setattr__(self, field, value)


def within(data: CatchData, first: float, last: float) -> CatchData:
    """The data of the years from `first` to `last`."""
    kept = (data.years >= first) & (data.years <= last)
    if not kept.any():
        raise InputError(
            f"no year from {first:g} to {last:g} is among those of the data, "
            f"{data.years[0]} to {data.years[-1]}"
        )

    def cut(value: object) -> Any:
        if isinstance(value, Mapping):
            return {name: series[kept] for name, series in value.items()}
        return value[kept] if isinstance(value, np.ndarray) else value

    return CatchData(**{field: cut(value) for field, value in vars(data).items()})


def with_closures(data: CatchData, closed: str | Sequence[int]) -> tuple[CatchData, np.ndarray]:
    """The data with a catch of zero in each closed year, and which years those are."""
    if isinstance(closed, str) and closed.strip().lower() == "zeros":
        return data, data.catch == 0
    is_closed = np.zeros(len(data.years), bool)
    for part in closed.split(",") if isinstance(closed, str) else np.ravel(closed):
        if not (ends := re.fullmatch(r" *(\d+)(?:\.0)? *(?:- *(\d+) *)?", str(part))):
            raise InputError(
                f"closed needs years, such as 2007-2009,2015, or zeros, not {closed!r}"
            )
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if not data.years[0] <= first <= last <= data.years[-1]:
            raise InputError(
                f"closed names {ends[0].strip()}, but needs rising years within those of the data, "
                f"{data.years[0]} to {data.years[-1]}"
            )
        is_closed |= (data.years >= first) & (data.years <= last)
    rule = "a closed year's catch must be zero or blank"
    _require(~(is_closed & (data.catch > 0)), rule, data.catch, data.years)
    if is_closed.any():
        data = dataclasses.replace(data, catch=np.where(is_closed, 0, data.catch))
    return data, is_closed


def year_ranges(years: np.ndarray) -> str:
    """As `with_closures` reads them: "2007-2009,2015"."""
    runs = [run for run in np.split(years, np.flatnonzero(np.diff(years) > 1) + 1) if run.size]
    return ",".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)


def usable_indices(data: CatchData) -> dict[str, np.ndarray]:
    """The indices that have any value. If there are none, catch over effort serves as one."""
    if indices := {name: index for name, index in data.indices.items() if np.any(index > 0)}:
        return indices
    if data.effort is None:
        raise InputError(f"there are catches alone. {NEEDS_INDEX}")
    is_usable = (data.catch > 0) & (data.effort > 0)
    return {"cpue": np.divide(data.catch, data.effort, out=np.nan * data.catch, where=is_usable)}


def index_timings(
    data: CatchData, timing: float | Mapping[str, float] | None, names: Collection[str]
) -> np.ndarray:
    """[index, year]. `timing`, one number or one by name, replaces the data's own."""
    if not isinstance(timing, Mapping):
        timing = {} if timing is None else dict.fromkeys(names, timing)
    for name, value in timing.items():
        if name not in names:
            raise unknown("index for timing:", name, names)
        if np.ndim(value) or not 0 <= _floats("timing", value) <= 1:
            raise InputError(
                f"timing must be from 0 (the year's start) to 1 (its end), not {value}"
            )
    rows = np.zeros((len(names), len(data.years)))
    for row, name in zip(rows, names, strict=True):
        own = np.asarray(timing.get(name, data.timing.get(name, 0)), float)
        row[:] = np.where(np.isnan(own), np.median(own[own >= 0]) if np.any(own >= 0) else 0, own)
    return rows


def with_median_in_gaps(errors: np.ndarray) -> np.ndarray:
    """Stated errors, with their median where a year has none. If no year has one, all are zero."""
    is_given = errors > 0
    return np.where(is_given, errors, np.median(errors[is_given]) if is_given.any() else 0.0)


def _floats(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None


def _years(values: ArrayLike) -> np.ndarray:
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


def _series(name: str, values: ArrayLike, years: np.ndarray) -> np.ndarray:
    series = _floats(name, values)
    if series.shape != years.shape:
        raise InputError(
            f"{name} needs a value for each of the {years.size} years, not shape {series.shape}"
        )
    _require(~np.isinf(series), f"{name} must be finite", series, years)
    return series


def _named(name: str, columns: Mapping[str, ArrayLike], years: np.ndarray) -> dict[str, np.ndarray]:
    if not hasattr(columns, "keys"):
        raise InputError(f'{name} must map names to series, like {{"cpue": [...]}}')
    return {str(key): _series(f"{name}[{key!r}]", columns[key], years) for key in dict(columns)}


def _require(is_good: np.ndarray, rule: str, values: np.ndarray, years: np.ndarray) -> None:
    if not is_good.all():
        first = np.argmin(is_good)
        raise InputError(f"{rule}, but is {values[first]:g} in {years[first]}")
