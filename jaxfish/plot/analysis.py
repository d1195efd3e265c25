"""Figures of equilibria: phase portraits, bifurcation diagrams, yield curves and sweeps."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.analysis.continuation import Continuation, continuation
from jaxfish.analysis.equilibria import Equilibria, equilibria
from jaxfish.analysis.fleet import managed
from jaxfish.analysis.period_map import as_continuous
from jaxfish.analysis.reference_points import ReferencePoints
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.text import number
from jaxfish.integration.run import simulate
from jaxfish.models.contract import Model, is_pulsed, known_catch
from jaxfish.models.problem import Problem, elements, require_problem, with_settings
from jaxfish.plot.style import (
    GREY,
    axis_label,
    colour,
    label_axes,
    literal,
    panels,
    require_unbatched,
    status_of,
)

_MARKERS = {"hopf": "s", "fold": "D", "extinction": "v", "branch": "P"}
_POINTS = 600


def phase_portrait(result: Equilibria, states: Sequence[str] | None = None) -> Figure:
    """Paths from several starts, among the equilibria: filled if stable, hollow if not.

    Args:
        result: The equilibria of a problem.
        states: The two or three states to draw. Default: the first three. With one state alone,
            its rate of change is drawn against it.
    """
    require_unbatched(result)
    problem, model = result.problem, result.problem.model
    names = list(model.states[:3] if states is None else states)
    for name in names:
        if name not in model.states:
            raise unknown("state", name, model.states)
    if not min(2, len(model.states)) <= len(set(names)) == len(names) <= 3:
        raise InputError(f"a phase portrait needs two or three different states, not {names}")
    shown = [model.states.index(name) for name in names]
    rests, stable = (np.asarray(x)[: int(result.count)] for x in (result.state, result.stable))
    size = np.abs(np.vstack([rests, problem.initial])).max(axis=0)
    size = np.where(size > 0, size, 1)
    labels = [axis_label(model, name) for name in names]

    if len(shown) == 3:
        figure = Figure(figsize=(6.4, 5.6), layout="constrained")
        axis: Any = figure.add_subplot(projection="3d")
        axis.set_box_aspect(None, zoom=0.88)
    else:
        figure, (axis,) = panels(size=(5.6, 4.6))
    if len(shown) == 1:
        grid = np.linspace(1e-6, 1.2, _POINTS)[:, None] * size
        rate = as_continuous(problem).model.dynamics
        axis.plot(grid, jax.vmap(lambda x: rate(jnp.zeros(()), x, problem.control))(grid))
        axis.axhline(0, color=GREY, linewidth=0.8)
        rests, shown = np.column_stack([rests, 0 * rests]), [0, 1]
        labels = [*labels, f"rate of change{_per_time(model)}"]
    else:
        _draw_paths(axis, problem, size, shown)
    for is_stable, label in ((False, "unstable"), (True, "stable")):
        if np.any(stable == is_stable):
            face = "black" if is_stable else "white"
            points = rests[stable == is_stable][:, shown].T
            axis.plot(*points, "o", color="black", mfc=face, label=label, zorder=5)
    axis.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    _legend(figure, [axis])
    return figure


def _finely(problem: Problem) -> Problem:
    """The problem on a grid that is fine enough to draw, and that still includes the pulses."""
    count = problem.intervals if is_pulsed(problem.model) else 1
    return with_settings(problem, intervals=count * -(-_POINTS // count))


def _draw_paths(axis: Axes, problem: Problem, size: np.ndarray, shown: list[int]) -> None:
    fine = problem if is_pulsed(problem.model) else _finely(problem)
    levels = (0.08, 0.5, 1.1) if len(shown) == 2 else (0.15, 0.9)
    for shares in itertools.product(levels, repeat=len(shown)):
        start = np.array(problem.initial)
        start[shown] = shares * size[shown]
        path = simulate(with_settings(fine, initial=start), noise=False)
        if path.ok:
            axis.plot(*np.asarray(path.state)[:, shown].T, color=colour(5), linewidth=0.8)
            axis.plot(*start[shown, None], ".", color=colour(5))
    path = simulate(fine, noise=False)
    if path.ok:
        own = np.asarray(path.state)[:, shown].T
        axis.plot(*own, color=colour(1), marker=".", markevery=[0], label="from the initial state")


def bifurcation(result: Continuation) -> Figure:
    """Each state along every branch, solid where stable, with the bifurcations marked."""
    model = result.problem.model
    figure, axes = panels(len(model.states), size=(4.2, 3.3))
    for index, (axis, name) in enumerate(zip(axes, model.states, strict=True)):
        for branch in result.branches:
            _draw_branch(axis, branch.value, branch.state[:, index], branch.stable)
        for point in result.bifurcations:
            shade = colour(1 + list(_MARKERS).index(point.kind))
            label = point.kind.replace("hopf", "Hopf") if point.stable else "at an unstable state"
            look = {"color": shade} if point.stable else {"color": GREY, "mfc": "none", "ms": 4}
            axis.plot(point.value, point.state[index], _MARKERS[point.kind], label=label, **look)
        # A branch that runs off to infinity must not flatten the others.
        heights = [_mean_height(each.value, each.state[:, index]) for each in result.branches]
        ceiling = 4 * max(heights, default=0)
        if 0 < ceiling < axis.dataLim.y1:
            axis.set_ylim(-0.04 * ceiling, ceiling)
        axis.set(xlabel=literal(result.parameter), ylabel=axis_label(model, name))
    _legend(figure, axes)
    return figure


def _mean_height(values: np.ndarray, levels: np.ndarray) -> float:
    """A branch's mean height, with each point weighted by the part of the range that it covers."""
    weights = np.abs(np.diff(values, append=values[-1])) + 1e-300
    return float(np.average(levels, weights=weights))


