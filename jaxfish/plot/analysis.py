"""Figures of equilibria: phase portraits, bifurcation diagrams, basins and yield curves."""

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
from jaxfish.control.thresholds import Thresholds
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import status_of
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
)
from jaxfish.studies.basins import Basins, title_of

_MARKERS = {"hopf": "s", "fold": "D", "extinction": "v", "branch": "P"}
_POINTS = 600


def phase_portrait(result: Equilibria, states: Sequence[str] | None = None) -> Figure:
    """Paths from several starts, among the equilibria and cycles: filled or solid if stable.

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
    rests = np.asarray(result.state)[: int(result.count)]
    orbits = [cycle.state for cycle in result.cycles]
    size = np.abs(np.vstack([rests, problem.initial, *orbits])).max(axis=0)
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
        labels = [*labels, f"rate of change{_per_time(model)}"]
    else:
        _draw_paths(axis, problem, size, shown)
    _draw_attractors(axis, result, shown)
    axis.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    _legend(figure, [axis])
    return figure


def _draw_attractors(axis: Axes, result: Equilibria, shown: list[int]) -> None:
    """The equilibria and the cycles. A single state is drawn along the line at zero."""

    def projected(states: np.ndarray) -> np.ndarray:
        return np.vstack([states[:, shown].T, np.zeros((int(len(shown) == 1), len(states)))])

    rests, stable = (np.asarray(x)[: int(result.count)] for x in (result.state, result.stable))
    for cycle in result.cycles:
        line = "x" if is_pulsed(result.problem.model) else "-" if cycle.stable else "--"
        label = f"{'stable' if cycle.stable else 'unstable'} cycle"
        closed = np.vstack([cycle.state, cycle.state[:1]])
        axis.plot(*projected(closed), line, color="black", linewidth=1.8, label=label, zorder=4)
    for is_stable, label in ((False, "unstable"), (True, "stable")):
        if np.any(stable == is_stable):
            face = "black" if is_stable else "white"
            points = projected(rests[stable == is_stable])
            axis.plot(*points, "o", color="black", mfc=face, label=label, zorder=5)


def basins(result: Basins) -> Figure:
    """Each start, coloured by where it leads, among the equilibria and cycles.

    The axes are the first two states that were varied. With one alone, each attractor has a row.
    """
    model = result.problem.model
    names = [name for name, *_ in result.box][:2]
    shown = [model.states.index(name) for name in names]
    figure, (axis,) = panels(size=(6.4, 5.4) if len(shown) == 2 else (6.4, 3.0))
    titles = {-1: "not settled", -2: "not followed"}
    for index, each in enumerate(result.attractors):
        place = ", ".join(number(level, 3) for level in each.state[:4]) + ", ..." * (
            len(each.state) > 4
        )
        titles[index] = title_of(each) + f" at {place}" * (each.cycle is None)
    drawn = [
        index for index in sorted(titles, key=lambda i: (i < 0, abs(i))) if index in result.reached
    ]
    for row, index in enumerate(drawn):
        starts = result.starts[result.reached == index][:, shown].T
        label = f"{titles[index]}: {starts.shape[1] / len(result.starts):.1%}"
        shade = colour(index % 6) if index >= 0 else {-1: "#BBBBBB", -2: GREY}[index]
        if len(shown) == 2:
            axis.plot(*starts, "o", color=shade, ms=3, mew=0, alpha=0.65, label=label)
        else:
            axis.plot(*starts, np.full(starts.size, -row), "|", color=shade, ms=16, label=label)
    axis.set_xlabel(f"start of {axis_label(model, names[0])}")
    if len(shown) == 2:
        _draw_attractors(axis, result.equilibria, shown)
        axis.set_ylabel(f"start of {axis_label(model, names[1])}")
    else:
        axis.set(yticks=[], ylim=(0.4 - len(drawn), 0.6))
        axis.spines["left"].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure


def thresholds(result: Thresholds) -> Figure:
    """The present value and the best control against the start, in a colour for each destination.

    The value has a kink at a threshold, and the policy a jump.
    """
    model = result.problem.model
    index, count = model.states.index(result.name), min(len(model.controls), 5)
    figure, axes = panels(1 + count, size=(4.4, 3.4))
    curves = np.column_stack([result.value, result.control]).T
    for order, rows in enumerate(result._stretches):
        rest, starts = result.destination[rows[0], index], result.starts[rows]
        label = literal(f"settles at {result.name} = {number(rest, 4)}")
        for axis, curve in zip(axes, curves, strict=False):
            axis.plot(starts, curve[rows], color=colour(order), label=label)
            if len(model.states) == 1 and starts[0] <= rest <= starts[-1]:
                height = np.interp(rest, starts, curve[rows])
                axis.plot(rest, height, "o", color="black", ms=5, label="steady state")
    money = model.units.get("money")
    labels = [literal("present value" + f" ({money})" * bool(money))]
    labels += [f"best {axis_label(model, name)}" for name in model.controls]
    for axis, label in zip(axes, labels, strict=False):
        for point in result.points:
            axis.axvline(point, color=GREY, linestyle=":", label="threshold")
        axis.set(xlabel=axis_label(model, result.name), ylabel=label)
    _legend(figure, axes)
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
    """Each state along every branch, solid where stable, with the bifurcations marked, and the
    lowest and highest that it is on each cycle."""
    model = result.problem.model
    figure, axes = panels(len(model.states), size=(4.2, 3.3))
    for index, (axis, name) in enumerate(zip(axes, model.states, strict=True)):
        for branch in result.branches:
            _draw_branch(axis, branch.value, branch.state[:, index], branch.stable)
        for orbits in result.cycles:
            for part, is_stable in _runs(orbits.stable):
                ends = orbits.lowest[part, index], orbits.highest[part, index]
                line, label = ("-", "stable cycles") if is_stable else (":", "unstable cycles")
                axis.plot(orbits.value[part], np.transpose(ends), line, c=colour(4), label=label)
                if is_stable:
                    axis.fill_between(orbits.value[part], *ends, color=colour(4), alpha=0.15, lw=0)
        for point in result.bifurcations:
            shade = colour(1 + list(_MARKERS).index(point.kind))
            label = point.kind.replace("hopf", "Hopf") if point.stable else "at an unstable state"
            look = {"color": shade} if point.stable else {"color": GREY, "mfc": "none", "ms": 4}
            axis.plot(point.value, point.state[index], _MARKERS[point.kind], label=label, **look)
        # A branch that runs off to infinity must not flatten the others.
        heights = [_mean_height(each.value, each.state[:, index]) for each in result.branches]
        peaks = [1.1 * each.highest[:, index].max() for each in result.cycles]
        ceiling = max([4 * max(heights, default=0), *peaks])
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
        return continuation(problem, name, low, high, cycles=False).branches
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
