"""Finding the table in a sheet, whether its years run down or across."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxfish.core.errors import InputError, unknown
from jaxfish.io.cells import CALENDAR, MARKS, Cell, as_text, as_year, is_gap, readings
from jaxfish.io.columns import Column, Table, listed, marks_shown, option
from jaxfish.io.headers import is_time, role, same
from jaxfish.io.sheets import Row, Sheet, Source, read_sheets

Names = str | Sequence[str] | None
_ROWS_SEARCHED = 200
_SUMMARY = re.compile(r"(grand |sub-?)?(totals?|totale|sum|summe|gesamt|mean|average)\b", re.I)
_REMARK = re.compile(r"[#*]|(sources?|notes?|fuente|quelle|citation|fao\.)(?!\w)", re.I)
# FAO writes 0 beside these flags where a catch is not known.
_UNKNOWN_FLAGS = (".", "...", "L", "M", "O", "Q")


class _Header(NamedTuple):
    """The header's position among the rows, and its time column or, if wide, its years."""

    at: int
    time: int = 0
    years: dict[int, int] | None = None
    is_named: bool = True


def as_names(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(map(str, names))


def read_tables(
    sources: Sequence[Source],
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
            header = _find_header(chosen, time)
            if header is None:
                raise InputError(f"{chosen.place}: {_no_table(chosen)}")
            tables.append((_wide if header.years else _long)(chosen, header, stock, mark))
    if time is not None and not any(same(table.time.name, time) for table in tables):
        known = [column.name for table in tables for column in (table.time, *table.columns)]
        raise InputError(f"{tables[0].sheet.place}: {unknown('column', time, known)}")
    if sheet and not any(table.sheet.tab for table in tables):
        raise InputError(f"{option('sheet')} is for xlsx workbooks, and none was given")
    return tables


def _choose(
    sheets: list[Sheet], wanted: list[str], time: str | None, source: Source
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


def _is_time_value(cell: Cell) -> bool:
    return bool(readings(cell)) or as_year(cell) is not None


def _texts(row: Row) -> list[str]:
    return [cell for cell in row.cells if isinstance(cell, str) and cell and not readings(cell)]


def _find_header(sheet: Sheet, time: str | None) -> _Header | None:
    rows = sheet.rows[:_ROWS_SEARCHED]
    named: list[_Header] = []
    for at, row in enumerate(rows):
        if live := [header for header in named if _is_time_value(row.at(header.time))]:
            # A title or a row of units may say "year" too; the header says the most.
            best = max(live, key=lambda header: _merit(rows[header.at], header.time, time))
            if at + 1 == len(rows) or any(
                _is_time_value(below.at(best.time)) for below in rows[at + 1 : at + 3]
            ):
                return best
        if (years := _years_across(row)) and rows[at + 1 :]:
            return _Header(at, years=years)
        for column, name in enumerate(map(as_text, row.cells)):
            if len(_texts(row)) > 1 and (is_time(name) or (time and same(name, time))):
                named.append(_Header(at, column))
    # With no name to go by, take the one column that counts up in calendar years.
    for at, row in enumerate(rows[:-3]):
        runs = [
            column
            for column in range(len(row.cells))
            if not _is_time_value(row.at(column))
            and _are_years([as_year(below.at(column)) for below in rows[at + 1 : at + 4]])
        ]
        if _texts(row) and len(runs) == 1:
            return _Header(at, runs[0], is_named=False)
    return None


def _merit(row: Row, column: int, time: str | None) -> tuple[bool, int, int, bool]:
    name, texts = as_text(row.at(column)), _texts(row)
    known = sum(role(text) is not None for text in texts)
    return same(name, time or ""), known, len(texts), role(name) == "year"


def _are_years(years: Sequence[int | None]) -> bool:
    known = sorted(year for year in years if year is not None and year in CALENDAR)
    return len(set(known)) == len(years) >= 3 and known[-1] - known[0] < 3 * len(known)


def _years_across(row: Row) -> dict[int, int] | None:
    years = {}
    for column, cell in enumerate(row.cells):
        if label := re.fullmatch(r"[\[XY]?(\d{4})(\.0)?\]?", as_text(cell)):
            years[column] = int(label[1])
        elif readings(cell):
            return None
    return years if _are_years(list(set(years.values()))) else None


def _passed_over(sheet: Sheet, rows: Sequence[Row]) -> list[str]:
    numbers = listed(row.number for row in rows)
    which = f"rows {numbers}" if rows[1:] else f"row {numbers}"
    notice = f"{sheet.place}: passed over {which} (titles, units, totals or notes)"
    return [*sheet.notices, notice] if rows else list(sheet.notices)


def _names(labels: Sequence[str]) -> list[str]:
    """A distinct name for each column."""
    names: dict[str, str] = {}
    for number, label in enumerate(labels, 1):
        name = label or f"column {number}"
        name = f"{name} ({number})" if name.casefold() in names else name
        names[name.casefold()] = name
    return list(names.values())


def _check_width(sheet: Sheet, header: Row, body: Sequence[Row]) -> None:
    """Refuse rows of a text file whose cells may have slipped into other columns."""
    width, shortest = len(header.cells), min(len(row.cells) for row in body)
    for row in body if sheet.separator else ():
        # In "2001,1,234," the cell that overflows is empty.
        may_be_split = (
            sheet.separator == ","
            and len(row.cells) > max(width, shortest)
            and re.search(r"(^|,)\d{1,3},\d+(\.\d+)?,", ",".join(map(as_text, row.cells)))
        )
        is_short = sheet.separator == " " and len(row.cells) < width
        if may_be_split or is_short or any(row.cells[width:]):
            fix = "write NA in each gap" if is_short else "name each column, and quote 1,234 or 1,5"
            raise InputError(
                f"{sheet.place}, row {row.number}: {len(row.cells)} cells under a header of "
                f"{width}; {fix}"
            )


def _long(sheet: Sheet, header: _Header, stock: str | None, decimal: str | None) -> Table:
    top, time = sheet.rows[header.at], header.time
    below = sheet.rows[header.at + 1 :]
    if sheet.separator and all(
        len(row.cells) == len(top.cells) + 1 and row.cells[0] == str(count)
        for count, row in enumerate(below, 1)
    ):  # R's write.table numbers the rows, and leaves that column out of the header.
        below = [Row(row.number, row.cells[1:]) for row in below]
    width = max(len(row.cells) for row in (top, *below))
    second = below[0] if not any(map(_is_time_value, below[0].cells)) else top
    names = _names([as_text(top.at(at) or second.at(at)) for at in range(width)])

    body: list[Row] = []
    skipped = sheet.rows[: header.at]
    for row in below:
        if _is_time_value(row.at(time)):
            body.append(row)
            continue
        texts, where = _texts(row), f"{sheet.place}, row {row.number}"
        if body and texts[1:] and any(map(is_time, texts)) and row.cells != top.cells:
            raise InputError(f"{where}: a second table starts here; give it a file of its own")
        is_labelled = any(map(_SUMMARY.match, texts)) or _REMARK.match(as_text(row.cells[0]))
        if any(map(readings, row.cells)) and not is_labelled:
            cell = row.at(time)
            problem = f"{cell!r:.40} is not a year or a time" if cell else "the cell is empty"
            raise InputError(
                f"{where}, column {names[time]!r}: {problem}; correct or remove the row"
            )
        skipped.append(row)
    if not body:
        raise InputError(f"{sheet.place}: {_no_table(sheet)}")
    _check_width(sheet, top, body)

    def column(at: int, rows: Sequence[Row]) -> Column:
        cells = [row.at(at) for row in rows]
        return Column(names[at], cells, lambda i: f"row {rows[i].number}, column {names[at]!r}")

    others = [at for at in range(width) if at != time]
    sample = [column(at, body[:2000]) for at in others]
    marks = marks_shown(cell for each in sample if each.is_numeric for cell in each.cells)
    body, name = _one_stock(sheet, names, body, stock)
    columns = [column(at, body) for at in others]
    # Spreadsheets leave columns with neither a name nor a value.
    columns = [c for c, at in zip(columns, others, strict=True) if top.at(at) or not c.is_empty]
    notices = _passed_over(sheet, skipped)
    return Table(sheet, column(time, body), columns, marks, decimal, notices, name)


def _one_stock(
    sheet: Sheet, names: Sequence[str], body: list[Row], stock: str | None
) -> tuple[list[Row], str]:
    """The rows of the one stock that a long table holds, or of the one asked for."""
    keys = [at for at, name in enumerate(names) if role(name) == "stock"]
    if stock is not None:  # Stocks may be told apart by a column of any name, such as area.
        keys += [at for at in range(len(names)) if any(row.at(at) == stock for row in body)]
    groupings = []
    for key in keys:
        groups: dict[str, list[Row]] = {}
        label = ""
        for row in body:
            label = as_text(row.at(key)).casefold() or label  # Merged cells leave blanks below.
            groups.setdefault(label, []).append(row)
        groupings.append({as_text(rows[0].at(key)): rows for rows in groups.values()})
    for groups in groupings:
        for label, rows in groups.items():
            if stock is not None and same(label, stock):
                return rows, label
    groups = max(groupings, key=len, default={"": body})
    if stock is not None and any(groups):
        raise _unknown_stock(sheet, stock, list(groups))
    if len(groups) > 1:
        raise _several_stocks(sheet, list(groups))
    return body, next(iter(groups))


def _unknown_stock(sheet: Sheet, stock: str, labels: Sequence[str]) -> InputError:
    near = [label for label in labels if stock.casefold() in label.casefold()] or labels
    return InputError(f"{sheet.place}: no stock {stock!r}; it has {listed(map(repr, near))}")


def _several_stocks(sheet: Sheet, labels: Sequence[str]) -> InputError:
    return InputError(
        f"{sheet.place}: {len(labels)} stocks ({listed(map(repr, labels), 5)}); "
        f"choose one with {option('stock')}"
    )


def _wide(sheet: Sheet, header: _Header, stock: str | None, decimal: str | None) -> Table:
    top, years = sheet.rows[header.at], header.years or {}
    places = list(years)
    is_fao = as_text(top.at(places[0])).startswith("[")

    def labels(row: Row) -> list[str]:
        return [as_text(cell) for cell in row.cells[: places[0]] if cell != ""]

    def value(row: Row, at: int) -> Cell:
        cell = row.at(at)
        if not is_fao:
            return cell
        if at + 1 not in years and row.at(at + 1) in _UNKNOWN_FLAGS and cell in ("0", 0.0):
            return ""
        # Older exports write nil as "-", next to nothing as "0 0", and an estimate as "12 F".
        return (
            0.0
            if cell in ("-", "0 0")
            else re.sub(" [EF]$", "", cell)
            if isinstance(cell, str)
            else cell
        )

    def column(row: Row, name: str, cells: list[Cell]) -> Column:
        return Column(
            name, cells, lambda i: f"row {row.number}, column {as_text(top.at(places[i]))!r}"
        )

    rows = sheet.rows[header.at + 1 :]
    body = [
        row
        for row in rows
        if any(not is_gap(row.at(at)) and readings(value(row, at)) for at in places)
    ]
    body = [
        row
        for row in body
        if not _SUMMARY.match(as_text(row.cells[0])) or role(as_text(row.cells[0]))
    ] or body
    if not body:
        raise InputError(f"{sheet.place}: it has no rows of numbers")
    _check_width(sheet, top, body)
    kept = {row.number for row in body}
    notices = _passed_over(sheet, [r for r in sheet.rows if r is not top and r.number not in kept])
    marks = marks_shown(value(row, at) for row in body[:200] for at in places)

    # FAO's rows are stocks. Elsewhere they may be the series of one stock.
    titles = {row.number: ", ".join(labels(row)) for row in body}
    if stock is not None:
        parts = {part.strip().casefold() for part in stock.split(",")}
        matches = [
            row for row in body
            if parts <= {part.strip().casefold() for part in titles[row.number].split(",")}
        ]  # fmt: skip
        if not matches and (is_fao or not any(map(role, titles.values()))):
            raise _unknown_stock(sheet, stock, list(titles.values()))
        body = matches or body
    names = _names([titles[row.number] or f"row {row.number}" for row in body])
    if is_fao and body[1:]:
        raise _several_stocks(sheet, names)
    columns = [
        column(row, "catch" if is_fao else name, [value(row, at) for at in places])
        for row, name in zip(body, names, strict=True)
    ]
    time = column(top, "year", [float(year) for year in years.values()])
    if is_fao:
        notices.append(f"{sheet.place}: took row {body[0].number} ({names[0]})")
    return Table(sheet, time, columns, marks, decimal, notices, is_wide=True)
