"""Figures of a fitted model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfish.core.errors import InputError
from jaxfish.core.status import status_of
from jaxfish.fitting.bootstrap import Bootstrap
from jaxfish.fitting.checklist import residual_tests
from jaxfish.fitting.result import Fit
from jaxfish.fitting.retrospective import Retrospective
from jaxfish.plot.style import (
    GREY,
    colour,
    legend_above,
    literal,
    panels,
)

_STOCK_LABELS = {"biomass": "Biomass", "b_bmsy": "B / Bmsy", "f_fmsy": "F / Fmsy"}
_RATIOS = ("b_bmsy", "f_fmsy")
_WIDE = (6.0, 3.6)
_MAX_DOTS = 1000


def index_fit(fit: Fit) -> Figure:
    """Each observed series with its fitted values."""
    figure, axes = _panels(len(fit.series))
    for axis, (name, series) in zip(axes, fit.series.items(), strict=True):
        axis.plot(series.time, series.fitted, color=colour(0), label="fitted")
        axis.plot(series.time, series.observed, "o", color="black", markersize=3, label="observed")
        _through_time(axis, fit, literal(name))
        _from_zero(axis, series.observed)
    legend_above(figure, axes[:1], 2)
    return _flagged(figure, fit)


def residuals(fit: Fit) -> Figure:
    """Each series' residuals in standard deviations, with the p-values of their tests."""
    figure, axes = _panels(len(fit.series))
    checks = fit.checks
    for axis, (name, series) in zip(axes, fit.series.items(), strict=True):
        axis.axhspan(-2, 2, color=GREY, alpha=0.1, linewidth=0)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.vlines(series.time, 0, series.residual, color=colour(0), linewidth=1)
        axis.plot(series.time, series.residual, "o", color=colour(0), markersize=3)
        tests = {"runs": checks[name].runs_p} | residual_tests(series.residual)
        values = [f"{kind} {p:.2g}" for kind, p in tests.items()]
        title = f"{literal(name)}. p: {', '.join(values[:2])}\n{', '.join(values[2:])}"
        axis.set_title(title, fontsize=10)
        _through_time(axis, fit, "Residual (standard deviations)")
    return _flagged(figure, fit)


def biomass(fit: Fit, bootstrap: Bootstrap | None = None) -> Figure:
    """Biomass, B/Bmsy and F/Fmsy, or a problem's states, with 95% and 50% bands.

    The bands come from `bootstrap` if it is given, and otherwise from the Hessian.
    """
    names = _in_order(fit.paths)
    figure, axes = _panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        bands = {level: (bootstrap or fit).band(name, level) for level in (0.95, 0.5)}
        time, value, low, high = bands[0.95]
        # An unidentified fit has bands without end, which would flatten its line.
        top = 4 * np.nanmax(np.abs(value))
        for level, band in bands.items():
            ends = np.clip([band.low, band.high], -2 * top, 2 * top)
            style: dict[str, Any] = {"color": colour(0), "alpha": 0.65 - level / 2, "linewidth": 0}
            axis.fill_between(time, *ends, label=f"{level:.0%}", **style)
        axis.plot(time, value, color=colour(0))
        if np.any(high > top):
            axis.set_ylim(top=top)
        _path_axis(axis, fit, name)
        _from_zero(axis, low)
    axes[0].legend(frameon=False, ncols=2, title=_source(bootstrap))
    return _flagged(figure, fit)


def production(fit: Fit) -> Figure:
    """The surplus that each biomass produces, with each year's catch."""
    _require_stock(fit, "production curve")
    figure, (axis,) = _panels(1)
    stock = fit.parameters["K"] * np.linspace(1e-3, 1, 200) ** 2
    ecology: Any = fit.problem.model.ecology  # type: ignore[attr-defined]
    axis.plot(
        stock, stock * ecology.growth(0.0, stock), color=colour(0), label="surplus production"
    )
    axis.plot(fit.derived["bmsy"], fit.msy, "D", color=colour(0), label=f"MSY = {fit.msy:,.5g}")
    _track(axis, fit, fit.biomass[:-1], catches(fit), "catch")
    axis.set(xlabel="Biomass", ylabel="Biomass a year", xlim=(0, None), ylim=(0, None))
    legend_above(figure, [axis], 3)
    return _flagged(figure, fit)


