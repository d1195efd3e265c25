"""Setting up the fit of any problem's model to a table."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.distributions import Normal
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.text import listed
from jaxfish.fitting.any_model import unknowns
from jaxfish.fitting.any_model.measured import (
    Address,
    Measured,
    known_names,
    reads_the_state,
    scale_factors,
    scale_names,
)
from jaxfish.fitting.any_model.process import ModelObservationError, ObservedModel, Timeline
from jaxfish.fitting.any_model.scenario import with_fitted_scenario
from jaxfish.fitting.any_model.starts import match_slopes
from jaxfish.fitting.any_model.table import DataTable
from jaxfish.fitting.observation_study import ROUGH_START, ObservedSeries
from jaxfish.fitting.options import FitOptions
from jaxfish.fitting.space import Range, Restrictions, make_space
from jaxfish.fitting.study import Study
from jaxfish.integration.integrators import as_integrator
from jaxfish.integration.steps import subdivide
from jaxfish.integration.switches import jumps_in_time
from jaxfish.models.contract import is_noisy, is_pulsed
from jaxfish.models.expressions import hint_for
from jaxfish.models.features import NOISE_LEFT_OUT, notes_on
from jaxfish.models.forcing import knots_of
from jaxfish.models.problem import Problem, signed_mask, state_scale, time_span

_MOST_INTERVALS = 200_000
# Many sets of a network's weights give one function, so the data alone cannot settle them.
_WEIGHT_DECAY = Normal(0, 2)
_IDLE = (
    "The scenario's control ({}) is zero throughout. If it stands for fishing, the fit assumes no "
    "fishing: where there was some, drive it by a column with --input, set it, or estimate it."
)
_KNOWN = "The start at time {:g} is taken as exact ({}). If it is a guess, estimate initial."
_NO_NOISE = "The model's noise is left out here; --process-error takes it into account."
_SIGNED = (
    "{} is signed, so its errors are normal. Its sigma and its share of the NLL are in units of "
    "the column's standard deviation, {:.4g}."
)
_WEIGHTS = (
    "Each of the network's {} weights has a normal prior, of mean 0 and deviation 2 unless you "
    "gave another. They are not listed, since only the function that they make has a meaning."
)


class SetUp(NamedTuple):
    """A study with observation error alone, whose `starts` are only the centres of the search.

    Attributes:
        presumed: The parameters that are kept positive only because they start so.
        ranges, given: What its space was made from.
    """

    study: Study
    observed: ObservedSeries
    presumed: list[str]
    ranges: dict[str, Range]
    given: Restrictions


def set_up(
    table: DataTable, problem: Problem, options: FitOptions, signed: Collection[str] = ()
) -> SetUp:
    """The parameters in `signed` are not presumed to be positive."""
    model, known = problem.model, known_names(problem.model)
    spread = np.array([_spread(table, name, problem) for name in table.series])
    for name in options.relative:
        if name not in (
            positive := [n for n, unit in zip(table.series, spread, strict=True) if not unit]
        ):
            raise unknown("relative series", name, positive)
    factors = scale_factors(table.meanings, known)
    every = dict.fromkeys(n for each in table.meanings.values() for n in scale_names(each, known))
    scales = [name for name in every if name not in factors.values()]
    has_q = [factors.get(name, name in options.relative) for name in table.series]
    observed = ObservedSeries(table.series, has_q, [*problem.parameters, *every])
    given = Restrictions(*map(observed.for_each, options.restrictions))
    # A fixed parameter of the model goes into the problem. Any other stays for the study.
    own = (*observed.q, *observed.sigma, *scales)
    fixed = {name: value for name, value in given.fixed.items() if name not in own}
    asked = [name for name in options.estimate if name not in own]
    names = unknowns.estimated(problem, asked, fixed, table.inputs)
    inputs = _inputs(table, problem)
    driven = [each for each in table.inputs if not isinstance(each.target, int)]
    # A start such as "K/2" takes a driven parameter's value in the first row.
    problem = problem.set(**fixed, **{each.name: each.values[0] for each in driven})
    bounds, priors = (unknowns.by_element(problem, names, each, own) for each in given[1:])

    process = ObservedModel(
        base=problem,
        names=tuple(names.values()),
        observations=tuple(table.meanings.values()),
        scales=tuple(scales),
        factors=tuple(dict.fromkeys(factors.values())),
        driven=tuple(each.target for each in driven),  # type: ignore[misc]
        inputs=inputs,
        timeline=_timeline(table, problem, names),
        spread=spread,
        least=np.array([1e-9 * np.nanmax(np.abs(y), initial=0) for y in table.series.values()]),
        substeps=options.substeps,
        integrator=as_integrator(options.integrator),
    )
    process, notes = _checked(table, process, has_q)
    weights = unknowns.network_weights(problem, names)
    absolute = np.full((len(table.times), len(model.states)), np.nan)
    for name, values in table.series.items():
        if (state := table.state_of(name, model)) is not None and name not in options.relative:
            absolute[:, state] = values
    guess = unknowns.guesses(problem, process.names, absolute, {} if weights else priors)
    priors = dict.fromkeys(weights, _WEIGHT_DECAY) | priors
    given = Restrictions(given.only(own).fixed, bounds, priors)
    of_model, matched, sizes = (
        given.only(process.names),
        dict[str, float](),
        dict.fromkeys(weights, 1.0),
    )
    if np.isfinite(absolute).all(axis=1).any() and not weights:
        space = make_space(unknowns.default_ranges(problem, guess, {}, of_model), of_model)
        matched, sizes = match_slopes(process, space, guess, absolute)

    ranges = unknowns.default_ranges(problem, guess, sizes, of_model)
    positive_at_first = unknowns.presumed_positive(problem, guess, ranges, of_model)
    presumed = [name for name in positive_at_first if name not in (*signed, *weights)]
    for name in presumed:
        # The slopes may know the parameter's size even where they mistake its sign.
        matched[name] = abs(matched.get(name, 0)) or guess[name]
        low, high = sorted([guess[name], matched[name]])
        ranges[name] = Range(low / unknowns.REACH, high * unknowns.REACH)
    ranges |= dict.fromkeys(scales, Range(unknowns.REACH**-2, unknowns.REACH**2))
    guess |= {name: float(priors[name].ppf(0.5)) if name in priors else 1.0 for name in scales}
    title = f"Model of {', '.join(table.series)}, starting at time {table.times[0]:g}"
    study = observed.study(
        title, process, ranges, given, table.times, spread, kind=ModelObservationError
    )
    space = study.likelihood.space
    guess = dict.fromkeys(space.names, ROUGH_START) | guess
    if free := ", ".join(name for name in every if name not in space.fixed):
        notes.append(f"Estimated as scales, since the model lacks them: {free}.")
    notes += _known_start(problem, names, table.times[0])
    notes += [_SIGNED.format(*each) for each in zip(table.series, spread, strict=True) if each[1]]
    notes += [_WEIGHTS.format(len(weights))] * bool(weights)
    notes += [text for text in notes_on("fit", problem) if text != NOISE_LEFT_OUT]
    notes += [_NO_NOISE] * (is_noisy(model) and not options.process_error)
    study = dataclasses.replace(
        study,
        starts=np.array([space.position(guess | matched), space.position(guess)]),
        guess=np.where(np.isin(space.names, [*every, *observed.q]), np.nan, space.position(guess)),
        key_names=tuple(
            n
            for n in dict.fromkeys([*space.names, *observed.q])
            if n in study.columns and n not in weights
        ),
        unlisted=tuple(weights),
        warnings=(*study.warnings, *table.warnings, *_idle_controls(process, names)),
        notes=(*table.notes, *notes),
    )
    study = with_fitted_scenario(study, table, process, options)
    return SetUp(study, observed, presumed, ranges, given)


def _spread(table: DataTable, name: str, problem: Problem) -> float:
    """The unit of a signed state's errors. It is zero for a series with lognormal ones."""
    values, state = table.series[name], table.state_of(name, problem.model)
    if not np.isfinite(values).any():
        raise InputError(f"{name} has no values")
    if state is None or not signed_mask(problem.model)[state]:
        return 0.0
    if not (spread := float(values[np.isfinite(values)].std())):
        raise InputError(f"{name} has only one value")
    return spread


