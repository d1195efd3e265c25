"""Tuning a policy's numbers for the most present value under the cap on risk."""

import numpy as np
import scipy.optimize
from scipy.special import exprel

from jaxfish.advice.policies import MOST_FISHING, Management, Numbers, constant
from jaxfish.advice.trial import Trial, risks_from_each_year
from jaxfish.core.status import Status
from jaxfish.policies.capped import maximise_capped

Tuned = tuple[Numbers, Status]


def tune_schedule(trial: Trial, management: Management, best_effort: float) -> Tuned:
    years, most = trial.terms.horizon, max(MOST_FISHING, trial.terms.catch_cap)
    starts = [
        constant(years, x) for x in (0, 0.3, 0.6, 0.9, 1.3, best_effort / 2, 0.95 * best_effort)
    ]
    return _by_gradient(
        trial, management, starts, (np.array([0, 0, 0.5]), np.array([most, 0, 0.5]))
    )


def tune_rule(trial: Trial, management: Management, best_effort: float) -> Tuned:
    """It closes only below the limit, and reaches its full rate by Bmsy, or by one and a half times
    the limit if that is more. Profit alone would all but close a healthy stock to let it grow."""
    terms, benchmarks = trial.terms, trial.benchmarks
    peak = float(np.exp(-1 / exprel(np.log(benchmarks.shape))))  # Bmsy / K
    full = min(max(peak, 1.5 * terms.limit), 1)
    closed = min(terms.limit, full / 1.5)
    lower, upper = np.array([0, 0, full / 10]), np.array([terms.catch_cap, closed, full - closed])
    levels = np.minimum(
        [0, best_effort / 2, 0.95 * best_effort, 1.3 * best_effort, 0.9], terms.catch_cap
    )
    ramps = (lower[1:], (lower + upper)[1:] / 2, upper[1:])
    starts = [constant(terms.horizon, level, *ramp) for level in levels for ramp in ramps]
    return _by_gradient(trial, management, starts, (lower, upper))


def _by_gradient(
    trial: Trial,
    management: Management,
    starts: list[Numbers],
    bounds: tuple[np.ndarray, np.ndarray],
) -> Tuned:
    """The first start closes the fishery."""
    terms = trial.terms
    weight = np.maximum(np.exp(-terms.discount * np.arange(terms.horizon)), 1e-8)[:, None]
    samples = trial.samples(management, trial.tuning)
    best = maximise_capped(trial.projector, samples, starts, bounds, cap=trial.cap, weight=weight)
    return (starts[0] if best.status == Status.INFEASIBLE else best.policy), best.status


def tune_level(trial: Trial, management: Management, most: float) -> Tuned:
    """One number needs no gradient: bisect for the most that holds the cap, then search below."""
    years = trial.terms.horizon

    def is_safe(level: float) -> bool:
        found = trial.project(management, constant(years, level), trial.tuning)
        return risks_from_each_year(found)[trial.first_year - 1] <= trial.cap

    def loss(level: float) -> float:
        found = trial.project(management, constant(years, level), trial.tuning[:2])
        return -float(np.mean(found.profit + found.terminal_value))

    if not is_safe(0.0):
        return constant(years, 0.0), Status.INFEASIBLE
    safe, precision = most, 1e-3 if trial.terms.uncertainty else 5e-5
    if not is_safe(safe):
        edge = scipy.optimize.bisect(lambda x: is_safe(x) - 0.5, 0, safe, xtol=1e-6, rtol=precision)
        safe = max(edge * (1 - 2 * precision) - 2e-6, 0)
    levels = np.linspace(0, safe, 9)
    best = int(np.argmin([loss(level) for level in levels]))
    around = levels[max(best - 1, 0)], levels[min(best + 1, levels.size - 1)]
    refined = scipy.optimize.minimize_scalar(
        loss, bounds=around, options={"xatol": precision * safe / 5 + 1e-12}
    )
    return constant(years, min(levels[best], refined.x, key=loss)), Status.CONVERGED
