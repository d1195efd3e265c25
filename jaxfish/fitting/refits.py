"""Refits of an observation-error model to fewer years: retrospective peels and the hindcast."""

import numpy as np

from jaxfish.core.errors import InputError, whole_number
from jaxfish.fitting.estimate import Estimate, cannot_supply_catches
from jaxfish.fitting.hindcast import Hindcast, hindcast_from, hindcast_years
from jaxfish.fitting.retrospective import Retrospective, faults, retrospective_from
from jaxfish.fitting.search import Optima, copies, minimize_best

_STARTS = 16


def _refit(estimate: Estimate, used: np.ndarray, seen: np.ndarray) -> tuple[Optima, list[str]]:
    """With the first `used` catches and the first `seen` observations; and each one's fault."""
    study, column = estimate.study, np.arange(len(estimate.study.times))
    starts = np.vstack([estimate.best.position, study.starts[: _STARTS - 1]])
    samples = copies(study.sample, len(used) * len(starts))
    # The later catches go too: a peel need not keep a stock that could supply them.
    samples.used[:] = column < np.repeat(used, len(starts))[:, None]
    samples.seen[:] &= column < np.repeat(seen, len(starts))[:, None, None]
    optima = minimize_best(study.likelihood, np.tile(starts, (len(used), 1)), samples, len(used))
    optima = optima.best(len(used))
    return optima, faults(
        optima.ok & ~cannot_supply_catches(optima),
        study.likelihood.space.on_bound(optima.position).any(axis=1),
        study.freedom(samples.seen[:: len(starts)]) >= 2,
    )


def retrospective(estimate: Estimate, peels: int) -> Retrospective:
    times = estimate.study.times[: estimate.length]
    lengths = len(times) - np.arange(1, whole_number("peels", peels, 1, len(times) - 1) + 1)
    is_late = estimate.sample.seen[:, len(times) :].any()  # Then each peel has a late index too.
    optima, reasons = _refit(estimate, lengths, lengths + is_late)
    paths = optima.evaluation.terms.report.paths
    peeled = [
        {name: y[k, :length] for name, y in paths.items()} for k, length in enumerate(lengths)
    ]
    full = {name: path[: len(times)] for name, path in estimate.paths.items()}
    return retrospective_from(times, full, peeled, reasons)


def hindcast(estimate: Estimate, years: int) -> Hindcast:
    study = estimate.study
    if study.spread.any():
        raise InputError("a hindcast is of positive series, and a signed state is observed here")
    columns = hindcast_years(study.sample.seen, years)
    optima, reasons = _refit(estimate, columns + 1, columns)
    expected = optima.evaluation.terms.expected
    return hindcast_from(study.times, study.series, columns, expected, reasons)
