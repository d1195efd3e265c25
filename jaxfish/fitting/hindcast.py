"""How well refits forecast the next index values: the mean absolute scaled error (MASE)."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.core.text import table


@dataclasses.dataclass(frozen=True, repr=False)
class Hindcast:
    """Each of the last years' indices, forecast from earlier indices and that year's catch.

    Attributes:
        forecasts: For each index, the forecast by year.
        mase: For each index, the mean error on the log scale over that of "the same as last
            time". Below 1, the model does better.
        left_out: The years whose refit failed, and why.
    """

    forecasts: dict[str, dict[float, float]]
    mase: dict[str, float]
    left_out: dict[float, str]

    def __repr__(self) -> str:
        rows = [[name, len(self.forecasts[name]), mase] for name, mase in self.mase.items()]
        lines = ["Hindcast: a MASE below 1 beats the naive forecast"]
        lines.append(table(["", "forecasts", "MASE"], rows, digits=3))
        lines += [f"{year:g} is left out: {reason}." for year, reason in self.left_out.items()]
        return "\n".join(lines)


def hindcast_years(seen: np.ndarray, years: int) -> np.ndarray:
    """The columns of `seen`, [index, year], to forecast: the last years that have a value."""
    columns = np.flatnonzero(seen.any(axis=0))
    columns = columns[1:][columns[1:] > columns[-1] - whole_number("years", years, 1, 1000)]
    return columns


def hindcast_from(
    times: np.ndarray,
    indices: Mapping[str, np.ndarray],
    columns: np.ndarray,
    expected: np.ndarray,
    faults: Sequence[str],
) -> Hindcast:
    """`expected` is [refit, index, year], on the log scale."""
    forecasts: dict[str, dict[float, float]] = {name: {} for name in indices}
    mase = {}
    for row, (name, values) in enumerate(indices.items()):
        errors, naive = [], []
        for column, refit, fault in zip(columns, expected, faults, strict=True):
            earlier = values[:column][values[:column] > 0]
            if not fault and values[column] > 0 and earlier.size:
                forecasts[name][times[column].item()] = float(np.exp(refit[row, column]))
                errors.append(abs(refit[row, column] - np.log(values[column])))
                naive.append(abs(np.log(earlier[-1] / values[column])))
        mase[name] = float(sum(errors) / sum(naive)) if sum(naive) else np.nan
    left_out = {times[at].item(): why for at, why in zip(columns, faults, strict=True) if why}
    return Hindcast(forecasts, mase, left_out)
