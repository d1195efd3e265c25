"""A table of parameter draws: a header of names, and a row for each member."""

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.files import FilePath
from jaxfish.io.reading.body import check_width
from jaxfish.io.reading.cells import as_text, readings
from jaxfish.io.reading.columns import Column, Table, marks_shown
from jaxfish.io.reading.sheets import read_sheets
from jaxfish.studies.design import RUN_NUMBERS


def read_draws(path: FilePath) -> dict[str, np.ndarray]:
    """Each parameter's values by name."""
    sheets = read_sheets(path, "the draws")
    if len(sheets) != 1 or len(sheets[0].rows) < 2:
        raise InputError(f"{path}: draws need one sheet, with a row of names above the numbers")
    sheet, (header, *body) = sheets[0], sheets[0].rows
    check_width(sheet, header, body)
    # A column with no name holds the row numbers that R and pandas write.
    columns = [
        Column.of_rows(name, body, at) for at, name in enumerate(map(as_text, header.cells)) if name
    ]
    columns = [each for each in columns if not _holds_run_labels(each)]
    if not columns or len({each.name for each in columns}) < len(columns):
        raise InputError(f"{path}: each column needs the name of a different parameter")
    marks = marks_shown(cell for each in columns for cell in each.cells)
    table = Table(sheet, columns[0], columns, marks, None, [])
    draws = {each.name: table.numbers(each) for each in columns}
    for each in columns:
        if (gaps := np.isnan(draws[each.name])).any():
            raise table.error(each, int(gaps.argmax()), "the value is missing")
    return draws


def _holds_run_labels(column: Column) -> bool:
    return bool(RUN_NUMBERS.fullmatch(column.name)) and not any(map(readings, column.cells))
