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
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.production import SurplusProduction
from jaxfish.fitting.space import Constraints, Range, make_space
from jaxfish.fitting.study import (
    Study,
    for_every_series,
    make_study,
    observation_names,
    observation_ranges,
    padded,
    spread_points,
    with_observation_starts,
)

SHAPES = {"schaefer": 2.0, "fox": 1.0, "pella-tomlinson": None}
_USE_STATE_SPACE = "The state-space model would use them."
_LATE = "The catch of {} is not known, so up to its index it is taken to be as the year before's."


def stock_study(
    data: CatchData,
    model: str,
    constraints: Constraints,
    *,
    time: str,
    depletion: float | str,
    driver: str,
    timing: Any,
    substeps: int,
    should_pad: bool = False,
) -> Study:
    for kind, given, known in (
        ("model", model, (*SHAPES, "state-space")),
        ("time", time, ("continuous", "annual")),
        ("driver", driver, ("catch", "effort")),
    ):
        if given not in known:
            raise unknown(kind, given, known)
    by_effort, is_annual = driver == "effort", time == "annual"
    data, count, notes = _with_known_catches(data, model, by_effort)
    indices = _indices(data, count, by_effort)
    series, timings = dict(indices), index_timings(data, timing, indices)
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

    room = padded(len(data.years)) if should_pad else len(data.years)
    spare = room - len(data.years)
    forcing = np.pad(np.pad(forcing, (0, len(data.years) - count), "edge"), (0, spare))
    process = SurplusProduction(
        forcing=forcing,
        years=np.asarray(count),
        timing=tuple(map(tuple, np.pad(timings, ((0, 0), (0, spare)), "edge").tolist())),
        is_logistic=model == "schaefer",
        by_effort=by_effort,
        substeps=None if is_annual else substeps,
    )
    own_names = observation_names(list(series), np.arange(len(series)) < len(indices), ranges)
    constraints = for_every_series(constraints, own_names, ranges)
    explicit = observation_ranges(own_names, constraints)
    fixed = _fixed(model, depletion, constraints.fixed)
    errors = np.array(
        [with_median_in_gaps(data.standard_errors.get(name, 0 * data.years)) for name in series]
    )
    likelihood = Likelihood(
        process,
        make_space(ranges | explicit, constraints._replace(fixed=fixed)),
        has_q=np.array([bool(name) and name not in explicit for name in own_names[: len(series)]]),
        standard_errors=np.pad(errors, ((0, 0), (0, spare)), "edge") if errors.any() else None,
        observation_names=own_names,
    )
    steps = "annual steps" if is_annual else "continuous time"
    title = f"{model.title()} model of {data.name}, in {steps}, driven by {driver}"
    series = {name: np.pad(y, (0, spare), constant_values=np.nan) for name, y in series.items()}
    study = make_study(
        title, likelihood, data.years[0] + np.arange(room), series, constraints.priors
    )
    return dataclasses.replace(study, notes=tuple(notes))


def _with_known_catches(
    data: CatchData, model: str, by_effort: bool
) -> tuple[CatchData, int, list[str]]:
    """The years of the catches, and the next if it has an index; how many have a catch; and what
    is left out."""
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


def _fixed(model: str, depletion: float | str, given: Mapping[str, Any]) -> dict[str, Any]:
    if "depletion" in given:
        raise InputError("fix the starting depletion with the depletion option")
    if "shape" in given and SHAPES[model] is not None:
        raise InputError(f"the {model} model has its own shape; use the pella-tomlinson model")
    if isinstance(depletion, str) and depletion != "free":
        raise InputError(f"depletion must be a positive number or 'free', not {depletion!r}")
    own = {"shape": SHAPES[model], "depletion": None if depletion == "free" else depletion}
    return {name: value for name, value in own.items() if value is not None} | dict(given)


def with_stock_starts(study: Study, count: int, seed: int) -> Study:
    """Starts that span the plausible productivities, each with a stock that survives its catches.

    The likelihood is sharpest just above the least K that does, so the starts crowd there.
    """
    likelihood, space = study.likelihood, study.likelihood.space
    process = likelihood.process
    assert isinstance(process, SurplusProduction)
    spans = {
        "r": (0.02, 1.6),
        "shape": (0.7, 4.0),
        "depletion": (0.15, 1.3),
        "margin": (0.005, 4.0),
        "f_fmsy": (0.1, 2.0),
    }
    points = spread_points(count, len(spans), seed).T
    values = {
        name: low * (high / low) ** point
        for (name, (low, high)), point in zip(spans.items(), points, strict=True)
    } | space.fixed
    rate = values["f_fmsy"] * values["r"] / values["shape"]
    forcing = process.forcing[: process.years].mean()
    catch = np.nanmean(study.series["catch"]) if process.by_effort else forcing
    values |= {name: 0.2 for name in likelihood.observation_names if name not in values}
    values |= {"K": 2 * catch / rate} | ({"q": rate / forcing} if process.by_effort else {})
    starts = space.position(values)
    if "K" in space.names and not process.by_effort:
        column = space.names.index("K")
        least = _least_capacity(likelihood, starts, column)
        starts[:, column] = least + np.log1p(values["margin"])
    return dataclasses.replace(study, starts=with_observation_starts(study, starts))


@eqx.filter_jit
def _least_capacity(likelihood: Likelihood, starts: Any, column: int) -> Array:
    """For each start, the least log K at which the stock supplies every catch."""
    space = likelihood.space

    def least(start: Array) -> Array:
        def surplus(log_capacity: Array) -> Array:
            values = space.values(start.at[column].set(log_capacity))
            return 1e-9 - likelihood.process.predict(values).shortfall.max()

        low, high = space.lower[column], space.upper[column]
        return bisect(surplus, low, high, 11) + (high - low) / 2**12

    return jax.vmap(least)(starts)
