"""Tables with a column for each year: FAO's FishStatJ exports, openMSE's data files, and any table
turned on its side."""

import re
from collections.abc import Mapping

from jaxfish.core.errors import InputError
from jaxfish.io.reading.body import (
    SUMMARY,
    SeveralStocksError,
    check_width,
    distinct_names,
    passed_over,
    unknown_stock,
)
from jaxfish.io.reading.cells import Cell, as_text, is_gap, readings
from jaxfish.io.reading.columns import Column, Table, marks_shown
from jaxfish.io.reading.headers import is_fleet, role, subject, words
from jaxfish.io.reading.sheets import Sheet, SheetRow

# FAO writes 0 beside these flags where a catch is not known.
_UNKNOWN_FLAGS = (".", "...", "L", "M", "O", "Q")
# openMSE writes these rows under the years, though they run over ages, lengths or indices.
_NOT_BY_YEAR = re.compile(r"(CAA|CAL|Vuln)(\b|_)|AddI(units|ndType)", re.I)


def wide_table(
    sheet: Sheet, header: int, years: Mapping[int, int], stock: str | None, decimal: str | None
) -> Table:
    """The table under the row at position `header`; `years` has the year of each data column."""
    top, places = sheet.rows[header], list(years)
    is_fao = as_text(top.at(places[0])).startswith("[")
    label_cells = slice(places[0]) if places[0] else slice(places[-1] + 1, None)

    def values(row: SheetRow) -> list[Cell]:
        if not is_fao:
            return [row.at(at) for at in places]
        return [_fao_value(row.at(at), "" if at + 1 in years else row.at(at + 1)) for at in places]

    def column(row: SheetRow, name: str, cells: list[Cell]) -> Column:
        labels = [as_text(top.at(at)) for at in places]
        return Column(name, cells, lambda i: f"row {row.number}, column {labels[i]!r}")

    below = sheet.rows[header + 1 :]
    titles = {
        row.number: ", ".join(as_text(cell) for cell in row.cells[label_cells] if cell != "")
        for row in below
    }
    body = [row for row in below if any(map(readings, values(row)))]
    if not is_fao:
        body = _series_among(body, titles, sorted(years, key=years.__getitem__))
        _check_years(sheet, top, body, places)
    if not body:
        raise InputError(f"{sheet.place}: it has no rows of numbers")
    check_width(sheet, top, body)
    marks = marks_shown(cell for row in body[:200] for cell in values(row))
    titles = {row.number: titles[row.number] for row in body}
    totals = {
        number for number, title in titles.items() if SUMMARY.match(title) and not role(title)
    }
    wants_total = bool(stock and SUMMARY.match(stock))
    body = [row for row in body if (row.number in totals) == wants_total] or body
    used = {top.number, *(row.number for row in body)}
    notices = passed_over(sheet, [row for row in sheet.rows if row.number not in used])

    # FAO's rows are stocks. Elsewhere they may be the series of one stock.
    if stock is not None:
        matches = [row for row in body if _labels(stock) <= _labels(titles[row.number])]
        if not matches and (is_fao or not any(map(role, titles.values()))):
            raise unknown_stock(sheet, stock, list(titles.values()))
        body = matches or body
    names = distinct_names([titles[row.number] or f"row {row.number}" for row in body])
    if is_fao:
        if body[1:]:
            raise SeveralStocksError(sheet, names)
        notices.append(f"{sheet.place}: took row {body[0].number} ({names[0]})")
        names = ["catch"]
    columns = [column(row, name, values(row)) for row, name in zip(body, names, strict=True)]
    time = column(top, "year", [float(year) for year in years.values()])
    return Table(sheet, time, columns, marks, decimal, notices)


def _series_among(
    body: list[SheetRow], titles: Mapping[int, str], places: list[int]
) -> list[SheetRow]:
    """The rows that run over the years. openMSE sets constants and compositions among them."""
    constants = [row for row in body if not any(readings(row.at(at)) for at in places[1:])]
    numbers = {row.number for row in body}
    blank = [words(title) for number, title in titles.items() if number not in numbers]

    def is_series(row: SheetRow) -> bool:
        title = titles[row.number]
        if row in constants:  # A fleet may have fished in the first year alone.
            return is_fleet(title) or (role(title) in ("catch", "removals") and not constants[1:])
        is_about_blank = role(title) == "standard error" and subject(title) in filter(None, blank)
        return not (_NOT_BY_YEAR.match(title) or is_about_blank)

    return list(filter(is_series, body))


def _check_years(sheet: Sheet, top: SheetRow, body: list[SheetRow], places: list[int]) -> None:
    """Refuse a column of numbers whose year is missing or damaged, which would be left out."""
    for at in range(max(places[0] - 1, 1), min(places[-1] + 2, len(top.cells))):
        label = as_text(top.at(at))
        is_name = not (is_gap(label) or re.fullmatch(r"#.*|inf\w*|\D*\d{4}\D*", label, re.I))
        if at not in places and not is_name and any(readings(row.at(at)) for row in body):
            raise InputError(
                f"{sheet.place}, row {top.number}, column {at + 1}: {label!r:.40} is not a year; "
                "write it like 2001, or give the column a name"
            )


def _labels(title: str) -> set[str]:
    return {label.strip().casefold() for label in re.split(",| - ", title)}


def _fao_value(cell: Cell, flag: Cell) -> Cell:
    if flag in _UNKNOWN_FLAGS and 0 in readings(cell).values():
        return ""
    # Older exports write nil as "-", next to nothing as "0 0", and an estimate as "12 F".
    if cell in ("-", "0 0"):
        return 0.0
    return re.sub(" [EF]$", "", cell) if isinstance(cell, str) else cell
