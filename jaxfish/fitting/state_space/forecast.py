"""The catch of the advice year at a given fishing rate, and the ICES rule for category 2 stocks."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfish.fitting.state_space.density import NODES_A_YEAR
from jaxfish.fitting.state_space.estimate import (
    Estimate,
    Linearised,
    central_evaluation,
    standard_error,
)

# Blim and the trigger, as shares of Bmsy; and the percentile of the forecast that is advised.
ICES_LIMIT, ICES_TRIGGER, ICES_FRACTILE = 0.3, 0.5, 0.35


class Forecast(NamedTuple):
    """A catch, and the standard error of its logarithm."""

    catch: float
    error: float

    @property
    def ices_fractile(self) -> float:
        return self.catch * float(np.exp(ndtri(ICES_FRACTILE) * self.error))


def ices_share(b_bmsy: np.ndarray | float) -> np.ndarray:
    """The rule's F / Fmsy."""
    return np.where(b_bmsy < ICES_LIMIT, 0, np.minimum(1, b_bmsy / ICES_TRIGGER))


def forecast(estimate: Estimate, rate: float) -> Forecast:
    """F jumps to `rate` at the year's start, and then walks on at random."""
    if rate == 0:
        return Forecast(0.0, 0.0)
    study, sample = estimate.study, estimate.sample
    year = study.advice_year - study.years[0]
    node = np.asarray(NODES_A_YEAR * year)
    jump = np.asarray(np.log(rate) - sample.start[1][node])
    data = sample.data._replace(
        jump_node=node, jump=jump, last_node=np.asarray(node + NODES_A_YEAR)
    )
    found = central_evaluation(study, estimate.best.position, sample._replace(data=data))
    catch = Linearised(
        found.terms.report.paths["expected"][0, year],
        found.slopes.paths["expected"][0, year],
        found.terms.variance[2][year],
    )
    return Forecast(float(np.exp(catch.value)), float(standard_error(catch, estimate.covariance)))
