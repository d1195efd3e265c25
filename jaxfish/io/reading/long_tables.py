"""Tables with a row for each year, of one stock or, as in CMSY, of many."""

import re
from collections.abc import Sequence

from jaxfish.core.errors import InputError
from jaxfish.io.reading.body import (
    SUMMARY,
    SeveralStocksError,
    check_width,
    distinct_names,
    passed_over,
    unknown_stock,
)
from jaxfish.io.reading.cells import as_text, as_year, is_time_value, readings
from jaxfish.io.reading.columns import Column, Table, marks_shown
from jaxfish.io.reading.headers import is_time, role, same
from jaxfish.io.reading.sheets import Sheet, SheetRow

# A spreadsheet's error, such as #REF! or #N/A, is a damaged cell and not a comment.
_REMARK = re.compile(
    r"#(?!N/A$|NV$|#{3,}$|\S+[!?]$)|\*|(sources?|notes?|fuente|quelle|citation|fao\.)(?!\w)", re.I
)


def long_table(
    sheet: Sheet, header: int, time: int, stock: str | None, decimal: str | None
) -> Table:
    """The table under the row at position `header`, with its times in the column at `time`."""
    top = sheet.rows[header]
    below = sheet.rows[header + 1 :]
    if sheet.separator and all(
        len(row.cells) == len(top.cells) + 1 and row.cells[0] == str(count)
        for count, row in enumerate(below, 1)
    ):  # R's write.table numbers the rows, and leaves that column out of the header.
        below = [SheetRow(row.number, row.cells[1:]) for row in below]
    width = max(len(row.cells) for row in (top, *below))
    names = _column_names(top, below[0], width)

    body, skipped = _sort_rows(sheet, top, below, time, names[time])
    if not body:
        raise InputError(f"{sheet.place}: it has no rows of numbers")
    check_width(sheet, top, body)

    others = [at for at in range(width) if at != time]
    sample = [Column.of_rows(names[at], body[:2000], at) for at in others]
    marks = marks_shown(cell for each in sample if each.is_numeric for cell in each.cells)
    body, name = _one_stock(sheet, names, body, stock)
    columns = [Column.of_rows(names[at], body, at) for at in others]
    # Spreadsheets leave columns with neither a name nor a value.
    columns = [c for c, at in zip(columns, others, strict=True) if top.at(at) or not c.is_empty]
    columns = [c for c in columns if not (name and c.cells[0] == name and role(c.name) == "stock")]
    notices = passed_over(sheet, sheet.rows[:header] + skipped)
    return Table(
        sheet, Column.of_rows(names[time], body, time), columns, marks, decimal, notices, name
    )


def _column_names(top: SheetRow, second: SheetRow, width: int) -> list[str]:
    """The header's names. One that is merged over several columns takes theirs from below."""
    has_two_rows = not any(map(is_time_value, second.cells))
    names, group = [], ""
    for at in range(width):
        name, lower = as_text(top.at(at)), as_text(second.at(at)) if has_two_rows else ""
        group = name or group
        is_merged = lower and (not name or (second.at(at + 1) and not top.at(at + 1)))
        names.append(f"{group} {lower}".strip() if is_merged else name)
    return distinct_names(names)


def _sort_rows(
    sheet: Sheet, top: SheetRow, below: list[SheetRow], time: int, time_name: str
) -> tuple[list[SheetRow], list[SheetRow]]:
    """The rows of data, and those of units, totals and notes. Any other row is an error."""
    body: list[SheetRow] = []
    skipped: list[SheetRow] = []
    for row in below:
        cell = row.at(time)
        if is_time_value(cell):
            # A row of totals may add up the years too.
            is_total = (
                row is below[-1] and as_year(cell) is None and any(map(SUMMARY.match, row.texts))
            )
            (skipped if is_total else body).append(row)
            continue
        texts, where = row.texts, f"{sheet.place}, row {row.number}"
        if body and texts[1:] and any(map(is_time, texts)) and row.cells != top.cells:
            raise InputError(f"{where}: a second table starts here; give it a file of its own")
        is_labelled = any(map(SUMMARY.match, texts)) or _REMARK.match(as_text(row.cells[0]))
        if any(map(readings, row.cells)) and not is_labelled:
            problem = f"{cell!r:.40} is not a year or a time" if cell else "the cell is empty"
            raise InputError(f"{where}, column {time_name!r}: {problem}; correct or remove the row")
        skipped.append(row)
    return body, skipped


def _one_stock(
    sheet: Sheet, names: Sequence[str], body: list[SheetRow], stock: str | None
) -> tuple[list[SheetRow], str]:
    """The rows of the one stock that a long table holds, or of the one asked for."""
    keys = [at for at, name in enumerate(names) if role(name) == "stock"]
    if stock is not None:  # Stocks may be told apart by a column of any name, such as area.
        keys += [at for at in range(len(names)) if any(row.at(at) == stock for row in body)]
    groupings = []
    for key in keys:
        groups: dict[str, list[SheetRow]] = {}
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
        raise unknown_stock(sheet, stock, list(groups))
    if len(groups) > 1:
        raise SeveralStocksError(sheet, list(groups))
    return body, next(iter(groups))
