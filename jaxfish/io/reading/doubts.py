"""The doubts about a column's role that stop the reader, each with the flag that settles it."""

from collections.abc import Sequence

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.text import listed
from jaxfish.fitting.data import NEEDS_INDEX
from jaxfish.io.reading import evidence
from jaxfish.io.reading.cells import CALENDAR, rough_value
from jaxfish.io.reading.columns import DataSeries, option
from jaxfish.io.reading.headers import (
    is_fleet,
    is_plain_index,
    is_time,
    role,
    species,
    spict_name,
    subject,
    words,
)


def places(among: Sequence[DataSeries]) -> str:
    """The files and sheets of these series, with which a message begins."""
    return listed(dict.fromkeys(series.table.sheet.place for series in among))


def quoted(among: Sequence[DataSeries]) -> str:
    return listed(repr(series.name) for series in among)


def column_flag(keyword: str, among: Sequence[DataSeries] = ()) -> str:
    """The option that gives these series a role, such as `--index-column cpue`."""
    return option(keyword, column=True, names=[series.name for series in among])


def refuse_unknown(doubts: Sequence[DataSeries], indices: Sequence[DataSeries]) -> None:
    """Stop at columns that could be indices, errors or catches, with no evidence of which."""
    if doubts:
        # The flag is spelt out only for columns that rise and fall with a known index.
        likely = [s for s in doubts if any(evidence.tracks(s, index) for index in indices)]
        likely = [s for s in likely if not species(s.name)]
        raise InputError(
            f"{places(doubts)}: nothing shows what {quoted(doubts)} hold{'s' * (not doubts[1:])}; "
            f"name the indices with {column_flag('index', [*indices, *likely])}, standard errors "
            "with --se-column, catches with --catch-column, or else add "
            f"{column_flag('drop', doubts)}"
        )


def refuse_lookalikes(
    indices: list[DataSeries], catches: list[DataSeries], efforts: list[DataSeries]
) -> None:
    """Stop at a column that would be taken as an index, but whose values suggest otherwise."""
    # Of two columns whose product is the catch, the later or less plainly named is suspected.
    ranked = sorted(indices, key=lambda series: not is_plain_index(series.name))
    for at, series in enumerate(ranked):
        is_declared = series.column.role or spict_name(series.name)
        if not is_declared and (cause := _suspicion(series, ranked[:at], catches, efforts)):
            raise InputError(
                f"{places([series])}: {series.name!r} may not be an index of this stock, since "
                f"{cause}; leave it out with {column_flag('drop', [series])}, or name each index "
                f"with {column_flag('index')}"
            )


def _suspicion(
    series: DataSeries,
    trusted: list[DataSeries],
    catches: list[DataSeries],
    efforts: list[DataSeries],
) -> str | None:
    """Why a column does not look like an index, beside the indices that are `trusted`."""
    if trusted and evidence.is_constant(series):
        return "it never changes"
    if evidence.is_signed(series):
        return "it has many negative values"
    for index in trusted:
        if evidence.follows(series, catches, index):
            return f"it follows the catch over {index.name!r}, as a fishing rate does"
    # Under a steady effort a true CPUE follows the catch, so a plain name is believed.
    if is_plain_index(series.name):
        return None
    for parts in (catches, *([effort] for effort in efforts)):
        if evidence.follows(series, parts) and not any(evidence.tracks(series, s) for s in trusted):
            return f"it follows {quoted(parts)}"
    sheet = series.table.sheet
    if "index" in (role(series.name), role(sheet.tab), role(sheet.stem)):
        return None
    is_like_catches = evidence.is_of_like_size(series, catches[0]) and not (
        is_fleet(series.name) or any(evidence.is_of_like_size(series, s) for s in trusted)
    )
    if species(series.name) or is_like_catches:
        return "no name calls it one, and it could be the catch of another"
    if not (trusted or is_fleet(series.name)) and evidence.tracks(series, catches[0]):
        return "no name calls it one, and it rises and falls with the catch"
    return None


def refuse_variances(found: Sequence[DataSeries]) -> None:
    if found:
        raise InputError(
            f"{places(found)}: {quoted(found)} looks like a variance or a weight; give log-scale "
            f"standard errors in its place, or leave it out with {column_flag('drop', found)}"
        )


def no_index(
    everything: list[DataSeries], spare: list[DataSeries], catches: list[DataSeries]
) -> InputError:
    """The error for tables with no index. It lists those of `spare` that could still be one."""
    # Beside a catch that is named only for its species or its area, the rest are catches too.
    tables = {series.table for series in catches if role(series.name) != "catch"}
    spare = [
        series
        for series in spare
        if series.column.is_numeric and series.table not in tables
        if not (species(series.name) or evidence.is_row_number(series.column))
        if not (evidence.is_constant(series) or evidence.follows(series, catches))
    ]
    remedy = f"Add a file that has one, or name its column with {column_flag('index')}"
    remedy += f". Nothing shows the role of {quoted(spare)}" if spare else ""
    return InputError(
        f"{places(everything)}: no index or effort with values. {NEEDS_INDEX}. {remedy}"
    )


def require_one_calendar(
    used: list[DataSeries], dropped: set[DataSeries], years: list[DataSeries]
) -> None:
    """Refuse tables set side by side, where a series has other years than the first column's."""
    for table, column in used:
        earlier = table.columns[: table.columns.index(column)]
        for other in table.columns:
            is_years = is_time(other.name) or DataSeries(table, other) in years
            is_about = other in earlier or subject(other.name) == words(column.name)
            if not (is_years and is_about) or DataSeries(table, other) in dropped:
                continue
            for at, (cell, year) in enumerate(zip(other.cells, table.years(), strict=True)):
                own = int(np.nan_to_num(rough_value(cell)))
                if own in CALENDAR and own != year:
                    raise table.error(
                        other, at,
                        f"{own} in the row of {year}; give {column.name!r} a file of its own, or "
                        f"leave these years out with {option('drop', column=True)}",
                    )  # fmt: skip


def refuse_unclear_std(indices: Sequence[DataSeries]) -> None:
    """Stop at "cpue_std" beside "cpue"."""
    for series in indices:
        twins = [other for other in indices if words(other.name) == subject(series.name)]
        if "std" in words(series.name) and twins:
            raise InputError(
                f"{series.table.sheet.place}: column {series.name!r} could be {twins[0].name!r} "
                f"standardised, or its standard deviation; choose with {column_flag('index')}"
            )