def _inputs(table: DataTable, problem: Problem) -> np.ndarray:
    columns = [np.full(len(table.times), np.nan)] * len(problem.model.controls)
    for name, column, target, values in table.inputs:
        if isinstance(target, int):
            columns[target] = values
        else:
            columns.append(values)
        lowest = np.nanmin(values)
        try:
            if not isinstance(target, int):
                problem.set(**{name: lowest})
            elif lowest < 0 <= problem.lower[target]:
                raise InputError(f"{name} must be non-negative unless its lower bound is not")
        except InputError as error:
            time = table.times[np.nanargmin(values)]
            raise InputError(
                f"the input {column} is {lowest:g} at time {time:g}: {error}"
            ) from None
    return np.reshape(columns, (-1, len(table.times))).T


def _timeline(table: DataTable, problem: Problem, estimated: Collection[Address]) -> Timeline:
    rows, model = table.edges - table.times[0], problem.model
    if not np.any(np.isfinite([y[-1] for y in table.series.values()]) & table.has_total):
        rows[-1] = rows[-2]  # Nothing is summed over the last row.
    changes, marks = np.zeros(0), [rows]
    if problem.control.ndim == 2:
        if rows[-2] > problem.horizon * (1 + 1e-9):
            raise InputError(
                f"the data span {rows[-2]:g}, but the policy ends at horizon = {problem.horizon:g}"
            )
        changes = float(problem.horizon) * np.arange(1, problem.intervals) / problem.intervals
    if is_pulsed(model):
        if any(path[-1] == "period" for path, _ in estimated):
            raise InputError("the period of the pulses cannot be estimated")
        turns = min(rows[-1] / float(model.period), _MOST_INTERVALS)
        marks.append(float(model.period) * np.arange(turns + 1))
    if jumps_in_time(model):  # The manual asks for such jumps to fall on the scenario's own grid.
        span = float(problem.horizon) / problem.intervals
        marks.append(span * np.arange(min(rows[-1] / span, _MOST_INTERVALS / 2)))
    if (knots := knots_of(model)) is not None:
        # A knot that neither the fit nor its scenario reaches, and that looks like a date, is one.
        first, reach = table.times[0], rows[-1] + time_span(problem)
        if first > rows[-1] and (dates := knots.times[knots.times > max(reach, first / 2)]).size:
            raise InputError(
                f"a series has the time {dates[0]:g}, but t counts from the first row, {first:g}; "
                f"subtract {first:g} from its times, or give it as a column with --input"
            )
        marks.append(knots.times)
    times = np.unique(np.concatenate([changes, *marks]).clip(0, rows[-1]))
    longest = max(float(np.median(np.diff(table.times))), rows[-1] / len(rows) / 4)
    # A row that is a little longer than most, as a month of 31 days is, is not split.
    if len(edges := subdivide(times, 1.2 * longest)) > _MOST_INTERVALS:
        raise InputError(f"the data span over {_MOST_INTERVALS:,} of the model's pulses")
    inside = edges + 1e-8 * np.maximum(edges, longest)
    return Timeline(
        edges=edges,
        row=np.searchsorted(rows[:-1], inside) - 1,
        policy_row=np.searchsorted(changes, inside),
        first=np.searchsorted(edges, rows * (1 - 1e-8)),
    )


