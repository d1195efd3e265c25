"""Refits to fewer years: retrospective peels and the hindcast."""

from typing import Any

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.fitting.hindcast import Hindcast, hindcast_from, hindcast_years
from jaxfish.fitting.retrospective import Retrospective, faults, retrospective_from
from jaxfish.fitting.search import Optima, minimize, put, stacked, take
from jaxfish.fitting.state_space.density import NODES_A_YEAR
from jaxfish.fitting.state_space.estimate import Estimate, reference_suffix
from jaxfish.fitting.state_space.likelihood import Sample, yearly

_LEAST_POINTS = 4


def _refit(estimate: Estimate, members: list[Sample]) -> tuple[Optima, list[str]]:
    """From the full fit, and where that fails from the usual start; and what is wrong with each."""
    study, samples, space = estimate.study, stacked(members), estimate.study.likelihood.space
    optima = minimize(study.likelihood, np.tile(estimate.best.position, (len(members), 1)), samples)
    seen = samples.data.seen
    has_enough = np.minimum(seen[:, 0].sum(axis=1), seen[:, 1:].sum(axis=(1, 2))) >= _LEAST_POINTS
    rows = np.flatnonzero(has_enough & (~optima.ok | space.on_bound(optima.position).any(axis=1)))
    if rows.size:
        fresh = stacked([members[row]._replace(start=study.sample.start) for row in rows])
        again = minimize(study.likelihood, np.tile(study.start, (rows.size, 1)), fresh)
        put(optima, rows[again.ok], take(again, again.ok))
    return optima, faults(optima.ok, space.on_bound(optima.position).any(axis=1), has_enough)


def _yearly_means(estimate: Estimate, report: Any, count: int) -> dict[str, np.ndarray]:
    study, logs = estimate.study, report.quantities
    nodes = np.exp(report.paths["x"]), np.exp(report.paths["f"]) * study.is_fished
    biomass, fishing = (yearly(each).mean(axis=1)[:count] for each in nodes)
    suffix = reference_suffix(logs, study)
    bmsy, fmsy = (np.exp(logs[study.columns[name + suffix]]) for name in ("bmsy", "fmsy"))
    return {"biomass": biomass, "b_bmsy": biomass / bmsy, "f_fmsy": fishing / fmsy}


def retrospective(estimate: Estimate, peels: int) -> Retrospective:
    """Paths are means over each year, and a peel ends with its last whole year."""
    study = estimate.study
    count = (study.status_node + 1) // NODES_A_YEAR
    peels = whole_number("peels", peels, 1, count - 1)
    cuts = study.end - np.arange(1, peels + 1)
    members = [
        study.keeping(study.known_at <= cut + 1e-9, estimate.sample.start, years * NODES_A_YEAR - 1)
        for cut, years in zip(cuts, range(count - 1, 0, -1), strict=False)
    ]
    optima, reasons = _refit(estimate, members)
    reports = [take(optima.evaluation.terms.report, peel) for peel in range(peels)]
    with np.errstate(all="ignore"):
        peeled = [_yearly_means(estimate, each, count - 1 - k) for k, each in enumerate(reports)]
    full = _yearly_means(estimate, estimate.terms.report, count)
    return retrospective_from(study.years[0] + np.arange(count), full, peeled, reasons)


def hindcast(estimate: Estimate, years: int) -> Hindcast:
    study, data = estimate.study, estimate.study.sample.data
    columns, year = hindcast_years(data.seen[1:], years), np.arange(data.seen.shape[1])
    is_catch = (np.arange(len(data.seen)) == 0)[:, None]
    members = [
        study.keeping(year < column + is_catch, estimate.sample.start, NODES_A_YEAR * (column + 1))
        for column in columns
    ]
    optima, reasons = _refit(estimate, members)
    expected = optima.evaluation.terms.report.paths["expected"][:, 1:]
    indices = dict(list(study.series.items())[1:])
    return hindcast_from(study.years, indices, columns, expected, reasons)
