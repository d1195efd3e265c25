"""What `advise` returns, and the sentences that explain it."""

from typing import Any

import numpy as np

from jaxfish.advice.strategies import NO_FISHING, STATUS_QUO, Strategy
from jaxfish.advice.terms import Terms
from jaxfish.analysis.steady_state import SteadyState
from jaxfish.core.status import Result, Status
from jaxfish.core.text import rounded, table
from jaxfish.fit.bootstrap import Bootstrap
from jaxfish.fit.result import Fit
from jaxfish.fit.retrospective import Retrospective

_WIDEST_MSY_RATIO = 20  # between the ends of its 95% interval
_UNKNOWN_SIZE = (
    "The data do not pin down the size of the stock, so no change in catch can rest on them, and "
    "the comparison and the tax are unreliable. If the stock was fished before the first year, "
    "fit with a free depletion; or give priors."
)


class Advice(Result):
    """Harvest advice for one stock. Read `warnings` before its numbers.

    Attributes:
        status: Converged; infeasible if no policy holds the cap; or else what failed.
        strategies: Each strategy's performance. Empty if the stock could not be fitted.
        steady_state: The optimal steady state of the point estimates, with its landing tax.
        fit, bootstrap, retrospective: The assessment.
        terms: The economics and assumptions asked for.
        fit_options: The keywords given for the fit.
    """

    status: Any
    strategies: tuple[Strategy, ...]
    steady_state: SteadyState | None
    fit: Fit
    bootstrap: Bootstrap | None
    retrospective: Retrospective | None
    terms: Terms
    fit_options: dict[str, Any]

    @property
    def recommended(self) -> Strategy | None:
        """The most valuable strategy that holds the cap; no fishing if none does.

        If the data leave the size of the stock open, only the status quo may be advised.
        """
        sound = [
            each
            for each in self.strategies
            if each.holds_cap and each.present_value > 0
            if self._knows_size or each.name == STATUS_QUO
        ]
        closed = next((each for each in self.strategies if each.name == NO_FISHING), None)
        is_undecided = not self._knows_size and self.status != Status.INFEASIBLE
        return max(
            sound, key=lambda each: each.present_value, default=None if is_undecided else closed
        )

    @property
    def _knows_size(self) -> bool:
        low, high = (
            self.fit.intervals()["msy"]
            if self.bootstrap is None
            else self.bootstrap.interval("msy")
        )
        return bool(high <= _WIDEST_MSY_RATIO * low)

    @property
    def next_catch(self) -> float:
        """The coming year's catch under the recommended strategy."""
        return np.nan if self.recommended is None else self.recommended.next_catch

    @property
    def tax(self) -> float:
        """The tax on each unit landed that would hold an open-access fleet at the steady state."""
        rest = self.steady_state
        return float(rest.tax[0]) if rest is not None and rest.ok else np.nan

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt this advice, with the gravest first."""
        parts = [
            part for part in (self.fit, self.bootstrap, self.retrospective) if part is not None
        ]
        found = [text for part in parts for text in part.warnings]
        if self.strategies and not self._knows_size:
            found.insert(0, _UNKNOWN_SIZE)
        found += [
            f"The tuning of the {each.name} ended as {each.status.label.replace('_', ' ')}, so a "
            "better one may exist. Its figures are those of the settings shown."
            for each in self.strategies
            if each.status not in (Status.CONVERGED, Status.INFEASIBLE)
        ]
        return tuple(found)

    @property
    def message(self) -> str:
        best, terms, year = self.recommended, self.terms, int(self.fit.data.years[-1]) + 1
        if best is None and self.strategies:
            return (
                "No catch can be advised: the stock's size is unknown, and the present catch "
                "is unsafe or unprofitable."
            )
        if best is None:
            cause = "Too few bootstrap refits converged." if self.fit.ok else self.fit.message
            return f"No advice can be given, because the stock could not be fitted. {cause}"
        chance = (
            f"the chance of being below {terms.limit:.0%} of the unfished stock at some time in "
            f"the next {terms.horizon} years is {_percent(best.risk)}, against a cap of "
            f"{100 * terms.risk:g}%"
        )
        if self.status == Status.INFEASIBLE:
            return f"No policy can hold the cap on risk. Even with no fishing, {chance}."
        if best.name == NO_FISHING:
            return (
                f"Do not fish in {year}: no strategy that holds the cap makes a profit. "
                f"Unfished, {chance}."
            )
        return (
            f"The catch advised for {year} is {rounded(best.next_catch)}. It follows the "
            f"{best.name} strategy, under which {chance}."
        )

    def _summary(self) -> str:
        lines = [f"Warning: {text}" for text in self.warnings] + [self.message]
        lines += [] if self.recommended is None else [self.recommended.description]
        if self.strategies:
            lines += ["", table(*comparison(self)), "", tax_sentence(self)]
        return "\n".join(lines)


def _percent(share: float) -> str:
    """A sample cannot show that a chance is nil or certain."""
    return "under 0.1%" if share < 0.001 else "over 99.9%" if share > 0.999 else f"{share:.1%}"


def comparison(advice: Advice) -> tuple[list[str], list[list[str]]]:
    headers = [
        "strategy",
        "present value",
        "5% to 95%",
        "mean catch",
        "variability",
        "risk",
        "holds cap",
    ]
    return headers, [
        [
            each.name,
            rounded(each.present_value),
            " to ".join(map(rounded, each.present_value_interval)),
            rounded(each.mean_catch),
            f"{each.catch_variability:.0%}",
            _percent(each.risk),
            "yes" if each.holds_cap else "no",
        ]
        for each in advice.strategies
    ]


def tax_sentence(advice: Advice) -> str:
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
