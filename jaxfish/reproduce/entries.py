"""A printed number beside ours, and how the verdict on it is reached."""

import decimal
import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.status import Result
from jaxfish.core.text import number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AGREES, UNEXPLAINED = "agrees", "cause not known"
R = TypeVar("R", bound=Result)
Figures = Iterator[tuple[str, "Figure"]]


class Cause(NamedTuple):
    """A suspected cause, the values that it leads to, and how nearly those should match."""

    name: str
    values: ArrayLike
    rtol: float = 0.0


class Entry(NamedTuple):
    """One number of a table. `reenacted` is what we get by following the paper's own route."""

    table: str
    quantity: str
    printed: str
    ours: float
    reenacted: float
    verdict: str


class Comparison(NamedTuple):
    """All that is said of one paper."""

    entries: list[Entry]
    notes: list[str]

    def text(self) -> str:
        rows = [
            [*entry[:3], *(number(x, 9) for x in entry[3:5]), entry[5]] for entry in self.entries
        ]
        headers = ["table", "quantity", "printed", "ours", "re-enacted", "verdict"]
        notes = [textwrap.fill(note, 100, break_on_hyphens=False) for note in self.notes]
        return "\n\n".join([*([table(headers, rows)] if rows else []), *notes])


class FailedSolveError(Exception):
    """One of our own solves failed, so there is nothing to set beside the paper."""


def trusted(result: R) -> R:
    """The result, after a check that it converged."""
    if not result.ok:
        raise FailedSolveError(result.message)
    return result


def compare(
    source: str, names: Iterable[str], printed: str, ours: ArrayLike, cause: Cause | None = None
) -> list[Entry]:
    """An entry for each number in `printed`. Ours agrees if within a unit of the last digit.

    A cause is named only where its values do give the printed number.
    """
    texts, entries = printed.split(), []
    others = np.full(len(texts), np.nan) if cause is None else np.asarray(cause.values)
    for name, text, value, other in zip(names, texts, np.asarray(ours), others, strict=True):
        shown = decimal.Decimal(text)
        # A whole unit, since a paper may have cut its digits off rather than rounded them.
        unit = 10.0 ** int(shown.as_tuple().exponent)
        if abs(value - float(shown)) < unit:
            verdict, other = AGREES, np.nan
        elif cause and abs(other - float(shown)) < max(unit, cause.rtol * abs(other)):
            verdict = cause.name
        else:
            verdict = f"{UNEXPLAINED} ({100 * (float(shown) / value - 1):+.2g}%)"
        entries.append(Entry(source, name, f"{shown:f}", float(value), float(other), verdict))
    return entries


def listed(values: ArrayLike, digits: int = 7) -> str:
    return ", ".join(number(value, digits) for value in np.ravel(values))
