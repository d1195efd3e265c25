"""Refits that start close to their optima, as a bootstrap's do."""

from typing import NamedTuple

import numpy as np

from jaxfish.core.status import Status
from jaxfish.fitting.marquardt import Budget, marquardt
from jaxfish.fitting.observation_error import LANES, ObservationError
from jaxfish.fitting.records import FitData, LikelihoodTerms, put, take
from jaxfish.fitting.search import TOLERANCE, minimize, resume

# The Gauss-Newton matrix is only part of the Hessian, so its distance is held to a tighter bound.
_NEARBY = Budget(iterations=16, damping=0, tolerance=TOLERANCE / 5, share=1)
_FURTHER = _NEARBY._replace(iterations=80, damping=1e-6)


class Replicates(NamedTuple):
    """Where each refit ended, with a first axis of members."""

    position: np.ndarray
    terms: LikelihoodTerms
    status: np.ndarray


def refit_nearby(likelihood: ObservationError, start: np.ndarray, data: FitData) -> Replicates:
    """A member that Gauss and Newton's steps do not settle goes on to the full search."""
    starts = np.tile(start, (len(data.seen), 1))
    explored = marquardt(likelihood, starts, data, _NEARBY)
    # The stragglers go on together, so that they hold up no others.
    if (rows := np.flatnonzero(~explored.is_done)).size:
        further = marquardt(likelihood, explored.position[rows], take(data, rows), _FURTHER)
        put(explored, rows, further)
    position, rows = explored.position, np.flatnonzero(~explored.is_done)
    found = Replicates(position, explored.terms, np.full(len(position), Status.CONVERGED))
    if rows.size:
        optima = minimize(likelihood, position[rows], take(data, rows))
        slow = np.flatnonzero(optima.status == Status.NOT_CONVERGED)
        # A few stragglers cost little. If there are many, the fit itself is the trouble.
        if slow.size <= 2 * LANES:
            resume(likelihood, optima, take(data, rows), slow)
        put(found, rows, Replicates(optima.position, optima.evaluation.terms, optima.status))
    return found
