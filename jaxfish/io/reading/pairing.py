"""Which series a column of standard errors or of timings is about."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.reading.columns import DataSeries, option
from jaxfish.io.reading.headers import role, same, subject, words


def owners_of(
    columns: Sequence[DataSeries],
    indices: Sequence[DataSeries],
    others: Sequence[DataSeries],
    kind: str,
    is_given: bool = False,
) -> dict[DataSeries, DataSeries]:
    """For each series that has one of `columns`, that column: by name, or else by position.

    `indices` are in the tables' order and include any that the user left out. `others` is every
    series that a column could be about.
    """
    found = {column: _by_name(column, indices, others) for column in columns}
    unmatched = [column for column, owners in found.items() if not owners]
    if len(unmatched) == len(indices) and (is_given or kind != "timing" or len(indices) > 1):
        found |= {column: [index] for column, index in _by_position(unmatched, indices)}
    paired: dict[DataSeries, DataSeries] = {}
    for column, owners in found.items():
        owners = owners or _by_place(column, indices, others, kind, columns)
        if not owners or (owners[1:] and kind != "timing") or paired.keys() & owners:
            prefix = "timing_" if kind == "timing" else "se_"
            raise InputError(
                f"{column.table.sheet.place}: cannot tell which index column {column.name!r} is "
                f"the {kind} of; call it {prefix} and the index's name, or leave it out with "
                f"{option('drop', column=True, names=[column.name])}"
            )
        paired |= dict.fromkeys(owners, column)
    return paired


def _by_name(
    column: DataSeries, indices: Sequence[DataSeries], others: Sequence[DataSeries]
) -> list[DataSeries]:
    if column.column.about is not None:
        return [each for each in others if each.column is column.column.about]
    about = subject(column.name)
    owners = [each for each in others if same(each.name, column.name)]
    owners = owners or [each for each in others if about and subject(each.name) == about]
    owners = owners or [each for each in indices if about and set(about) <= set(words(each.name))]
    if not owners and about != words(column.name) and role(" ".join(about)) == "catch":
        owners = [each for each in others if role(each.name) == "catch"][:1]
    # A fleet may have a column of catches and one of CPUE.
    return [each for each in owners if each in indices] or owners[:1]


def _by_place(
    column: DataSeries,
    indices: Sequence[DataSeries],
    others: Sequence[DataSeries],
    kind: str,
    columns: Sequence[DataSeries],
) -> list[DataSeries]:
    """For a bare name such as "se" or "month": the series beside it, or else those of its table."""
    about, table = subject(column.name), column.table
    if about and not "".join(about).isdigit() and len(indices) > 1:
        return []
    earlier = table.columns[: table.columns.index(column.column)]
    before = [
        each
        for each in others
        if each.column in earlier and (each in indices or role(each.name) in ("catch", "effort"))
    ]
    own = [each for each in indices if each.table is table]
    # Times often stand before their index, as in SPiCT. The last of them then has one after it.
    layout = [DataSeries(table, each) for each in table.columns]
    is_index = [each in own for each in layout if each in own or each in columns]
    if kind == "timing" and is_index.count(False) > 1 and is_index[-1]:
        return [] if is_index[0] else [each for each in own if each.column not in earlier][:1]
    if before and (columns[1:] or not own):
        return before[-1:]
    return own or (list(indices) if kind != "timing" or len(table.columns) == 1 else [])


def _by_position(
    columns: Sequence[DataSeries], indices: Sequence[DataSeries]
) -> list[tuple[DataSeries, DataSeries]]:
    """Pair the first column with the first index and so on, unless their numbers or initials give
    another order.

    No pairs are made if the columns stand among the indices, where `_by_place` does better, or
    if a column lacks most of its index's years.
    """
    if any(column.table is index.table for column in columns for index in indices):
        table = columns[0].table
        places = [table.columns.index(s.column) for s in (*indices, *columns) if s.table is table]
        if places != sorted(places):
            return []
    numbers = [re.sub(r"\D", "", column.name) for column in columns]
    if sorted(numbers) == sorted(map(str, range(1, len(columns) + 1))):
        columns = [columns[numbers.index(str(count + 1))] for count in range(len(columns))]
    elif len(columns) <= 6:
        orders = [
            order
            for order in itertools.permutations(columns)
            if all(map(_abbreviates, order, indices))
        ]
        columns = orders[0] if len(orders) == 1 else columns
    pairs = list(zip(columns, indices, strict=True))
    return pairs if all(_covers(*pair) for pair in pairs) else []


def _abbreviates(short: DataSeries, long: DataSeries) -> bool:
    letters = "".join(subject(short.name))
    return bool(letters and re.match(".*".join(map(re.escape, letters)), "".join(words(long.name))))


def _covers(column: DataSeries, index: DataSeries) -> bool:
    if not column.column.is_numeric:
        return True
    years = index.table.years()[index.values > 0]
    return 2 * np.isin(years, column.table.years()[column.values >= 0]).sum() >= len(years)
