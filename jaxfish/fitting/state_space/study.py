"""Setting up the state-space model of a catch table: its grid, parameters, priors and starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.core.distributions import LogNormal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.data import (
    CatchData,
    index_timings,
    usable_indices,
    with_median_in_gaps,
    year_ranges,
)
from jaxfish.fitting.options import FitOptions
from jaxfish.fitting.records import FitData
from jaxfish.fitting.space import Range, Restrictions, make_space
from jaxfish.fitting.state_space.density import FIRST_CENTRE, FIRST_SD, NODES_A_YEAR, STEP, Design
from jaxfish.fitting.state_space.likelihood import (
    DERIVED,
    STATUS,
    StateSpace,
    Unobserved,
    target_names,
)
from jaxfish.fitting.study import STATE_AT_START, Study, padded, penalties_from

STATE_SPACE = "state-space"
TRIALS = 10  # starts beside the usual one, as SPiCT's checklist has them
MAX_YEARS = 2000
_LEAST_POINTS = 5
_ALIASES = {"n": "shape", "sigma": "sdi", "bkfrac": "depletion"}
_DEFAULT_SD, _SWITCHED_OFF_SD, _FIXED_DEPLETION_SD = 2.0, 10.0, 1e-3
# Far past any real estimate: these only end a search that is running away.
_DEVIATION, _REACH = Range(1e-4, 10), 1e4
_ZEROS = (
    "The catch of {0} is zero, which this model takes as unknown, so it assumes that fishing went "
    "on. If there was none, say so with --closed {0} (in Python, closed=); if it is unknown, leave "
    "it blank."
)


def state_space_study(data: CatchData, is_closed: np.ndarray, options: FitOptions) -> Study:
    """Its series are the catches and then each index."""
    indices, catch = usable_indices(data), np.where(data.catch > 0, data.catch, np.nan)
    series = {"catch": catch} | {
        "catch index" if k == "catch" else k: y for k, y in indices.items()
    }
    values, years = np.array(list(series.values())), np.asarray(data.years)
    for kind, count in (("catches", np.sum(catch > 0)), ("index values", np.sum(values[1:] > 0))):
        if count < _LEAST_POINTS:
            raise InputError(f"a fit needs {_LEAST_POINTS} positive {kind}, and there are {count}")
    if len(years) > MAX_YEARS:
        raise InputError(f"{len(years):,} years are more than the limit of {MAX_YEARS:,}")

    suffixes = tuple(f"_{name}" for name in indices) if len(indices) > 1 else ("",)
    fixed, bounds, priors = (_by_own_names(given, suffixes) for given in options.restrictions)
    if options.depletion not in (None, "free"):
        fixed["depletion"] = options.depletion
    stated = {name: prior for name, prior in priors.items() if name == "depletion" and prior}
    depletion = _depletion(fixed, priors)
    priors = _with_default_priors(priors, suffixes)
    guess = _guess(values, suffixes)
    bounded = {*bounds, *(name for name, prior in priors.items() if isinstance(prior, Uniform))}
    space = make_space(
        _ranges(guess, {*fixed, *bounded}, suffixes), Restrictions(fixed, bounds, priors)
    )

    # The arrays have one more year for the advice, and then padding so that stocks share programs.
    room = padded(len(years) + 1)
    widened, timings = (
        ((0, 0), (0, room - len(years))),
        index_timings(data, options.timing, indices),
    )
    times = np.arange(room) + np.pad([0 * years, *timings], widened)  # from the first year's start
    observed = np.pad(np.log(values), widened, constant_values=np.nan)
    seen, is_open = np.isfinite(observed), ~np.pad(is_closed, widened[1])
    # A catch is known at the last node of its year, and so is a closure.
    known_at = np.vstack([times[0] + 1 - STEP, times[1:]])
    end = max(known_at[seen].max(), known_at[0, ~is_open].max(initial=0))
    advice_year = int(np.ceil(end - 1e-9))
    # The grid is shifted by less than a step, so that the earliest observation is on a node.
    earliest = times[seen].min() * NODES_A_YEAR
    first = int(np.floor(earliest + 1e-6))
    offset = max(earliest - first, 0)
    status_node = int(np.floor(end * NODES_A_YEAR - offset + 1e-6))
    design = Design(
        weight=np.pad(_weights(data, ["catch", *indices]), widened, constant_values=1),
        index_node=np.ceil(times[1:] * NODES_A_YEAR - offset - 0.5 - 1e-6).astype(int).clip(0),
        first_node=np.asarray(first),
        status_node=np.asarray(status_node),
        depletion=np.array(depletion),
        is_open=is_open,
    )
    likelihood, targets = StateSpace(space, design, suffixes), target_names(suffixes)

    # The states start at half of K, under the fishing that would take the catches from that.
    x = np.full(room * NODES_A_YEAR, np.log((guess | fixed)["K"] / 2))
    f = np.interp(np.arange(len(x)) * STEP - 0.5, np.flatnonzero(seen[0]), observed[0, seen[0]]) - x
    penalties, no_jump = penalties_from(priors, targets), (np.asarray(0), np.zeros(()))
    states = Unobserved(x, f, np.zeros(room))
    everything = FitData(np.where(seen, observed, 0), seen, None, penalties, states, no_jump)

    # A trial has each parameter from a tenth to ten times its usual start, as SPiCT's do.
    ratios = {"r": 4 * guess["m"] / guess["K"], "beta": 1} | {f"alpha{s}": 1 for s in suffixes}
    usual, trials = space.position(guess | ratios), (options.starts or 1) - 1
    scatter = np.random.default_rng(options.seed).uniform(-1, 1, (trials or TRIALS, len(usual)))
    zeros = year_ranges(years[(data.catch == 0) & ~is_closed])
    return Study(
        title=f"State-space model of {data.name}",
        likelihood=likelihood,
        data=likelihood.keeping(everything, seen, advice_year),
        columns={name: at for at, name in enumerate(targets + STATUS)},
        targets=targets,
        derived_names=DERIVED,
        series=series,
        times=years[0] + times,
        known_at=known_at - end,
        path_times=years[0] + np.arange(room),
        length=(status_node + 1) // NODES_A_YEAR,
        padding=room - 1 - advice_year,
        catch_rows=1,
        spread=np.zeros(len(series)),
        priors=priors | stated,
        key_names=tuple(name for name in ("msy", "K") if name not in fixed),
        remedy="Fix the shape at 2, or give r a prior.",
        starts=np.vstack([usual, usual + np.log(10) * scatter]).clip(space.lower, space.upper),
        settings={
            "r": "r",
            "K": "K",
            "shape": "shape",
            "sigma": "sdb",
            "initial": STATE_AT_START + "biomass",
        },
        tries_one_first=not trials,
        warnings=(_ZEROS.format(zeros),) if zeros else (),
    )


def _by_own_names(given: Mapping[str, Any], suffixes: tuple[str, ...]) -> dict[str, Any]:
    """Without an index's name, q, sdi and alpha stand for those of every index."""
    named: dict[str, Any] = {}
    for name, value in sorted(given.items(), key=lambda item: "_" in item[0]):
        kind, bar, rest = name.partition("_")
        own = _ALIASES.get(kind, kind) + bar + rest
        names = [own + each for each in suffixes] if own in ("q", "sdi", "alpha") else [own]
        named |= dict.fromkeys(names, value)
    return named


