"""The strategies that are compared: tuning them on one set of futures, judging them on another."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

from jaxfish.advice.policies import (
    BOUNDS,
    MOST_FISHING,
    Benchmarks,
    Policy,
    constant,
    rule,
    starts,
)
from jaxfish.advice.projection import Futures, Projection, Projector
from jaxfish.advice.terms import Terms
from jaxfish.core.status import Status
from jaxfish.core.text import rounded
from jaxfish.ensemble.capped import maximise_capped
from jaxfish.ensemble.risk import standard_error, tuning_cap

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
NO_FISHING, STATUS_QUO, FEEDBACK_RULE = "no fishing", "status quo", "feedback rule"


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How one way of managing the stock fares on futures that it was not tuned on.

    Attributes:
        name, description: For people.
        settings: Its fishing rates, catch or thresholds, in the data's units.
        present_value: The mean discounted profit, with the worth of the stock left at the horizon.
        present_value_interval: Its 5% and 95% quantiles over the futures.
        mean_catch: In a year.
        catch_variability: The mean change in catch between years, as a share of the mean catch.
        next_catch: The coming year's catch.
        risk, risk_error: The share of futures ever below the limit, and its standard error.
        holds_cap: Whether the risk is within the cap, give or take two standard errors.
        status: How its tuning ended.
        biomass, depletion, catch: The 5, 25, 50, 75 and 95% quantiles of each year's values.
    """

    name: str
    description: str
    settings: dict[str, float | list[float]]
    present_value: float
    present_value_interval: tuple[float, float]
    mean_catch: float
    catch_variability: float
    next_catch: float
    risk: float
    risk_error: float
    holds_cap: bool
    status: Status
    biomass: np.ndarray = dataclasses.field(repr=False)
    depletion: np.ndarray = dataclasses.field(repr=False)
    catch: np.ndarray = dataclasses.field(repr=False)


class Trial(NamedTuple):
    """The futures to tune on and to judge on, and how many draws of the stock each set has."""

    terms: Terms
    tuning: list[Futures]
    fresh: Futures
    draws: int
    substeps: int
    rounds: int  # of tuning, at most


def compare(trial: Trial, recent_catch: float) -> tuple[Strategy, ...]:
    def given(level: float) -> tuple[np.ndarray, Status]:
        return constant(trial.terms.horizon, level), Status.CONVERGED

    effort = _tune_level(trial, Policy.CONSTANT_EFFORT)
    level = float(effort[0][0, 0])
    plans = {
        STATUS_QUO: (Policy.CONSTANT_YIELD, given(recent_catch / trial.fresh.benchmarks.catch)),
        NO_FISHING: (Policy.CONSTANT_EFFORT, given(0.0)),
        "constant yield": (Policy.CONSTANT_YIELD, _tune_level(trial, Policy.CONSTANT_YIELD)),
        "constant effort": (Policy.CONSTANT_EFFORT, effort),
        "Fmsy": (Policy.CONSTANT_EFFORT, given(1.0)),
        "optimal schedule": (Policy.SCHEDULE, _tune(trial, Policy.SCHEDULE, level)),
        FEEDBACK_RULE: (Policy.FEEDBACK, _tune(trial, Policy.FEEDBACK, level)),
    }
    return tuple(_judge(trial, name, policy, *tuned) for name, (policy, tuned) in plans.items())


def _tune(trial: Trial, policy: Policy, best_effort: float) -> tuple[np.ndarray, Status]:
    terms = trial.terms
    candidates = starts(policy, terms.horizon, best_effort)
    weight = np.maximum(np.exp(-terms.discount * np.arange(terms.horizon)), 1e-8)[:, None]
    best = maximise_capped(
        Projector(trial.substeps),
        [futures.under(policy) for futures in trial.tuning],
        candidates,
        BOUNDS,
        cap=tuning_cap(terms.risk, trial.draws),
        weight=weight,
        rounds=trial.rounds,
    )
    return (candidates[0] if best.status == Status.INFEASIBLE else best.policy), best.status


