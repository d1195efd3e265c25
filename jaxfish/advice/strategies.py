"""The strategies that are compared: tuning them on one set of futures, judging them on another."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxfish.advice.policies import BOUNDS, Policy, constant, starts
from jaxfish.advice.projection import Futures, Projector
from jaxfish.advice.terms import Terms
from jaxfish.core.status import Status
from jaxfish.core.text import rounded
from jaxfish.ensemble.capped import guarded, maximise_capped, standard_error

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
NO_FISHING, STATUS_QUO = "no fishing", "status quo"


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
        next_catch: The median catch of the coming year.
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


def compare(trial: Trial, recent_catch: float) -> tuple[Strategy, ...]:
    given = {
        STATUS_QUO: (Policy.CONSTANT_YIELD, recent_catch / trial.fresh.yardsticks.catch),
        NO_FISHING: (Policy.CONSTANT_EFFORT, 0.0),
        "Fmsy": (Policy.CONSTANT_EFFORT, 1.0),
    }
    tuned = {
        "constant yield": Policy.CONSTANT_YIELD,
        "constant effort": Policy.CONSTANT_EFFORT,
        "optimal schedule": Policy.SCHEDULE,
        "feedback rule": Policy.FEEDBACK,
    }
    found = {
        name: _judge(trial, name, policy, constant(trial.terms.horizon, level), Status.CONVERGED)
        for name, (policy, level) in given.items()
    }
    for name, policy in tuned.items():
        found[name] = _judge(trial, name, policy, *_tune(trial, policy))
    order = (STATUS_QUO, NO_FISHING, "constant yield", "constant effort", "Fmsy")
    return tuple(found[name] for name in dict.fromkeys((*order, *tuned)))


def _tune(trial: Trial, policy: Policy) -> tuple[np.ndarray, Status]:
    terms = trial.terms
    candidates = starts(policy, terms.horizon)
    weight = np.maximum(np.exp(-terms.discount * np.arange(terms.horizon)), 1e-8)[:, None]
    best = maximise_capped(
        Projector(trial.substeps),
        [futures.under(policy) for futures in trial.tuning],
        candidates,
        BOUNDS,
        cap=guarded(terms.risk, trial.draws),
        weight=weight,
    )
    return (candidates[0] if best.status == Status.INFEASIBLE else best.policy), best.status


def _judge(
    trial: Trial, name: str, policy: Policy, numbers: np.ndarray, status: Status
) -> Strategy:
    terms, sticks = trial.terms, trial.fresh.yardsticks
    found = jax.device_get(Projector(trial.substeps).project(numbers, trial.fresh.under(policy)))
    # A fishery that stays closed never collects the rent of the stock that it leaves.
    value = found.profit + found.legacy * found.catch.any()
    risk = float(np.mean(~np.all(found.depletion[1:] >= terms.limit, axis=0)))
    mean_catch = float(found.catch.mean())
    slack = 2 * standard_error(terms.risk, trial.draws) * terms.uncertainty
    description, settings = _described(
        name, policy, numbers, float(sticks.fmsy), float(sticks.catch)
    )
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
    name: str, policy: Policy, numbers: np.ndarray, fmsy: float, unit: float
) -> tuple[str, dict[str, float | list[float]]]:
    first = float(numbers[0, 0])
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
    text = (
        f"Each year, estimate the stock. Close at or below {closed:.0%} of its unfished size; "
        f"above that, raise F along an S-curve that reaches {rounded(first * fmsy)} at {full:.0%}."
    )
    return text if first else "Stay closed.", {
        "F": first * fmsy,
        "closed_below": closed,
        "full_above": full,
    }