def _depletion(fixed: dict[str, Any], priors: dict[str, Any]) -> tuple[float, float]:
    """The prior on the first log (B/K), taken out of `fixed` and `priors`. A state cannot be
    fixed, so it is held by a narrow prior."""
    value, prior = fixed.pop("depletion", None), priors.pop("depletion", None)
    if value is not None:
        if prior is not None or not (np.ndim(value) == 0 and 0 < value < np.inf):
            raise InputError("a fixed depletion must be one positive number, and have no prior")
        return np.log(value), _FIXED_DEPLETION_SD
    if prior is not None and (not isinstance(prior, LogNormal) or prior.relative):
        raise InputError("the prior of depletion must be a LogNormal, and not relative")
    return (FIRST_CENTRE, FIRST_SD) if prior is None else (np.log(prior.median), prior.sigma)


def _with_default_priors(given: dict[str, Any], suffixes: tuple[str, ...]) -> dict[str, Any]:
    """A user's prior replaces a default one, and None switches it off, which widens it."""
    medians = {"shape": 2.0, "beta": 1.0} | {f"alpha{each}": 1.0 for each in suffixes}
    priors: dict[str, Any] = {name: LogNormal(at, _DEFAULT_SD) for name, at in medians.items()}
    for name, prior in given.items():
        if prior is None and name not in medians:
            raise unknown("default prior to switch off:", name, medians)
        priors[name] = LogNormal(medians[name], _SWITCHED_OFF_SD) if prior is None else prior
    if all(isinstance(prior, Uniform) for prior in priors.values()):
        priors["beta"] = LogNormal(1.0, _SWITCHED_OFF_SD)
    return priors


def _guess(values: np.ndarray, suffixes: tuple[str, ...]) -> dict[str, float]:
    """SPiCT's starts, except that each q suits its own index. m is the peak of Schaefer's
    equilibrium yield, if the index falls in a line with effort."""
    catch, index = values[:2]
    m, capacity, both = np.nanmean(catch), 4 * np.nanmax(catch), np.isfinite(catch + index)
    effort = catch[both] / index[both]
    if both.sum() > 2 and effort.std() > 1e-9 * effort.mean() and index[both].std() > 0:
        slope, intercept = np.polyfit(effort / effort.mean(), index[both], 1)
        if slope < 0 and np.corrcoef(effort, index[both])[0, 1] ** 2 >= 0.3:
            m = -(intercept**2) / (4 * slope) * effort.mean()
    guess = {"m": m, "K": capacity, "shape": 2.0} | dict.fromkeys(("sdb", "sdf", "sdc"), 0.2)
    for each, own in zip(suffixes, values[1:], strict=True):
        guess |= {f"q{each}": np.nanmax(own) / capacity, f"sdi{each}": 0.2}
    return guess


def _ranges(guess: dict[str, float], held: set[str], suffixes: tuple[str, ...]) -> dict[str, Range]:
    """r, alpha and beta follow from the parameters. To be fixed or bounded, one must become a
    parameter itself, in place of m, sdi or sdc."""
    ranges = {
        name: _DEVIATION if name.startswith("sd") else Range(value / _REACH, value * _REACH)
        for name, value in guess.items()
    } | {"shape": Range(0.01, 100)}
    stand_ins = {"r": "m", "beta": "sdc"} | {f"alpha{each}": f"sdi{each}" for each in suffixes}
    for name in held & stand_ins.keys():
        if stand_ins[name] in held:
            raise InputError(f"fix or bound {name} or {stand_ins[name]}, not both")
        del ranges[stand_ins[name]]
        ranges[name] = Range(1 / _REACH, _REACH)
    return ranges


def _weights(data: CatchData, names: list[str]) -> np.ndarray:
    """Stated errors count only in proportion to each other: each series has its own level."""
    stated = {**data.standard_errors, **data.relative_errors}
    rows = [with_median_in_gaps(stated.get(name, 0 * data.years)) for name in names]
    return np.where(np.array(rows) > 0, rows, 1.0)
