"""What one cell of a table says: a number, a year, a gap or text."""

import datetime
import functools
import math
import numbers
import re
import unicodedata

Cell = str | float
MARKS = {".": "point", ",": "comma"}
CALENDAR = range(1600, 2201)

_GAPS = {
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nd", "n.d.", "null", "none", "missing",
    "-", "--", ".", "..", "...", ":",
}  # fmt: skip
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\u200b": None, "\ufeff": None}
)
# A footnote mark must not become one more digit.
_RAISED_DIGITS = re.compile("[\u00b2\u00b3\u00b9\u2070-\u2079]+")
# For each decimal mark: digits, perhaps grouped in thousands or in lakhs, then decimals and an
# exponent.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)"
        rf"(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DATED = re.compile(
    r"(?P<a>\d{4})(-\d\d-\d\d([ T][\d:.]+)?|/\d\d?/\d\d?| ?\*+)|\d\d?[./-]\d\d?[./-](?P<b>\d{4})"
    r"|(\d\d?[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*[ -](\d\d?,? )?(?P<c>\d{4})",
    re.IGNORECASE,
)


def clean(value: object) -> Cell:
    """A finite float if the source held one, or else trimmed text."""
    if value is None:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        return number if math.isfinite(number) else "" if math.isnan(number) else str(number)
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    text = str(value)
    if not text.isascii():
        text = _RAISED_DIGITS.sub(r"^\g<0>", text)
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.split())


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


@functools.lru_cache(maxsize=2**16)
def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a finite number."""
    if not isinstance(cell, str):
        return dict.fromkeys(MARKS, cell)
    values = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def rough_value(cell: Cell) -> float:
    """The cell's value under either decimal mark, or NaN. It serves only to judge a column."""
    return min(readings(cell).values(), default=math.nan)


def as_year(cell: Cell) -> int | None:
    """The year of 2001, 2001.0, "2,001", a date, or the season 2001/02."""
    whole = [int(value) for value in readings(cell).values() if value.is_integer()]
    if whole:
        year = max(whole) if max(whole) in CALENDAR else min(whole)
        return year if 0 <= year <= 9999 else None
    if dated := _DATED.fullmatch(as_text(cell)):
        return int(dated["a"] or dated["b"] or dated["c"])
    season = re.fullmatch(r"(\d{4}) ?[/-] ?(\d\d)?(\d\d)", as_text(cell))
    return int(season[1]) if season and (int(season[1]) + 1) % 100 == int(season[3]) else None


def is_time_value(cell: Cell) -> bool:
    return bool(readings(cell)) or as_year(cell) is not None
