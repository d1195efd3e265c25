"""Fit a stock, carry its uncertainty forward, and compare the strategies."""

import functools
from typing import Any

import numpy as np

from jaxfish.advice.findings import is_size_known
from jaxfish.advice.policies import Benchmarks
from jaxfish.advice.projection import draw_futures
from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import NO_FISHING, Trial, compare
from jaxfish.advice.terms import Terms
from jaxfish.analysis.steady_state import steady_state
from jaxfish.core.status import Status
from jaxfish.ensemble.capped import ROUNDS
from jaxfish.ensemble.design import Members, count, take
from jaxfish.fit.data import CatchData
from jaxfish.fit.result import Fit
from jaxfish.fit.run import fit
from jaxfish.models.problem import Problem

_REPLICATES, _LEAST_REPLICATES = 4000, 400
_TUNING_SIZE, _TUNING_SETS, _FRESH_SIZE = 1024, 8, 8192
_RECENT_YEARS = 3
_CEILING = 4  # A fleet chasing a fixed catch fishes at most this many times Fmsy or today's F.


def evaluate_strategies(data: CatchData, terms: Terms, fit_options: dict[str, Any]) -> Advice:
    fitted = fit(data, seed=terms.seed, **fit_options)
    advice = functools.partial(Advice, fit=fitted, terms=terms, fit_options=fit_options)
    nothing: dict[str, Any] = {"strategies": (), "steady_state": None}
    if not fitted.ok:
        return advice(status=np.int32(fitted.status), bootstrap=None, retrospective=None, **nothing)
    advice = functools.partial(
        advice, retrospective=fitted.retrospective(min(5, max(1, len(data.years) // 4)))
    )
    problem = fitted.problem.set(
        p=terms.price, c=terms.cost, discount=terms.discount, horizon=terms.horizon
    )
    refits = fitted.bootstrap(_REPLICATES, seed=terms.seed) if terms.uncertainty else None
    if refits is not None and count(refits.draws) < _LEAST_REPLICATES:
        return advice(status=np.int32(Status.NOT_CONVERGED), bootstrap=None, **nothing)

    draws: Any = {"r": problem.get("r")} if refits is None else refits.draws
    # With the stock's size unknown no tuned strategy can be advised, so a rough tuning will do.
    is_known = is_size_known(fitted, refits)
    trial = _trial(fitted, problem, draws, terms, rounds=ROUNDS if is_known else 1)
    strategies = compare(trial, data.catch[-_RECENT_YEARS:].mean())
    closed = next(each for each in strategies if each.name == NO_FISHING)
    failures = [
        each.status
        for each in strategies
        if is_known and each.status not in (Status.CONVERGED, Status.INFEASIBLE)
    ]
    is_hopeless = closed.risk > terms.risk and not any(
        each.holds_cap and each.mean_catch for each in strategies
    )
    status = Status.INFEASIBLE if is_hopeless else failures[0] if failures else Status.CONVERGED
    limited = problem.set(floor=terms.limit * problem.get("K"), upper=_CEILING * problem.upper)
    return advice(
        status=np.int32(status),
        strategies=strategies,
        steady_state=steady_state(limited),
        bootstrap=refits,
    )


def _trial(fitted: Fit, problem: Problem, draws: Members, terms: Terms, rounds: int) -> Trial:
    fmsy = fitted.derived["fmsy"]
    ceiling = _CEILING * fmsy * max(1, fitted.derived["f_fmsy"])
    benchmarks = Benchmarks(
        fmsy=fmsy,
        catch=min(fitted.msy, 3 * fitted.data.catch.max()),
        stock=fitted.biomass[-1],
        capacity=fitted.parameters["K"],
        ceiling=ceiling,
        limit=terms.limit,
    )
    rng = np.random.default_rng([terms.seed, 1])
    futures = functools.partial(draw_futures, problem, benchmarks, terms=terms, rng=rng)
    # Short enough to be accurate for a typical draw, and stable for the fastest at the ceiling.
    typical, fastest = np.median(draws["r"]) + 2 * fmsy, np.max(draws["r"]) + ceiling
    substeps = int(np.ceil(max(2, 2 * typical, fastest / 2)))
    if not terms.uncertainty:
        only = futures(draws, size=1)
        return Trial(terms, [only], only, 1, substeps, rounds)
    known, held_back = (take(draws, slice(half, None, 2)) for half in (0, 1))
    tuning = [futures(known, size=_TUNING_SIZE, paired=True) for _ in range(_TUNING_SETS)]
    fresh = futures(held_back, size=_FRESH_SIZE)
    return Trial(terms, tuning, fresh, count(held_back), substeps, rounds)
