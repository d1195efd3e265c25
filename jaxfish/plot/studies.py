"""Figures of ensembles and sensitivity studies."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.errors import InputError
from jaxfish.plot.style import (
    GREY,
    axis_label,
    colour,
    label_axes,
    legend_above,
    literal,
    panels,
    shade_quantiles,
)
from jaxfish.policies.robust import RobustSolution
from jaxfish.studies.result import Ensemble
from jaxfish.studies.sensitivity import Sensitivity, ranking
from jaxfish.studies.tasks import as_columns, band_times, component_names

_MOST_BARS = 12
_MOST_PANELS, _MOST_MAPS = 12, 24
# What a manager sets comes first on a map, and then what it earns. The other outputs follow.
_FIRST_ON_A_MAP = ("tax", "control", "mean_control", "first_control", "objective", "profit")
_SIGNED = {"morris": ("mu", "mean effect"), "given-data": ("prcc", "partial rank correlation")}


def tornado(result: Sensitivity) -> Figure:
    """Elasticities, Morris's mean effects or partial rank correlations, as signed bars."""
    if result.method == "sobol":
        raise InputError(
            "a tornado needs a measure with a sign, and Sobol's have none: use plot.indices"
        )
    name, label = _SIGNED.get(result.method, ("elasticity", "elasticity"))
    figure, bars = _bar_panels(result, label)
    for axis, row, order in bars:
        values = result.measures[name][row, order]
        axis.barh(range(order.size), values, color=[colour(int(value < 0)) for value in values])
        axis.axvline(0, color=GREY, linewidth=1)
        if name == "prcc":
            low, high = (result.measures[f"prcc_{end}"][row, order] for end in ("low", "high"))
            axis.hlines(range(order.size), low, high, color="black", linewidth=1)
            axis.set_xlim(-1.02, 1.02)
    return figure


def indices(result: Sensitivity) -> Figure:
    """Shares of variance, or the mean size of Morris's effects, with 95% intervals."""
    if result.method == "elasticity":
        raise InputError("indices need a sampled method: use plot.tornado")
    labels = {"total": "total", "first": "first order", "mu_star": "mu*"}
    series = {name: label for name, label in labels.items() if name in result.measures}
    quantity = "share of variance" if "first" in series else "mean size of effect"
    figure, bars = _bar_panels(result, quantity)
    height = 0.8 / len(series)
    for axis, row, order in bars:
        for place, (name, label) in enumerate(series.items()):
            value, low, high = (
                result.measures[name + end][row, order] for end in ("", "_low", "_high")
            )
            middle = np.arange(order.size) - 0.4 + (place + 0.5) * height
            axis.barh(middle, value, height, color=colour(place), label=label)
            axis.hlines(middle, low, high, color="black", linewidth=1)
    if len(series) > 1:
        figure.axes[0].legend(frameon=False, loc="lower right")
    return figure


def _bar_panels(
    result: Sensitivity, label: str
) -> tuple[Figure, Iterator[tuple[Axes, int, np.ndarray]]]:
    orders = {row: ranking(result, row)[:_MOST_BARS] for row in range(len(result.outputs))}
    ranked = [row for row, order in orders.items() if order.size] or [0]
    rows = ranked[:_MOST_PANELS]
    tallest = max(orders[row].size for row in rows)
    figure, axes = panels(len(rows), 2 if len(rows) == 4 else 3, size=(4.2, 1.3 + 0.28 * tallest))
    for axis, row in zip(axes, rows, strict=True):
        axis.set_yticks(range(orders[row].size), [literal(result.factors[i]) for i in orders[row]])
        axis.invert_yaxis()
        axis.grid(visible=False, axis="y")
        axis.set_title(literal(result.outputs[row]), fontsize="medium")
        axis.set_xlabel(label)
    _name_omissions(figure, [result.outputs[row] for row in ranked[_MOST_PANELS:]])
    return figure, zip(axes, rows, (orders[row] for row in rows), strict=True)


