"""Text files, workbooks and data frames as plain grids of cells."""

import csv
import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxfish.core.errors import InputError
from jaxfish.io.files import FilePath, decode, read_bytes
from jaxfish.io.reading.cells import Cell, clean, readings

Source: TypeAlias = FilePath | pd.DataFrame
MAX_MEGABYTES, MAX_UNPACKED_MEGABYTES, MAX_ROWS, MAX_CELLS = 20, 100, 200_000, 5_000_000
_EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated-catches.csv"


class SheetRow(NamedTuple):
    """Cells, and the row's number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def texts(self) -> list[str]:
        return [
            cell for cell in self.cells if isinstance(cell, str) and cell and not readings(cell)
        ]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows of a source that are not empty.

    Attributes:
        place: How messages name it.
        stem: The file's name without its suffix; empty for a data frame.
        tab: Its name within a workbook.
        separator: What divides the cells of a text file.
        notices: What had to be guessed.
        text: The whole of a text file.
    """

    place: str
    rows: list[SheetRow]
    stem: str = ""
    tab: str = ""
    separator: str = ""
    notices: tuple[str, ...] = ()
    text: str = ""


@dataclasses.dataclass(frozen=True)
class Opened:
    """A source that has been read once, so that many stocks can be taken from it."""

    name: str
    sheets: list[Sheet]

    def __str__(self) -> str:
        return self.name


def read_sheets(source: Source | Opened, frame_name: str) -> list[Sheet]:
    """A workbook's visible sheets, or the one sheet of any other source."""
    if isinstance(source, Opened):
        return source.sheets
    if isinstance(source, pd.DataFrame):
        return [_frame(source, frame_name)]
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"a table must be a path or a pandas data frame, not {type(source).__name__}"
        )
    path = _EXAMPLE if str(source) == "example" and not Path(source).is_file() else Path(source)
    data = read_bytes(path, MAX_MEGABYTES)
    read_tabs, complaint = _WORKBOOKS.get(data[:4], (None, ""))
    try:
        if read_tabs is None:
            return [_delimited(data, str(source), path.stem)]
        tabs = read_tabs(data)
    except Exception as error:
        # A damaged workbook can fail anywhere in zipfile, the XML parser, openpyxl or xlrd.
        if read_tabs is None and not isinstance(error, InputError):
            raise
        cause = error if isinstance(error, InputError) else complaint
        raise InputError(f"{source}: {cause}") from None
    return [Sheet(f"{source}, sheet {tab!r}", rows, path.stem, tab) for tab, rows in tabs.items()]


def _rows(numbered: Iterable[tuple[int, Sequence[Any]]]) -> list[SheetRow]:
    rows, count = [], 0
    for number, values in numbered:
        count += len(values)
        cells = [clean(value) for value in values]
        if any(cell != "" for cell in cells):
            rows.append(SheetRow(number, cells))
        if len(rows) > MAX_ROWS or count > MAX_CELLS:
            raise InputError(
                f"larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; "
                "keep only the stocks that you need"
            )
    return rows


def _frame(frame: pd.DataFrame, name: str) -> Sheet:
    # An index that only counts rows is dropped; one of years is data.
    is_data = (
        any(frame.index.names) or frame.index.dtype.kind not in "iu" or frame.index.min() > 1500
    )
    labels = [
        " ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns
    ]
    if is_data:
        labels = [*frame.index.names, *labels]
        frame = frame.reset_index(allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet(name, _rows(enumerate([labels, *values])))


def _delimited(data: bytes, place: str, stem: str) -> Sheet:
    text, guess = decode(data)
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    try:
        rows = _rows(_split(text, separator))
    except csv.Error as error:
        raise InputError(f"not a table ({error}); look for a quote that is not closed") from None
    notices = (f"{place}: not UTF-8, so names were read as {guess}",) if guess else ()
    return Sheet(place, rows, stem, separator=separator, notices=notices, text=text)


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    for fields in reader:
        # An open quote would swallow the rows below it without a word.
        if reader.line_num > number and any(
            re.search(rf"\n\d{{4}}{re.escape(separator)}", field) for field in fields
        ):
            raise csv.Error(f"a cell in row {number} runs on into the rows below")
        yield number, fields
        number = reader.line_num + 1


def _separator(text: str) -> str:
    """The mark that divides the cells: the first that splits most rows into numbers.

    Commas and spaces are tried last, because they also occur within numbers.
    """
    lines = text[:200_000].split("\n")[:300]
    counts = {mark: sum(_has_numbers(line, mark) for line in lines) for mark in "\t;|, "}
    most = max(counts.values())
    return next(mark for mark, count in counts.items() if 2 * count > most) if most else ","


def _has_numbers(line: str, separator: str) -> bool:
    try:
        cells = [clean(field) for _, fields in _split(line, separator) for field in fields]
    except csv.Error:
        return False
    count = sum(bool(readings(cell)) for cell in cells)
    # A sentence has spaces too, and a number or two.
    return len(cells) > 1 and (2 * count >= len(cells) if separator == " " else count > 0)


def _workbook(data: bytes) -> dict[str, list[SheetRow]]:
    """The visible sheets of an xlsx file."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
            raise InputError(
                f"unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB; "
                "save the one sheet as CSV"
            )
    # openpyxl warns of styles and extensions, which hold no data.
    with warnings.catch_warnings(action="ignore"):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        return {
            tab.title: _rows(_saved(tab, twin))
            for tab, twin in zip(values.worksheets, formulas.worksheets, strict=True)
            if tab.sheet_state == "visible"
        }


def _old_workbook(data: bytes) -> dict[str, list[SheetRow]]:
    """The visible sheets of an xls file."""
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    return {
        tab.name: _rows((at + 1, list(map(value, tab.row(at)))) for at in range(tab.nrows))
        for tab in book.sheets()
        if not tab.visibility
    }


# The first bytes of each kind of workbook, its reader, and what to say if that fails.
_WORKBOOKS = {
    b"PK\x03\x04": (_workbook, "not a readable xlsx workbook; save it again as xlsx or CSV"),
    b"\xd0\xcf\x11\xe0": (
        _old_workbook,
        "a damaged or password-protected workbook; save it as plain xlsx or CSV",
    ),
}


def _saved(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    """Each row's values. A formula that was never calculated stays a formula, and not a gap."""
    for tab in (values, formulas):
        tab.reset_dimensions()  # Many programs state them wrongly.
    for number, (row, twins) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        if number > 2**20:
            raise InputError("has more rows than a workbook can")
        yield number, [
            twin.value if cell.value is None and cell.data_type == "n" else cell.value
            for cell, twin in zip(row, twins, strict=True)
        ]  # fmt: skip