def kobe(fit: Fit, bootstrap: Bootstrap | None = None) -> Figure:
    """Each year's fishing against its starting biomass, and the last year's uncertainty."""
    _require_stock(fit, "Kobe plot")
    figure, (axis,) = panels(size=(6.0, 4.6))
    years = fit.band("f_fmsy").time
    stock, fishing = fit.paths["b_bmsy"][:-1], fit.paths["f_fmsy"]
    source, last = bootstrap or fit, len(years) - 1
    ends = np.array([[band.low[last], band.high[last]] for band in map(source.band, _RATIOS)])
    right, top = (
        1.1 * np.nanmax([1.8, path.max(), min(end, 2 * path.max())])
        for path, end in zip((stock, fishing), ends[:, 1], strict=True)
    )
    for across, up, shade in (
        ((1, right), (0, 1), colour(2)),
        ((0, 1), (1, top), colour(1)),
        ((0, 1), (0, 1), "#F0E442"),
        ((1, right), (1, top), colour(4)),
    ):
        axis.fill_between(across, *up, color=shade, alpha=0.25, linewidth=0)
    if bootstrap is not None:
        cloud = [bootstrap.paths[name][:_MAX_DOTS, last] for name in _RATIOS]
        axis.plot(*cloud, ".", color=colour(0), alpha=0.25, markersize=3)
    ends = ends.clip(0, 2 * max(right, top))
    axis.plot(ends[0], [fishing[-1]] * 2, color=colour(0), label=f"95% intervals in {years[-1]}")
    axis.plot([stock[-1]] * 2, ends[1], color=colour(0))
    _track(axis, fit, stock, fishing, "each year")
    axis.set(xlabel="B / Bmsy", ylabel="F / Fmsy", xlim=(0, right), ylim=(0, top))
    axis.legend(frameon=False, loc="upper right")
    axis.grid(False)
    return _flagged(figure, fit)


def retrospective(fit: Fit, analysis: Retrospective | None = None) -> Figure:
    """Each path as it was estimated from fewer years. Default: `fit.retrospective()`."""
    analysis = analysis or fit.retrospective()
    names = _in_order({name: None for name in fit.paths if name in analysis.full})
    figure, axes = _panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        axis.plot(analysis.time, analysis.full[name], color="black", label="all", zorder=3)
        for order, (year, peel) in enumerate(analysis.peels.items()):
            path = peel[name]
            style: dict[str, Any] = {"color": colour(order), "linewidth": 1, "markersize": 4}
            style["label"] = f"{year:g}"
            axis.plot(analysis.time[: len(path)], path, "o-", markevery=[-1], **style)
        axis.set_title(f"Mohn's rho = {analysis.rho[name]:.2f}", fontsize=10)
        _path_axis(axis, fit, name)
        _from_zero(axis, analysis.full[name])
    lines, labels = axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, title="Data to", frameon=False, loc="outside right center")
    if analysis.left_out:
        years = ", ".join(f"{year:g}" for year in analysis.left_out)
        figure.supxlabel(f"Peels left out: {years}", fontsize=9)
    return figure


def catches(fit: Fit) -> np.ndarray:
    """The catch in each year of the fit's paths, with NaN where it is unknown."""
    known = dict(zip(fit.data.years, fit.data.catch, strict=True))
    return np.array([known.get(year, np.nan) for year in fit.band("f_fmsy").time])


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    return panels(count) if count > 1 else panels(size=_WIDE)


def _source(bootstrap: Bootstrap | None) -> str:
    return "Hessian" if bootstrap is None else "Bootstrap" if bootstrap._is_resampled else "Draws"


def _in_order(paths: dict[str, Any]) -> list[str]:
    return list(_STOCK_LABELS if paths.keys() == _STOCK_LABELS.keys() else paths)


def _through_time(axis: Axes, fit: Fit, label: str) -> None:
    axis.set(xlabel="Year" if fit.derived else "Time", ylabel=label)
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _path_axis(axis: Axes, fit: Fit, name: str) -> None:
    _through_time(axis, fit, _STOCK_LABELS[name] if fit.derived else literal(name))
    if fit.derived and name in _RATIOS:
        axis.axhline(1, color=GREY, linestyle=":")


def _from_zero(axis: Axes, values: np.ndarray) -> None:
    if not np.any(values < 0):
        axis.set_ylim(bottom=0)


def _track(axis: Axes, fit: Fit, across: np.ndarray, up: np.ndarray, label: str) -> None:
    """A point for each year, with the first and the last named."""
    axis.plot(across, up, "o-", color=GREY, linewidth=0.7, markersize=3, label=label)
    for end in (0, -1):
        point = (across[end], up[end])
        axis.plot(*point, "o", color="black", markersize=5)
        axis.annotate(str(fit.band("f_fmsy").time[end]), point, (5, 5), textcoords="offset points")


def _require_stock(fit: Fit, figure: str) -> None:
    if not fit.derived:
        raise InputError(f"only a surplus-production fit has a {figure}")


def _flagged(figure: Figure, fit: Fit) -> Figure:
    """The figure, with a warning beneath it if the fit failed."""
    if not fit.ok:
        figure.supxlabel(f"Not to be trusted: {status_of(fit)}")
    return figure
