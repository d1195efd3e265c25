"""Deciding which columns are the catch, the indices, their errors and timing, and the effort.

A column takes a role on evidence: a flag, its name, its file's name, or its values. Where a doubt
would change a fit, the reader stops and names the flag that settles it.
"""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.data import NEEDS_INDEX
from jaxfish.io.reading import evidence
from jaxfish.io.reading.cells import CALENDAR, readings
from jaxfish.io.reading.columns import Series, Table, listed, option
from jaxfish.io.reading.guessing import Guess, guess_roles
from jaxfish.io.reading.headers import (
    Role,
    is_fleet,
    is_landings,
    is_plain_index,
    is_time,
    qualifier,
    role,
    same,
    species,
    spict_name,
    subject,
    words,
)
from jaxfish.io.reading.pairing import owners_of
from jaxfish.io.reading.timing import as_times

KEYWORDS: dict[Role, str] = {
    "catch": "catch", "index": "index", "effort": "effort", "standard error": "standard_error"
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns in use. Several catches are added up. `errors` and `timing` are keyed by the
    series that they are about."""

    catches: list[Series]
    indices: dict[str, Series]
    errors: dict[Series, Series]
    timing: dict[Series, Series]
    effort: Series | None


def find(name: str, among: Sequence[Series]) -> list[Series]:
    """The columns called `name`, whatever their letter case or units."""
    found = [series for series in among if same(series.name, name)]
    found = found or [series for series in among if words(series.name) == words(name)]
    if not found:
        raise InputError(
            f"{_places(among)}: {unknown('column', name, dict.fromkeys(s.name for s in among))}"
        )
    return found


def assign_roles(
    tables: Sequence[Table], given: Mapping[Role, Sequence[str]], drop: Sequence[str]
) -> Roles:
    """Follow `given` for the roles that it names, and the evidence for the rest."""
    everything = [Series(table, column) for table in tables for column in table.columns]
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

    def guessed(*kinds: Guess) -> list[Series]:
        return [series for series, guess in free.items() if guess in kinds]

    catches = chosen["catch"] or _catches(guessed("catch"), guessed("removals"), free, everything)
    parts = evidence.total_among(
        [*catches, *guessed("catch", "removals", "fleet")][len(catches) * (not chosen["catch"]) :]
    )
    rivals = [series for series in guessed("catch") if series not in catches]
    indices = chosen["index"] or _of_this_stock(guessed("index"), catches, rivals, "index")
    efforts = chosen["effort"] or _of_this_stock(guessed("effort"), catches, rivals, "effort")
    for series in chosen["index"]:
        if as_times(series) is not None:
            raise InputError(f"{_places([series])}: {series.name!r} holds times, not an index")
    if not chosen["index"]:
        _check_std(indices)
        fleets = [
            s
            for s in guessed("fleet")
            if not (chosen["catch"] or (parts and s in (parts[0], *parts[1])))
        ]
        _refuse_doubts(guessed("doubtful index") + fleets * bool(indices), indices)
        _refuse_lookalikes(indices, catches, efforts)
    if not indices and not efforts:
        raise _no_index(everything, guessed(None, "fleet"), catches)
    if efforts[1:] and not indices:
        raise InputError(
            f"{_places(efforts)}: {_names(efforts)} could each be the effort; name one with "
            f"{_flag('effort', efforts[:1])}"
        )
    errors = chosen["standard error"] or guessed("standard error")
    if not chosen["standard error"]:
        _refuse_variances(guessed("variance"))
    _check_one_calendar([*catches, *indices, *efforts, *errors], dropped, guessed("other years"))

    # A column may be about an index that is left out, and then goes with it.
    every_index = [
        s for s in everything if s in indices or guesses[s] in ("index", "doubtful index")
    ]
    others = [s for s in everything if s not in errors and guesses[s] != "timing"]
    is_given = bool(chosen["standard error"])
    stated = owners_of(
        errors, indices if is_given else every_index, others, "standard error", is_given
    )
    timing = owners_of(_finest(guessed("timing")), every_index or efforts, others, "timing")
    used = {*catches, *indices, *efforts * (not indices)}
    return Roles(
        catches,
        _by_name(indices),
        {owner: column for owner, column in stated.items() if owner in (*catches, *indices)},
        {owner: column for owner, column in timing.items() if owner in used - {*catches}},
        # In an ASPIC file of several fleets, each effort goes with a part of the catch.
        efforts[0] if len(efforts) == 1 and not (efforts[0].column.role and catches[1:]) else None,
    )


def _places(among: Sequence[Series]) -> str:
    return listed(dict.fromkeys(series.table.sheet.place for series in among))


def _names(among: Sequence[Series]) -> str:
    return listed(repr(series.name) for series in among)


def _flag(kind: Role, among: Sequence[Series] = ()) -> str:
    return option(KEYWORDS[kind], column=True, names=[series.name for series in among])


def _drop(among: Sequence[Series]) -> str:
    return option("drop", column=True, names=[series.name for series in among])


def _named(
    given: Mapping[Role, Sequence[str]], guesses: Mapping[Series, Guess], dropped: set[Series]
) -> dict[Role, list[Series]]:
    chosen: dict[Role, list[Series]] = {kind: [] for kind in KEYWORDS}
    taken = set(dropped)
    for kind, names in given.items():
        for name in names:
            found = find(name, list(guesses))
            # JABBA's files have the same column names.
            found = [series for series in found if guesses[series] == kind] or found
            series = found[-1 if kind == "standard error" else 0]
            if series in taken:
                raise InputError(
                    f"{_places([series])}: column {series.name!r} is named for two uses; keep one"
                )
            taken.add(series)
            chosen[kind].append(series)
    return chosen


def _catches(
    found: list[Series],
    removals: list[Series],
    free: Mapping[Series, Guess],
    everything: list[Series],
) -> list[Series]:
    """One catch; a total beside its parts; or parts that plainly add up to the whole."""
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
            raise InputError(f"{_places(everything)}: there is only one series. {NEEDS_INDEX}")
        hint = f" among {_names(spare + removals)}" if spare + removals else ""
        raise InputError(
            f"{_places(everything)}: no column of catches; name one{hint} with {_flag('catch')}"
        )

    def is_part(series: Series) -> bool:
        own = series.table
        is_shared = any(s.table is not own and same(s.name, series.name) for s in everything)
        is_catch_table = all(free.get(s) != "index" for s in everything if s.table is own)
        return is_shared or (is_fleet(series.name) and (is_catch_table or own.is_long))

    is_one_table = len({series.table for series in found}) == 1
    are_parts = all(map(is_part, found)) and is_one_table
    if len(every) == 1 or are_parts or (len(found) == 1 and is_landings(found[0].name)):
        return every
    example = _flag("catch", every).partition(" (catch=")[0]
    raise InputError(
        f"{_places(every)}: {_names(every)} could each be the catch, or parts of it; name one, "
        f"or all to add up, with {_flag('catch')}, as in {example}"
    )


def _of_this_stock(
    found: list[Series], catches: list[Series], rivals: list[Series], kind: Role
) -> list[Series]:
    """Where a table has "snapper catch" and "bream catch", "bream cpue" is not about snapper."""

    def labels(group: Sequence[Series]) -> set[frozenset[str]]:
        # An ASPIC file is of one stock, whatever the titles of its series.
        return {qualifier(s.name) for s in group if not s.column.role} - {frozenset()}

    def bears(series: Series, among: set[frozenset[str]]) -> bool:
        return any(label <= qualifier(series.name) for label in among)

    ours, theirs = labels(catches), labels(rivals) - labels(catches)
    kept = [series for series in found if not bears(series, theirs)]
    sure = [series for series in kept if bears(series, ours)]
    doubts = [s for s in kept if s not in sure and (theirs or (sure and qualifier(s.name)))]
    if not ours or (kind == "effort" and not sure):
        doubts = []
    caught = {name for series in catches for name in species(series.name)}
    named = [series for series in kept if species(series.name) and not series.column.role]
    if caught or len({frozenset(species(series.name)) for series in named}) > 1:
        doubts = doubts or [series for series in named if not species(series.name) & caught]
    if doubts:
        raise InputError(
            f"{_places(doubts)}: {_names(doubts)} may be of another stock than {_names(catches)}; "
            f"say what to use, with {_flag(kind, sure)}"
        )
    return kept


def _refuse_doubts(doubts: Sequence[Series], indices: Sequence[Series]) -> None:
    if doubts:
        # The flag is spelt out only for columns that rise and fall with a known index.
        likely = [s for s in doubts if any(evidence.tracks(s, index) for index in indices)]
        likely = [s for s in likely if not species(s.name)]
        raise InputError(
            f"{_places(doubts)}: nothing shows what {_names(doubts)} hold{'s' * (not doubts[1:])}; "
            f"name the indices with {_flag('index', [*indices, *likely])}, standard errors with "
            f"--se-column, catches with --catch-column, or else add {_drop(doubts)}"
        )


def _refuse_lookalikes(indices: list[Series], catches: list[Series], efforts: list[Series]) -> None:
    """Stop at a column that would be taken as an index, but whose values suggest otherwise."""
    # Of two columns whose product is the catch, the later or less plainly named is suspected.
    ranked = sorted(indices, key=lambda series: not is_plain_index(series.name))
    for at, series in enumerate(ranked):
        is_declared = series.column.role or spict_name(series.name)
        if not is_declared and (cause := _suspicion(series, ranked[:at], catches, efforts)):
            raise InputError(
                f"{_places([series])}: {series.name!r} may not be an index of this stock, since "
                f"{cause}; leave it out with {_drop([series])}, or name each index with "
                f"{_flag('index')}"
            )


def _suspicion(
    series: Series, trusted: list[Series], catches: list[Series], efforts: list[Series]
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
            return f"it follows {_names(parts)}"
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


def _refuse_variances(found: Sequence[Series]) -> None:
    if found:
        raise InputError(
            f"{_places(found)}: {_names(found)} looks like a variance or a weight; give log-scale "
            f"standard errors in its place, or leave it out with {_drop(found)}"
        )


def _no_index(everything: list[Series], spare: list[Series], catches: list[Series]) -> InputError:
    # Beside a catch that is named only for its species or its area, the rest are catches too.
    tables = {series.table for series in catches if role(series.name) != "catch"}
    spare = [
        series
        for series in spare
        if series.column.is_numeric and series.table not in tables
        if not (species(series.name) or evidence.is_row_number(series.column))
        if not (evidence.is_constant(series) or evidence.follows(series, catches))
    ]
    remedy = f"Add a file that has one, or name its column with {_flag('index')}"
    remedy += f". Nothing shows the role of {_names(spare)}" if spare else ""
    return InputError(
        f"{_places(everything)}: no index or effort with values. {NEEDS_INDEX}. {remedy}"
    )


def _finest(timings: list[Series]) -> list[Series]:
    """A day of the month adds little to the month beside it."""
    return [s for s in timings if words(s.name) != ["day"] or not timings[1:]]


def _check_one_calendar(used: list[Series], dropped: set[Series], years: list[Series]) -> None:
    """Refuse tables set side by side, where a series has other years than the first column's."""
    for table, column in used:
        earlier = table.columns[: table.columns.index(column)]
        for other in table.columns:
            is_years = is_time(other.name) or Series(table, other) in years
            is_about = other in earlier or subject(other.name) == words(column.name)
            if not (is_years and is_about) or Series(table, other) in dropped:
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
