"""One-step-ahead residuals (Thygesen and others 2017), by Laplace's approximation."""

import numpy as np
from scipy.special import lambertw

from jaxfish.fitting.search import stacked
from jaxfish.fitting.state_space.estimate import Estimate


def one_step_residuals(estimate: Estimate) -> np.ndarray:
    """[series, year]: each observation against its forecast from those known before it, in
    standard deviations. NaN in the gaps, and in the first year, which is taken as given."""
    study, seen = estimate.study, estimate.study.sample.data.seen
    is_given = seen & (study.times < study.times[seen].min() + 1 - 1e-9)
    # A catch is known just before its year's end.
    known = study.times + (np.arange(len(seen)) == 0)[:, None] * (1 - 1e-6)
    order = np.argsort(known.ravel(), kind="stable")
    order = order[(seen & ~is_given).ravel()[order]]
    rank = np.where(is_given, 0, np.inf)
    rank.flat[order] = np.arange(1, len(order) + 1)

    objectives, slopes, lanes = [], [], study.likelihood.lanes
    for first in range(0, len(order) + 1, lanes):  # A program's worth at a time, to save memory.
        counts = np.arange(first, min(first + lanes, len(order) + 1))
        samples = stacked([study.keeping(rank <= k, estimate.sample.start) for k in counts])
        terms, _ = study.likelihood.at(np.tile(estimate.best.position, (len(counts), 1)), samples)
        objectives += list(terms.objective)
        slopes += [
            each.flat[order[k - 1]] for each, k in zip(terms.by_observed, counts, strict=True)
        ]
    slope, rise = np.array(slopes[1:]), np.diff(objectives)
    # For a normal forecast the slope is z / sd, and the rise is z^2 / 2 + log(sd sqrt(2 pi)).
    squares = lambertw(slope**2 * np.exp(np.minimum(2 * rise, 600)) / (2 * np.pi)).real
    residuals = np.full(seen.shape, np.nan)
    residuals.flat[order] = np.sign(slope) * np.sqrt(squares)
    return residuals
