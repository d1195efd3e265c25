"""Each column's likely role, from its name, its table's name and its values."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxfish.io.reading import evidence
from jaxfish.io.reading.columns import Column, DataSeries, Table
from jaxfish.io.reading.headers import (
    Role,
    is_fleet,
    is_plain_index,
    is_time,
    role,
    same,
    subject,
    words,
)
from jaxfish.io.reading.timing import as_times
from jaxfish.io.reading.vocabulary import ESTIMATES

# A "fleet" is named for a gear, beside a catch: it could be removals or an index. "Other
# years" count through the calendar, but say nothing of when in its row's year a value was taken.
Guess = Role | Literal["fleet", "doubtful index", "other years"] | None
_NOT_FITTED = ("ratio", "aside", "effort")


def guess_roles(
    tables: Sequence[Table], dropped: set[DataSeries], flagged: Sequence[DataSeries]
) -> dict[DataSeries, Guess]:
    """Each column's likely role. `flagged` are those that the user named as an index or effort."""
    guesses: dict[DataSeries, Guess] = {}
    for table in tables:
        kind = _table_role(table, tables)
        every = [DataSeries(table, column) for column in table.columns]
        own = {series: _unless_times(series, _by_name(series, kind, tables)) for series in every}
        has_index = any(s in flagged or role(s.name) in ("index", "effort") for s in every)
        if not has_index and kind in (None, "catch"):
            # With only catches beside it, a column of times is not the timing of an index.
            own |= {s: "aside" for s in every if own[s] == "timing" and not s.column.role}
        candidates = [
            series
            for series, guess in own.items()
            if guess == "index" and series not in dropped and series.column.is_numeric
        ]
        guesses |= own | _judged_by_values(candidates, tables)
    return guesses


def _unless_times(series: DataSeries, guess: Guess) -> Guess:
    """A column of times is known by its values, since its name is often that of its survey."""
    if series.column.role or guess in ("timing", "stock", "standard error"):
        return guess
    if (times := as_times(series)) is None:
        is_catch = guess in ("catch", "removals", "effort")
        return "other years" if not is_catch and evidence.counts_years(series) else guess
    # Whole years, and the first or last day of each, are only another way to write the year.
    is_within_year = np.any(np.abs(times - times.round()) > 0.002)
    return "timing" if is_within_year else "other years"


def _by_name(series: DataSeries, table_role: Guess, tables: Sequence[Table]) -> Guess:
    """The role that the column's name gives it, or else the role of its whole table."""
    table, column = series
    own = column.role or role(column.name)
    if column.role or evidence.is_row_number(column):
        return column.role
    if own == "standard error" and role(" ".join(subject(column.name))) in _NOT_FITTED:
        return "aside"
    if own == "timing" or (own is None and is_time(column.name) and not column.is_numeric):
        is_year = column.is_numeric and column.cells == table.time.cells
        return "aside" if is_year else "timing"
    if not column.is_numeric or column.name.startswith("column "):
        return own if own in ("catch", "index", "effort", "standard error") else None
    # Where the index and error files share names, these are fleets, even "USA_SE".
    is_shared = own in (None, "index", "standard error") and _sharing(table, [column], tables)
    if table_role in ("index", "standard error") and is_shared:
        return table_role
    if own == "index" and table_role == "standard error":
        return table_role
    if own is not None:
        return own
    has_catch = any(role(other.name) == "catch" for other in table.columns)
    if table_role is None or has_catch:
        is_suspect = table.is_long or is_fleet(column.name) or "total" in words(column.name)
        before = table.columns[max(table.columns.index(column) - 1, 0)]
        if not is_suspect and role(before.name) == "index" and evidence.looks_like_errors(series):
            return "doubtful index"
        return "fleet" if is_suspect else None
    return table_role


def _judged_by_values(
    candidates: list[DataSeries], tables: Sequence[Table]
) -> dict[DataSeries, Guess]:
    """New guesses for those of a table's possible indices that their values rule out or leave in
    doubt. An unclearly named one is believed if it agrees with those already believed."""

    def is_named(series: DataSeries) -> bool:
        name = series.name
        is_shared = bool(_sharing(series.table, [series.column], tables))
        is_called_one = is_plain_index(name) or is_fleet(name) or set(words(name)) <= ESTIMATES
        return bool(series.column.role) or is_called_one or is_shared

    unsure = [series for series in candidates if not is_named(series)]
    limits = evidence.interval_limits(candidates).intersection(unsure) if unsure else set()
    found: dict[DataSeries, Guess] = dict.fromkeys(limits, "aside")
    sure = [series for series in candidates if is_named(series)]
    # With no name to go by, the first that is not a count or a constant is the table's index.
    unsure = sorted(
        (s for s in unsure if s not in limits),
        key=lambda s: evidence.is_small_count(s) or evidence.is_constant(s),
    )
    for series in unsure:
        is_odd = evidence.is_small_count(series) and not all(map(evidence.is_small_count, sure))
        is_backed = any(evidence.tracks(series, each) for each in sure) or (
            not is_odd
            and (
                role(series.name) == "index"
                or all(evidence.has_own_years(series, each) for each in sure)
            )
        )
        if is_backed and not evidence.is_constant(series):
            sure.append(series)
        else:
            found[series] = "doubtful index"
    return found


def _sharing(table: Table, columns: Sequence[Column], tables: Sequence[Table]) -> list[Table]:
    """The other tables that have a column named like one of `columns`."""
    return [
        other
        for other in tables
        if other is not table and any(same(a.name, b.name) for a in columns for b in other.columns)
    ]


def _table_role(table: Table, tables: Sequence[Table]) -> Guess:
    """What a whole table holds, where several are given, as JABBA's are.

    They are told apart by their files' names, or else by their order: catch, index, error.
    """
    if all(other.sheet.place == table.sheet.place for other in tables):
        return None
    kind = role(table.sheet.tab) or role(table.sheet.stem)
    numeric = [
        DataSeries(table, column)
        for column in table.columns
        if column.is_numeric and not evidence.is_row_number(column)
    ]
    is_like_errors = all(map(evidence.looks_like_errors, numeric))
    repeats = _sharing(table, [series.column for series in numeric], tables)
    # "SE" in a file's name may be a region, so the values must bear it out.
    if kind == "standard error" and not (repeats or (is_like_errors and tables[2:])):
        kind = None
    if kind in ("catch", "index", "effort", "standard error", "removals"):
        return kind
    is_unnamed = not any(role(series.name) in ("catch", "index", "effort") for series in numeric)
    if len(tables) == 3 and table is tables[2] and is_like_errors:
        if tables[1] in repeats and not any(series.values.max() > 1 for series in numeric):
            return "standard error"
        if is_unnamed and not any(is_fleet(series.name) for series in numeric):
            return "doubtful index"
    has_catch = any(role(column.name) == "catch" for each in tables for column in each.columns)
    has_catch |= any("catch" in (role(each.sheet.tab), role(each.sheet.stem)) for each in tables)
    if table is tables[0] and not has_catch:
        return "catch"
    return "index" if is_unnamed else None
