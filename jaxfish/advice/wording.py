"""Advice in sentences and tables, for the summary and the report alike."""

from collections.abc import Iterator

import numpy as np

from jaxfish.advice.findings import Findings, is_size_known
from jaxfish.advice.policies import rule
from jaxfish.advice.strategies import FEEDBACK_RULE, LEVELS, OPTIMUM, RECENT, Strategy, share
from jaxfish.advice.trial import benchmarks_of
from jaxfish.core.status import Status
from jaxfish.core.text import rounded

Table = tuple[list[str], list[list[str]]]
_MONEY = {1e12: "trillions", 1e9: "billions", 1e6: "millions"}
_UNSTEADY = 0.2


def headline(advice: Findings) -> str:
    best, terms, year = advice.recommended, advice.terms, advice.year
    if not advice.strategies:
        cause = "too few bootstrap refits converged."
        if not advice.fit.ok:
            cause = f"the stock could not be fitted. {advice.fit.message}"
        return f"No advice can be given, because {cause}"
    if best is None:
        return (
            "No catch can be advised: the stock's size is unknown, and the recent catch is not "
            "shown to be both safe and profitable."
        )
    if not advice.knows_size:
        return (
            f"Do not raise the catch in {year} above {rounded(best.next_catch)}, {RECENT}. The "
            "stock's size is unknown, so even that may not be safe."
        )
    chance = _chance(advice, best)
    if advice.status == Status.INFEASIBLE:
        verdict = "Close the fishery: nothing rebuilds the stock in time."
        if _depletion(advice) >= terms.limit:
            verdict = (
                f"The stock is estimated at {_depletion(advice):.0%} of its unfished size, so this "
                "risk comes from the uncertainty and the stock's own swings. No catch is advised "
                "under this limit, cap and horizon."
            )
        return f"No policy can hold the cap on risk. Even with no fishing, {chance}. {verdict}"
    if best.next_catch:
        plan = ""
        if not best.holds_cap and _depletion(advice) < terms.limit:
            plan = " The stock is below its limit, so this is a rebuilding plan."
        elif not best.holds_cap:
            plan = " Even unfished, the stock may soon be below its limit, so the cap is deferred."
        return (
            f"The catch advised for {year} is {rounded(best.next_catch)}.{plan} It follows the "
            f"{titled(best)}, under which {chance}."
        )
    if terms.price * max(advice.fit.parameters["K"], advice.fit.biomass[-1]) <= terms.cost:
        cause = "at this price and cost it cannot pay"
    else:
        limits = "on risk, the catch and its change" if terms.max_change else "on risk and catch"
        cause = f"no strategy that fishes now makes a profit within the caps {limits}"
    return f"Do not fish in {year}: {cause}. Under the {titled(best)}, {chance}."


def _chance(advice: Findings, best: Strategy) -> str:
    terms = advice.terms
    below = f"the chance of being below {share(terms.limit)} of the unfished stock"
    if best.meets_target and not best.holds_cap and best.rebuilt_in is not None:
        year = advice.year + best.rebuilt_in
        return f"{below} is within the cap of {share(terms.risk)} from the start of {year} on"
    return (
        f"{below} at some time in the next {terms.horizon} years is {percent(best.risk)}, against "
        f"a cap of {share(terms.risk)}"
    )


def explanation(advice: Findings) -> list[str]:
    """What a manager needs beside the headline. Nothing, if the stock's size is unknown."""
    best = advice.recommended
    if best is None or not advice.knows_size:
        return []
    paragraphs = [[*_rebuilding(advice, best), *_against_the_record(advice, best)]]
    # With no catch at all there is no strategy to describe, and nothing to tax.
    if best.mean_catch:
        paragraphs += [[best.description, *_steadier_choice(advice, best)], [_tax(advice)]]
    if not advice.terms.uncertainty:
        paragraphs.append(["Uncertainty is switched off, so the risks are not real chances."])
    return [" ".join(sentences) for sentences in paragraphs]


def _depletion(advice: Findings) -> float:
    return advice.fit.biomass[-1] / advice.fit.parameters["K"]


def percent(chance: float) -> str:
    """A sample cannot show that a chance is nil or certain."""
    return "under 0.1%" if chance < 0.001 else "over 99.9%" if chance > 0.999 else f"{chance:.1%}"


def _rebuilding(advice: Findings, best: Strategy) -> Iterator[str]:
    now = _depletion(advice)
    if now >= advice.terms.limit:
        return
    yield f"At {now:.1%} of its unfished size, the stock is estimated to be below the limit now."
    is_back = best.depletion[LEVELS.index(0.5), 1:] >= advice.terms.limit
    if is_back.any():
        year = advice.year + 1 + is_back.argmax()
        yield f"It is more likely than not to be back above it by the start of {year}."
    else:
        yield f"It is probably below it in each of the next {advice.terms.horizon} years."


