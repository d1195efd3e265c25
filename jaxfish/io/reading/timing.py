"""When in its year an index was taken: from a fraction, a time, a month, a day or a date."""

import calendar
import datetime
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfish.io.reading.cells import as_text, is_gap
from jaxfish.io.reading.columns import Column, DataSeries, Table, option
from jaxfish.io.reading.headers import periods_in_a_year

_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]

# A date that has lost its format is a count of days: from these dates in Excel and in R.
_DAY_ZERO = ("1899-12-30", "1970-01-01")


def as_times(series: DataSeries) -> np.ndarray | None:
    """The column as decimal years, if it holds times that fall in their own rows' years.

    A few stray values do not hide such a column. They are reported when it is used.
    """
    years = series.table.whole_years()
    filled = sum(not is_gap(cell) for cell in series.column.cells) - np.sum(series.values <= 0)
    for times in _readings_as_times(series):
        if np.sum((years <= times) & (times <= years + 1)) >= max(3, 0.75 * filled):
            return times
    return None


def _readings_as_times(series: DataSeries) -> Iterator[np.ndarray]:
    """The column in decimal years, under each way of writing a time."""
    if not series.column.is_numeric:
        found = [_dates(as_text(cell)) for cell in series.column.cells]
        yield _decimal_years(pd.to_datetime([(*each, None)[0] for each in found], errors="coerce"))
        return
    values = np.where(series.values > 0, series.values, np.nan)
    yield values
    for origin in _DAY_ZERO:
        days = np.where(values < 100_000, values, np.nan)
        yield _decimal_years(pd.to_datetime(days, unit="D", origin=origin))
    for stamps in (values, 100 * values + 16):  # As in 20010715, and 200107 for mid-July.
        texts = [f"{stamp:.0f}" for stamp in stamps]
        yield _decimal_years(pd.to_datetime(texts, format="%Y%m%d", errors="coerce"))


def _decimal_years(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(dates.year + (dates.day_of_year - 0.5) / (365 + dates.is_leap_year), float)


def shares_of_year(table: Table, column: Column) -> np.ndarray:
    """Each row's time within its year, from 0 to 1. A month, week or quarter gives its middle."""
    periods, years = periods_in_a_year(column.name), table.years()
    if not column.is_numeric:
        return np.array([_from_text(table, column, at) for at in range(len(years))])
    values = table.numbers(column)
    if (times := as_times(DataSeries(table, column))) is not None:
        shares = (times - years).round(9)
    elif periods and not np.any(values % 1 > 0) and np.nanmax(values) <= periods + (periods > 12):
        values = np.where(values < 0, np.nan, values)
        shares = np.where(values == 0, -1, np.minimum((values - 0.5) / periods, 1))
    elif periods == 12 and np.nanmax(values) > 1:  # 7.5 is the middle of July.
        shares = (values - 1) / 12
    else:
        shares = np.where(values > 1000, values - years, values).round(9)
    if (is_outside := (shares < 0) | (shares > 1)).any():
        raise _unreadable(table, column, int(is_outside.argmax()))
    return shares


def shares_in_times(table: Table, has_catch: bool) -> np.ndarray | None:
    """What the column of years itself says, if it holds decimal times or dates within the year."""
    if table.time.is_numeric:
        shares = (table.times() - table.years()).round(9)
        return shares if shares.any() else None
    dates = [_dates(as_text(cell)) for cell in table.time.cells]
    days = {(date.month, date.day) for found in dates for date in found}
    # One date for every year, beside catches, is only a way to write the year.
    is_label = days <= {(1, 1), (12, 31)} or (has_catch and len(days) <= 2)
    return None if is_label or not all(dates) else shares_of_year(table, table.time)


def _dates(text: str) -> list[datetime.date]:
    """Each date that the text could be."""
    text, found = re.sub(r"[ T]\d+:.*", "", text), {}
    forms = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")
    for form in (*forms, "%Y-%m", "%b-%Y", "%B-%Y"):
        try:
            date = datetime.datetime.strptime(re.sub(r"[ ./,]+", "-", text), form).date()
        except ValueError:
            continue
        found[date if "%d" in form else date.replace(day=16)] = form
    return list(found)


def _from_text(table: Table, column: Column, at: int) -> float:
    text = as_text(column.cells[at]).lower()
    if is_gap(text):
        return np.nan
    if text[:3] in _MONTHS and text.rstrip(".").isalpha():
        return (_MONTHS.index(text[:3]) + 0.5) / 12
    if quarter := re.fullmatch(r"q ?([1-4])", text):
        return (int(quarter[1]) - 0.5) / 4
    dates = _dates(text)
    # The day or the month may come first. Another cell with a day past the 12th may settle which.
    if len(dates) == 2:
        orders = {
            int(re.split(r"\D", cell)[0]) > 12
            for cell in map(as_text, column.cells)
            if len(found := _dates(cell)) == 1 and found[0].day > 12 and cell[0].isdigit()
        }
        dates = [dates[not orders.pop()]] if len(orders) == 1 else []
    if not dates:
        raise _unreadable(table, column, at)
    return (dates[0].timetuple().tm_yday - 0.5) / (365 + calendar.isleap(dates[0].year))


def _unreadable(table: Table, column: Column, at: int) -> Exception:
    return table.error(
        column, at,
        f"{as_text(column.cells[at])!r:.40} looks like a timing, but is no clear time in its year; "
        "write a share of the year such as 0.25, a month, or a date as 2001-07-15, or leave the "
        f"column out with {option('drop', column=True)} and give --timing",
    )  # fmt: skip
