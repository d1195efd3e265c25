"""Figures for the review of a fit: its forecasts, its priors and its starts."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from jaxfish.core.errors import InputError
from jaxfish.fitting.diagnostics import SAME_OPTIMUM
from jaxfish.fitting.hindcast import Hindcast
from jaxfish.fitting.result import Fit
from jaxfish.plot.style import (
    GREY,
    colour,
    literal,
    panels,
)


def hindcast(fit: Fit, analysis: Hindcast | None = None) -> Figure:
    """Each index's last years, with the forecast of each from the years before."""
    analysis = analysis or fit.hindcast()
    names = [name for name, found in analysis.forecasts.items() if found] or [*analysis.mase][:1]
    figure, axes = panels(len(names), size=(5.0, 3.2))
    for axis, name in zip(axes, names, strict=True):
        series, forecasts = fit.series[name], analysis.forecasts[name]
        shown = np.isfinite(series.observed) & (series.time >= min(forecasts, default=0) - 5)
        time = np.floor(series.time[shown]) if fit.derived else series.time[shown]
        axis.plot(time, series.observed[shown], "o-", color="black", markersize=4, label="observed")
        axis.plot(list(forecasts), list(forecasts.values()), "D", color=colour(1), label="forecast")
        axis.set_title(f"MASE = {analysis.mase[name]:.2f}; below 1 beats no change", fontsize=10)
        axis.set(xlabel="Year" if fit.derived else "Time", ylabel=literal(name))
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes[0].legend(frameon=False)
    return figure


def priors(fit: Fit) -> Figure:
    """Each prior beside its posterior, as the normal approximation gives it."""
    found = fit._priors_and_posteriors()
    if not found:
        raise InputError("this fit has no prior on anything that it estimates")
    figure, axes = panels(len(found))
    for axis, (name, ends) in zip(axes, found.items(), strict=True):
        on_log = min(ends["prior"][0], ends["posterior"][0]) > 0
        scaled = {kind: np.log(each) if on_log else np.array(each) for kind, each in ends.items()}
        for (kind, (low, high)), shade in zip(scaled.items(), (GREY, colour(0)), strict=True):
            z, sd = np.linspace(-3.5, 3.5, 201), (high - low) / (2 * ndtri(0.975))
            if np.isfinite(sd) and sd > 0:
                x, density = (low + high) / 2 + sd * z, np.exp(-(z**2) / 2) / sd
                axis.fill_between(
                    np.exp(x) if on_log else x, density, color=shade, alpha=0.4, label=kind
                )
        axis.set(
            xlabel=literal(name), xscale="log" if on_log else "linear", yticks=[], ylim=(0, None)
        )
    axes[0].legend(frameon=False)
    return figure


def starts(fit: Fit) -> Figure:
    """How much worse than the fit each start ended, from the best to the worst."""
    optima = fit._estimate.optima
    rise = optima.evaluation.terms.objective - fit._estimate.terms.objective
    order = np.argsort(rise)
    rise, ok = rise[order], optima.ok[order]
    figure, (axis,) = panels(size=(6.0, 3.2))
    for label, chosen, shade, fill in (
        ("agrees", ok & (np.abs(rise) < SAME_OPTIMUM), colour(0), "full"),
        ("another optimum", ok & (np.abs(rise) >= SAME_OPTIMUM), colour(1), "full"),
        ("not converged", ~ok, GREY, "none"),
    ):
        if chosen.any():
            name = f"{label}: {chosen.sum()}"
            axis.plot(
                1 + np.flatnonzero(chosen),
                rise[chosen],
                "o",
                label=name,
                color=shade,
                fillstyle=fill,
            )
    axis.set_yscale("symlog", linthresh=0.1)
    axis.set_ylim(min(-0.03, 1.5 * np.nanmin(rise)), max(1, 2 * np.nanmax(rise)))
    axis.set(xlabel="Start", ylabel="Objective above the fit's")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False)
    return figure
