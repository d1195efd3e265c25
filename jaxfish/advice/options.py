"""The catch options of an advice sheet: what each would do in the coming year."""

from typing import NamedTuple

import numpy as np

from jaxfish.advice.policies import QuotaRule, constant
from jaxfish.advice.trial import Trial
from jaxfish.fitting.result import Fit
from jaxfish.fitting.state_space.forecast import Forecast, forecast, ices_share


class CatchOption(NamedTuple):
    """One catch in the coming year.

    Attributes:
        F: The median fishing rate that takes it.
        biomass: The median stock at the year's end.
        risk: The chance that the stock is then below the limit.
    """

    name: str
    catch: float
    F: float
    biomass: float
    risk: float


def ices_catch(fit: Fit, rate: float) -> float:
    """The percentile of the catch at a fishing rate that the ICES rule for category 2 stocks
    advises. Without process error, the catch is as uncertain as today's biomass."""
    if fit._has_process_error:
        return forecast(fit._estimate, rate).ices_fractile
    _, value, _, high = (each[-1] for each in fit.band("biomass", 0.6827))
    return Forecast(rate * value, np.log(high / value)).ices_fractile


def catch_options(fit: Fit, trial: Trial, advised: float) -> tuple[CatchOption, ...]:
    catches = {
        "zero": 0.0,
        "status quo": trial.recent_catch,
        "Fmsy": trial.catch_at(1),
        "ICES rule": ices_catch(
            fit, float(ices_share(fit.paths["b_bmsy"][-1])) * fit.derived["fmsy"]
        ),
    } | ({"recommended": advised} if np.isfinite(advised) else {})
    management, options = trial.management(QuotaRule.CONSTANT_YIELD, False), []
    for name, catch in catches.items():
        numbers = constant(trial.terms.horizon, catch / trial.benchmarks.catch)
        found = trial.project(management, numbers, trial.fresh)
        # A future in which the stock dies out gets a vast rate, and not an undefined one.
        start, end = np.maximum(found.biomass[:2], 1e-12 * trial.benchmarks.capacity)
        rate = found.catch[0] / np.sqrt(start * end)
        risk = np.mean(~(found.margins[0] >= 0))
        options.append(
            CatchOption(
                name, *map(float, (catch, np.median(rate), np.median(found.biomass[1]), risk))
            )
        )
    return tuple(options)
