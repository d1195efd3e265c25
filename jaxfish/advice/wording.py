"""Advice in sentences and tables, for the summary and the report alike."""

from collections.abc import Iterator

import numpy as np

from jaxfish.advice.findings import Findings
from jaxfish.advice.policies import rule
from jaxfish.advice.strategies import FEEDBACK_RULE, LEVELS, NO_FISHING, Strategy
from jaxfish.core.status import Status
from jaxfish.core.text import rounded

Table = tuple[list[str], list[list[str]]]
_MONEY = {1e12: "trillions", 1e9: "billions", 1e6: "millions"}
_UNSTEADY = 0.2


def headline(advice: Findings) -> str:
    best, terms, year = advice.recommended, advice.terms, _next_year(advice)
    if best is None and advice.strategies:
        return (
            "No catch can be advised: the stock's size is unknown, and the present catch "
            "is unsafe or unprofitable."
        )
    if best is None:
        cause = "Too few bootstrap refits converged." if advice.fit.ok else advice.fit.message
        return f"No advice can be given, because the stock could not be fitted. {cause}"
    chance = (
        f"the chance of being below {terms.limit:.0%} of the unfished stock at some time in "
        f"the next {terms.horizon} years is {_percent(best.risk)}, against a cap of "
        f"{100 * terms.risk:g}%"
    )
    if advice.status == Status.INFEASIBLE:
        return f"No policy can hold the cap on risk. Even with no fishing, {chance}."
    if not advice.knows_size:
        return (
            f"Do not raise the catch in {year} above {rounded(best.next_catch)}, the mean of the "
            "last three years. The stock's size is unknown, so even that may not be safe."
        )
    if best.name == NO_FISHING:
        return (
            f"Do not fish in {year}: no strategy that holds the cap makes a profit. "
            f"Unfished, {chance}."
        )
    opening = (
        f"The catch advised for {year} is {rounded(best.next_catch)}."
        if best.next_catch
        else f"Close the fishery in {year}, to let the stock grow."
    )
    return f"{opening} It follows the {best.name} strategy, under which {chance}."


def explanation(advice: Findings) -> list[str]:
    """What a manager needs beside the headline. Nothing, if the stock's size is unknown."""
    best = advice.recommended
    if best is None or not advice.knows_size:
        return []
    beside = [*_rebuilding(advice, best), *_against_the_record(advice, best)]
    paragraphs = [beside, [best.description, *_steadier_choice(advice, best)], [_tax(advice)]]
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _next_year(advice: Findings) -> int:
    return int(advice.fit.data.years[-1]) + 1


def _percent(share: float) -> str:
    """A sample cannot show that a chance is nil or certain."""
    return "under 0.1%" if share < 0.001 else "over 99.9%" if share > 0.999 else f"{share:.1%}"


def _rebuilding(advice: Findings, best: Strategy) -> Iterator[str]:
    now = advice.fit.biomass[-1] / advice.fit.parameters["K"]
    if now >= advice.terms.limit:
        return
    yield f"At {now:.0%} of its unfished size, the stock is estimated to be below the limit now."
    is_back = best.depletion[LEVELS.index(0.5), 1:] >= advice.terms.limit
    if is_back.any():
        year = _next_year(advice) + 1 + is_back.argmax()
        yield f"It is more likely than not to be back above it by the start of {year}."
    else:
        yield f"It is unlikely to be back above it within {advice.terms.horizon} years."


def _against_the_record(advice: Findings, best: Strategy) -> Iterator[str]:
    catches, msy = advice.fit.data.catch, advice.fit.msy
    yield (
        f"The catch of {_next_year(advice) - 1} was {rounded(catches[-1])}, and the most that the "
        f"stock can yield year after year is about {rounded(msy)}."
    )
    if best.next_catch > 1.05 * msy:
        record = ", and above any on record" if best.next_catch > catches.max() else ""
        yield f"The catch advised is above that{record}: it draws the stock down and cannot last."


def _steadier_choice(advice: Findings, best: Strategy) -> Iterator[str]:
    if best.catch_variability < _UNSTEADY:
        return
    yield f"Catches would change by about {best.catch_variability:.0%} from year to year."
    steadier = [
        each
        for each in advice.strategies
        if each.holds_cap and each.present_value > 0
        if each.catch_variability < best.catch_variability / 2
    ]
    if steadier:
        other = max(steadier, key=lambda each: each.present_value)
        yield (
            f"Under the {other.name} strategy they would change by {other.catch_variability:.0%}, "
            f"for {1 - other.present_value / best.present_value:.1%} less in present value."
        )


def _tax(advice: Findings) -> str:
    rest = advice.steady_state
    if rest is None or not rest.ok:
        return "No optimal steady state was found, so there is no landing tax to give."
    if float(rest.control[0]) == 0:
        return "At this price and cost, fishing never pays in the long run, so no tax is needed."
    stock = float(rest.state[0])
    text = (
        f"A landing tax of {rounded(advice.tax)} on each unit of catch would hold an open-access "
        f"fleet at the optimal steady state: a stock of {rounded(stock)}, a catch of "
        f"{rounded(float(rest.catch[0]))} a year and F = {rounded(float(rest.control[0]))}."
    )
    if stock <= 1.000001 * advice.terms.limit * advice.fit.parameters["K"]:
        text += " That stock is the limit itself: profit alone would take it lower."
    if advice.terms.cost == 0:
        text += (
            " With no cost of fishing the tax is the whole price, so give a cost before using it."
        )
    return text + " It rests on the point estimates and takes no account of risk."


def money_unit(advice: Findings) -> tuple[float, str]:
    """What to divide present values by to keep them short, and their title in that unit."""
    largest = np.nanmax([np.abs(each.present_value_interval) for each in advice.strategies])
    unit = next((unit for unit in _MONEY if largest >= 30 * unit), None)
    return (1.0, "present value") if unit is None else (unit, f"present value ({_MONEY[unit]})")


def comparison(advice: Findings) -> Table:
    unit, title = money_unit(advice)
    return ["strategy", title, "5% to 95%", "mean catch", "variability", "risk", "holds cap"], [
        [
            each.name,
            rounded(each.present_value / unit),
            " to ".join(rounded(end / unit) for end in each.present_value_interval),
            rounded(each.mean_catch),
            f"{each.catch_variability:.0%}",
            _percent(each.risk),
            "no"
            if not each.holds_cap
            else "yes"
            if each.risk <= advice.terms.risk
            else "borderline",
        ]
        for each in advice.strategies
    ]


def rule_table(advice: Findings) -> Table:
    """The feedback rule's catch at each tenth of the unfished stock."""
    settings = next(each.settings for each in advice.strategies if each.name == FEEDBACK_RULE)
    top, closed, full = (np.squeeze(settings[key]) for key in ("F", "closed_below", "full_above"))
    shares = np.arange(1, 11) / 10
    stocks = shares * advice.fit.parameters["K"]
    catches = stocks * np.asarray(rule(np.array([[top, closed, full - closed]]), shares))
    return ["share of the unfished stock", "estimated stock", "catch"], [
        [f"{share:.0%}", rounded(stock), rounded(catch)]
        for share, stock, catch in zip(shares, stocks, catches, strict=True)
    ]
