"""The options of the commands that read catch tables."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import jaxfish
from jaxfish.cli.options import Command, stacked
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# For each keyword of `read_catches`: its flag, whether that may be repeated, and its help.
_FLAGS = {
    "year": ("--year-column", False, "The column of years. Default: found by its name."),
    "catch": ("--catch-column", True, "The column of catches. Repeat to add up several."),
    "index": ("--index-column", True, "An index to use. Repeat for more. Default: all."),
    "effort": ("--effort-column", False, "The column of effort."),
    "standard_error": ("--se-column", True, "An index's log-scale standard errors. Repeatable."),
    "drop": ("--drop-column", True, "A column to leave out. Repeat for more."),
    "stock": ("--stock", False, "The stock to take from a table of several; for fit, also all."),
    "sheet": ("--sheet", True, "The sheet of a workbook. Repeat to join several."),
}


@dataclasses.dataclass(frozen=True)
class Reader:
    """The files on the command line, and the keywords that its flags gave for reading them."""

    paths: tuple[str, ...]
    keywords: Mapping[str, Any]

    def catches(self) -> "jaxfish.CatchData":
        data = jaxfish.read_catches(*self.paths, **self.keywords)
        click.echo("\n".join(data.notices), err=True)
        return data

    def series(self) -> "pd.DataFrame":
        for keyword in ("catch", "index", "effort", "standard_error"):
            if keyword in self.keywords:
                raise InputError(f"{_FLAGS[keyword][0]} is for catch tables, not observed states")
        keywords = dict(self.keywords)
        first, last = keywords.pop("years", (None, None))
        frame = jaxfish.read_series(*self.paths, **keywords)
        click.echo("\n".join(frame.attrs["notices"]), err=True)
        return frame.loc[first:last]


def _years(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> tuple[int | None, ...] | None:
    if text is None:
        return None
    if not (ends := re.fullmatch(r" *(\d*) *[,:-] *(\d*) *", text)):
        raise InputError(f"--years needs FROM,TO, such as 1990,2020, not {text!r}")
    return tuple(int(end) if end else None for end in ends.groups())


def catch_options(command: Command) -> Command:
    """Take FILE... and the flags that say how to read it, and pass the command a `read`."""

    @stacked(
        click.argument("paths", metavar="FILE...", nargs=-1, required=True),
        *(
            click.option(flag, f"read_{keyword}", multiple=repeats, metavar="NAME", help=text)
            for keyword, (flag, repeats, text) in _FLAGS.items()
        ),
        click.option(
            "--decimal", "read_decimal", metavar="point|comma",
            help="The decimal mark, where a file cannot settle what 1.234 means.",
        ),
        click.option(
            "--years", "read_years", metavar="FROM,TO", callback=_years,
            help="Keep these years alone. Either end may be left out.",
        ),
    )  # fmt: skip
    @functools.wraps(command)
    def with_reader(paths: tuple[str, ...], **options: object) -> int:
        given = {
            key: value
            for key in (*_FLAGS, "decimal", "years")
            if (value := options.pop(f"read_{key}"))
        }
        return command(read=Reader(paths, given), **options)

    return with_reader
