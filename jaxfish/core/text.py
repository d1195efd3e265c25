"""Plain-text tables and progress bars."""

import collections
import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tabulate import tabulate
from tqdm import tqdm

if TYPE_CHECKING:
    import jax


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def number(value: "float | np.ndarray | jax.Array", digits: int = 7) -> str:
    """A number to `digits` significant figures, or a dash if it is missing."""
    return "-" if np.isnan(value) else f"{float(value) + 0.0:.{digits}g}"


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 7) -> str:
    """Aligned columns. Text stays as it is, even when it looks like a number."""
    cells = [
        [cell if isinstance(cell, str) else number(cell, digits) for cell in row] for row in rows
    ]
    return tabulate(cells, headers, disable_numparse=True)


def progress_bar(total: int, description: str, unit: str, show: bool = True) -> tqdm:
    """A bar on standard error that appears only once the work has proved to be long."""
    return tqdm(total=total, desc=description, unit=unit, disable=not show, **_pace())


def _pace() -> dict[str, float]:
    """How soon and how often a bar is drawn. A log keeps every update, so it gets fewer."""
    is_live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return {"delay": 2, "mininterval": 1} if is_live else {"delay": 5, "mininterval": 5}


@contextlib.contextmanager
def elapsed_time(
    description: str, show: bool = True, *, lazily: bool = False
) -> Iterator[Callable[[str], None]]:
    """A clock on standard error, for long work. It yields a function that adds a remark to it.

    With `lazily` it starts at the first remark, for work that may be quicker than a new thread.
    """
    has_ended, remarks = threading.Event(), collections.deque([""], maxlen=1)

    def tick() -> None:
        if has_ended.wait(1):
            return
        layout = "{desc}: {elapsed}{postfix}"
        with tqdm(desc=description, bar_format=layout, miniters=0, leave=False, **_pace()) as clock:
            while not has_ended.wait(0.5):
                clock.set_postfix_str(remarks[0], refresh=False)
                clock.update(0)

    ticker = threading.Thread(target=tick, daemon=True)

    def remark(text: str) -> None:
        remarks.append(text)
        if show and ticker.ident is None:
            ticker.start()

    if not lazily:
        remark("")
    try:
        yield remark
    finally:
        has_ended.set()
        if ticker.ident is not None:
            ticker.join()


def rounded(value: float, digits: int = 3) -> str:
    """For prose: few significant figures, with separators in place of an exponent."""
    if not np.isfinite(value) or not (value == 0 or 1e-6 <= abs(value) < 1e15):
        return number(value, digits)
    value = float(f"{value:.{digits}g}") + 0.0
    places = max(0, digits - 1 - int(np.floor(np.log10(abs(value))))) if value else 0
    return f"{value:,.{places}f}"