def _tune_level(trial: Trial, policy: Policy) -> tuple[np.ndarray, Status]:
    """One number needs no gradient: bisect for the most that holds the cap, then search below."""
    terms, cap = trial.terms, tuning_cap(trial.terms.risk, trial.draws)

    def value_and_risk(level: float, sets: list[Futures]) -> np.ndarray:
        numbers, figures = constant(terms.horizon, level), []
        for futures in sets:
            found = jax.device_get(
                Projector(trial.substeps).project(numbers, futures.under(policy))
            )
            figures.append((np.mean(found.profit + found.terminal_value), _risk(found, terms)))
        return np.mean(figures, axis=0)

    def is_safe(level: float) -> bool:
        return value_and_risk(level, trial.tuning)[1] <= cap

    def loss(level: float) -> float:
        return -value_and_risk(level, trial.tuning[:2])[0]

    if not is_safe(0.0):
        return constant(terms.horizon, 0.0), Status.INFEASIBLE
    safe = MOST_FISHING
    if not is_safe(safe):
        edge = scipy.optimize.bisect(lambda x: is_safe(x) - 0.5, 0, safe, xtol=1e-9, rtol=5e-5)
        safe = max(edge * (1 - 1e-4) - 2e-9, 0)
    levels = np.linspace(0, safe, 9)
    best = int(np.argmin([loss(level) for level in levels]))
    around = levels[max(best - 1, 0)], levels[min(best + 1, levels.size - 1)]
    refined = scipy.optimize.minimize_scalar(
        loss, bounds=around, options={"xatol": 1e-5 * safe + 1e-12}
    )
    return constant(terms.horizon, min(levels[best], refined.x, key=loss)), Status.CONVERGED


def _risk(found: Projection, terms: Terms) -> float:
    return float(np.mean(~np.all(found.depletion[1:] >= terms.limit, axis=0)))


def _judge(
    trial: Trial, name: str, policy: Policy, numbers: np.ndarray, status: Status
) -> Strategy:
    terms, benchmarks = trial.terms, trial.fresh.benchmarks
    found = jax.device_get(Projector(trial.substeps).project(numbers, trial.fresh.under(policy)))
    # A fishery that stays closed never collects the rent of the stock that it leaves.
    value = found.profit + found.terminal_value * found.catch.any()
    risk = _risk(found, terms)
    mean_catch = float(found.catch.mean())
    slack = 2 * standard_error(terms.risk, trial.draws) * terms.uncertainty
    description, settings = _described(name, policy, numbers, benchmarks)
    if status == Status.INFEASIBLE:
        description = "No setting holds the cap, so it is shown as closed."
    low, high = np.quantile(value, [LEVELS[0], LEVELS[-1]])
    return Strategy(
        name=name,
        description=description,
        settings=settings,
        present_value=float(value.mean()),
        present_value_interval=(float(low), float(high)),
        mean_catch=mean_catch,
        catch_variability=float(np.abs(np.diff(found.catch, axis=0)).mean() / (mean_catch or 1)),
        next_catch=float(np.median(found.catch[0])),
        risk=risk,
        risk_error=standard_error(risk, trial.draws),
        holds_cap=bool(risk <= terms.risk + slack),
        status=status if np.isfinite(value).all() else Status.NON_FINITE,
        biomass=np.quantile(found.biomass, LEVELS, axis=1),
        depletion=np.quantile(found.depletion, LEVELS, axis=1),
        catch=np.quantile(found.catch, LEVELS, axis=1),
    )


def _described(
    name: str, policy: Policy, numbers: np.ndarray, benchmarks: Benchmarks
) -> tuple[str, dict[str, float | list[float]]]:
    first, fmsy, unit = float(numbers[0, 0]), float(benchmarks.fmsy), float(benchmarks.catch)
    if policy == Policy.CONSTANT_YIELD:
        origin = ", the mean of the last three years" if name == STATUS_QUO else ""
        return f"Land {rounded(first * unit)} a year{origin}.", {"catch": first * unit}
    if policy == Policy.CONSTANT_EFFORT:
        text = f"Fish at F = {rounded(first * fmsy)} every year." if first else "Stay closed."
        return text, {"F": first * fmsy}
    if policy == Policy.SCHEDULE:
        rates = numbers[:, 0] * fmsy
        text = f"Fish at rates fixed in advance, starting with F = {rounded(rates[0])}."
        return text, {"F": rates.tolist()}
    closed, full = float(numbers[0, 1]), float(numbers[0, 1:].sum())
    top = min(full, 1)
    text = (
        f"Each year, estimate the stock and land a share of it: none at or below {closed:.0%} of "
        f"its unfished size, rising smoothly to {float(fmsy * rule(numbers, top)):.1%} of the "
        f"stock at {top:.0%}."
    )
    return text if first else "Stay closed.", {
        "F": first * fmsy,
        "closed_below": closed,
        "full_above": full,
    }
