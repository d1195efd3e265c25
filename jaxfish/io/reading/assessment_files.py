"""The layouts of two assessment programs: SPiCT's vectors side by side, and ASPIC's input files."""

import dataclasses
import re
import shlex
from collections.abc import Iterator

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.reading.cells import as_text, is_gap
from jaxfish.io.reading.columns import Column, Table
from jaxfish.io.reading.headers import Role, spict_name
from jaxfish.io.reading.sheets import Sheet, SheetRow

# ASPIC's codes, and when in the year each series is measured. A yearly mean counts as mid-year.
_ASPIC_TIMING = {"CC": 0.5, "CE": 0.5} | {f"{k}{n}": n / 2 for k in "IB" for n in range(3)}
_ASPIC_START = re.compile(r"""["']?(ASPIC-V\d|(FIT|BOT|IRF)\b)""", re.I)

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")


def spict_sheets(sheet: Sheet, header: int) -> list[Sheet]:
    """SPiCT's series split into a sheet for each column of times, since vectors that lie side by
    side need not line up by year. The list is empty if there are not several such columns."""
    top = sheet.rows[header]
    names = [spict_name(as_text(cell)) for cell in top.cells]
    times = {name[1]: at for at, name in enumerate(names) if name and name[0] == "time"}
    if len(times) < 2:
        return []
    first = times.get("c", min(times.values()))
    owners = [times.get(name[1], times.get(name[1][0], first)) if name else first for name in names]

    def part(time: int) -> Sheet:
        own = [at for at, owner in enumerate(owners) if owner == time]
        rows = [SheetRow(row.number, [row.at(at) for at in own]) for row in sheet.rows[header:]]
        series = [k for k, at in enumerate(own) if names[at]]
        kept = [row for row in rows if not all(is_gap(row.at(k)) for k in series)]
        return dataclasses.replace(sheet, rows=kept, notices=sheet.notices * (time == first))

    return [part(time) for time in times.values()]


def is_aspic(sheet: Sheet) -> bool:
    lines = (tokens for _, tokens in _lines(sheet.text))
    if not _ASPIC_START.match(next(lines, [""])[0]):
        return False
    return any(map(_is_code, lines))


def _is_code(tokens: list[str]) -> bool:
    return tokens[0].upper() in _ASPIC_TIMING and not tokens[1:]


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        reader = shlex.shlex(line.partition("%%")[0], posix=True)
        reader.whitespace, reader.whitespace_split, reader.escape = " \t\r,;", True, ""
        try:
            tokens = list(reader)
        except ValueError:  # An apostrophe in a title
            tokens = [line.partition("#")[0].strip()]
        if any(tokens):
            yield number, tokens


def aspic_tables(sheet: Sheet) -> list[Table]:
    """A table for each series: a title, a code, and rows of a year, a value and perhaps a catch."""
    lines = list(_lines(sheet.text))
    codes = [at for at, (_, tokens) in enumerate(lines) if _is_code(tokens)]
    starts = [at for at in codes if at + 1 not in codes]  # A title may read like a code.
    tables: list[Table] = []
    for start, following in zip(starts, [*starts[1:], len(lines) + 1], strict=True):
        code, title = lines[start][1][0].upper(), " ".join(lines[start - 1][1])
        rows = [
            SheetRow(number, [_FORTRAN_EXPONENT.sub("e", token) for token in tokens])
            for number, tokens in lines[start + 1 : following - 1]
        ]
        # Notes may follow the numbers. A line among them is kept, to be reported if it is damaged.
        while rows and len(rows[-1].texts) >= min(2, len(rows[-1].cells)):
            rows.pop()
        if not rows:
            raise InputError(
                f"{sheet.place}, row {lines[start][0]}: no years follow the code {code}"
            )
        is_taken = any(column.name == title for table in tables for column in table.columns)
        tables.append(
            _aspic_table(sheet, f"{title} {len(tables) + 1}" if is_taken else title, code, rows)
        )
    tables[0].notices.append(
        f"{sheet.place}: took the series of an ASPIC file, and not its settings"
    )
    return tables


def _aspic_table(sheet: Sheet, title: str, code: str, rows: list[SheetRow]) -> Table:
    """One series. Under the code CC a row has a year, a CPUE and a yield, and under CE a year, an
    effort and a yield. Under the others it has a year and an index. A CV may follow."""

    def column(at: int, name: str, role: Role | None = None, about: Column | None = None) -> Column:
        return dataclasses.replace(Column.of_rows(name, rows, at), role=role, about=about)

    has_catch = code in ("CC", "CE")
    index = column(1, title, "index")
    columns: list[Column] = []
    table = Table(sheet, column(0, "year"), columns, {"."}, ".", [])
    if has_catch:
        catch = column(2, f"{title} catch", "catch")
        caught = table.numbers(catch)
        columns.append(
            dataclasses.replace(catch, cells=[x if x >= 0 else "" for x in caught.tolist()])
        )
    if code == "CE":
        effort = table.numbers(index)
        columns.append(column(1, f"{title} effort", "effort"))
        cpue = np.divide(caught, effort, out=0 * effort, where=effort > 0).tolist()
        index = dataclasses.replace(index, cells=[x if x > 0 else "" for x in cpue])
    timing = column(0, f"{title} timing", "timing", index)
    columns += [index, dataclasses.replace(timing, cells=[_ASPIC_TIMING[code]] * len(rows))]
    columns.append(column(2 + has_catch, f"{title} CV", "standard error", index))
    if code.startswith("B"):
        table.notices.append(
            f"{sheet.place}: {title!r} is absolute biomass in ASPIC; fix its q at 1 to match"
        )
    columns[:] = [each for each in columns if each is index or not each.is_empty]
    return table
