"""What a column's values, and its neighbours', say that it holds when its name does not."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxfish.io.reading.cells import CALENDAR, rough_value
from jaxfish.io.reading.columns import Column, DataSeries
from jaxfish.io.reading.headers import is_row_label, role

_LEAST_OVERLAP = 5
_RELATED = 0.5
_LARGEST_COUNT = 1000
# Two series that are unrelated seldom correlate this closely over this many years.
_CLOSELY_RELATED, _LONG_OVERLAP = 0.9, 10


def is_row_number(column: Column) -> bool:
    """Whether it numbers the rows, as R and pandas do. Some rows may have been removed since."""
    if not (is_row_label(column.name) or role(column.name) is None):
        return False
    values = np.array(list(map(rough_value, column.cells)))
    if len(values) < 3 or not np.all(values == values.round()):
        return False
    steps = np.diff(np.sort(values))
    if not is_row_label(column.name):
        return bool(np.all(steps == 1))
    return bool(np.all(steps > 0) and (role(column.name) is None or np.mean(steps == 1) > 0.7))


def _by_year(group: Sequence[DataSeries]) -> np.ndarray:
    """An array with a row for each series and a column for each year, with NaN in the gaps."""
    years = np.unique(np.concatenate([each.table.years() for each in group]))
    values = np.full((len(group), len(years)), np.nan)
    for row, each in zip(values, group, strict=True):
        row[np.searchsorted(years, each.table.years())] = each.values
    return values


def total_among(group: Sequence[DataSeries]) -> tuple[DataSeries, list[DataSeries]] | None:
    """A series that is, to within rounding, the sum of two or more of the others, and its parts."""
    values = np.nan_to_num(_by_year(group)) if group[2:] else np.zeros((0, 0))
    for at in np.argsort(-values.sum(axis=1))[:1]:
        others = [k for k in range(len(group)) if k != at]
        sizes = range(len(others), 1, -1) if len(others) <= 10 else [len(others)]
        for parts in (list(c) for size in sizes for c in itertools.combinations(others, size)):
            is_whole = np.all(values[at] == values[at].round()) and values[at].max() > 100
            slack = 2e-3 * values[at] + is_whole * len(parts) / 2
            if np.all(np.abs(values[parts].sum(axis=0) - values[at]) <= slack):
                return group[at], [group[k] for k in parts]
    return None


def interval_limits(group: Sequence[DataSeries]) -> set[DataSeries]:
    """The pairs that lie evenly below and above another series, on the plain or the log scale."""
    found: set[DataSeries] = set()
    values = _by_year(group) if 2 < len(group) <= 12 else np.zeros((0, 0))
    for rows in itertools.permutations(range(len(values)), 3):
        low, middle, high = values[np.ix_(rows, np.all(values[list(rows)] > 0, axis=0))]
        if len(low) >= _LEAST_OVERLAP and np.all((low < middle) & (middle < high)):
            centres = ((low + high) / 2, np.sqrt(low * high))
            if any(np.median(np.abs(centre - middle) / (high - low)) < 0.01 for centre in centres):
                found |= {group[rows[0]], group[rows[2]]}
    return found


def looks_like_errors(series: DataSeries) -> bool:
    values = series.values
    return bool(
        np.any(values > 0) and np.nanmax(values) <= 2 and np.nanmedian(values[values > 0]) < 1
    )


def is_constant(series: DataSeries) -> bool:
    values = series.values
    return bool(np.sum(values > 0) > 2) and len(np.unique(values[values > 0])) == 1


def is_small_count(series: DataSeries) -> bool:
    values = series.values[series.values > 0]
    return bool(values.size and np.all(values == values.round()) and values.max() <= _LARGEST_COUNT)


def tracks(series: DataSeries, index: DataSeries) -> bool:
    """Whether it rises and falls with an index, as a second index of one stock should."""
    values = _by_year([series, index])
    both = np.log(values[:, np.all(values > 0, axis=0)])
    if both.shape[1] < _LEAST_OVERLAP or not both.std(axis=1).all():
        return False
    return bool(np.corrcoef(both)[0, 1] > _RELATED)


def has_own_years(series: DataSeries, index: DataSeries) -> bool:
    """Whether it covers other years than the index does, as another fleet or survey would.

    A column that describes the index, such as its standard error, has the same gaps.
    """
    own, other = _by_year([series, index]) > 0
    return bool(np.any(own & ~other) or np.sum(other & ~own) > np.sum(other) / 4)


def counts_years(series: DataSeries) -> bool:
    """Whether it steps through calendar years, though perhaps not those of its own rows."""
    values = np.floor(series.values[series.values > 0])
    steps = np.diff(values)
    is_steady = steps.size > 1 and (np.all(steps >= 0) or np.all(steps <= 0))
    return bool(is_steady and np.isin(values, CALENDAR).all() and 1 <= abs(np.median(steps)) <= 5)


def is_signed(series: DataSeries) -> bool:
    """Whether it has negative values that cannot all be marks for a gap, as an anomaly has."""
    return len(np.unique(series.values[series.values < 0])) > 3


def follows(
    series: DataSeries, parts: Sequence[DataSeries], divisor: DataSeries | None = None
) -> bool:
    """Whether it is nearly proportional to the sum of `parts`, over `divisor` if one is given."""
    own, *rest = _by_year([series, *parts, *([divisor] if divisor else [])])
    below = rest.pop() if divisor else np.ones_like(own)
    values = np.array([own, np.nansum(np.maximum(rest, 0), axis=0), below])
    own, above, below = np.log(values[:, np.all(values > 0, axis=0)])
    if len(own) < _LONG_OVERLAP or min(np.ptp(own), np.ptp(above - below)) < 1e-9:
        return False
    # Where catches fall as the square of the stock, a second index follows the catch over the
    # first. But it then follows the first index at least as well.
    is_nearer = np.std(own - (above - below)) < np.std(own - below) / 2
    return bool(is_nearer and np.corrcoef(own, above - below)[0, 1] > _CLOSELY_RELATED)


def is_of_like_size(series: DataSeries, other: DataSeries) -> bool:
    """Whether their typical values are within a factor of 20, as is usual in one unit."""
    first, second = (each.values[each.values > 0] for each in (series, other))
    return bool(first.size and second.size and 1 / 20 < np.median(first) / np.median(second) < 20)
