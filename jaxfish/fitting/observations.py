"""Observed states, from a data frame or a mapping of columns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.errors import InputError, unknown
from jaxfish.models.contract import Model

Columns = Mapping[str, ArrayLike]  # A data frame serves as one.
MAX_TIMES = 5000
_TIME_NAMES = ("time", "year", "t")


def observations(data: Columns, model: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Rising times, and each observed state with NaN in its gaps.

    Columns are matched to states whatever their letter case. The times are the column "time",
    "year" or "t", or else a data frame's named index.
    """
    if not hasattr(data, "keys"):
        raise InputError(
            f"a Problem needs a data frame or a mapping of columns, not {type(data).__name__}"
        )
    states = {_folded(name): name for name in model.states}
    times, series = None, {}
    for key in data:
        name = states.get(_folded(key))
        if name is None and times is None and _folded(key) in _TIME_NAMES:
            times = _numbers(key, data[key])
        elif name is None:
            raise unknown("state for the column", key, model.states)
        elif name in series:
            raise InputError(f"two columns hold {name}")
        else:
            series[name] = _numbers(key, data[key])
    if times is None:
        index: Any = getattr(data, "index", None)
        if getattr(index, "name", None) is None:
            raise InputError("the data need a column of times, named time or year")
        times = _numbers(index.name, index)
    if not series:
        raise InputError(f"the data need a column for a state: {', '.join(model.states)}")
    if not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        raise InputError("every row needs a time of its own")
    if not 3 <= len(times) <= MAX_TIMES:
        raise InputError(f"a fit takes from 3 to {MAX_TIMES:,} times, not {len(times):,}")
    for name, values in series.items():
        _check(name, values, times, name in model.signed)
    order = np.argsort(times)
    return times[order], {name: values[order] for name, values in series.items()}


def _folded(name: Hashable) -> str:
    return str(name).strip().casefold()


def _numbers(name: Hashable, column: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(column)
        if values.ndim == 1 and values.dtype.kind in "iufO":
            return values.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"the column {name} must hold numbers")


def _check(name: str, values: np.ndarray, times: np.ndarray, is_signed: bool) -> None:
    if len(values) != len(times):
        raise InputError(f"{name} has {len(values)} values for {len(times)} times")
    is_bad = np.isinf(values) | ((values <= 0) & (not is_signed))
    if is_bad.any():
        raise InputError(
            f"{name} is {values[is_bad][0]:g} at time {times[is_bad][0]:g}, but lognormal errors "
            "need a positive number; leave it blank if it is missing"
        )
    seen = values[np.isfinite(values)]
    if not seen.size or (is_signed and not seen.std()):
        raise InputError(f"{name} has {'no values' if not seen.size else 'only one value'}")
