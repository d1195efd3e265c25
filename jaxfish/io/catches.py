"""`read_catches`: a stock's catches and indices from the tables that people keep."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.text import listed
from jaxfish.fitting.data import CatchData
from jaxfish.io.reading.body import SeveralStocksError
from jaxfish.io.reading.columns import DataSeries, Table, option
from jaxfish.io.reading.headers import Role, is_cv, role, spict_name
from jaxfish.io.reading.layouts import Names, as_names, read_tables
from jaxfish.io.reading.roles import Roles, assign_roles
from jaxfish.io.reading.sheets import Opened, Source, read_sheets
from jaxfish.io.reading.stacked_tables import unstacked
from jaxfish.io.reading.timing import shares_in_times, shares_of_year

MIN_POINTS = 5
_MAX_LOG_ERROR = 3.0
_MISSING_MARKS = (-1, -9, -99, -999, -9999)


def read_catches(
    source: Source,
    *more_sources: Source,
    year: str | None = None,
    catch: Names = None,
    index: Names = None,
    effort: str | None = None,
    standard_error: Names = None,
    drop: Names = None,
    stock: str | None = None,
    sheet: Names = None,
    decimal: str | None = None,
    years: tuple[float | None, float | None] | None = None,
) -> CatchData:
    """Read one stock's catches, indices and effort.

    Each column's role is found from its name, unless a keyword gives it. The result's `notices`
    says which column was given which role.

    Args:
        source, more_sources: CSV, TSV, Excel or ASPIC files or data frames, joined on year.
            "example" is a simulated stock that comes with jaxfish.
        year, effort: The name of that column.
        catch: The column of catches, or several to add up.
        index: The index columns to use.
        standard_error: The columns of the indices' log-scale standard errors.
        drop: Columns to leave out.
        stock: The stock to take from a table of several, or else a name for it.
        sheet: The sheet of a workbook, or several to join.
        decimal: "point" or "comma", where a file cannot settle what 1.234 means.
        years: The first and the last year to keep. None leaves that end open.

    Returns:
        A `CatchData`, which `fit` and `advise` take.

    Example:
        >>> data = read_catches("example")
        >>> len(data.years), list(data.indices)
        (40, ['index'])
    """
    sources = (source, *more_sources)
    tables = read_tables(sources, time=year, stock=stock, sheet=sheet, decimal=decimal)
    tables = [unstacked(table) for table in tables]
    if years is not None:
        tables = [table.between(*_span(years)) for table in tables]
    given: dict[Role, Sequence[str]] = {
        "catch": as_names(catch),
        "index": as_names(index),
        "effort": as_names(effort),
        "standard error": as_names(standard_error),
    }
    roles = assign_roles(tables, given, as_names(drop))
    notices = [notice for table in tables for notice in (*_account(table, roles), *table.notices)]
    first = roles.catches[0].table
    return _assembled(roles, first.stock or stock or first.sheet.stem or "stock", notices)


def read_stocks(*sources: Source, **keywords: Any) -> Iterator[tuple[str, CatchData | InputError]]:
    """Each stock of a table by name, or why it cannot be read."""
    opened: Any = [Opened(str(source), read_sheets(source, "the data frame")) for source in sources]
    keywords.pop("stock", None)
    try:
        only = read_catches(*opened, **keywords)
    except SeveralStocksError as several:
        labels = several.labels
    else:
        yield only.name, only
        return
    for label in labels:
        try:
            yield label, read_catches(*opened, stock=label, **keywords)
        except InputError as error:
            yield label, error


def _span(years: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        first, last = (
            open_end if end is None else float(end)
            for end, open_end in zip(years, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        first = last = np.nan
    if not first <= last:
        raise InputError(f"years must be a first and a last year, such as 1990,2020, not {years!r}")
    return first, last


def _assembled(roles: Roles, name: str, notices: list[str]) -> CatchData:
    caught = _catches(roles, notices)
    surveyed = [
        each.table.years()[each.table.numbers(each.column) > 0] for each in roles.indices.values()
    ]
    every = np.concatenate([list(caught), *surveyed])
    # A span far longer than the years with data comes from a mistyped year, such as 1003.
    if every.max() - every.min() > 3 * len(np.unique(every)) + 30:
        gap = np.unique(every)[np.diff(np.unique(every)).argmax() :][:2]
        raise InputError(
            f"{roles.catches[0].table.sheet.place}: {gap[1]} follows {gap[0]}; correct the year"
        )
    years = np.arange(every.min(), every.max() + 1)
    total = np.array([caught.get(year, np.nan) for year in years.tolist()])
    own = roles.catches[0].table
    if ends := sorted(set(own.years()) - set(years)):
        notices.append(f"{own.sheet.place}: passed over {listed(ends)}, with no catch")
    if (gaps := years[np.isnan(total)]).size:
        notices.append(f"there is no catch for {listed(gaps)}: taken as unknown")

    indices = {key: _index(series, years, notices) for key, series in roles.indices.items()}
    efforts = None if roles.effort is None else _effort(roles.effort, years, notices)
    sources = dict(roles.indices)
    if not indices and efforts is not None and roles.effort is not None:
        is_usable = (total > 0) & (efforts > 0)
        indices["cpue"] = np.divide(total, efforts, out=np.nan * total, where=is_usable)
        sources["cpue"] = roles.effort
        notices.append("there is no index, so 'cpue' is catch over effort")
    for key in [key for key, values in indices.items() if np.isnan(values).all()]:
        notices.append(f"left out {key!r}, which has no value from {years[0]} to {years[-1]}")
        del indices[key]
    if (points := sum(np.isfinite(values).sum() for values in indices.values())) < MIN_POINTS:
        table, column = next(iter(sources.values()), roles.catches[0])
        raise InputError(
            f"{table.sheet.place}, column {column.name!r}: too few points; a fit needs at least "
            f"{MIN_POINTS} positive index values, and there are {points}"
        )

    errors: dict[str, np.ndarray] = {}
    relative: dict[str, np.ndarray] = {}
    timing = {}
    for key in indices:
        if (shares := _timing(sources[key], roles, years, notices)) is not None:
            timing[key] = shares
    for key, series in (*((key, sources[key]) for key in indices), ("catch", roles.catches[0])):
        if (stated := roles.errors.get(series)) is not None:
            is_relative = series in roles.catches or spict_name(stated.name) is not None
            (relative if is_relative else errors)[key] = _errors(
                stated, years, notices, is_relative
            )
    return CatchData(years, total, indices, errors, efforts, name, tuple(notices), timing, relative)


def _account(table: Table, roles: Roles) -> list[str]:
    """Notices that say what each of the table's columns was taken for."""
    uses = dict.fromkeys(roles.catches, "part of the catch" if roles.catches[1:] else "the catch")
    uses |= dict.fromkeys(roles.indices.values(), "an index")
    uses |= {each: f"the standard error of {of.name!r}" for of, each in roles.errors.items()}
    uses |= dict.fromkeys(roles.timing.values(), "the timing within the year")
    uses |= {roles.effort: "the effort"} if roles.effort else {}
    taken = [f"{series.name!r} is {use}" for series, use in uses.items() if series.table is table]
    lines = [", ".join([f"{table.time.name!r} is the year", *taken])]
    if rest := [column.name for column in table.columns if DataSeries(table, column) not in uses]:
        lines.append(f"did not use {listed(map(repr, rest), 20)}")
    lines += [
        f"{series.name!r} is named like a ratio; the fit takes it as proportional to biomass"
        for series in roles.indices.values()
        if series.table is table and role(series.name) == "ratio" and not series.column.role
    ]
    return [f"{table.sheet.place}: {line}" for line in lines]


