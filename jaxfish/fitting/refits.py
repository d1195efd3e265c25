"""Refits to fewer years, for retrospective peels and the hindcast."""

import numpy as np

from jaxfish.fitting.estimate import Estimate, cannot_supply_catches, is_interior
from jaxfish.fitting.records import FitData, LikelihoodTerms, joined, put, take
from jaxfish.fitting.search import ITERATIONS, minimize, minimize_best

_FAULTS = ["it has too few data", "it did not converge", "it ended on a bound"]


def refit(estimate: Estimate, members: list[FitData]) -> tuple[LikelihoodTerms, list[str]]:
    """Each member's terms at its own optimum; and why it cannot be used, or else an empty text."""
    study, likelihood, count = estimate.study, estimate.study.likelihood, len(members)
    data = joined([take(member, None) for member in members])
    starts = np.vstack([estimate.best.position, study.starts[: likelihood.refit_starts]])
    for_each_start = take(data, np.arange(count).repeat(len(starts)))
    optima = minimize_best(
        likelihood, np.tile(starts, (count, 1)), for_each_start, ITERATIONS, count
    )
    optima, has_enough = optima.best(count), likelihood.freedom(data.seen) >= 2
    rows = np.flatnonzero(has_enough & ~is_interior(likelihood, optima))
    if rows.size and len(starts) == 1:  # They started from the estimate alone, so try afresh.
        fresh = joined(
            [take(members[row]._replace(states=study.data.states), None) for row in rows]
        )
        again = minimize(likelihood, np.tile(study.starts[0], (rows.size, 1)), fresh)
        put(optima, rows[again.ok], take(again, again.ok))
    terms = optima.evaluation.terms
    faults = [
        ~has_enough,
        ~optima.ok | cannot_supply_catches(terms),
        ~is_interior(likelihood, optima),
    ]
    return terms, np.select(faults, _FAULTS, "").tolist()