def _draw_branch(axis: Axes, x: np.ndarray, y: np.ndarray, stable: np.ndarray) -> None:
    for part, is_stable in _runs(stable):
        if is_stable:
            axis.plot(x[part], y[part], color=colour(0), linewidth=2, label="stable", zorder=1.9)
        else:
            axis.plot(x[part], y[part], "--", color=GREY, lw=0.9, label="unstable", zorder=1.8)


def _runs(flags: np.ndarray) -> Iterator[tuple[slice, bool]]:
    """Stretches of equal flags, each reaching to the next so that lines join."""
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1), flags.size]
    for start, end in itertools.pairwise(edges):
        yield slice(start, end + 1), bool(flags[start])


def _per_time(model: Model) -> str:
    """The unit of a stock's rate, in brackets, if the model has one for all of its stocks."""
    units, time = {model.units.get(name) for name in model.stocks}, model.units.get("time")
    is_known = time and len(units) == 1 and all(units)
    return f" ({units.pop()} per {str(time).removesuffix('s')})" if is_known else ""


def yield_curves(result: ReferencePoints) -> Figure:
    """The sustainable catch against each control with the others closed, and its maximum."""
    require_unbatched(result)
    problem = managed(result.problem)
    model, lower = problem.model, np.asarray(problem.lower)
    closed = with_settings(problem, control=lower)
    controls, catches = np.asarray(result.msy.control), np.asarray(result.msy.catch)
    if np.isnan(controls).all() and lower.size == 1:
        controls, catches = np.array([result.joint_msy.control]), np.array([result.joint_msy.catch])
    is_stock = np.isin(model.states, model.stocks) & known_catch(model)
    if not is_stock.any():
        raise InputError("yield curves need a model whose catch is known")
    catches, continuous = np.nan_to_num(catches), as_continuous(problem).model
    landed = jax.jit(jax.vmap(lambda x, u: continuous.catch(jnp.zeros(()), x, u)))
    figure, axes = panels(len(model.controls), size=(4.2, 3.3))
    for index, (axis, name) in enumerate(
        zip(axes, elements(problem, "problem.control"), strict=True)
    ):
        (rows,) = np.nonzero(controls[:, index] > lower[index])
        low = lower[index]
        high = (
            low + 2.2 * (controls[rows, index].max() - low) if rows.size else problem.upper[index]
        )
        branches = _branches(closed, name, low, float(high)) if high > low else ()
        # Draw an unstable branch only if no other branch has more species alive.
        most = max((np.count_nonzero(branch[1][0]) for branch in branches), default=0)
        for value, state, stable in branches:
            if stable.any() or np.count_nonzero(state[0]) == most:
                policy = np.where(np.arange(lower.size) == index, value[:, None], lower)
                # Padding to a power of two keeps the number of compilations small.
                padded = np.arange(max(512, 2 ** len(value).bit_length())) % len(value)
                catch = np.nan_to_num(landed(state[padded], policy[padded]))[: len(value)]
                _draw_branch(axis, value, catch @ is_stock, stable)
        for row in rows:
            axis.plot(controls[row, index], catches[row] @ is_stock, "o", c=colour(1), label="MSY")
        axis.set(
            xlabel=axis_label(model, model.controls[index]),
            ylabel=f"sustainable catch{_per_time(model)}",
        )
    _legend(figure, axes)
    return figure


def _branches(problem: Problem, name: str, low: float, high: float) -> Sequence[Any]:
    """The (value, state, stable) arrays of each branch of equilibria, as `name` goes from `low` to
    `high`. A pulsed model gets a single branch, through its largest fixed points."""
    if not is_pulsed(problem.model):
        return continuation(problem, name, low, high).branches
    rows = []
    for value in np.linspace(low, high, 45):
        found = equilibria(problem.set(**{name: value}))
        if found.count:
            largest = np.nanargmax(np.sum(found.state, axis=1))
            rows.append((value, found.state[largest], found.stable[largest]))
    return [tuple(map(np.array, zip(*rows, strict=True)))] if rows else []


def trajectories(problem: Problem, parameter: str, values: Sequence[Any]) -> Figure:
    """Each state through time, for several values of a parameter, a control or "initial"."""
    require_problem(problem)
    if not len(values):
        raise InputError(f"give at least one value of {parameter}")
    model = problem.model
    if np.ndim(problem.control) == 1 and all(np.ndim(value) < 2 for value in values):
        problem = _finely(problem)
    figure, axes = panels(len(model.states))
    for order, value in enumerate(values):
        path = simulate(problem.set(**{parameter: value}), noise=False)
        text = ", ".join(number(item, 4) for item in np.ravel(value)[:6])
        verdict = "" if path.ok else f" ({status_of(path)})"
        label = literal(f"{parameter} = {text}{verdict}")
        for axis, levels in zip(axes, np.asarray(path.state).T, strict=True):
            axis.plot(path.time, levels, color=colour(order), label=label)
    for axis, name in zip(axes, model.states, strict=True):
        label_axes(axis, model, "time", name)
    _legend(figure, axes)
    return figure


def _legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """One entry for each label, above the panels."""
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        columns = 3 if len(axes) > 1 or len(entries) < 4 else 2
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside upper center",
            ncols=columns,
            frameon=False,
        )
