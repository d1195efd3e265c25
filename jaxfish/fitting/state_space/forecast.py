"""The catch of the advice year at a given fishing rate, and the ICES rule for category 2 stocks."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.state_space.density import NODES_A_YEAR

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
    """For a state-space fit. F jumps to `rate` at the year's start, and then walks at random."""
    if rate == 0:
        return Forecast(0.0, 0.0)
    year, data = len(estimate.paths["biomass"]) - 1, estimate.data
    node = np.asarray(NODES_A_YEAR * year)
    jump = node, np.asarray(np.log(rate) - data.states.f[node])
    data = data._replace(jump=jump, steps=np.asarray(node + NODES_A_YEAR))
    found = estimate.study.likelihood.polished(estimate.best.position, data)
    assert found is not None
    log_catch, slopes, own_error = (
        each.states.log_catch[year]
        for each in (found.terms.report, found.slopes, found.terms.own_errors)
    )
    return Forecast(float(np.exp(log_catch)), float(estimate.standard_error(slopes, own_error)))
