"""Finding the table in a sheet, whether its years run down or across."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxfish.core.errors import InputError, unknown
from jaxfish.core.text import listed
from jaxfish.io.reading.assessment_files import aspic_tables, is_aspic, spict_sheets
from jaxfish.io.reading.cells import (
    CALENDAR,
    MARKS,
    as_text,
    as_year,
    is_gap,
    is_time_value,
    readings,
)
from jaxfish.io.reading.columns import Table, option
from jaxfish.io.reading.headers import is_time, role, same
from jaxfish.io.reading.long_tables import long_table
from jaxfish.io.reading.sheets import Opened, Sheet, SheetRow, Source, read_sheets
from jaxfish.io.reading.wide_tables import wide_table

Names = str | Sequence[str] | None
_ROWS_SEARCHED = 200


class _Header(NamedTuple):
    """Where a table's header is.

    Attributes:
        at: Its position among the sheet's rows.
        time: The position of the column of times, if the years run down.
        years: The year of each column by position, if the years run across.
        is_named: False if the column of times was found by its values alone.
    """

    at: int
    time: int = 0
    years: dict[int, int] | None = None
    is_named: bool = True


def as_names(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(map(str, names))


def read_tables(
    sources: Sequence[Source | Opened],
    *,
    time: str | None,
    stock: str | None,
    sheet: Names,
    decimal: str | None,
) -> list[Table]:
    """The table of each source, or of each sheet asked for, cut down to one stock."""
    marks = {name: mark for mark, name in MARKS.items()} | {mark: mark for mark in MARKS}
    if decimal is not None and decimal not in marks:
        raise unknown("decimal mark", decimal, MARKS.values())
    mark = marks.get(decimal or "")
    tables = []
    for count, source in enumerate(sources, 1):
        sheets = read_sheets(source, f"data frame {count}" if sources[1:] else "the data frame")
        for chosen in _choose(sheets, as_names(sheet), time, source):
            tables += _tables_in(chosen, time, stock, mark)
    if time is not None and not any(same(table.time.name, time) for table in tables):
        known = [column.name for table in tables for column in (table.time, *table.columns)]
        raise InputError(f"{tables[0].sheet.place}: {unknown('column', time, known)}")
    if sheet and not any(table.sheet.tab for table in tables):
        raise InputError(f"{option('sheet')} is for workbooks, and none was given")
    return tables


def _tables_in(sheet: Sheet, time: str | None, stock: str | None, mark: str | None) -> list[Table]:
    if is_aspic(sheet):
        return aspic_tables(sheet)
    header = _find_header(sheet, time)
    if header is None:
        raise InputError(f"{sheet.place}: {_no_table(sheet)}")
    if header.years:
        return [wide_table(sheet, header.at, header.years, stock, mark)]
    if parts := spict_sheets(sheet, header.at):
        return [table for part in parts for table in _tables_in(part, None, stock, mark)]
    return [long_table(sheet, header.at, header.time, stock, mark)]


def _choose(
    sheets: list[Sheet], wanted: list[str], time: str | None, source: Source | Opened
) -> list[Sheet]:
    if len(sheets) == 1 and not (wanted and sheets[0].tab):
        return sheets
    for name in wanted:
        if not any(same(name, sheet.tab) for sheet in sheets):
            raise InputError(f"{source}: {unknown('sheet', name, [sheet.tab for sheet in sheets])}")
    if wanted:
        return [sheet for sheet in sheets if any(same(name, sheet.tab) for name in wanted)]
    headed = [(sheet, header) for sheet in sheets if (header := _find_header(sheet, time))]
    found = [sheet for sheet, header in headed if header.is_named] or [s for s, _ in headed]
    if not found:
        raise InputError(f"{source}: no sheet has a header above rows of years and numbers")
    if found[1:]:
        tabs = listed(repr(sheet.tab) for sheet in found)
        raise InputError(f"{source}: sheets {tabs} hold tables; choose with {option('sheet')}")
    return found


def _no_table(sheet: Sheet) -> str:
    if not sheet.rows:
        return "it is empty"
    if not any(readings(cell) for row in sheet.rows for cell in row.cells):
        return "it has no rows of numbers"
    return (
        "found no header with a column of years; put names such as year,catch,index above the "
        f"numbers, or name the column with {option('year', column=True)}"
    )


def _find_header(sheet: Sheet, time: str | None) -> _Header | None:
    rows = sheet.rows[:_ROWS_SEARCHED]
    named: list[_Header] = []
    for at, row in enumerate(rows):
        if live := [header for header in named if is_time_value(row.at(header.time))]:
            # A title or a row of units may say "year" too; the header names the most columns.
            best = max(live, key=lambda header: _merit(rows[header.at], header.time, time))
            if at + 1 == len(rows) or any(
                is_time_value(below.at(best.time)) for below in rows[at + 1 : at + 3]
            ):
                return best
        if (years := _years_across(row)) and rows[at + 1 :]:
            return _Header(at, years=years)
        for column, name in enumerate(map(as_text, row.cells)):
            if len(row.texts) > 1 and (is_time(name) or (time and same(name, time))):
                named.append(_Header(at, column))
    # With no name to go by, take the one column that counts up in calendar years.
    for at, row in enumerate(rows[:-3]):
        runs = [
            column
            for column in range(len(row.cells))
            if not is_time_value(row.at(column))
            and _are_years([as_year(below.at(column)) for below in rows[at + 1 : at + 4]])
        ]
        if row.texts and len(runs) == 1:
            return _Header(at, runs[0], is_named=False)
    return None


def _merit(row: SheetRow, column: int, time: str | None) -> tuple[bool, int, int, bool]:
    """A key by which the row that is most like a header sorts last."""
    name, texts = as_text(row.at(column)), row.texts
    known = sum(role(text) is not None for text in texts)
    return same(name, time or ""), known, len(texts), role(name) == "year"


def _are_years(years: Sequence[int | None]) -> bool:
    known = sorted(year for year in years if year is not None and year in CALENDAR)
    return len(set(known)) == len(years) >= 3 and known[-1] - known[0] < 3 * len(known)


def _years_across(row: SheetRow) -> dict[int, int] | None:
    """The year of each column, if the row holds calendar years, or "Year" and then 1, 2, 3..."""
    is_labelled = role(as_text(row.at(0))) == "year"
    counted = {at: as_year(cell) for at, cell in enumerate(row.cells) if at and not is_gap(cell)}
    if is_labelled and len(counted) > 4 and list(counted) == list(counted.values()):
        return {at: at for at in counted}
    years = {}
    for column, cell in enumerate(row.cells):
        if label := re.fullmatch(r"[\[XY]?(\d{4})(\.0)?\]?", as_text(cell)):
            years[column] = int(label[1])
        elif readings(cell):
            if not is_labelled or (year := as_year(cell)) is None:
                return None
            years[column] = year
    return years if _are_years(list(set(years.values()))) else None
