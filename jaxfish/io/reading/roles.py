"""Deciding which columns are the catch, the indices, their standard errors and the effort."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.core.errors import InputError, unknown
from jaxfish.io.reading.cells import CALENDAR, as_text, readings
from jaxfish.io.reading.columns import Column, Table, listed, option
from jaxfish.io.reading.headers import Role, is_time, role, same, subject, words

KEYWORDS: dict[Role, str] = {
    "catch": "catch", "index": "index", "effort": "effort", "standard error": "standard_error"
}  # fmt: skip


class Series(NamedTuple):
    """A column with the table that it is in."""

    table: Table
    column: Column

    @property
    def name(self) -> str:
        return self.column.name


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns in use. Several catches are added up; errors are keyed by their index."""

    catches: list[Series]
    indices: dict[str, Series]
    errors: dict[str, Series]
    effort: Series | None


def find(name: str, among: Sequence[Series]) -> list[Series]:
    """The columns called `name`, whatever their letter case or units."""
    found = [series for series in among if same(series.name, name)]
    found = found or [series for series in among if words(series.name) == words(name)]
    if not found:
        places = listed(dict.fromkeys(series.table.sheet.place for series in among))
        raise InputError(
            f"{places}: {unknown('column', name, dict.fromkeys(s.name for s in among))}"
        )
    return found


def assign_roles(
    tables: Sequence[Table], given: Mapping[Role, Sequence[str]], drop: Sequence[str]
) -> Roles:
    """Follow `given` for the roles that it names, and the columns' names for the rest."""
    everything = [Series(table, column) for table in tables for column in table.columns]
    place = listed(table.sheet.place for table in tables)
    kinds = {table: _table_role(table, tables) for table in tables}
    guesses = {series: _guess(series, kinds[series.table], tables) for series in everything}
    dropped = {series for name in drop for series in find(name, everything)}

    chosen: dict[Role, list[Series]] = {kind: [] for kind in KEYWORDS}
    for kind, names in given.items():
        for name in names:
            found = find(name, everything)
            # JABBA's index and standard-error files have the same column names.
            found = [series for series in found if guesses[series] == kind] or found
            chosen[kind].append(found[-1 if kind == "standard error" else 0])
    named = [series for group in chosen.values() for series in group]
    for series in named:
        if named.count(series) > 1 or series in dropped:
            raise InputError(f"{place}: column {series.name!r} is named for two uses; keep one")
    free = [s for s in everything if s not in named and s not in dropped and not s.column.is_empty]
    for kind, group in chosen.items():
        if not given.get(kind):
            group += [series for series in free if guesses[series] == kind]

    spare = listed(repr(s.name) for s in free if guesses[s] is None and s.column.is_numeric)
    spare = f" among {spare}" if spare else ""
    if not chosen["catch"]:
        raise InputError(f"{place}: no column of catches; name one{spare} with {_flag('catch')}")
    if not chosen["index"] and not chosen["effort"]:
        raise InputError(
            f"{place}: no index or effort with values; add a file that has one, or name "
            f"one{spare} with {_flag('index')}"
        )
    for kind in ("catch", "effort"):
        if chosen[kind][1:] and not (kind == "catch" and given.get(kind)):
            raise InputError(
                f"{place}: {listed(repr(s.name) for s in chosen[kind])} could each be the {kind}; "
                f"name {'one, or all to add up,' if kind == 'catch' else 'one'} with {_flag(kind)}"
            )
    if not given.get("index"):
        _check_std(chosen["index"])
    _check_one_calendar([s for group in chosen.values() for s in group], dropped)
    indices = _by_name(chosen["index"])
    errors = _pair(chosen["standard error"], indices, everything, bool(given.get("standard error")))
    return Roles(chosen["catch"], indices, errors, next(iter(chosen["effort"]), None))


def _flag(kind: Role) -> str:
    return option(KEYWORDS[kind], column=True)


def _guess(series: Series, table_role: Role | None, tables: Sequence[Table]) -> Role | None:
    """By the column's name or else, among several tables, by its table's."""
    table, column = series
    own = role(column.name)
    if own == "index" and all(as_text(cell) == str(at) for at, cell in enumerate(column.cells)):
        return None  # The row numbers that pandas calls "index".
    if table_role is None or not column.is_numeric or column.name.startswith("column "):
        return own
    # Where the index and error files share names, these are fleets, even "USA_SE".
    is_fleet = own in (None, "index", "standard error") and _sharing(table, [column], tables)
    if is_fleet and table_role in ("index", "standard error"):
        return table_role
    has_catch = any(role(other.name) == "catch" for other in table.columns)
    return own or (None if has_catch else table_role)


