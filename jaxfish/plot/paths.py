"""Figures of paths in time, and of a solver's convergence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.control.solution import Solution, method_label
from jaxfish.core.status import status_of
from jaxfish.integration.trajectory import Trajectory, caught_stocks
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
)
from jaxfish.plot.zones import heat_maps, needs_heat_maps

_DASHES = ("-", "--", ":", "-.")
_MAX_COLUMNS = 4
GAP = "relative gap to the best profit"
# The range of gaps that is drawn. Below it there is only rounding, and above it only divergence.
_GAPS = 1e-13, 1e6


def trajectory(result: Trajectory) -> Figure:
    """Each state through time, with extinctions marked, and each catch that is known."""
    require_unbatched(result)
    model = result.problem.model
    title = "" if result.ok else f"Not to be trusted: {status_of(result)}"
    if needs_heat_maps(model):
        return heat_maps(result, title)
    catches, count = caught_stocks(model, result.catch), len(model.states)
    figure, axes = panels(count + len(catches), 2 if count == len(catches) == 2 else 3)
    for axis, (name, path) in zip(axes[count:], catches.items(), strict=True):
        axis.plot(result.time, path, color=colour(model.states.index(name)))
        axis.set(xlabel=axis_label(model, "time"), ylabel=literal(f"{name} catch per unit time"))
        _from_zero_if_flat(axis)
    for index, (axis, name) in enumerate(zip(axes, model.states, strict=False)):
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

    A model in zones, or with many states, gets heat maps of the first solution that converged.
    """
    require_unbatched(*results)
    problem = results[0].problem
    model = problem.model
    if needs_heat_maps(model):
        shown = next((each for each in results if each.ok), results[0])
        return heat_maps(shown, "\n".join([_label(shown), *price_lines(shown)]))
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
        style = line_style(order, result)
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
    return draw_convergence(results, [each.history.columns() for each in results])


def draw_convergence(
    results: Sequence[Solution], histories: Sequence[Mapping[str, np.ndarray]]
) -> Figure:
    figure, (left, right) = panels(2, size=(4.8, 3.6))
    for order, gap in enumerate(profit_gaps(results, histories)):
        history, style = histories[order], line_style(order, results[order])
        style |= {"marker": "." if len(gap) < 50 else "", "linewidth": 1.2}
        left.loglog(history["iteration"] + 1, np.maximum(history["residual"], 1e-16), **style)
        right.loglog(history["iteration"] + 1, gap, **style)
    left.set(xlabel="iteration, from 1", ylabel="optimality residual")
    right.set(xlabel="iteration, from 1", ylabel=GAP)
    legend_above(figure, [left], 2)
    return figure


def profit_gaps(
    results: Sequence[Solution], histories: Sequence[Mapping[str, np.ndarray]]
) -> list[np.ndarray]:
    """At each iteration, the relative distance from the best profit that any solve ended with."""
    profits = [history["objective"] for history in histories]
    ends = [path[-1] for path, result in zip(profits, results, strict=True) if result.ok]
    seen = np.concatenate(profits)
    best = max(ends or seen[np.isfinite(seen)], default=0)
    return [np.clip(np.abs(best - path) / (abs(best) or 1), *_GAPS) for path in profits]


def line_style(order: int, result: Solution) -> dict[str, Any]:
    """How the solution in this place is drawn. The dashes tell the lines apart in print."""
    return {"color": colour(order), "linestyle": _DASHES[order % 4], "label": _label(result)}


def _label(result: Solution) -> str:
    verdict = "" if result.ok else f", {status_of(result).replace('_', ' ')}"
    name = method_label(result.method, result.relaxation)
    return f"{name}: profit {float(result.objective):.7g}{verdict}"


def _price_label(model: Model, name: str) -> str:
    money, unit = model.units.get("money"), model.units.get(name)
    return literal(f"{name} shadow price" + (f"\n({money} per {unit})" if money and unit else ""))


def _from_zero_if_flat(axis: Axes) -> None:
    """Keep rounding noise from being magnified into a feature."""
    low, high = axis.dataLim.intervaly
    if np.isfinite(high - low) and high - low < 1e-3 * abs(high):
        axis.set_ylim(*sorted([0, 1.15 * high]))
