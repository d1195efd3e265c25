"""Figures of harvest advice."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import LEVELS
from jaxfish.advice.wording import money_unit
from jaxfish.core.errors import InputError
from jaxfish.plot.fits import catches
from jaxfish.plot.style import (
    GREY,
    colour,
    legend_above,
    panels,
    shade_quantiles,
)


def trade_offs(advice: Advice) -> Figure:
    """Each strategy's present value and risk, beside the cap."""
    if not advice.strategies:
        raise InputError(advice.message)
    figure, (value, risk) = panels(2, size=(3.6, 3.4), sharey=True)
    unit, title = money_unit(advice)
    for row, each in enumerate(advice.strategies):
        shade = (
            colour(2)
            if each is advice.recommended
            else colour(0)
            if each.meets_target
            else colour(1)
        )
        value.hlines(row, *np.divide(each.present_value_interval, unit), color=shade, linewidth=2)
        value.plot(each.present_value / unit, row, "o", color=shade)
        risk.barh(row, each.risk, 0.6, color=shade)
    value.set_yticks(range(len(advice.strategies)), [each.name for each in advice.strategies])
    value.invert_yaxis()
    value.axvline(0, color=GREY, linewidth=1)
    value.xaxis.set_major_locator(MaxNLocator(3))
    value.xaxis.set_major_formatter(lambda x, _: f"{x:,.10g}")
    value.set_xlabel(f"{title.capitalize()}:\nmean, and 5 to 95%")
    risk.axvline(advice.terms.risk, color="black", linestyle=":")
    risk.annotate(
        " cap", (advice.terms.risk, 1), xycoords=("data", "axes fraction"), va="bottom", ha="center"
    )
    risk.xaxis.set_major_formatter(PercentFormatter(1, 0))
    risk.set_xlabel("Chance of being below the limit")
    return figure


def outlook(advice: Advice) -> Figure:
    """The stock and the catch, past and future, under the recommended strategy."""
    best, fitted = advice.recommended, advice.fit
    if best is None:
        raise InputError(advice.message)
    figure, (stock, catch) = panels(2, 1, size=(7.2, 2.6), sharex=True)
    past = fitted.band("biomass").time
    future = past[-1] + np.arange(advice.terms.horizon + 1)
    stock.plot(past, fitted.biomass / fitted.parameters["K"], color="black", label="past")
    shade_quantiles(stock, future, best.depletion, LEVELS)
    stock.axhline(advice.terms.limit, color=colour(1), linestyle=":", label="limit")
    stock.yaxis.set_major_formatter(PercentFormatter(1, 0))
    stock.set(ylabel="Share of the unfished stock", ylim=(0, None))
    catch.plot(past[:-1], catches(fitted), color="black")
    shade_quantiles(catch, future[:-1], best.catch, LEVELS)
    catch.set(xlabel="Year", ylabel="Catch", ylim=(0, None))
    legend_above(figure, [stock], 5)
    return figure