def _checked(
    table: DataTable, process: ObservedModel, has_q: list[str | bool]
) -> tuple[ObservedModel, list[str]]:
    """Raise for an observation that the model cannot explain. A zero that the inputs explain, such
    as the catch of a closed year, is blanked. Also give notes on those."""
    problem, model, notes = process.base, process.unscaled, []
    for (name, meaning), reads in zip(table.meanings.items(), reads_the_state(model), strict=True):
        if not any(reads):
            known = known_names(problem.model)
            hints = [
                f"{n!r} is not a name of the model{hint_for(n, known)}"
                for n in scale_names(meaning, known)
            ]
            cause = hints[-1] if hints else "if it is known exactly, make it an --input"
            raise InputError(f"{name} = {meaning.text} depends on no state: {cause}")
    inputs = process.inputs.copy()
    is_given = np.isfinite(inputs[0])
    lacking = [each.column for each in table.inputs if np.isnan(each.values[-1])]
    probe = np.ones((len(table.series), len(inputs)))
    if lacking or np.any(inputs == 0):
        probe = np.asarray(
            _probe(model, state_scale(problem.initial), np.where(is_given, inputs, 1.0))
        )
    for row, (name, values) in enumerate(table.series.items()):
        is_seen, time = ~np.isnan(values), table.times
        if lacking and is_seen[-1] and (np.isnan(probe[row, -1]) or table.has_total[row]):
            raise InputError(
                f"the input {lacking[0]} has no value at time {time[-1]:g}, which {name} needs; "
                f"fill it in, or leave that row's {name} blank"
            )
        is_closed = (probe[row] == 0) & (inputs == 0).any(axis=1) & (process.spread[row] == 0)
        if (is_bad := is_closed & (values > 0)).any():
            raise InputError(
                f"{name} is {values[is_bad][0]:g} at time {time[is_bad][0]:g}, where an input of "
                "zero lets the model give only zero; correct the input, or leave that value blank"
            )
        if (is_closed := is_closed & (values == 0)).any():
            values[is_closed] = np.nan
            notes.append(
                f"{name} is zero in {is_closed.sum()} rows, as its input is. Those are left out."
            )
        if (is_bad := np.isinf(values) | ((values <= 0) & (process.spread[row] == 0))).any():
            raise InputError(
                f"{name} is {values[is_bad][0]:g} at time {time[is_bad][0]:g}, but lognormal "
                "errors need a positive number; leave it blank if it is missing"
            )
    inputs[-1] = np.where(np.isnan(inputs[-1]), inputs[-2], inputs[-1])
    # A series with a scale of its own may be in any unit.
    least = np.where([bool(each) for each in has_q], 1e-30, process.least)
    return dataclasses.replace(process, inputs=inputs, least=least), notes


