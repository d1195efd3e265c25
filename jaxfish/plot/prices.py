"""The shadow prices of a solution's constraints."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxfish.control.prices import by_constraint, prices_by_time
from jaxfish.control.solution import Solution
from jaxfish.core.text import number
from jaxfish.plot.style import (
    axis_label,
    literal,
)

_MOST_LINES = 3


def draw_prices(axes: Sequence[Axes], result: Solution, style: dict[str, Any]) -> None:
    """A panel for each constraint: a curve if it applies along the path, and otherwise a bar."""
    problem, time = result.problem, np.asarray(result.time)
    prices = np.abs(prices_by_time(problem, result._rows)).T if result.ok else ()
    applies = np.isfinite(result._rows.slack) @ by_constraint(problem)[0]
    money = problem.model.units.get("money", "profit")
    for axis, text, price, when in zip(axes, problem.constraints, prices, applies.T, strict=False):
        if when.sum() > 1:
            axis.plot(time[when], price[when] / time[1], **style)
            axis.set(xlabel=axis_label(problem.model, "time"))
            axis.set_ylabel(literal(f"value of more slack\n({money} per unit and time)"))
        else:
            place = len(axis.patches)
            axis.bar_label(axis.bar(place, price.sum(), 0.6, color=style["color"]), fmt="{:.4g}")
            axis.set(xticks=[], xlim=(-1.5, place + 1.5), ymargin=0.2)
            axis.set_ylabel(literal(f"value of more slack\n({money} per unit)"))
        axis.set_title(literal(textwrap.shorten(str(text), 44)), fontsize="medium")


def price_lines(result: Solution) -> list[str]:
    """The constraints' prices in words, for the title of a figure with no room to draw them."""
    pairs = zip(result.problem.constraints[:_MOST_LINES], result.price, strict=False)
    lines = [f"{text}: one more unit is worth {number(price, 4)}" for text, price in pairs]
    return [literal(line) for line in lines if result.ok]