def _against_the_record(advice: Findings, best: Strategy) -> Iterator[str]:
    data, msy = advice.fit.data, advice.fit.msy
    years, catches = (each[np.isfinite(data.catch)] for each in (data.years, data.catch))
    yield (
        f"The catch on record for {years[-1]} is {rounded(catches[-1])}, and the most that the "
        f"stock can yield year after year is about {rounded(msy)}."
    )
    options = {each.name: each.catch for each in advice.catch_options}
    at_fmsy, by_ices = rounded(options["Fmsy"]), rounded(options["ICES rule"])
    yield f"The catch at Fmsy is {at_fmsy}, and the ICES rule gives {by_ices}."
    if best.next_catch > 1.05 * msy:
        record = ", and above any on record" if best.next_catch > catches.max() else ""
        yield f"The catch advised is above MSY{record}, so it cannot be taken year after year."


def _steadier_choice(advice: Findings, best: Strategy) -> Iterator[str]:
    if best.catch_variability < _UNSTEADY:
        return
    yield f"Catches would change by about {best.catch_variability:.0%} from year to year."
    steadier = [
        each
        for each in advice.strategies
        if each.meets_target and each.is_allowed and 0 < each.present_value <= best.present_value
        if each.catch_variability < best.catch_variability / 2
    ]
    if steadier:
        other = max(steadier, key=lambda each: each.present_value)
        yield (
            f"Under the {titled(other)} they would change by {other.catch_variability:.0%}, "
            f"for {1 - other.present_value / best.present_value:.1%} less in present value."
        )


def _tax(advice: Findings) -> str:
    rest = advice.steady_state
    if rest is None or not np.isfinite(advice.tax):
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


def titled(strategy: Strategy) -> str:
    return strategy.name + " strategy" * (strategy.name != FEEDBACK_RULE)


def label(strategy: Strategy) -> str:
    return strategy.name + " (with no cap on the catch)" * (strategy.name == OPTIMUM)


def comparison(advice: Findings) -> Table:
    def verdict(each: Strategy) -> str:
        if each.holds_cap:
            return "yes"
        return f"from {advice.year + (each.rebuilt_in or 0)}" if each.meets_target else "no"

    unit, title = money_unit(advice)
    return ["strategy", title, "5% to 95%", "mean catch", "variability", "risk", "holds cap"], [
        [
            label(each),
            rounded(each.present_value / unit),
            " to ".join(rounded(end / unit) for end in each.present_value_interval),
            rounded(each.mean_catch),
            f"{each.catch_variability:.0%}",
            percent(each.risk),
            verdict(each),
        ]
        for each in advice.strategies
    ]


def options_table(advice: Findings) -> Table:
    """If the stock's size is unknown, so is all of this."""
    year = advice.year
    return ["option", f"catch in {year}", "F", f"stock at the start of {year + 1}", "risk then"], [
        [each.name, *map(rounded, each[1:4]), percent(each.risk)]
        for each in advice.catch_options
        if advice.knows_size
    ]


def fits_table(advice: Findings) -> Table:
    """The fit that is used, beside the one that checks it."""
    other, names = advice.sensitivity, ("msy", "b_bmsy", "f_fmsy")
    if other is not None and not (other.ok and is_size_known(other, None)):
        result = "it gives no check: it did not converge, or does not identify the stock"
        return ["fit", "result"], [["observation error", result]]
    fits = {"state-space (used)": advice.fit, "observation error (a check)": other}
    return ["fit", "MSY", "B/Bmsy", "F/Fmsy"], [
        [kind, *(rounded(fit.derived[name]) for name in names)]
        for kind, fit in fits.items()
        if fit is not None and other is not None
    ]


def rule_table(advice: Findings) -> Table:
    """The feedback rule's catch at each tenth of the unfished stock."""
    settings = next(each.settings for each in advice.strategies if each.name == FEEDBACK_RULE)
    top, closed, full = (np.squeeze(settings[key]) for key in ("F", "closed_below", "full_above"))
    shares = np.arange(1, 11) / 10
    stocks = shares * advice.fit.parameters["K"]
    rates = rule(np.array([[top, closed, full - closed]]), shares)
    catches = np.asarray(benchmarks_of(advice.fit, advice.terms).catch_at(rates, stocks))
    return ["share of the unfished stock", "estimated stock", "catch"], [
        [share(part), rounded(stock), rounded(catch)]
        for part, stock, catch in zip(shares, stocks, catches, strict=True)
    ]