def _catches(roles: Roles, notices: list[str]) -> dict[int, float]:
    """The total catch of each year in which it is known."""
    parts = [_catch(series) for series in roles.catches]
    years = sorted({year for part in parts for year in part})
    for series, part in zip(roles.catches, parts, strict=True):
        table, gaps = series.table, [year for year in years if year not in part]
        # A blank before a fleet's first catch or after its last is 0. In between, it is unknown.
        inner = [year for year in gaps if part and min(part) < year < max(part)]
        if inner or (gaps and any(other.table is not table for other in roles.catches)):
            raise InputError(
                f"{table.sheet.place}, column {series.name!r}: catches to add up must cover the "
                f"same years, and {listed(inner or gaps)} has none here; write 0 for none"
            )
        if gaps:
            notices.append(
                f"{table.sheet.place}: {series.name!r} is blank in {listed(gaps)}: taken as 0"
            )
    if not years:
        raise roles.catches[0].table.error(roles.catches[0].column, 0, "there is no catch")
    return {year: sum(part.get(year, 0.0) for part in parts) for year in years}


def _catch(series: DataSeries) -> dict[int, float]:
    table, column = series
    table.require_whole_years()
    years, values = table.years(), table.numbers(column)
    values = np.where(np.isin(values, _MISSING_MARKS), np.nan, values)
    if np.any(values < 0):
        at = int(np.argmax(values < 0))
        problem = f"the catch of {years[at]} is negative ({values[at]:g}); give 0 or more"
        raise table.error(column, at, f"{problem}, or leave it empty if it is unknown")
    return dict(zip(years[values >= 0].tolist(), values[values >= 0], strict=True))


