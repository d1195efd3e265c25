"""What long and wide tables share: totals, names, ragged rows and the choice of a stock."""

import re
from collections.abc import Sequence

from jaxfish.core.errors import InputError
from jaxfish.core.text import listed
from jaxfish.io.reading.cells import as_text
from jaxfish.io.reading.columns import option
from jaxfish.io.reading.sheets import Sheet, SheetRow

SUMMARY = re.compile(r"(grand |sub-?)?(totals?|totale|sum|summe|gesamt|mean|average)\b", re.I)


def passed_over(sheet: Sheet, rows: Sequence[SheetRow]) -> list[str]:
    numbers = listed(row.number for row in rows)
    which = f"rows {numbers}" if rows[1:] else f"row {numbers}"
    notice = f"{sheet.place}: passed over {which} (titles, units, totals or notes)"
    return [*sheet.notices, notice] if rows else list(sheet.notices)


def distinct_names(labels: Sequence[str]) -> list[str]:
    """A distinct name for each column."""
    names: dict[str, str] = {}
    for number, label in enumerate(labels, 1):
        name = label or f"column {number}"
        name = f"{name} ({number})" if name.casefold() in names else name
        names[name.casefold()] = name
    return list(names.values())


def check_width(sheet: Sheet, header: SheetRow, body: Sequence[SheetRow]) -> None:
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


def unknown_stock(sheet: Sheet, stock: str, labels: Sequence[str]) -> InputError:
    near = [label for label in labels if stock.casefold() in label.casefold()] or labels
    return InputError(f"{sheet.place}: no stock {stock!r}; it has {listed(map(repr, near))}")


class SeveralStocksError(InputError):
    def __init__(self, sheet: Sheet, labels: Sequence[str]) -> None:
        super().__init__(
            f"{sheet.place}: {len(labels)} stocks ({listed(map(repr, labels), 5)}); "
            f"choose one with {option('stock')}, or fit each with --stock all"
        )
        self.labels = labels
