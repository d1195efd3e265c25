"""One-step-ahead residuals (Thygesen and others 2017), for a likelihood with process error."""

import numpy as np
from scipy.special import lambertw

from jaxfish.fitting.records import FitData, joined, take
from jaxfish.fitting.study import Study

_BATCH = 72  # Each member holds all the states, so a long series is done in parts.


def one_step_residuals(study: Study, position: np.ndarray, data: FitData) -> np.ndarray:
    """[series, time]: each observation against its forecast from those known before it, in
    standard deviations. NaN in the gaps, and in the first year, which is taken as given."""
    seen = data.seen
    is_given = seen & (study.times < study.times[seen].min() + 1 - 1e-9)
    # A catch is known just before its year's end.
    known = study.times + (np.arange(len(seen)) < study.catch_rows)[:, None] * (1 - 1e-6)
    order = np.argsort(known.ravel(), kind="stable")
    order = order[(seen & ~is_given).ravel()[order]]
    rank = np.where(is_given, 0, np.inf)
    rank.flat[order] = np.arange(1, len(order) + 1)

    # Member k has the first k observations. Its slope is taken in the last of them.
    objectives, slopes, likelihood = [], [], study.likelihood
    for first in range(0, len(order) + 1, _BATCH):
        counts = np.arange(first, min(first + _BATCH, len(order) + 1))
        members = joined([take(likelihood.keeping(data, rank <= k, 0), None) for k in counts])
        terms = likelihood.terms_at(np.tile(position, (len(counts), 1)), members, position)
        objectives += list(terms.objective)
        slopes += [y.flat[order[k - 1]] for y, k in zip(terms.by_observed, counts, strict=True)]
    slope, rise = np.array(slopes[1:]), np.diff(objectives)
    # For a normal forecast the slope is z / sd, and the rise is z^2 / 2 + log(sd sqrt(2 pi)).
    # Eliminating sd leaves an equation in z^2 that Lambert's function solves.
    squares = lambertw(slope**2 * np.exp(np.minimum(2 * rise, 600)) / (2 * np.pi)).real
    residuals = np.full(seen.shape, np.nan)
    residuals.flat[order] = np.sign(slope) * np.sqrt(squares)
    return residuals