@eqx.filter_jit
def _probe(model: Measured, state: Array, inputs: np.ndarray) -> Array:
    """[series, row]: the most that each observation is in size, for one state at several times."""
    count, state = len(state), jnp.pad(state, (0, len(model.totals)))

    def at(t: Array, control: Array) -> Array:
        rates = model.dynamics(t, state, control)
        return jnp.abs(model.measure(t, state.at[count:].set(rates[count:]), control))

    times = jnp.arange(1.0, 25) * (5**0.5 - 1) / 2
    return jax.vmap(lambda control: jax.vmap(at, (0, None))(times, control).max(axis=0))(inputs).T


def _known_start(problem: Problem, estimated: Collection[Address], time: float) -> list[str]:
    """A start that is only a guess would set the scale of the stocks, and so of K and q."""
    states = problem.model.states
    known = [
        f"{name} = {problem.initial[i]:.4g}"
        for i, (name, formula) in enumerate(itertools.zip_longest(states, problem._formulas))
        if not formula and (("initial",), (i,)) not in estimated
    ]
    return [_KNOWN.format(time, listed(known))] * bool(known)


def _idle_controls(process: ObservedModel, estimated: Collection[Address]) -> list[str]:
    problem = process.base
    is_free = np.isnan(process.inputs[0, : len(problem.lower)])
    if any(path == ("control",) for path, _ in estimated) or np.any(problem.control * is_free):
        return []
    idle = np.array(problem.model.controls)[is_free]
    return [_IDLE.format(", ".join(idle))] * bool(idle.size)
