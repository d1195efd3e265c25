"""Tables with a row for each year of each series, such as year,series,value."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.io.reading.cells import Cell, as_text, is_gap
from jaxfish.io.reading.columns import Column, Table
from jaxfish.io.reading.evidence import is_row_number
from jaxfish.io.reading.headers import role, words
from jaxfish.io.reading.vocabulary import VALUES

_MOST_SERIES = 60


def unstacked(table: Table) -> Table:
    """The table with a column for each series, if its years repeat under different labels.

    Any other table is returned as it is.
    """
    years = table.whole_years()
    keys = [
        column
        for column in table.columns
        if not column.is_numeric and not column.is_empty
        if role(column.name) not in ("timing", "aside") or "type" in words(column.name)
    ]
    if len(set(years)) == len(years) or not keys:
        return table
    labels = _labels(keys)
    groups: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        groups.setdefault(label.casefold(), []).append(at)
    if not 1 < len(groups) <= min(_MOST_SERIES, len(years) / 2):
        return table

    rest = [c for c in table.columns if c not in keys and not c.is_empty and not is_row_number(c)]
    plain = [column for column in rest if column.is_numeric and role(column.name) is None]
    values = [c for c in rest if set(words(c.name)) <= VALUES] or plain[:1] * (len(plain) == 1)
    every = np.unique(years)
    columns = []
    for rows in groups.values():
        label = labels[rows[0]]
        own = dataclasses.replace(table, time=table.time.picked(rows))
        places = dict(zip(own.years().tolist(), rows, strict=True))
        picked = [places.get(year) for year in every.tolist()]
        named = [
            column.picked(picked, label if column in values else f"{label} {column.name}")
            for column in sorted(rest, key=lambda column: column not in values)
        ]
        named = [column for column in named if not column.is_empty]
        main = [c for c in named if role(c.name) == "index"] or named[:1]
        columns += [_about(column, main, label) for column in named]
        if main and table.time.is_numeric and np.any(own.times() != own.years()):
            if role(main[0].name) == "catch":
                own.require_whole_years()
            timing = table.time.picked(picked, f"{label} timing")
            columns.append(dataclasses.replace(timing, role="timing", about=main[0]))
    firsts = [int(np.argmax(years == year)) for year in every]
    time = dataclasses.replace(table.time.picked(firsts), cells=[float(year) for year in every])
    return dataclasses.replace(table, time=time, columns=columns, is_long=True)


def _labels(keys: Sequence[Column]) -> list[str]:
    """The label of each row's series. Merged cells leave blanks below the first."""
    keys = [
        key for key in keys if len({as_text(cell).casefold() for cell in key.cells}) > 1
    ] or keys
    labels: list[str] = []
    for cells in zip(*(key.cells for key in keys), strict=True):
        labels.append(_joined(cells) or (labels[-1] if labels else ""))
    return labels


def _joined(cells: Sequence[Cell]) -> str:
    return " ".join(dict.fromkeys(as_text(cell) for cell in cells if not is_gap(cell)))


def _about(column: Column, main: Sequence[Column], label: str) -> Column:
    """A column of errors or timings is about the series in its own rows."""
    kind = role(column.name.removeprefix(label))
    if kind not in ("standard error", "timing") or column in main or not main:
        return column
    return dataclasses.replace(column, role=kind, about=main[0])
