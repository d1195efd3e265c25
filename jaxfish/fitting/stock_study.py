"""Setting up the fit of a surplus-production model to a catch table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, unknown
from jaxfish.core.roots import bisect
from jaxfish.fitting.data import (
    CatchData,
    index_timings,
    usable_indices,
    with_median_in_gaps,
    within,
)
from jaxfish.fitting.observation_error import Process
from jaxfish.fitting.observation_study import REMEDY, ROUGH_START, ObservedSeries, latin_hypercube
from jaxfish.fitting.options import USUAL_STARTS, FitOptions
from jaxfish.fitting.production import SurplusProduction
from jaxfish.fitting.space import Range, Restrictions, Space
from jaxfish.fitting.study import STATE_AT_START, Study, padded

SHAPES = {"schaefer": 2.0, "fox": 1.0, "pella-tomlinson": None}
_USE_STATE_SPACE = "The state-space model would use them."
_LATE = "The catch of {} is not known, so up to its index it is taken to be as the year before's."
_FREE_DEPLETION = (
    "If the stock was fished before the first year, fit with a free depletion. Otherwise fix a "
    "parameter, or give it a prior."
)


def stock_study(data: CatchData, model: str, options: FitOptions) -> Study:
    time, driver = options.time, options.driver
    for kind, choice, known in (
        ("model", model, (*SHAPES, "state-space")),
        ("time", time, ("continuous", "annual")),
        ("driver", driver, ("catch", "effort")),
    ):
        if choice not in known:
            raise unknown(kind, choice, known)
    by_effort, is_annual = driver == "effort", time == "annual"
    data, count, notes = _with_known_catches(data, model, by_effort)
    indices = _indices(data, count, by_effort)
    series, timings = dict(indices), index_timings(data, options.timing, indices)
    if any(y[-1] > 0 and when[-1] for y, when in zip(indices.values(), timings, strict=True)):
        notes += [_LATE.format(data.years[-1])] * (len(data.years) > count)
    catch = data.catch[:count]
    ranges = {
        # Past r = 2 annual steps oscillate by themselves, and would fit the noise.
        "r": Range(1e-3, 2.0 if is_annual else 4.0),
        "K": Range(np.max(catch) / 10, np.sum(catch) * 1e3),
        "shape": Range(0.25, 8.0),
        "depletion": Range(0.01, 3.0),
    }
    forcing = catch
    if by_effort:
        assert data.effort is not None
        forcing, series["catch"] = data.effort[:count], _positive(data.catch)
        ranges["q"] = Range(1e-5 / forcing.max(), (1.0 if is_annual else 5.0) / forcing.max())

    room = padded(len(data.years)) if options.is_padded else len(data.years)
    spare = room - len(data.years)
    forcing = np.pad(np.pad(forcing, (0, len(data.years) - count), "edge"), (0, spare))
    process = SurplusProduction(
        forcing=forcing,
        years=np.asarray(count),
        timing=tuple(map(tuple, np.pad(timings, ((0, 0), (0, spare)), "edge").tolist())),
        is_logistic=model == "schaefer",
        by_effort=by_effort,
        substeps=None if is_annual else options.substeps,
    )
    errors = np.array(
        [with_median_in_gaps(data.standard_errors.get(name, 0 * data.years)) for name in series]
    )
    series = {name: np.pad(y, (0, spare), constant_values=np.nan) for name, y in series.items()}
    observed = ObservedSeries(series, [name in indices for name in series], ranges)
    given = Restrictions(*map(observed.for_each, options.restrictions))
    fixed = _fixed(model, options.depletion, given.fixed)
    steps = "annual steps" if is_annual else "continuous time"
    study = observed.study(
        f"{model.title()} model of {data.name}, in {steps}, driven by {driver}",
        process,
        ranges,
        given._replace(fixed=fixed),
        times=data.years[0] + np.arange(room),
        spread=np.zeros(len(series)),
        standard_errors=np.pad(errors, ((0, 0), (0, spare)), "edge") if errors.any() else None,
    )
    # If the data end with an index in the year after the last catch, so does each peel.
    last = count - 1 + study.data.seen[:, count:].any()
    uncertain = ("r", "K") if process.is_logistic else ("r", "K", "shape")
    return dataclasses.replace(
        study,
        known_at=np.arange(room) - last,
        path_times=data.years[0] + np.arange(room + 1),
        length=count,
        settings={name: name for name in uncertain} | {"initial": STATE_AT_START + "biomass"},
        padding=room - count,
        remedy=_FREE_DEPLETION if fixed.get("depletion") == 1 else REMEDY,
        starts=(starts := observed.with_suitable_q(study, _starts(study, process, options))),
        guess=np.median(starts, axis=0),
        warnings=(*study.warnings, *notes),
    )


def _with_known_catches(
    data: CatchData, model: str, by_effort: bool
) -> tuple[CatchData, int, list[str]]:
    """The data from the first catch to the last, with one more year if that has an index. Also
    the number of years with a catch, and warnings of what is left out."""
    if not np.any(data.catch > 0):
        raise InputError("every catch is zero, so nothing sets the size of the stock")
    first, last = data.years[np.isfinite(data.catch)][[0, -1]]
    is_gap = np.isnan(data.catch) & (data.years > first) & (data.years < last)
    if is_gap.any() and not by_effort:
        raise InputError(
            f"the catch of {data.years[is_gap][0]} is missing, and the {model} model needs every "
            "year's; give it (0 if there was none), or use --model state-space, which allows gaps"
        )
    surveyed = data.years[
        np.any([y > 0 for y in data.indices.values()] or [is_gap & False], axis=0)
    ]
    end, notes = last + (last + 1 in surveyed), []
    if outside := [str(year) for year in surveyed if not first <= year <= end]:
        which = outside[0] if len(outside) == 1 else f"{len(outside)} years, from {outside[0]},"
        notes.append(f"The index of {which} is left out, for want of catches. {_USE_STATE_SPACE}")
    if names := ", ".join(map(repr, data.relative_errors)):
        notes.append(f"The errors given for {names} are not used by this model. {_USE_STATE_SPACE}")
    return within(data, first, end), int(last - first + 1), notes


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _indices(data: CatchData, count: int, by_effort: bool) -> dict[str, np.ndarray]:
    if not by_effort:
        return usable_indices(data)
    if data.effort is None or not np.any(data.effort > 0):
        raise InputError("a fit driven by effort needs a column of effort")
    is_missing = (~np.isfinite(data.effort) | ((data.effort <= 0) & (data.catch > 0)))[:count]
    if is_missing.any():
        year = data.years[:count][is_missing][0]
        raise InputError(f"a fit driven by effort needs the effort of every year; {year} has none")
    indices = {name: index for name, index in data.indices.items() if np.any(index > 0)}

    def repeats_the_catch(index: np.ndarray) -> bool:
        assert data.effort is not None
        ratio = np.log(index * _positive(data.effort) / _positive(data.catch))
        return bool(np.isfinite(ratio).sum() > 1 and np.nanstd(ratio) < 0.01)

    # Catch over effort would count each catch twice.
    return {name: index for name, index in indices.items() if not repeats_the_catch(index)}


def _fixed(model: str, depletion: float | str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    if "depletion" in given:
        raise InputError("fix the starting depletion with the depletion option")
    if "shape" in given and SHAPES[model] is not None:
        raise InputError(f"the {model} model has its own shape; use the pella-tomlinson model")
    own = {"shape": SHAPES[model], "depletion": 1.0 if depletion is None else depletion}
    return {name: value for name, value in own.items() if value not in (None, "free")} | dict(given)


def _starts(study: Study, process: SurplusProduction, options: FitOptions) -> np.ndarray:
    """Starts that span the plausible productivities, each with a stock that survives its catches.

    The likelihood is sharpest just above the least K that does, so the starts crowd there.
    """
    space = study.likelihood.space
    spans = {
        "r": (0.02, 1.6),
        "shape": (0.7, 4.0),
        "depletion": (0.15, 1.3),
        "margin": (0.005, 4.0),
        "f_fmsy": (0.1, 2.0),
    }
    points = latin_hypercube(options.starts or USUAL_STARTS, len(spans), options.seed).T
    values = {
        name: low * (high / low) ** point
        for (name, (low, high)), point in zip(spans.items(), points, strict=True)
    } | space.fixed
    rate = values["f_fmsy"] * values["r"] / values["shape"]
    forcing = process.forcing[: process.years].mean()
    catch = np.nanmean(study.series["catch"]) if process.by_effort else forcing
    values |= {"K": 2 * catch / rate} | ({"q": rate / forcing} if process.by_effort else {})
    starts = space.position(dict.fromkeys(space.names, ROUGH_START) | values)
    if "K" in space.names and not process.by_effort:
        column = space.names.index("K")
        least = _least_capacity(process, space, starts, column)
        starts[:, column] = least + np.log1p(values["margin"])
    return starts


@eqx.filter_jit
def _least_capacity(process: Process, space: Space, starts: np.ndarray, column: int) -> Array:
    """For each start, the least log K at which the stock supplies every catch."""

    def least(start: Array) -> Array:
        def surplus(log_capacity: Array) -> Array:
            values = space.values(start.at[column].set(log_capacity))
            return 1e-9 - process.predict(values).shortfall.max()

        low, high = space.lower[column], space.upper[column]
        return bisect(surplus, low, high, 11) + (high - low) / 2**12

    return jax.vmap(least)(jax.numpy.asarray(starts))
