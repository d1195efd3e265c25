"""Setting up the state-space model of a catch table: its grid, parameters, priors and starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.core.distributions import LogNormal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.data import CatchData, index_timings, usable_indices, with_median_in_gaps
from jaxfish.fitting.space import Constraints, Range, make_space
from jaxfish.fitting.state_space.density import (
    FIRST_CENTRE,
    FIRST_SD,
    NODES_A_YEAR,
    STEP,
    Design,
    Observations,
)
from jaxfish.fitting.state_space.likelihood import Likelihood, Sample, quantity_names
from jaxfish.fitting.study import padded, penalties_from

MAX_YEARS = 2000
_LEAST_POINTS = 5
_ALIASES = {"n": "shape", "sigma": "sdi", "bkfrac": "depletion"}
_DEFAULT_SD, _SWITCHED_OFF_SD, _FIXED_DEPLETION_SD = 2.0, 10.0, 1e-3
# Far past any real estimate: these only end a search that is running away.
_DEVIATION, _REACH = Range(1e-4, 10), 1e4


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a search needs. Series are the catches and then each index.

    Attributes:
        series: Each one by name, with NaN in its gaps.
        times: [series, year]: when each is observed; a catch, at its year's start.
        years: Those of the data.
        offset: How far into a year its first node lies.
        priors: With the default ones.
        start: The position to search from.
    """

    title: str
    likelihood: Likelihood
    sample: Sample
    series: dict[str, np.ndarray]
    times: np.ndarray
    years: np.ndarray
    offset: float
    priors: dict[str, Any]
    start: np.ndarray

    @property
    def targets(self) -> tuple[str, ...]:
        """The quantities that can take a prior or be profiled."""
        return quantity_names(self.likelihood.suffixes)

    @property
    def columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.targets)}

    def is_positive(self, name: str) -> bool:
        return True

    @property
    def nodes(self) -> np.ndarray:
        """[series, year]: the last node that each observation depends on."""
        index_node = self.likelihood.design.index_node
        return np.vstack([NODES_A_YEAR * np.arange(1, index_node.shape[1] + 1) - 1, index_node])

    @property
    def known_at(self) -> np.ndarray:
        """[series, year]: an index's time, and the last node of a catch's year."""
        return self.times + (np.arange(len(self.times)) == 0)[:, None] * (1 - STEP)

    @property
    def is_fished(self) -> np.ndarray:
        """For each node, whether the fishery was open."""
        return np.repeat(self.likelihood.design.is_open, NODES_A_YEAR)

    @property
    def end(self) -> float:
        """The time of the last observation. A closure counts as one of the catch."""
        closures = self.known_at[0, ~self.likelihood.design.is_open]
        return max(self.known_at[self.sample.data.seen].max(), closures.max(initial=-np.inf))

    @property
    def status_node(self) -> int:
        """The last node that is not after the last observation."""
        elapsed = self.end - self.years[0] - self.offset
        return int(np.floor(elapsed * NODES_A_YEAR + 1e-6))

    @property
    def advice_year(self) -> int:
        """The end of the data, rounded up to a whole year."""
        return int(np.ceil(self.end - 1e-9))

    def keeping(self, is_kept: np.ndarray, start: Any, last_node: int = 0) -> Sample:
        """The sample with some observations alone, and dynamics up to `last_node` at least."""
        seen = self.sample.data.seen & is_kept
        last = np.asarray(self.nodes[seen].max(initial=last_node))
        data = self.sample.data._replace(seen=seen, last_node=last)
        return self.sample._replace(data=data, start=start)

    def trial_starts(self, count: int, seed: int) -> np.ndarray:
        """Each parameter from a tenth to ten times its usual start, as SPiCT tries them."""
        space = self.likelihood.space
        scatter = np.random.default_rng(seed).uniform(-1, 1, (count, len(self.start)))
        return np.clip(self.start + np.log(10) * scatter, space.lower, space.upper)


def state_space_study(
    data: CatchData, constraints: Constraints, timing: Any, is_closed: np.ndarray
) -> Study:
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
    fixed, bounds, priors = (_by_own_names(given, suffixes) for given in constraints)
    stated = {name: prior for name, prior in priors.items() if name == "depletion" and prior}
    depletion = _depletion(fixed, priors)
    priors = _with_default_priors(priors, suffixes)
    guess = _guess(values, suffixes)
    bounded = {*bounds, *(name for name, prior in priors.items() if isinstance(prior, Uniform))}
    space = make_space(
        _ranges(guess, {*fixed, *bounded}, suffixes), Constraints(fixed, bounds, priors)
    )

    # One more year for the advice, and then as many as let other stocks use the same program.
    room = padded(len(years) + 1)
    widened = ((0, 0), (0, room - len(years)))
    times = years[0] + np.arange(room) + np.pad([0 * years, *index_timings(data, timing)], widened)
    observed = np.pad(np.log(values), widened, constant_values=np.nan)
    seen = np.isfinite(observed)
    elapsed = (times - years[0]) * NODES_A_YEAR
    first = int(np.floor(elapsed[seen].min() + 1e-6))
    offset = max(elapsed[seen].min() - first, 0)
    design = Design(
        weight=np.pad(_weights(data, ["catch", *indices]), widened, constant_values=1),
        index_node=np.ceil(elapsed[1:] - offset - 0.5 - 1e-6).astype(int).clip(0),
        first_node=np.asarray(first),
        depletion=np.array(depletion),
        is_open=~np.pad(is_closed, widened[1]),
    )
    likelihood = Likelihood(space, design, suffixes)

    # The states start at half of K, under the fishing that would take the catches from that.
    x = np.full(room * NODES_A_YEAR, np.log((guess | fixed)["K"] / 2))
    f = np.interp(np.arange(len(x)) * STEP - 0.5, np.flatnonzero(seen[0]), observed[0, seen[0]]) - x
    zero = np.asarray(0)
    observations = Observations(np.where(seen, observed, 0), seen, zero, zero, np.zeros(()))
    sample = Sample(observations, penalties_from(priors, quantity_names(suffixes)), (x, f))
    title = f"State-space model of {data.name}"
    ratios = {"r": 4 * guess["m"] / guess["K"], "beta": 1} | {f"alpha{s}": 1 for s in suffixes}
    start = space.position(guess | ratios)
    priors |= stated
    study = Study(title, likelihood, sample, series, times, years, offset * STEP, priors, start)
    last = (study.advice_year - years[0]) * NODES_A_YEAR
    return dataclasses.replace(study, sample=study.keeping(seen, (x, f), last))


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
    """One of r, alpha and beta that is fixed or bounded becomes a parameter, in another's place."""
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
