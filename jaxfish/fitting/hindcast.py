"""How well refits forecast the next index values: the mean absolute scaled error (MASE)."""

import dataclasses

import numpy as np

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.text import table
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.refits import refit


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


def hindcast(estimate: Estimate, years: int) -> Hindcast:
    study, seen = estimate.study, estimate.data.seen
    if study.spread.any():
        raise InputError("a hindcast is of positive series, and a signed state is observed here")
    is_catch, times = np.arange(len(seen))[:, None] < study.catch_rows, study.path_times.tolist()
    # The first index cannot be forecast, since there is none before it.
    columns = np.flatnonzero(seen[study.catch_rows :].any(axis=0))
    columns = columns[1:][columns[1:] > columns[-1] - whole_number("years", years, 1, 1000)]
    members = [
        study.likelihood.keeping(estimate.data, np.arange(seen.shape[1]) < at + is_catch, at + 1)
        for at in columns
    ]
    terms, faults = refit(estimate, members)
    found = Hindcast({}, {}, {times[at]: f for at, f in zip(columns, faults, strict=True) if f})
    for row, (name, values) in list(enumerate(study.series.items()))[study.catch_rows :]:
        found.forecasts[name], errors, naive = {}, [], []
        for column, expected, fault in zip(columns, terms.expected[:, row], faults, strict=True):
            earlier = values[:column][values[:column] > 0]
            if not fault and values[column] > 0 and earlier.size:
                found.forecasts[name][times[column]] = float(np.exp(expected[column]))
                errors.append(abs(expected[column] - np.log(values[column])))
                naive.append(abs(np.log(earlier[-1] / values[column])))
        found.mase[name] = float(sum(errors) / sum(naive)) if sum(naive) else np.nan
    return found
