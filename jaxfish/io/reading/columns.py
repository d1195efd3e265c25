"""A table's columns, and reading them as numbers without guessing at a decimal mark."""

import dataclasses
import functools
import shlex
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.reading.cells import (
    CALENDAR,
    MARKS,
    Cell,
    as_text,
    as_year,
    is_gap,
    readings,
    rough_value,
)
from jaxfish.io.reading.headers import Role
from jaxfish.io.reading.sheets import Sheet, SheetRow


def option(keyword: str, *, column: bool = False, names: Iterable[str] = ()) -> str:
    """An option as both the command line and Python spell it."""
    flag = "--" + keyword.replace("standard_error", "se") + ("-column" if column else "")
    given = " ".join(f"{flag} {shlex.quote(name)}" for name in names)
    return f"{given or flag} ({keyword}= in Python)"


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """The cells of one series.

    Attributes:
        where: For a cell's position, its row and column in the file, as messages give them.
        role: What it holds, if the file's layout says so. Other roles are inferred later.
        about: The series whose errors or timings it holds, if the layout says so.
    """

    name: str
    cells: list[Cell]
    where: Callable[[int], str]
    role: Role | None = None
    about: "Column | None" = None

    @classmethod
    def of_rows(cls, name: str, rows: Sequence[SheetRow], at: int) -> "Column":
        """The cell at position `at` of each row."""
        cells = [row.at(at) for row in rows]
        return cls(name, cells, lambda i: f"row {rows[i].number}, column {name!r}")

    def picked(self, rows: Sequence[int | None], name: str | None = None) -> "Column":
        """Some of its cells, with a gap for each None."""
        cells = ["" if at is None else self.cells[at] for at in rows]
        return Column(name or self.name, cells, lambda i: self.where(rows[i] or 0), self.role)

    @functools.cached_property
    def is_numeric(self) -> bool:
        filled = [cell for cell in self.cells if not is_gap(cell)]
        return 2 * sum(bool(readings(cell)) for cell in filled) > len(filled)

    @property
    def is_empty(self) -> bool:
        return all(map(is_gap, self.cells))


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """One stock's columns, a row for each time.

    Attributes:
        marks: The decimal marks that the sheet's numbers show.
        decimal: The decimal mark that the user gave.
        stock: The stock's name, if the table gives one.
        is_long: Whether its series lay one below another.
    """

    sheet: Sheet
    time: Column
    columns: list[Column]
    marks: set[str]
    decimal: str | None
    notices: list[str]
    stock: str = ""
    is_long: bool = False

    def error(self, column: Column, position: int, problem: str) -> InputError:
        return InputError(f"{self.sheet.place}, {column.where(position)}: {problem}")

    def numbers(self, column: Column) -> np.ndarray:
        """The column's values, with NaN for gaps."""
        mark = self.decimal or self._mark(column)
        values = np.full(len(column.cells), np.nan)
        for position, cell in enumerate(column.cells):
            if mark in (found := readings(cell)):
                values[position] = found[mark]
            elif not is_gap(cell):
                problem = f"{cell!r:.40} is not a number; correct it or leave it empty"
                if found:
                    problem = f"{cell!r} is not a number with a decimal {MARKS[mark]}; use one mark"
                elif as_text(cell).startswith("="):
                    problem = "the formula has no saved value; save the file from a spreadsheet"
                raise self.error(column, position, problem)
        return values

    def _mark(self, column: Column) -> str:
        """The decimal mark that the column's own cells show, or else that of the other columns."""
        found = [readings(cell) for cell in column.cells]
        if shown := [mark for values in found if len(values) == 1 for mark in values]:
            return max(MARKS, key=shown.count)
        doubts = [at for at, values in enumerate(found) if len(set(values.values())) > 1]
        if not doubts:
            return "."
        marks = self.marks
        if self.sheet.separator == "," and any(
            "." in as_text(cell)
            for other in self.columns
            if other.is_numeric
            for cell in other.cells
        ):
            marks = marks | {"."}  # Where commas divide cells, 1.234 is an ordinary number.
        # In 441, 682, 1.419 the point seems to group thousands, whatever it does in other columns.
        whole = [abs(v["."]) for v in found if len(set(v.values())) == 1 and v["."]]
        largest = max(min(map(abs, found[at].values())) for at in doubts)
        is_small = all(abs(found[at][mark]) <= largest for at in doubts for mark in marks)
        is_grouped = is_small and whole[1:] and min(whole) > 10 * largest
        if len(marks) == 1 and not is_grouped:
            return next(iter(marks))
        low, high = sorted(found[doubts[0]].values(), key=abs)
        raise self.error(
            column, doubts[0],
            f"{column.cells[doubts[0]]!r} could be {low:g} or {high:g}; "
            f"give the decimal mark, point or comma, with {option('decimal')}",
        )  # fmt: skip

    def times(self) -> np.ndarray:
        """Each row's year, with its fraction if it has one."""
        times = [_time(cell) for cell in self.time.cells]
        if None in times:
            raise self._not_a_year(times.index(None))
        return np.array(times, float)

    def whole_years(self) -> np.ndarray:
        return np.floor(self.times()).astype(int)

    def years(self) -> np.ndarray:
        """Each row's year, of which none may repeat."""
        return self.distinct(self.whole_years())

    def require_whole_years(self) -> None:
        if (is_part := self.times() % 1 > 0).any():
            raise self._not_a_year(int(is_part.argmax()))

    def _not_a_year(self, at: int) -> InputError:
        problem = f"{as_text(self.time.cells[at])!r:.40} is not a year; write it like 2001"
        return self.error(self.time, at, problem)

    def between(self, first: float, last: float) -> "Table":
        """The rows from the year `first` to the year `last`."""
        years = self.whole_years()
        rows = np.flatnonzero((years >= first) & (years <= last)).tolist()
        if not rows:
            raise InputError(
                f"{self.sheet.place}: no year from {first:g} to {last:g}; it has {years.min()} to "
                f"{years.max()}"
            )
        cut = {column: column.picked(rows) for column in self.columns}
        columns = [
            dataclasses.replace(new, about=cut[old.about]) if old.about else new
            for old, new in cut.items()
        ]
        return dataclasses.replace(self, time=self.time.picked(rows), columns=columns)

    def distinct(self, times: np.ndarray) -> np.ndarray:
        """`times`, which has one for each row, after a check that none repeats."""
        first: dict[float, int] = {}
        for at, time in enumerate(times.tolist()):
            if first.setdefault(time, at) != at:
                earlier = self.time.where(first[time])
                problem = f"{time:g} appears twice (also {earlier}); keep one, or add them up"
                raise self.error(self.time, at, problem)
        return times


def _time(cell: Cell) -> float | None:
    if (year := as_year(cell)) is not None:
        return year
    return next((time for time in readings(cell).values() if 1 <= time < CALENDAR.stop), None)


class DataSeries(NamedTuple):
    """A column with the table that it is in."""

    table: Table
    column: Column

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def values(self) -> np.ndarray:
        """The numbers by which to judge its role. A cell that cannot be read counts as a gap."""
        try:
            return self.table.numbers(self.column)
        except InputError:
            return np.array(list(map(rough_value, self.column.cells)))
