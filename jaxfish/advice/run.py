"""Fit a stock, carry its uncertainty forward, and compare the strategies."""

import concurrent.futures
import dataclasses
import functools
from typing import Any

import numpy as np

from jaxfish.advice.assessment import assess
from jaxfish.advice.options import catch_options
from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import NO_FISHING, Strategy, compare
from jaxfish.advice.terms import Terms
from jaxfish.advice.trial import CEILING, make_trial
from jaxfish.control.steady_state import SteadyState, steady_state
from jaxfish.core.status import Status
from jaxfish.fitting.data import CatchData
from jaxfish.fitting.result import Fit
from jaxfish.studies.design import count

_REPLICATES, _LEAST_REPLICATES, _DRAWS = 4000, 400, 16_384


def evaluate_strategies(data: CatchData, terms: Terms, fit_options: dict[str, Any]) -> Advice:
    # The check fit, the steady state and the checklist run in a second thread, since the tuning of
    # the strategies needs none of them.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        fitted, other, notes = assess(data, fit_options | {"seed": terms.seed}, pool)
        terms, peels = _terms_for(fitted, terms), min(5, max(1, len(data.years) // 4))
        advice = functools.partial(
            Advice, fit=fitted, terms=terms, fit_options=fit_options, _notes_on_fit=notes
        )
        if not fitted.ok:
            return advice(status=np.int32(fitted.status))
        steady, review = (
            pool.submit(_steady_state, fitted, terms),
            pool.submit(fitted.checklist, peels),
        )
        size = _DRAWS if fitted._has_process_error else _REPLICATES
        draws = fitted.bootstrap(size, seed=terms.seed) if terms.uncertainty else None
        if draws is not None and count(draws.draws) < _LEAST_REPLICATES:
            return advice(status=np.int32(Status.NOT_CONVERGED), checklist=review.result())
        trial = make_trial(fitted, None if draws is None else draws.draws, terms)
        strategies = compare(trial)
        found = advice(
            status=np.int32(_status(strategies)),
            strategies=strategies,
            steady_state=steady.result(),
            bootstrap=draws,
            checklist=review.result(),
            retrospective=fitted.retrospective(peels),
            sensitivity=None if other is None else other.result(),
        )
    return dataclasses.replace(
        found,
        catch_options=catch_options(fitted, trial, found.next_catch),
        rebuilding_year=found.year + trial.first_year if trial.first_year > 1 else None,
    )


def _terms_for(fitted: Fit, terms: Terms) -> Terms:
    """The terms with the fit's own process error, unless the user gave one."""
    is_estimated = terms.has_estimated_noise and fitted._has_process_error and bool(fitted.ok)
    noise = min(fitted.parameters["sdb"], 1) if is_estimated else float(terms.recruitment_noise)
    return dataclasses.replace(terms, recruitment_noise=noise, has_estimated_noise=is_estimated)


def _steady_state(fitted: Fit, terms: Terms) -> SteadyState:
    problem = fitted.problem.set(p=terms.price, c=terms.cost, discount=terms.discount)
    limit = terms.limit * problem.get("K")
    return steady_state(
        problem.set(horizon=terms.horizon, floor=limit, upper=CEILING * problem.upper)
    )


def _status(strategies: tuple[Strategy, ...]) -> Status:
    closed = next(each for each in strategies if each.name == NO_FISHING)
    if not closed.meets_target and not any(
        each.meets_target and each.mean_catch for each in strategies
    ):
        return Status.INFEASIBLE
    return next((each.status for each in strategies if each.has_failed), Status.CONVERGED)
