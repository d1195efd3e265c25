"""Deciding which columns are the catch, the indices, their errors and timing, and the effort.

A column takes a role on evidence: a flag, its name, its file's name, or its values. Where a doubt
would change a fit, the reader stops and names the flag that settles it.
"""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.data import NEEDS_INDEX
from jaxfish.io.reading import evidence
from jaxfish.io.reading.columns import DataSeries, Table
from jaxfish.io.reading.doubts import (
    column_flag,
    no_index,
    places,
    quoted,
    refuse_lookalikes,
    refuse_unclear_std,
    refuse_unknown,
    refuse_variances,
    require_one_calendar,
)
from jaxfish.io.reading.guessing import Guess, guess_roles
from jaxfish.io.reading.headers import (
    Role,
    is_fleet,
    is_landings,
    qualifier,
    role,
    same,
    species,
    words,
)
from jaxfish.io.reading.pairing import owners_of
from jaxfish.io.reading.timing import as_times


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns in use. Several catches are added up. `errors` and `timing` are keyed by the
    series that they are about."""

    catches: list[DataSeries]
    indices: dict[str, DataSeries]
    errors: dict[DataSeries, DataSeries]
    timing: dict[DataSeries, DataSeries]
    effort: DataSeries | None


def find(name: str, among: Sequence[DataSeries]) -> list[DataSeries]:
    """The columns called `name`, whatever their letter case or units."""
    found = [series for series in among if same(series.name, name)]
    found = found or [series for series in among if words(series.name) == words(name)]
    if not found:
        raise InputError(
            f"{places(among)}: {unknown('column', name, dict.fromkeys(s.name for s in among))}"
        )
    return found


def assign_roles(
    tables: Sequence[Table], given: Mapping[Role, Sequence[str]], drop: Sequence[str]
) -> Roles:
    """Follow `given` for the roles that it names, and the evidence for the rest."""
    everything = [DataSeries(table, column) for table in tables for column in table.columns]
    dropped = {series for name in drop for series in find(name, everything)}
    flagged = [s for name in (*given["index"], *given["effort"]) for s in find(name, everything)]
    guesses = guess_roles(tables, dropped, flagged)
    chosen = _named(given, guesses, dropped)
    named = {series for group in chosen.values() for series in group}
    free = {
        s: guess
        for s, guess in guesses.items()
        if s not in named | dropped and not s.column.is_empty
    }

    def guessed(*kinds: Guess) -> list[DataSeries]:
        return [series for series, guess in free.items() if guess in kinds]

    catches = chosen["catch"] or _catches(guessed("catch"), guessed("removals"), free, everything)
    rivals = [series for series in guessed("catch") if series not in catches]
    indices = chosen["index"] or _of_this_stock(guessed("index"), catches, rivals, "index")
    efforts = chosen["effort"] or _of_this_stock(guessed("effort"), catches, rivals, "effort")
    for series in chosen["index"]:
        if as_times(series) is not None:
            raise InputError(f"{places([series])}: {series.name!r} holds times, not an index")
    if not chosen["index"]:
        refuse_unclear_std(indices)
        # A column named for a gear could be more catch or another index. It is accounted for if
        # the user has named the catch, or if it is a part of a total.
        total, parts = evidence.total_among(guessed("catch", "removals", "fleet")) or (None, [])
        fleets = [] if chosen["catch"] or not indices else guessed("fleet")
        fleets = [series for series in fleets if series not in (total, *parts)]
        refuse_unknown(guessed("doubtful index") + fleets, indices)
        refuse_lookalikes(indices, catches, efforts)
    if not indices and not efforts:
        raise no_index(everything, guessed(None, "fleet"), catches)
    if efforts[1:] and not indices:
        raise InputError(
            f"{places(efforts)}: {quoted(efforts)} could each be the effort; name one with "
            f"{column_flag('effort', efforts[:1])}"
        )
    errors = chosen["standard error"] or guessed("standard error")
    if not chosen["standard error"]:
        refuse_variances(guessed("variance"))
    require_one_calendar([*catches, *indices, *efforts, *errors], dropped, guessed("other years"))

    # A column may be about an index that is left out, and then goes with it.
    every_index = [
        s for s in everything if s in indices or guesses[s] in ("index", "doubtful index")
    ]
    others = [s for s in everything if s not in errors and guesses[s] != "timing"]
    is_given = bool(chosen["standard error"])
    stated = owners_of(
        errors, indices if is_given else every_index, others, "standard error", is_given
    )
    timing = owners_of(_without_days(guessed("timing")), every_index or efforts, others, "timing")
    return Roles(
        catches,
        _by_name(indices),
        {owner: column for owner, column in stated.items() if owner in (*catches, *indices)},
        {owner: column for owner, column in timing.items() if owner in (indices or efforts)},
        # In an ASPIC file of several fleets, each effort goes with a part of the catch.
        efforts[0] if len(efforts) == 1 and not (efforts[0].column.role and catches[1:]) else None,
    )


def _named(
    given: Mapping[Role, Sequence[str]],
    guesses: Mapping[DataSeries, Guess],
    dropped: set[DataSeries],
) -> dict[Role, list[DataSeries]]:
    """The columns that the user named, by role."""
    chosen: dict[Role, list[DataSeries]] = {kind: [] for kind in given}
    taken = set(dropped)
    for kind, names in given.items():
        for name in names:
            found = find(name, list(guesses))
            # JABBA's files have the same column names.
            found = [series for series in found if guesses[series] == kind] or found
            series = found[-1 if kind == "standard error" else 0]
            if series in taken:
                raise InputError(
                    f"{places([series])}: column {series.name!r} is named for two uses; keep one"
                )
            taken.add(series)
            chosen[kind].append(series)
    return chosen


def _catches(
    found: list[DataSeries],
    removals: list[DataSeries],
    free: Mapping[DataSeries, Guess],
    everything: list[DataSeries],
) -> list[DataSeries]:
    """The columns whose sum is the catch: a single one, a total that stands beside its parts, or
    several that are plainly parts, such as gears, or landings and discards."""
    if found and not removals and all(series.column.role for series in found):
        return found  # These are the series of an ASPIC file, which adds up their yields.
    spare = [s for s, guess in free.items() if guess in (None, "fleet") and s.column.is_numeric]
    fleets = [series for series in spare if free[series] == "fleet"]
    every = found + removals
    total = evidence.total_among(every + fleets)
    if total and set(every) <= {total[0], *total[1]}:
        return [total[0]]
    if not found:
        if sum(series.column.is_numeric for series in everything) == 1:
            raise InputError(f"{places(everything)}: there is only one series. {NEEDS_INDEX}")
        hint = f" among {quoted(spare + removals)}" if spare + removals else ""
        raise InputError(
            f"{places(everything)}: no column of catches; name one{hint} with "
            f"{column_flag('catch')}"
        )

    def is_part(series: DataSeries) -> bool:
        own = series.table
        is_shared = any(s.table is not own and same(s.name, series.name) for s in everything)
        is_catch_table = all(free.get(s) != "index" for s in everything if s.table is own)
        return is_shared or (is_fleet(series.name) and (is_catch_table or own.is_long))

    is_one_table = len({series.table for series in found}) == 1
    are_parts = all(map(is_part, found)) and is_one_table
    if len(every) == 1 or are_parts or (len(found) == 1 and is_landings(found[0].name)):
        return every
    example = column_flag("catch", every).partition(" (catch=")[0]
    raise InputError(
        f"{places(every)}: {quoted(every)} could each be the catch, or parts of it; name one, "
        f"or all to add up, with {column_flag('catch')}, as in {example}"
    )


def _of_this_stock(
    found: list[DataSeries], catches: list[DataSeries], rivals: list[DataSeries], kind: Role
) -> list[DataSeries]:
    """Those of `found` that belong to the same stock as `catches`, going by their names.

    `rivals` are the other catches. If "snapper catch" is chosen over "bream catch", then "snapper
    cpue" is kept and "bream cpue" is left out. A series that could be of either stops the reader.
    """

    def labels(group: Sequence[DataSeries]) -> set[frozenset[str]]:
        # An ASPIC file is of one stock, whatever the titles of its series.
        return {qualifier(s.name) for s in group if not s.column.role} - {frozenset()}

    def has_label(series: DataSeries, among: set[frozenset[str]]) -> bool:
        return any(label <= qualifier(series.name) for label in among)

    ours, theirs = labels(catches), labels(rivals) - labels(catches)
    kept = [series for series in found if not has_label(series, theirs)]
    sure = [series for series in kept if has_label(series, ours)]
    doubts = [s for s in kept if s not in sure and (theirs or (sure and qualifier(s.name)))]
    if not ours or (kind == "effort" and not sure):
        doubts = []
    caught = {name for series in catches for name in species(series.name)}
    named = [series for series in kept if species(series.name) and not series.column.role]
    if caught or len({frozenset(species(series.name)) for series in named}) > 1:
        doubts = doubts or [series for series in named if not species(series.name) & caught]
    if doubts:
        raise InputError(
            f"{places(doubts)}: {quoted(doubts)} may be of another stock than {quoted(catches)}; "
            f"say what to use, with {column_flag(kind, sure)}"
        )
    return kept


def _without_days(timings: list[DataSeries]) -> list[DataSeries]:
    """A day of the month adds little to the month beside it."""
    return [s for s in timings if words(s.name) != ["day"] or not timings[1:]]


def _by_name(indices: Sequence[DataSeries]) -> dict[str, DataSeries]:
    """Each index under a name of its own. Where two share a name, the file's name is added."""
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
