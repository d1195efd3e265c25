"""Joint draws of the parameters and the unobserved states, weighed against the likelihood."""

import numpy as np

from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.importance import effective_size, importance_sample
from jaxfish.fitting.records import Report, copies, joined, take

# The likelihood often levels off toward a vast K, so a flat prior on all of log K would let the
# search's arbitrary bounds shape the draws. The prior ends this many standard errors out instead.
_REACH = 4
_BATCH = 1024  # Each draw holds all the states for a while.


def posterior_draws(
    estimate: Estimate, count: int, random: np.random.Generator
) -> tuple[Report, float]:
    """Each draw's report, and the effective number of independent sets of parameters in them."""
    likelihood, centre, data = estimate.study.likelihood, estimate.best.position, estimate.data
    covariance = _first_covariance(estimate)
    reach = _REACH * np.sqrt(np.diag(covariance))
    lower, upper = likelihood.plausible_bounds(centre).clip(centre - reach, centre + reach)
    reports = []

    def is_inside(positions: np.ndarray) -> np.ndarray:
        return np.all((positions >= lower) & (positions <= upper), axis=1)

    def log_density(positions: np.ndarray) -> np.ndarray:
        found, rows = np.full(len(positions), -np.inf), np.flatnonzero(is_inside(positions))
        if rows.size:
            terms = likelihood.terms_at(positions[rows], copies(data, rows.size), centre)
            found[rows] = np.where(np.isfinite(terms.objective), -terms.objective, -np.inf)
            reports.append(terms.report)
        return found

    positions, weights = importance_sample(log_density, centre, covariance, random)
    # The reports, which hold each position's mode of the states, are of those inside alone.
    modes, rows = joined(reports), is_inside(positions)
    chosen = random.choice(rows.sum(), count, p=weights[rows])
    draws = [
        likelihood.with_drawn_states(positions[rows][batch], take(modes, batch), data, random)
        for batch in np.split(chosen, range(_BATCH, count, _BATCH))
    ]
    return joined(draws), effective_size(weights)


def _first_covariance(estimate: Estimate) -> np.ndarray:
    """The Hessian's, but narrowed for each parameter that presses on a bound.

    The objective may have no curvature there, which the Hessian takes for a vast variance. Yet its
    slope makes the posterior fall away from the bound, as an exponential distribution does. Nearly
    every draw from the wider distribution would miss it, and the rest would collapse to one point.
    """
    is_held = estimate.study.likelihood.space.on_bound(estimate.best.position)
    if not is_held.any():
        return estimate.covariance
    slopes = is_held * estimate.best.evaluation.gradient
    covariance = np.linalg.inv(np.linalg.inv(estimate.covariance) + np.diag(slopes**2))
    return (covariance + covariance.T) / 2
