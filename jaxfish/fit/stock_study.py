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
from jaxfish.fit.data import CatchData
from jaxfish.fit.likelihood import Likelihood
from jaxfish.fit.production import SurplusProduction
from jaxfish.fit.space import Constraints, Range, make_space
from jaxfish.fit.study import Study, make_study, spread_points
from jaxfish.models.parameters import with_shape

SHAPES = {"schaefer": 2.0, "fox": 1.0, "pella-tomlinson": None}


def stock_study(
    data: CatchData,
    model: str,
    constraints: Constraints,
    *,
    time: str,
    depletion: float | str,
    driver: str,
    timing: float | Mapping[str, float],
    substeps: int,
) -> Study:
    for kind, given, known in (
        ("model", model, tuple(SHAPES)),
        ("time", time, ("continuous", "annual")),
        ("driver", driver, ("catch", "effort")),
    ):
        if given not in known:
            raise unknown(kind, given, known)
    if not np.any(data.catch > 0):
        raise InputError("every catch is zero, so nothing sets the size of the stock")
    by_effort, is_annual = driver == "effort", time == "annual"
    indices = _indices(data, by_effort)
    series = dict(indices)
    ranges = {
        # Past r = 2 annual steps oscillate by themselves, and would fit the noise.
        "r": Range(1e-3, 2.0 if is_annual else 4.0),
        "K": Range(np.max(data.catch) / 10, np.sum(data.catch) * 1e3),
        "shape": Range(0.25, 8.0),
        "depletion": Range(0.01, 3.0),
    }
    forcing = data.catch
    if by_effort:
        assert data.effort is not None
        forcing, series["catch"] = data.effort, _positive(data.catch)
        ranges["q"] = Range(1e-5 / forcing.max(), (1.0 if is_annual else 5.0) / forcing.max())

    process = SurplusProduction(
        forcing=np.asarray(forcing, float),
        timing=_timings(timing, list(indices)),
        is_logistic=model == "schaefer",
        by_effort=by_effort,
        substeps=None if is_annual else substeps,
    )
    fixed = _fixed(model, depletion, constraints.fixed)
    likelihood = Likelihood(
        process,
        make_space(ranges, constraints._replace(fixed=fixed)),
        has_q=np.arange(len(series)) < len(indices),
        standard_errors=_standard_errors(data, list(series)),
    )
    steps = "annual steps" if is_annual else "continuous time"
    title = f"{model.title()} model of {data.name}, in {steps}, driven by {driver}"
    return make_study(title, likelihood, np.asarray(data.years), series, constraints.priors)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _indices(data: CatchData, by_effort: bool) -> dict[str, np.ndarray]:
    indices = {name: index for name, index in data.indices.items() if np.any(index > 0)}
    if not by_effort:
        if indices:
            return indices
        if data.effort is None:
            raise InputError("a fit needs an abundance index or effort beside the catches")
        return {"cpue": _positive(data.catch) / _positive(data.effort)}
    if data.effort is None or not np.any(data.effort > 0):
        raise InputError("a fit driven by effort needs a column of effort")
    is_missing = ~np.isfinite(data.effort) | ((data.effort <= 0) & (data.catch > 0))
    if is_missing.any():
        year = data.years[is_missing][0]
        raise InputError(f"a fit driven by effort needs the effort of every year; {year} has none")

    def repeats_the_catch(index: np.ndarray) -> bool:
        assert data.effort is not None
        ratio = np.log(index * _positive(data.effort) / _positive(data.catch))
        return bool(np.isfinite(ratio).sum() > 1 and np.nanstd(ratio) < 0.01)

    # Catch over effort would count each catch twice.
    return {name: index for name, index in indices.items() if not repeats_the_catch(index)}


def _timings(timing: float | Mapping[str, float], names: list[str]) -> tuple[float, ...]:
    given = timing if isinstance(timing, Mapping) else dict.fromkeys(names, timing)
    for name, value in given.items():
        if name not in names:
            raise unknown("index for timing:", name, names)
        if not 0 <= with_shape("timing", value, ()) <= 1:
            raise InputError(
                f"timing must be from 0 (the year's start) to 1 (its end), not {value}"
            )
    return tuple(float(given.get(name, 0)) for name in names)


def _fixed(model: str, depletion: float | str, given: Mapping[str, Any]) -> dict[str, Any]:
    if "depletion" in given:
        raise InputError("fix the starting depletion with the depletion option")
    if "shape" in given and SHAPES[model] is not None:
        raise InputError(f"the {model} model has its own shape; use the pella-tomlinson model")
    if isinstance(depletion, str) and depletion != "free":
        raise InputError(f"depletion must be a positive number or 'free', not {depletion!r}")
    own = {"shape": SHAPES[model], "depletion": None if depletion == "free" else depletion}
    return {name: value for name, value in own.items() if value is not None} | dict(given)


def _standard_errors(data: CatchData, names: list[str]) -> np.ndarray | None:
    """Zero for a series that has none. A gap takes the median of the series' others."""
    errors = np.zeros((len(names), len(data.years)))
    for row, name in zip(errors, names, strict=True):
        given = np.asarray(data.standard_errors.get(name, row))
        if np.any(given > 0):
            row[:] = np.where(given > 0, given, np.median(given[given > 0]))
    return errors if errors.any() else None


def with_stock_starts(study: Study, catch: np.ndarray, count: int, seed: int) -> Study:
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
    values |= {"q": rate / process.forcing.mean(), "K": 2 * catch.mean() / rate}
    starts = space.position(values)
    if "K" in space.names and not process.by_effort:
        column = space.names.index("K")
        least = _least_capacity(likelihood, starts, column)
        starts[:, column] = least + np.log1p(values["margin"])
    return dataclasses.replace(study, starts=starts)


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