def _sharing(table: Table, columns: Sequence[Column], tables: Sequence[Table]) -> list[Table]:
    """The other tables that have a column named like one of `columns`."""
    return [
        other
        for other in tables
        if other is not table and any(same(a.name, b.name) for a in columns for b in other.columns)
    ]


def _table_role(table: Table, tables: Sequence[Table]) -> Role | None:
    """JABBA's files are told apart by their names, or else by their order: catch, index, error."""
    if not tables[1:]:
        return None
    kind = role(table.sheet.tab) or role(table.sheet.stem)
    repeats = _sharing(table, table.columns, tables)
    # "SE" in a file's name may be a region, so the columns must bear it out.
    if kind == "standard error" and not repeats:
        kind = None
    if kind in KEYWORDS:
        return kind
    if len(tables) == 3 and table is tables[2] and repeats == [tables[1]]:
        values = [table.numbers(column) for column in table.columns if column.is_numeric]
        if not np.any(np.array(values) > 1):
            return "standard error"
    has_catch = any(role(column.name) == "catch" for each in tables for column in each.columns)
    if table is tables[0] and not has_catch:
        return "catch"
    return None if any(role(column.name) in KEYWORDS for column in table.columns) else "index"


def _check_one_calendar(used: Sequence[Series], dropped: set[Series]) -> None:
    """Refuse tables set side by side, where a series has other years than the first column's."""
    for table, column in used:
        for other in table.columns[: table.columns.index(column)]:
            if not is_time(other.name) or Series(table, other) in dropped:
                continue
            for at, (cell, year) in enumerate(zip(other.cells, table.years(), strict=True)):
                own = int(min(readings(cell).values(), default=0))
                if own in CALENDAR and own != year:
                    raise table.error(
                        other, at,
                        f"{own} in the row of {year}; give {column.name!r} a file of its own, or "
                        f"leave these years out with {option('drop', column=True)}",
                    )  # fmt: skip


def _check_std(indices: Sequence[Series]) -> None:
    for series in indices:
        twins = [other for other in indices if words(other.name) == subject(series.name)]
        if "std" in words(series.name) and twins:
            raise InputError(
                f"{series.table.sheet.place}: column {series.name!r} could be {twins[0].name!r} "
                f"standardised, or its standard deviation; choose with {_flag('index')}"
            )


def _by_name(indices: Sequence[Series]) -> dict[str, Series]:
    named = {}
    for series in indices:
        name, sheet = series.name, series.table.sheet
        if sum(same(other.name, name) for other in indices) > 1:
            if role(sheet.tab or sheet.stem) != "index" and series is not find(name, indices)[0]:
                raise InputError(
                    f"{sheet.place}: column {name!r} is in another table too; rename it, to "
                    f"'se_{name}' if it holds standard errors"
                )
            name = f"{sheet.tab or sheet.stem} {name}".strip()
        if name in named:
            raise InputError(f"{sheet.place}: column {series.name!r} is given twice; rename one")
        named[name] = series
    return named


def _pair(
    errors: Sequence[Series],
    indices: Mapping[str, Series],
    everything: list[Series],
    is_given: bool,
) -> dict[str, Series]:
    """Each index's standard errors: by name, or else by position."""
    names = {series: name for name, series in indices.items()}
    others = [series for series in everything if series not in errors]
    paired: dict[str, Series] = {}
    for count, error in enumerate(errors):
        about = subject(error.name)
        owners = [series for series in others if same(series.name, error.name)]
        if not owners and about:
            owners = [series for series in others if subject(series.name) == about]
            owners = owners or [s for s in indices.values() if set(about) <= set(words(s.name))]
        if not owners and is_given and len(errors) == len(indices):
            owners = [list(indices.values())[count]]
        if not owners and not about:
            before = everything[everything.index(error) - 1]
            is_beside = before.table is error.table and (before in names or role(before.name))
            owners = [before] if is_beside and len(errors) > 1 else list(indices.values())
        if len(owners) == 1 and owners[0] not in names and not is_given:
            continue  # It is about the catch, or an index that is not in use.
        if not owners and not is_given:
            continue
        if len(owners) != 1 or owners[0] not in names or names[owners[0]] in paired:
            raise InputError(
                f"{error.table.sheet.place}: cannot tell which index column {error.name!r} is the "
                f"standard error of; call it se_ and the index's name, or leave it out with "
                f"{option('drop', column=True)}"
            )
        paired[names[owners[0]]] = error
    return paired
