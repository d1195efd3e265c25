"""`read_series`: any table of numbers over time, for fits of several species."""

import numpy as np
import pandas as pd

from jaxfish.core.errors import InputError
from jaxfish.core.text import listed
from jaxfish.io.reading.cells import CALENDAR, as_year
from jaxfish.io.reading.columns import DataSeries, Table
from jaxfish.io.reading.layouts import Names, as_names, read_tables
from jaxfish.io.reading.roles import find
from jaxfish.io.reading.sheets import Source


def read_series(
    source: Source,
    *more_sources: Source,
    year: str | None = None,
    drop: Names = None,
    stock: str | None = None,
    sheet: Names = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read any series through time, such as the catches and efforts of several species.

    Args:
        source, more_sources: CSV, TSV or Excel files or data frames, joined on time.
        year: The name of the column of times, which need not be whole or evenly spaced.
        drop, stock, sheet, decimal: As for `read_catches`.

    Returns:
        A data frame of the columns that hold numbers, indexed by increasing time, with NaN in the
        gaps. Its `attrs["notices"]` says which rows and columns were passed over.

    Example:
        >>> list(read_series("example").columns)
        ['catch', 'index']
    """
    sources = (source, *more_sources)
    tables = read_tables(sources, time=year, stock=stock, sheet=sheet, decimal=decimal)
    everything = [DataSeries(table, column) for table in tables for column in table.columns]
    dropped = {series.column for name in as_names(drop) for series in find(name, everything)}
    columns: dict[str, pd.Series] = {}
    notices = []
    for table in tables:
        place, times = table.sheet.place, _times(table)
        used = [column for column in table.columns if column.is_numeric and column not in dropped]
        if not used:
            raise InputError(f"{place}: no column of numbers beside {table.time.name!r}")
        for column in used:
            if column.name in columns:
                raise InputError(f"{place}: column {column.name!r} is in two tables; rename one")
            columns[column.name] = pd.Series(table.numbers(column), index=times)
        notices += [f"{place}: {table.time.name!r} is the time", *table.notices]
        if rest := [repr(column.name) for column in table.columns if column not in used]:
            notices.append(f"{place}: did not use {listed(rest)}")
    frame = pd.DataFrame(columns).sort_index().rename_axis(tables[0].time.name)
    frame.attrs["notices"] = tuple(notices)
    return frame


def _times(table: Table) -> np.ndarray:
    if all((as_year(cell) or 0) in CALENDAR for cell in table.time.cells):
        return table.years()
    return table.distinct(table.numbers(table.time))