def _timing(
    series: DataSeries, roles: Roles, years: np.ndarray, notices: list[str]
) -> np.ndarray | None:
    if (stated := roles.timing.get(series)) is not None:
        return _aligned(stated, shares_of_year(*stated), years)
    has_catch = any(each.table is series.table for each in roles.catches)
    if (shares := shares_in_times(series.table, has_catch)) is None:
        return None
    notices.append(
        f"{series.table.sheet.place}: {series.name!r} is timed by {series.table.time.name!r}"
    )
    return _aligned(series, shares, years)


def _aligned(series: DataSeries, values: np.ndarray, years: np.ndarray) -> np.ndarray:
    """`values`, which go with the rows of the series' table, rearranged to go with `years`."""
    own = series.table.years()
    is_inside = (own >= years[0]) & (own <= years[-1])
    aligned = np.full(len(years), np.nan)
    aligned[own[is_inside] - years[0]] = values[is_inside]
    return aligned


def _with_gaps(
    series: DataSeries, values: np.ndarray, is_bad: np.ndarray, fault: str, notices: list[str]
) -> np.ndarray:
    """`values` with NaN wherever `is_bad`, and a notice of those years."""
    if is_bad.any():
        place, years = series.table.sheet.place, listed(sorted(series.table.years()[is_bad]))
        notices.append(f"{place}: {series.name!r} {fault} in {years}: taken as missing")
    return np.where(is_bad, np.nan, values)


def _index(series: DataSeries, years: np.ndarray, notices: list[str]) -> np.ndarray:
    values = series.table.numbers(series.column)
    values = _with_gaps(series, values, np.isnan(values), "has no value", notices)
    values = _with_gaps(series, values, values <= 0, "is zero or negative", notices)
    return _aligned(series, values, years)


def _effort(series: DataSeries, years: np.ndarray, notices: list[str]) -> np.ndarray:
    values = series.table.numbers(series.column)
    return _aligned(series, _with_gaps(series, values, values < 0, "is negative", notices), years)


def _errors(
    series: DataSeries, years: np.ndarray, notices: list[str], is_relative: bool
) -> np.ndarray:
    table, column = series
    values = table.numbers(column)
    if np.any(values > _MAX_LOG_ERROR) and not (is_relative and spict_name(column.name)):
        at = int(np.nanargmax(values))
        raise table.error(
            column, at,
            f"{values[at]:g} is too large for a log-scale standard error; divide it by the index "
            f"(a percentage by 100), or leave the column out with {option('drop', column=True)}",
        )  # fmt: skip
    values = _with_gaps(series, values, values <= 0, "is zero or negative", notices)
    if is_cv(column.name):
        values = np.sqrt(np.log1p(values**2))
        notices.append(f"{table.sheet.place}: {column.name!r} is a CV, converted to the log scale")
    return _aligned(series, values, years)
