"""The error that bad input raises, and the checks that many entry points share."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Input that jaxfish cannot use. The message is one line that names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    folded = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f"did you mean {folded[close[0]]!r}? " if close else ""
    return InputError(f"unknown {kind} {name!r}; {hint}choose from: {', '.join(names)}")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(number)
    raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
