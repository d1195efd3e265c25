"""Figures of models with many states: heat maps, totals by species, and reserves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxfish.control.solution import Solution
from jaxfish.integration.trajectory import MANY_STATES, Trajectory
from jaxfish.models.contract import Model
from jaxfish.models.zones import zones_of
from jaxfish.plot.style import (
    axis_label,
    colour,
    literal,
    panels,
)
from jaxfish.studies.reserves import Reserves

_MOST_SPECIES = 6


def needs_heat_maps(model: Model) -> bool:
    return zones_of(model) is not None or len(model.states) > MANY_STATES


def heat_maps(result: Trajectory | Solution, title: str) -> Figure:
    """Controls, states and shadow prices by zone and time, with a column for each species, and
    then each species' total. A large model without zones has one column, by state."""
    model, time = result.problem.model, np.asarray(result.time)
    zones = zones_of(model)
    if zones is not None and len(zones.model.states) > _MOST_SPECIES:
        zones = None
    local = model if zones is None else zones.model
    rows: list[Any] = [("control", result.control, local.controls)] if local.controls else []
    rows.append(("state", result.state, local.states))
    if isinstance(result, Solution):
        rows.append(("shadow price", result.costate, local.states))
    columns = 1 if zones is None else max(len(local.states), len(local.controls))
    count = (len(rows) + (zones is not None)) * columns
    figure, axes = panels(count, columns, size=(4.4 if columns > 1 else 8.0, 2.6))
    for place, (kind, values, names) in enumerate(rows):
        values, own = np.asarray(values), axes[place * columns : (place + 1) * columns]
        if zones is None:
            _heat_map(own[0], time, values, f"{kind}s", "number")
            continue
        for index, name in enumerate(names):
            label = literal(f"{name} {kind}") if kind == "shadow price" else axis_label(local, name)
            _heat_map(own[index], time, values[:, index :: len(names)], label, "zone")
        for unused in own[len(names) :]:
            unused.set_visible(False)
    if zones is not None:
        totals = np.asarray(zones.totals(np.asarray(result.state))).T
        for axis, name, total in zip(axes[-columns:], local.states, totals, strict=False):
            axis.plot(time, total, color=colour(0))
            axis.set_title(f"{axis_label(local, name)}, all zones", fontsize="medium")
    figure.supxlabel(axis_label(model, "time"), fontsize="medium")
    figure.suptitle(title)
    return figure


def _heat_map(axis: Axes, time: np.ndarray, values: np.ndarray, title: str, row_name: str) -> None:
    # A control holds over an interval, and a state is drawn about its grid time.
    edges = (
        time if len(values) < len(time) else np.r_[time[0], (time[1:] + time[:-1]) / 2, time[-1]]
    )
    rows = np.arange(values.shape[1] + 1) + 0.5
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    limits: Any = {"vmin": 0, "vmax": 1} if not low < high and not high > 0 else {}
    mesh = axis.pcolormesh(edges, rows, values.T, cmap="viridis", rasterized=True, **limits)
    axis.grid(visible=False)
    axis.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axis.set_ylabel(row_name)
    axis.set_title(title, fontsize="medium")
    axis.figure.colorbar(mesh, ax=axis, pad=0.02)


def reserves(result: Reserves) -> Figure:
    """The cost of closing each zone, and profit and stocks against the share closed."""
    zones: Any = zones_of(result.problem.model)
    money = literal(f" ({unit})" if (unit := zones.units.get("money")) else "")
    figure, (single, profit, stock) = panels(3, size=(4.4, 3.2))
    single.bar(result.order, result.cost, color=colour(0))
    single.xaxis.set_major_locator(MaxNLocator(integer=True))
    single.set(xlabel="zone closed", ylabel=f"profit lost{money}")
    profit.plot(result.share_closed, result.profit, ".-", color=colour(0))
    profit.set_ylabel(f"discounted profit{money}")
    for index, (name, means) in enumerate(zip(zones.model.states, result.stock.T, strict=True)):
        if means[0] > 0:
            change = means / means[0] - 1
            stock.plot(result.share_closed, change, ".-", color=colour(index), label=literal(name))
    stock.set_ylabel("change in the mean stock")
    stock.yaxis.set_major_formatter(PercentFormatter(1))
    stock.legend(frameon=False)
    for axis in (profit, stock):
        axis.set_xlabel("share closed, the cheapest zones first")
        axis.xaxis.set_major_formatter(PercentFormatter(1))
    return figure
