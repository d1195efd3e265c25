"""`read_catches`: a stock's catches and indices from the tables that people keep."""

from collections.abc import Sequence

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.fit.data import CatchData
from jaxfish.io.reading.columns import Table, listed, option
from jaxfish.io.reading.headers import Role, is_cv
from jaxfish.io.reading.layouts import Names, as_names, read_tables
from jaxfish.io.reading.roles import Roles, Series, assign_roles
from jaxfish.io.reading.sheets import Source

MIN_POINTS = 5
_MAX_LOG_ERROR = 3.0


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
) -> CatchData:
    """Read one stock's catches, indices and effort. `notices` says what was taken for what.

    Columns are found by their names; the keywords say otherwise.

    Args:
        source, more_sources: CSV, TSV or xlsx paths or data frames, joined on year.
            "example" is a simulated stock that comes with jaxfish.
        year, effort: The name of that column.
        catch: The column of catches, or several to add up.
        index: The index columns to use.
        standard_error: The columns of the indices' log-scale standard errors.
        drop: Columns to leave out.
        stock: The stock to take from a table of several, or else a name for it.
        sheet: The sheet of a workbook, or several to join.
        decimal: "point" or "comma", where a file cannot settle what 1.234 means.
    """
    sources = (source, *more_sources)
    tables = read_tables(sources, time=year, stock=stock, sheet=sheet, decimal=decimal)
    given: dict[Role, Sequence[str]] = {
        "catch": as_names(catch),
        "index": as_names(index),
        "effort": as_names(effort),
        "standard error": as_names(standard_error),
    }
    roles = assign_roles(tables, given, as_names(drop))
    notices = [notice for table in tables for notice in (*_account(table, roles), *table.notices)]

    years, total = _catches(roles, notices)
    indices = {name: _positive(series, years, notices) for name, series in roles.indices.items()}
    errors = {name: _errors(series, years, notices) for name, series in roles.errors.items()}
    efforts = None if roles.effort is None else _effort(roles.effort, years, notices)
    if not indices and efforts is not None:
        is_usable = (total > 0) & (efforts > 0)
        indices["cpue"] = np.divide(
            total, efforts, out=np.full(len(years), np.nan), where=is_usable
        )
        notices.append("there is no index, so 'cpue' is catch over effort")
    for name in [name for name, values in indices.items() if np.isnan(values).all()]:
        notices.append(f"left out {name!r}, which has no value from {years[0]} to {years[-1]}")
        del indices[name]
        errors.pop(name, None)

    if (points := sum(np.isfinite(values).sum() for values in indices.values())) < MIN_POINTS:
        table, column = next(iter(roles.indices.values()), roles.effort or roles.catches[0])
        raise InputError(
            f"{table.sheet.place}, column {column.name!r}: too few points; a fit needs at least "
            f"{MIN_POINTS} positive index values in years with a catch, and there are {points}"
        )
    first = roles.catches[0].table
    name = first.stock or stock or first.sheet.stem or "stock"
    return CatchData(years, total, indices, errors, efforts, name, tuple(notices))


def _account(table: Table, roles: Roles) -> list[str]:
    uses = dict.fromkeys(roles.catches, "part of the catch" if roles.catches[1:] else "the catch")
    uses |= dict.fromkeys(roles.indices.values(), "an index")
    uses |= {series: f"the standard error of {name!r}" for name, series in roles.errors.items()}
    uses |= {roles.effort: "the effort"} if roles.effort else {}
    taken = [f"{series.name!r} is {use}" for series, use in uses.items() if series.table is table]
    lines = [", ".join([f"{table.time.name!r} is the year", *taken])]
    if rest := [column.name for column in table.columns if Series(table, column) not in uses]:
        lines.append(f"did not use {listed(map(repr, rest), 20)}")
    return [f"{table.sheet.place}: {line}" for line in lines]


