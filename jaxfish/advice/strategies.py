"""The strategies that are compared: tuning them on one set of futures, judging them on another."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfish.advice.policies import (
    MOST_FISHING,
    REOPENING,
    Management,
    Numbers,
    QuotaRule,
    constant,
    rule,
)
from jaxfish.advice.trial import Trial, risks_from_each_year
from jaxfish.advice.tuning import tune_level, tune_rule, tune_schedule
from jaxfish.core.status import Status
from jaxfish.core.text import rounded
from jaxfish.policies.risk import standard_error

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
NO_FISHING, STATUS_QUO, FEEDBACK_RULE = "no fishing", "status quo", "feedback rule"
OPTIMUM = "optimal schedule"
RECENT = "the mean of the last three catches on record"
_TIE = 0.01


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
        holds_cap: Whether that risk is within the cap.
        rebuilt_in: The years until the risk of being below the limit, then or later, is within it.
        meets_target: Whether that is soon enough: at once, or for a stock that must rebuild, by
            the plan's year.
        is_allowed: Whether it keeps to the cap on the catch, and to any limit on its change. The
            optimal schedule is allowed only under a raised cap.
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
    rebuilt_in: int | None
    meets_target: bool
    is_allowed: bool
    status: Status
    biomass: np.ndarray = dataclasses.field(repr=False)
    depletion: np.ndarray = dataclasses.field(repr=False)
    catch: np.ndarray = dataclasses.field(repr=False)

    @property
    def has_failed(self) -> bool:
        """Whether the tuning broke down. Finding that no setting holds the cap is no failure."""
        return self.status not in (Status.CONVERGED, Status.INFEASIBLE)


def compare(trial: Trial) -> tuple[Strategy, ...]:
    def given(policy: QuotaRule, level: float) -> tuple[Management, Numbers, Status]:
        return trial.management(policy, False), constant(terms.horizon, level), Status.CONVERGED

    terms, unit = trial.terms, float(trial.benchmarks.catch)
    by_catch, by_rate, by_rule = (
        trial.management(policy, True)
        for policy in (QuotaRule.CONSTANT_YIELD, QuotaRule.CONSTANT_EFFORT, QuotaRule.FEEDBACK)
    )
    by_year = trial.management(QuotaRule.SCHEDULE, False)
    effort = tune_level(trial, by_rate, terms.catch_cap)
    level, most = float(effort[0][0, 0]), min(trial.catch_at(terms.catch_cap) / unit, 2)
    plans = {
        STATUS_QUO: lambda: given(QuotaRule.CONSTANT_YIELD, trial.recent_catch / unit),
        NO_FISHING: lambda: given(QuotaRule.CONSTANT_EFFORT, 0.0),
        "constant yield": lambda: (by_catch, *tune_level(trial, by_catch, most)),
        "constant effort": lambda: (by_rate, *effort),
        "Fmsy": lambda: given(QuotaRule.CONSTANT_EFFORT, 1.0),
        OPTIMUM: lambda: (by_year, *tune_schedule(trial, by_year, level)),
        FEEDBACK_RULE: lambda: (by_rule, *tune_rule(trial, by_rule, level)),
    }
    return tuple(_judge(trial, name, *plan()) for name, plan in plans.items())


def share(value: float) -> str:
    """A share that the user gave, as a percentage and without rounding."""
    return f"{100 * value:g}%"


def choose(strategies: Sequence[Strategy]) -> Strategy | None:
    """Among the allowed strategies that meet the target, the steadiest of those within 1% of the
    highest value. One that starts with a closure is chosen only if no other will do."""
    sound = [s for s in strategies if s.meets_target and s.is_allowed and s.present_value > 0]
    sound = [each for each in sound if each.next_catch > 0] or sound
    most = max((each.present_value for each in sound), default=0)
    return min(
        (each for each in sound if each.present_value >= (1 - _TIE) * most),
        key=lambda each: (round(each.catch_variability, 2), -each.present_value),
        default=None,
    )


def _judge(
    trial: Trial, name: str, management: Management, numbers: Numbers, status: Status
) -> Strategy:
    terms, found = trial.terms, trial.project(management, numbers, trial.fresh)
    # A fishery that stays closed never collects the rent of the stock that it leaves.
    value = found.profit + found.terminal_value * found.catch.any()
    risks, mean_catch = risks_from_each_year(found), float(found.catch.mean())
    is_back, next_catch = risks <= terms.risk, trial.next_catch(management, numbers)
    description, settings = _described(trial, name, QuotaRule(int(management.policy)), numbers)
    if status == Status.INFEASIBLE:
        description = "No setting is safely within the cap on risk, so it is shown at its lowest."
    if terms.max_change is not None and management.max_change == terms.max_change:
        least = REOPENING * float(trial.benchmarks.catch)
        start = f", as if from {rounded(least)}" * (trial.last_catch < least)
        description += f" The quota moves there by at most {share(terms.max_change)} a year{start}."

    is_allowed = next_catch <= (1 + 1e-9) * trial.catch_at(terms.catch_cap)
    is_allowed &= name != OPTIMUM or bool(1 < terms.catch_cap >= numbers[:, 0].max())
    if terms.max_change is not None and management.max_change != terms.max_change:
        is_steady = abs(next_catch - trial.last_catch) <= terms.max_change * trial.last_catch
        is_allowed &= name == STATUS_QUO and is_steady
    low, high = np.quantile(value, [LEVELS[0], LEVELS[-1]])
    return Strategy(
        name=name,
        description=description,
        settings=settings,
        present_value=float(value.mean()),
        present_value_interval=(float(low), float(high)),
        mean_catch=mean_catch,
        catch_variability=float(np.abs(np.diff(found.catch, axis=0)).mean() / (mean_catch or 1)),
        next_catch=next_catch,
        risk=float(risks[0]),
        risk_error=standard_error(risks[0], trial.draws),
        holds_cap=bool(is_back[0]),
        rebuilt_in=1 + int(is_back.argmax()) if is_back.any() else None,
        meets_target=bool(is_back[trial.first_year - 1]),
        is_allowed=bool(is_allowed),
        status=status if np.isfinite(value).all() else Status.NON_FINITE,
        biomass=np.quantile(found.biomass, LEVELS, axis=1),
        depletion=np.quantile(found.depletion, LEVELS, axis=1),
        catch=np.quantile(found.catch, LEVELS, axis=1),
    )


def _described(
    trial: Trial, name: str, policy: QuotaRule, numbers: Numbers
) -> tuple[str, dict[str, float | list[float]]]:
    first, fmsy, unit = map(float, (numbers[0, 0], trial.benchmarks.fmsy, trial.benchmarks.catch))
    if policy == QuotaRule.CONSTANT_YIELD:
        origin = f", {RECENT}" if name == STATUS_QUO else ""
        return f"Land {rounded(first * unit)} a year{origin}.", {"catch": first * unit}
    if policy == QuotaRule.CONSTANT_EFFORT:
        text = f"Each year, estimate the stock and land the catch at F = {rounded(first * fmsy)}."
        return text if first else "Take no catch.", {"F": first * fmsy}
    if policy == QuotaRule.SCHEDULE:
        rates = numbers[:, 0] * fmsy
        text = (
            "The most valuable fishing rates that can be fixed in advance under the cap on risk, "
            f"up to {max(MOST_FISHING, trial.terms.catch_cap):g} times Fmsy and with no limit on "
            f"their change. They start at F = {rounded(rates[0])}."
        )
        return text, {"F": rates.tolist()}
    closed, full = float(numbers[0, 1]), float(numbers[0, 1:].sum())
    top = min(full, 1)
    text = (
        f"Each year, estimate the stock and set F: zero at or below {closed:.0%} of its unfished "
        f"size, rising smoothly to {rounded(float(fmsy * rule(numbers, top)))} at {top:.0%}."
    )
    settings: dict[str, float | list[float]] = {"F": first * fmsy, "closed_below": closed}
    return text if first else "Take no catch.", settings | {"full_above": full}