def fan(result: Ensemble | RobustSolution) -> Figure:
    """Each path's quantile bands and mean. For a robust policy, the policy too."""
    members = result.fresh if isinstance(result, RobustSolution) else result
    problem, model = members.problem, members.problem.model
    curves = []
    for name, band in members.bands.items():
        times, shape = band_times(problem, name, band.mean.shape), band.mean.shape
        means = band.mean.reshape(shape[0], -1).T
        labels = component_names(problem, name, shape) or [
            f"{name} {i + 1}" for i in range(len(means))
        ]
        quantiles = np.moveaxis(band.quantiles.reshape(len(members.levels), shape[0], -1), -1, 0)
        curves += [(times, *curve) for curve in zip(labels, means, quantiles, strict=True)]
    if not curves:
        raise InputError('a fan needs an ensemble with a path among its outputs, such as "state"')
    curves, omitted = curves[:_MOST_PANELS], [curve[1] for curve in curves[_MOST_PANELS:]]
    policy = list(result.control.T) if isinstance(result, RobustSolution) else []
    figure, axes = panels(len(curves) + len(policy))
    for axis, (times, label, mean, quantiles) in zip(axes, curves, strict=False):
        along = np.arange(mean.size) if times is None else times
        shade_quantiles(axis, along, quantiles, members.levels)
        axis.plot(along, mean, color=colour(1), linestyle="--", linewidth=1, label="mean")
        axis.set(
            xlabel="" if times is None else axis_label(model, "time"),
            ylabel=axis_label(model, label),
        )
        if problem.floor is not None and label in model.states:
            axis.axhline(
                float(problem.floor[model.states.index(label)]),
                color=GREY,
                linestyle=":",
                label="floor",
            )
    edges = np.linspace(0, problem.horizon, problem.intervals + 1)
    for axis, name, values in zip(axes[len(curves) :], model.controls, policy, strict=False):
        axis.stairs(values, edges, color=colour(2), baseline=None, linewidth=1.5)
        label_axes(axis, model, "time", name)
    legend_above(figure, axes[:1], min(5, 2 * len(axes)), _failures(members))
    _name_omissions(figure, omitted)
    return figure


def parameter_map(result: Ensemble) -> Figure:
    """Each output over a grid of two parameters, with the taxes and controls first.

    Members that failed are left blank. Outputs that are not drawn are named below the panels.
    """
    given = {name: values.ravel() for name, values in result.parameters.items()}
    ticks = [np.unique(values, return_inverse=True) for values in given.values()]
    if len(given) != 2 or ticks[0][0].size * ticks[1][0].size != result.status.size:
        raise InputError('a map needs an ensemble over two single values, with design="map"')
    (across, column), (up, row) = ticks
    names = dict.fromkeys([n for n in _FIRST_ON_A_MAP if n in result.outputs] + [*result.outputs])
    outputs = as_columns(result.problem, {name: result.outputs[name] for name in names})
    outputs = {name: np.where(result.ok, values, np.nan) for name, values in outputs.items()}
    known = [name for name, values in outputs.items() if np.isfinite(values).any()]
    shown = known[:_MOST_MAPS]
    columns = 2 if len(shown) == 4 else 3
    figure, axes = panels(max(len(shown), 1), columns, size=(4.6, 3.4 if len(shown) < 13 else 2.8))
    _name_omissions(figure, known[_MOST_MAPS:], [name for name in outputs if name not in known])
    for axis, name in zip(axes, shown, strict=False):
        surface = np.ma.masked_all((up.size, across.size))
        surface[row, column] = np.ma.masked_invalid(outputs[name])
        mesh = axis.pcolormesh(across, up, surface, shading="nearest")
        # Keep rounding noise from being magnified into a pattern.
        if np.ptp(surface.compressed()) < 1e-9 * (size := np.abs(surface).max()):
            mesh.set_clim(surface.min() - 0.1 * size, surface.max() + 0.1 * size)
        figure.colorbar(mesh)
        axis.set(**dict(zip(("xlabel", "ylabel"), map(literal, given), strict=True)))
        axis.set_title(literal(name), fontsize="medium")
        axis.grid(visible=False)
    if note := _failures(result):
        figure.suptitle(note, fontsize="medium")
    return figure


def _name_omissions(figure: Figure, crowded: Sequence[str], blank: Sequence[str] = ()) -> None:
    lines = [
        f"{why}: {', '.join(names[:6])}" + f" and {len(names) - 6} more" * (len(names) > 6) + remedy
        for why, names, remedy in (
            ("No room for", crowded, ". Ask for fewer outputs."),
            ("No finite value of", blank, "."),
        )
        if names
    ]
    if lines:
        width = int(13 * figure.get_figwidth())
        text = "\n".join(textwrap.fill(line, width) for line in lines)
        figure.supxlabel(literal(text), fontsize="small")


def _failures(result: Ensemble) -> str | None:
    failed = np.count_nonzero(result.status)
    return (
        f"{failed:,} of {result.status.size:,} members failed and are left out" if failed else None
    )
