"""Figures of a comparison of methods."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from jaxfish.control.comparison import VISIBLE, MethodComparison, differences, summary_rows
from jaxfish.control.trials import MethodTrials
from jaxfish.core.errors import InputError, unknown
from jaxfish.plot.paths import GAP, draw_convergence, line_style, profit_gaps, solution
from jaxfish.plot.style import GREY, axis_label, colour, legend_above, literal, panels

_SIZE = (4.8, 3.6)
_DIFFERENCES = 1e-9, 1e6  # The range that is drawn.


def comparison(result: MethodComparison, kind: str = "work-precision") -> Figure:
    """One figure of a comparison of methods.

    Args:
        result: From `compare`.
        kind: "work-precision", "convergence", "solution", "refinement", "starts" or "differences".
    """
    if kind not in _FIGURES:
        raise unknown("figure", kind, _FIGURES)
    if kind not in figures_of(result):
        raise InputError(f"the figure {kind!r} needs {_NEEDS[kind]}")
    return _FIGURES[kind](result)


def figures_of(result: MethodComparison) -> list[str]:
    """The kinds of figure for which the comparison has something to show."""
    is_possible = {
        "refinement": any(len(_solved_grids(each)) > 1 for each in result.methods),
        "starts": len(result.methods[0].starts) > 1,
        "differences": result.reference is not None and len(result.methods) > 1,
    }
    return [kind for kind in _FIGURES if is_possible.get(kind, True)]


def _solution(result: MethodComparison) -> Figure:
    return solution(*(each.solution for each in result.methods))


def _convergence(result: MethodComparison) -> Figure:
    return draw_convergence(*zip(*((m.solution, m.history) for m in result.methods), strict=True))


def _work_precision(result: MethodComparison) -> Figure:
    figure, (left, right) = panels(2, size=_SIZE, sharey=True)
    gaps = profit_gaps(*zip(*((m.solution, m.history) for m in result.methods), strict=True))
    for order, (each, gap) in enumerate(zip(result.methods, gaps, strict=True)):
        work, style = each.history["evaluations"], line_style(order, each.solution)
        for axis, along in ((left, work), (right, each.main.seconds * work / work[-1])):
            axis.loglog(
                along, gap, **style, marker="o" if each.solution.ok else "X", markevery=[-1]
            )
    left.set(xlabel="evaluations of the model", ylabel=GAP)
    right.set(xlabel="seconds once compiled, in proportion to evaluations")
    legend_above(figure, [left], 2)
    return figure


def _solved_grids(method: MethodTrials) -> np.ndarray:
    """A row of intervals, evaluations and profit for each grid on which the method stopped."""
    rows = [
        (each.solution.problem.intervals, each.solution.evaluations, each.profit)
        for each in method.grids
        if each.has_stopped
    ]
    return np.array(rows, float).reshape(-1, 3)


def _refinement(result: MethodComparison) -> Figure:
    figure, (left, right) = panels(2, size=_SIZE, sharey=True)
    # Errors are measured from one value, which the most exact method should supply.
    ranked = sorted(result.methods, key=lambda each: each is not result.reference)
    limits = [m.extrapolation(len(m.grids) - 1).limit for m in ranked if np.isfinite(m.order)]
    finest = max((_solved_grids(each) for each in ranked), key=len)[-1]
    limit = limits[0] if limits else finest[2]
    for order, each in enumerate(result.methods):
        rows = _solved_grids(each)
        intervals, work, profits = rows[bool(limits) | (rows[:, 0] < finest[0])].T
        error = np.maximum(np.abs(profits - limit) / (abs(limit) or 1), 1e-16)
        found = f": order {each.order:.2f}" if np.isfinite(each.order) else ""
        label = each.label + (found if len(rows) else ": not solved")
        style = line_style(order, each.solution)
        style.update(label=label, fillstyle="none")
        for axis, along in ((left, intervals), (right, work)):
            axis.plot(along, error, **style, marker="osD^v<>p"[order % 8])
            axis.set(xscale="log", yscale="log")
    counts = [each.solution.problem.intervals for each in result.methods[0].grids]
    left.set_xticks(counts, list(map(str, counts)))
    left.xaxis.set_minor_formatter(NullFormatter())
    origin = "extrapolated profit" if limits else "finest grid's profit"
    left.set(xlabel="intervals", ylabel=f"relative gap to the\n{origin}")
    right.set(xlabel="evaluations of the model")
    legend_above(figure, [left], 3)
    return figure


def _starts(result: MethodComparison) -> Figure:
    count, best = len(result.methods), result.reference
    figure, (left, right) = panels(2, size=(_SIZE[0], 1.5 + 0.45 * count), sharey=True)
    for order, (each, row) in enumerate(zip(result.methods, summary_rows(result), strict=True)):
        bar = left.barh(order, np.nan_to_num(row["share"] or 0), 0.6, color=colour(order))
        left.bar_label(bar, [f"{row['at best']} of {row['starts']}"], padding=3)
        profits = np.array([trial.profit for trial in each.starts])
        has_stopped = np.array([trial.has_stopped for trial in each.starts])
        if best is not None:  # One wild failure must not crush the rest of the axis.
            profits = profits.clip(*(best.main.profit + np.array([-10, 10]) * best.main.scale))
        places = order + np.linspace(-0.3, 0.3, len(profits))
        for chosen, marker in ((has_stopped, "o"), (~has_stopped, "x")):
            right.plot(profits[chosen], places[chosen], marker, color=colour(order), markersize=4)
    for marker, label in (("o", "stopped by its rule"), ("x", "failed")):
        right.plot([], [], marker, color=GREY, markersize=4, label=label)
    if best is not None:
        right.axvline(best.main.profit, color=GREY, linestyle=":", label="best optimum")
        # Keep the solvers' own errors from being magnified into different optima.
        right.update_datalim(
            [(best.main.profit + side * best.main.scale, 0) for side in (-0.01, 0.01)]
        )
        right.autoscale_view()
    left.set_yticks(range(count), [literal(each.label) for each in result.methods])
    left.set(xlabel="starts that reach the best optimum", xlim=(0, 1.25), xticks=np.arange(5) / 4)
    left.xaxis.set_major_formatter(PercentFormatter(1))
    left.invert_yaxis()
    right.set(xlabel="profit from each start")
    legend_above(figure, [right], 3)
    return figure


def _differences(result: MethodComparison) -> Figure:
    figure, axes = panels(2, size=_SIZE, sharey=True)
    found, best = differences(result), result.reference
    assert best is not None
    for axis, kind in zip(axes, ("control", "costate"), strict=True):
        for order, each in enumerate(result.methods):
            if paths := [path for path in found.get(each.label, []) if path.kind == kind]:
                largest = np.max([path.share for path in paths], axis=0).clip(*_DIFFERENCES)
                axis.plot(paths[0].time, largest, **line_style(order, each.solution), linewidth=1)
        axis.axhline(VISIBLE, color=GREY, linestyle=":", linewidth=1)
        axis.set(xlabel=axis_label(result.problem.model, "time"), yscale="log")
        axis.set_title(f"{kind}s", fontsize="medium")
    axes[0].set_ylabel(f"relative difference from {best.label}")
    legend_above(figure, axes[:1], 2)
    return figure


_FIGURES: dict[str, Callable[[MethodComparison], Figure]] = {
    "solution": _solution,
    "convergence": _convergence,
    "work-precision": _work_precision,
    "refinement": _refinement,
    "starts": _starts,
    "differences": _differences,
}
_NEEDS = {
    "refinement": "a method that solved two of the grids of refine",
    "starts": "more than one start",
    "differences": "two methods, of which one converged",
}