def _catches(roles: Roles, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The years from the first catch to the last, and the catch in each."""
    parts = [_catch(series, notices) for series in roles.catches]
    for series, (years, _) in zip(roles.catches, parts, strict=True):
        if not np.array_equal(years, parts[0][0]):
            raise InputError(
                f"{series.table.sheet.place}, column {series.name!r}: catches to add up must "
                f"cover the same years, {parts[0][0][0]} to {parts[0][0][-1]}; write 0 for none"
            )
    return parts[0][0], np.sum([values for _, values in parts], axis=0)


def _catch(series: Series, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    table, column = series
    years, values = table.years(), table.numbers(column)
    order = np.argsort(years)
    # Sheets are often ruled for years to come, and wide ones for years before the fishery.
    is_blank = np.all([[cell == "" for cell in other.cells] for other in table.columns], axis=0)
    filled = np.flatnonzero(~(np.isnan(values) if table.is_wide else is_blank)[order])
    if filled.size:
        kept = order[filled[0] if table.is_wide else 0 : filled[-1] + 1]
        if ends := sorted(set(years) - set(years[kept])):
            notices.append(f"{table.sheet.place}: passed over {listed(ends)}, with no catch")
        order = kept
    for before, at in zip([None, *order], order, strict=False):
        if before is not None and years[at] != years[before] + 1:
            problem = f"{years[at]} follows {years[before]}; add each missing year with its catch"
            raise table.error(table.time, at, problem)
        if np.isnan(values[at]):
            problem = f"the catch of {years[at]} is missing; give it, or 0 if there was none"
            raise table.error(column, at, problem)
        if values[at] < 0:
            problem = f"the catch of {years[at]} is negative ({values[at]:g}); give 0 or more"
            raise table.error(column, at, problem)
    return years[order], values[order]


def _aligned(
    series: Series, values: np.ndarray, years: np.ndarray, notices: list[str]
) -> np.ndarray:
    """A column's values in the years of the catches."""
    own = series.table.years()
    is_inside = (own >= years[0]) & (own <= years[-1])
    _note(series, ~is_inside & ~np.isnan(values), "has no catch beside it", "passed over", notices)
    aligned = np.full(len(years), np.nan)
    aligned[own[is_inside] - years[0]] = values[is_inside]
    return aligned


def _note(series: Series, mask: np.ndarray, fault: str, outcome: str, notices: list[str]) -> None:
    if mask.any():
        years = listed(sorted(series.table.years()[mask]))
        notices.append(f"{series.table.sheet.place}: {series.name!r} {fault} in {years}: {outcome}")


def _positive(series: Series, years: np.ndarray, notices: list[str]) -> np.ndarray:
    values = series.table.numbers(series.column)
    _note(series, np.isnan(values), "has no value", "taken as missing", notices)
    _note(series, values <= 0, "is zero or negative", "taken as missing", notices)
    return _aligned(series, np.where(values > 0, values, np.nan), years, notices)


def _effort(series: Series, years: np.ndarray, notices: list[str]) -> np.ndarray:
    values = series.table.numbers(series.column)
    _note(series, values < 0, "is negative", "taken as missing", notices)
    return _aligned(series, np.where(values >= 0, values, np.nan), years, notices)


def _errors(series: Series, years: np.ndarray, notices: list[str]) -> np.ndarray:
    table, column = series
    values = table.numbers(column)
    if np.any(values > _MAX_LOG_ERROR):
        at = int(np.nanargmax(values))
        raise table.error(
            column, at,
            f"{values[at]:g} is too large for a log-scale standard error; divide it by the index "
            f"(a percentage by 100), or leave the column out with {option('drop', column=True)}",
        )  # fmt: skip
    _note(series, values <= 0, "is zero or negative", "taken as missing", notices)
    values = np.where(values > 0, values, np.nan)
    if is_cv(column.name):
        values = np.sqrt(np.log1p(values**2))
        notices.append(f"{table.sheet.place}: {column.name!r} is a CV, converted to the log scale")
    return _aligned(series, values, years, notices)
