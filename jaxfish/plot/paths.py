"""Figures of paths in time, and of a solver's convergence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.control.solution import Solution
from jaxfish.integration.trajectory import Trajectory
from jaxfish.models.contract import Model
from jaxfish.plot.prices import draw_prices, price_lines
from jaxfish.plot.style import (
    GREY,
    axis_label,
    colour,
    label_axes,
    legend_above,
    literal,
    panels,
    require_unbatched,
    status_of,
)
from jaxfish.plot.zones import heat_maps, needs_heat_maps

_DASHES = ("-", "--", ":", "-.")
_MAX_COLUMNS = 4


def trajectory(result: Trajectory) -> Figure:
    """Each state through time, with extinctions marked."""
    require_unbatched(result)
    model = result.problem.model
    title = "" if result.ok else f"Not to be trusted: {status_of(result)}"
    if needs_heat_maps(model):
        return heat_maps(result, title)
    figure, axes = panels(len(model.states))
    for index, (axis, name) in enumerate(zip(axes, model.states, strict=True)):
        axis.plot(result.time, result.state[:, index], color=colour(index))
        label_axes(axis, model, "time", name)
        if np.isfinite(when := float(result.extinction_time[index])):
            axis.axvline(when, color=GREY, linestyle=":", label=f"extinct at {when:.4g}")
            axis.legend(frameon=False)
        _from_zero_if_flat(axis)
    if title:
        figure.suptitle(title)
    return figure


def solution(*results: Solution) -> Figure:
    """The policy, the states, their shadow prices and those of any constraints. Several solutions
    are overlaid.

    A model in zones, or with many states, gets heat maps of the first solution.
    """
    require_unbatched(*results)
    problem = results[0].problem
    model = problem.model
    if needs_heat_maps(model):
        return heat_maps(results[0], "\n".join([_label(results[0]), *price_lines(results[0])]))
    columns = min(max(len(model.controls), len(model.stocks)), _MAX_COLUMNS)
    texts = [str(each) for each in problem.constraints[: 2 * _MAX_COLUMNS]]
    counts = (len(model.controls), len(model.states), len(model.states), len(texts))
    # Each of the four kinds of panel starts a new row.
    firsts = np.cumsum([0, *(-(-count // columns) * columns for count in counts)])
    figure, axes = panels(firsts[-1], columns, size=(4.2 if columns > 1 else 7.0, 2.6))
    policy, states, prices, limits = (axes[f : f + n] for f, n in zip(firsts, counts, strict=False))
    for unused in set(axes) - {*policy, *states, *prices, *limits}:
        unused.remove()
    for order, result in enumerate(results):
        style: Any = {
            "color": colour(order),
            "linestyle": _DASHES[order % 4],
            "label": _label(result),
        }
        held = np.vstack([result.control, result.control[-1:]])
        for axis, values in zip(policy, held.T, strict=True):
            axis.step(result.time, values, where="post", **style)
        for axis, values in zip(
            [*states, *prices], [*result.state.T, *result.costate.T], strict=True
        ):
            axis.plot(result.time, values, **style)
        if result.problem.constraints == problem.constraints:
            draw_prices(limits, result, style)
    for axis, floor in zip(states, () if problem.floor is None else problem.floor, strict=False):
        if np.isfinite(floor):
            axis.axhline(floor, color=GREY, linestyle=":", linewidth=1)
            axis.annotate("floor", (0, floor), color=GREY, va="bottom", fontsize="small")
    for axis, name in zip([*policy, *states], model.controls + model.states, strict=True):
        axis.set_ylabel(axis_label(model, name).replace(" (", "\n("))
    for axis, name in zip(prices, model.states, strict=True):
        axis.set_ylabel(_price_label(model, name))
    for axis in (*policy, *states, *prices):
        axis.set_xlabel(axis_label(model, "time"))
        _from_zero_if_flat(axis)
    legend_above(figure, policy[:1], columns)
    return figure


def convergence(*results: Solution) -> Figure:
    """The residual, and the profit still missing from the best found, at each iteration."""
    require_unbatched(*results)
    figure, (left, right) = panels(2, size=(4.8, 3.4))
    histories = [np.column_stack(result.history) for result in results]
    histories = [rows[~np.isnan(rows[:, 0])] for rows in histories]
    ends = [rows[-1, 1] for rows, result in zip(histories, results, strict=True) if result.ok]
    best = max(ends or [np.nanmax(np.vstack(histories)[:, 1], initial=-np.inf)])
    for order, (result, rows) in enumerate(zip(results, histories, strict=True)):
        style = {"color": colour(order), "marker": ".", "markersize": 3, "label": _label(result)}
        gap = np.abs(best - rows[:, 1]) / (abs(best) or 1)
        left.loglog(rows[:, 0] + 1, np.maximum(rows[:, 2], 1e-16), **style)
        right.loglog(rows[:, 0] + 1, np.maximum(gap, 1e-16), **style)
    left.set(xlabel="iteration, from 1", ylabel="optimality residual")
    right.set(xlabel="iteration, from 1", ylabel="relative gap to the best profit")
    legend_above(figure, [left], 2)
    return figure


def _label(result: Solution) -> str:
    verdict = "" if result.ok else f", {status_of(result).replace('_', ' ')}"
    return f"{result.method}: profit {float(result.objective):.7g}{verdict}"


def _price_label(model: Model, name: str) -> str:
    money, unit = model.units.get("money"), model.units.get(name)
    return literal(f"{name} shadow price" + (f"\n({money} per {unit})" if money and unit else ""))


def _from_zero_if_flat(axis: Axes) -> None:
    """Keep rounding noise from being magnified into a feature."""
    low, high = axis.dataLim.intervaly
    if np.isfinite(high - low) and high - low < 1e-3 * abs(high):
        axis.set_ylim(*sorted([0, 1.15 * high]))
