"""Setting up the fit of any problem's model to observations of its states."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.distributions import LogNormal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.diagnostics import RIVAL
from jaxfish.fitting.estimate import Estimate, find_estimate
from jaxfish.fitting.observation_error import LANES
from jaxfish.fitting.observation_study import ROUGH_START, ObservedSeries, latin_hypercube
from jaxfish.fitting.observations import Columns, observations
from jaxfish.fitting.observed_model import ObservedModel
from jaxfish.fitting.options import USUAL_STARTS, FitOptions
from jaxfish.fitting.records import copies
from jaxfish.fitting.search import minimize
from jaxfish.fitting.slopes import match_slopes
from jaxfish.fitting.space import Range, Restrictions, make_space
from jaxfish.fitting.study import Study
from jaxfish.integration.integrators import as_integrator
from jaxfish.integration.run import simulate
from jaxfish.integration.switches import may_switch, require_no_moving_switch
from jaxfish.models.contract import is_on_period, is_pulsed
from jaxfish.models.features import notes_on
from jaxfish.models.parameters import slots
from jaxfish.models.problem import Problem, elements, position, signed_mask, with_settings

Place = tuple[tuple[Any, ...], tuple[int, ...]]  # a field's path in a problem, and an index in it
MAX_PARAMETERS = 30
_MAX_GIGABYTES = 1
# Without bounds, the search goes this many times above and below the guesses.
_REACH = 1e6
# On the log scale, a parameter that heads for zero is left with a standard error far above this.
_VANISHING = 3.0
_IDLE = (
    "The scenario's control ({}) is zero throughout. If it stands for fishing, the fit assumes no "
    "fishing: where there was some, set the scenario's control, or estimate it."
)
_NEGATIVE = (
    "The estimate of {} is below zero, though the scenario starts it above: the data clearly fit "
    "better so. If it cannot be negative, bound it at zero and check the model."
)
_START = (
    "The fitted scenario starts from the state at the first observation, {:g}, which is its time "
    "zero. It does not start from that at the last, {:g}."
)


def estimate_problem(data: Columns, problem: Problem, options: FitOptions) -> Estimate:
    """Keep positive parameters positive, unless the data clearly want one below zero."""
    study, presumed = _study(data, problem, options, signed=())
    kept, space = find_estimate(study), study.likelihood.space
    errors, bounded = (
        kept.standard_errors,
        np.array(space.names)[space.on_bound(kept.best.position)],
    )
    vanishing = [n for n in presumed if n in bounded or not errors[n] < _VANISHING * kept.values[n]]
    if not vanishing:
        return kept
    freed = find_estimate(_study(data, problem, options, vanishing)[0])
    negative = [name for name in vanishing if freed.values[name] < 0]
    if not (negative and freed.best.ok) or kept.terms.objective < freed.terms.objective + RIVAL:
        return kept
    if negative != vanishing:
        freed = find_estimate(_study(data, problem, options, negative)[0])
    warnings = (_NEGATIVE.format(", ".join(negative)), *freed.study.warnings)
    return dataclasses.replace(freed, study=dataclasses.replace(freed.study, warnings=warnings))


def require_smooth_fit(fitted: Problem, study: Study) -> None:
    """The search and the intervals rest on derivatives, which a switch that moves makes wrong."""
    if not may_switch(fitted.model):
        return
    span = float(fitted.horizon) / fitted.intervals
    count = int(np.ceil(np.ptp(study.path_times) / span - 1e-9))
    control = fitted.control[:count] if np.ndim(fitted.control) > 1 else fitted.control
    observed = with_settings(fitted, horizon=count * span, intervals=count, control=control)
    path = simulate(observed, noise=False)
    require_no_moving_switch(observed, path.state, path.control, study.settings)


def _study(
    data: Columns, problem: Problem, options: FitOptions, signed: Collection[str]
) -> tuple[Study, list[str]]:
    """The study, and the parameters that it keeps positive only because they start so. Those in
    `signed` are spared that."""
    model, (times, series) = problem.model, observations(data, problem.model)
    estimate, relative = (
        [x] if isinstance(x, str) else x for x in (options.estimate, options.relative)
    )
    for name in relative:
        if name not in series or name in model.signed:
            raise unknown("relative series", name, [s for s in series if s not in model.signed])
    observed = ObservedSeries(series, [name in relative for name in series], problem.parameters)
    given = Restrictions(*map(observed.for_each, options.restrictions))
    # A fixed parameter of the model goes into the problem. A fixed q or sigma stays for the study.
    own = observed.q + observed.sigma
    fixed = {name: value for name, value in given.fixed.items() if name not in own}
    problem = problem.set(**fixed)
    names = _estimated(problem, estimate, fixed)
    bounds, priors = (_by_element(problem, names, each, own) for each in given[1:])
    given = Restrictions(given.only(own).fixed, bounds, priors)
    of_model = given.only(names.values())

    spread = np.array([np.nanstd(y) if name in model.signed else 0 for name, y in series.items()])
    process = ObservedModel(
        base=problem,
        names=tuple(names.values()),
        states=tuple(model.states.index(name) for name in series),
        spread=spread,
        least=np.array([1e-9 * np.nanmax(np.abs(y)) for y in series.values()]),
        times=tuple((times - times[0]).tolist()),
        jumps=_jumps(problem, times[-1] - times[0]),
        pulses=_pulses(problem, times - times[0], names),
        substeps=options.substeps,
        integrator=as_integrator(options.integrator),
    )
    _require_room(process)
    gap = np.full(len(times), np.nan)
    absolute = np.column_stack(
        [gap if name in relative else series.get(name, gap) for name in model.states]
    )
    guess = _guess(problem, process.names, absolute, of_model)
    space = make_space(_ranges(problem, guess, {}, of_model), of_model)
    matched, sizes = match_slopes(process, space, guess, absolute)

    ranges = _ranges(problem, guess, sizes, of_model)
    presumed = [n for n in _presumed_positive(problem, guess, ranges, of_model) if n not in signed]
    for name in presumed:
        # The slopes may know the parameter's size even where they mistake its sign.
        matched[name] = abs(matched.get(name, 0)) or guess[name]
        low, high = sorted([guess[name], matched[name]])
        ranges[name] = Range(low / _REACH, high * _REACH)
    title = f"{type(model).__name__} model of {', '.join(series)}, starting at time {times[0]:g}"
    study = observed.study(title, process, ranges, given, times, spread)
    starts = observed.with_suitable_q(study, _scattered(study, [guess | matched, guess], options))
    is_idle = problem.control.size and not np.any(problem.control)
    is_idle = is_idle and all(path != ("control",) for path, _ in names)
    return dataclasses.replace(
        study,
        starts=_eased(study, starts),
        settings={name: name for name in process.names},
        problem=problem,
        warnings=(*study.warnings, *[_IDLE.format(", ".join(model.controls))] * is_idle),
        notes=(_START.format(times[0], times[-1]), *notes_on("fit", problem)),
    ), presumed


def _presumed_positive(
    problem: Problem, guess: dict[str, float], ranges: dict[str, Range], given: Restrictions
) -> Iterator[str]:
    """The model's parameters that start above zero, and whose sign nothing else settles."""
    for name, value in guess.items():
        prior = given.priors.get(name)
        low = prior.low if isinstance(prior, Uniform) else np.ravel(given.bounds.get(name, 0))[0]
        is_undeclared = position(problem, name)[0][0] == "model" and ranges[name].size is not None
        if is_undeclared and value > 0 and float(low) >= 0:
            yield name


def _require_room(process: ObservedModel) -> None:
    steps = len(process.times) * process.substeps + len(process.jumps + process.pulses)
    numbers = steps * process.base.initial.size * (len(process.names) + 1) ** 2 * LANES
    if 8 * numbers > _MAX_GIGABYTES * 2**30:
        raise InputError(
            f"the derivatives of this fit would pass the limit of {_MAX_GIGABYTES} GB; "
            "estimate fewer parameters, thin the data or lower substeps"
        )


def _places(problem: Problem, name: str) -> dict[Place, str]:
    """The single numbers that `name` covers, keyed so that all aliases of one agree."""
    found = {}
    for element in elements(problem, name):
        path, index = position(problem, element)
        found[path, index or (0,) * np.ndim(problem.get(element))] = element
    return found


def _estimated(
    problem: Problem, estimate: Sequence[str], fixed: Collection[str]
) -> dict[Place, str]:
    if not estimate:
        choices = ", ".join([*problem.parameters, "initial"])
        raise InputError(f"say which parameters to estimate; choose from: {choices}")
    held = {place for name in fixed for place in _places(problem, name)}
    names: dict[Place, str] = {}
    for name in estimate:
        setting = position(problem, name)[0][0]
        if setting not in ("model", "initial", "control"):
            raise InputError(f"{name} does not affect the states, so it cannot be estimated")
        names |= {at: element for at, element in _places(problem, name).items() if at not in held}
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"{len(names)} parameters are more than the limit of {MAX_PARAMETERS}")
    return names


def _by_element(
    problem: Problem, names: dict[Place, str], given: Mapping[str, Any], kept: Collection[str]
) -> dict[str, Any]:
    """Bounds or priors under the name of each estimated element that they cover. The names that
    are `kept` stay as they are."""
    spread: dict[str, Any] = {}
    for name, setting in given.items():
        covered = (
            [name] if name in kept else [names[at] for at in _places(problem, name) if at in names]
        )
        if not covered:
            raise InputError(f"{name} has bounds or a prior, but it is not estimated")
        spread |= dict.fromkeys(covered, setting)
    return spread


def _jumps(problem: Problem, duration: float) -> tuple[float, ...]:
    """The times at which a schedule of controls changes, within the span of the data."""
    if problem.control.ndim == 1:
        return ()
    if duration > problem.horizon * (1 + 1e-9):
        raise InputError(
            f"the data span {duration:g}, but the policy ends at horizon = {problem.horizon:g}"
        )
    jumps = float(problem.horizon) * np.arange(1, problem.intervals) / problem.intervals
    return tuple(jumps[jumps < duration].tolist())


def _pulses(problem: Problem, times: np.ndarray, estimated: dict[Place, str]) -> tuple[float, ...]:
    """Counted from the first observation. Those that are observed are on the grid already."""
    if not is_pulsed(problem.model):
        return ()
    if any(path[-1] == "period" for path, _ in estimated):
        raise InputError("the period of the pulses cannot be estimated")
    period = float(problem.model.period)
    observed = np.round(times[is_on_period(times, period)] / period)
    return tuple((period * np.setdiff1d(np.arange(1, times[-1] / period), observed)).tolist())


def _state_of(problem: Problem, name: str) -> int | None:
    """The state whose starting value `name` is, if it is one."""
    path, index = position(problem, name)
    return (index or (0,))[0] if path == ("initial",) else None


def _guess(
    problem: Problem, names: Sequence[str], states: np.ndarray, given: Restrictions
) -> dict[str, float]:
    """The problem's own values, unless the data or a prior know better."""
    guess = {}
    for name in names:
        state, prior = _state_of(problem, name), given.priors.get(name)
        seen = [] if state is None else states[np.isfinite(states[:, state]), state]
        own = np.asarray(problem.get(name)).item()
        guess[name] = float(seen[0] if len(seen) else prior.ppf(0.5) if prior else own)
    return guess


def _ranges(
    problem: Problem, guess: dict[str, float], sizes: dict[str, float], given: Restrictions
) -> dict[str, Range]:
    declared = {("model", *slot.path): slot.range for slot in slots(problem.model).values()}
    ranges = {}
    for name, value in guess.items():
        path, state = position(problem, name)[0], _state_of(problem, name)
        if state is not None:
            is_signed = signed_mask(problem.model)[state]
        else:
            is_signed = declared[path] == "finite" if path in declared else min(problem.lower) < 0
        if value > 0 and (not is_signed or isinstance(given.priors.get(name), LogNormal)):
            ranges[name] = Range(value / _REACH, value * _REACH)
        else:
            size = sizes.get(name, abs(value) or 1.0)
            reach = _REACH * max(size, abs(value))
            ranges[name] = Range(-reach if is_signed else 0.0, reach, size)
    return ranges


def _scattered(study: Study, guesses: list[dict[str, float]], options: FitOptions) -> np.ndarray:
    """The two guesses themselves, and then ever wider scatters about each in turn."""
    space, count = study.likelihood.space, options.starts or USUAL_STARTS
    rough = dict.fromkeys(space.names, ROUGH_START)
    centres = np.array([space.position(rough | guess) for guess in guesses])[np.arange(count) % 2]
    widths = np.linspace(0, 2, (count + 1) // 2).repeat(2)[:count, None]
    scatter = widths * (2 * latin_hypercube(count, len(space.names), options.seed) - 1)
    signed = np.where(centres == 0, scatter, centres * np.exp(scatter))
    return np.where(space.is_log, centres + scatter, signed)


def _eased(study: Study, starts: np.ndarray) -> np.ndarray:
    """Fit half of the starts to the first third of the data, and then to two thirds.

    A long series of cycles has an optimum for each way of slipping a period, and a short one has
    not.
    """
    rows = np.flatnonzero(np.arange(len(starts)) % 4 >= 2)
    for share in (1 / 3, 2 / 3) if rows.size else ():
        data = copies(study.data, rows.size)
        data.seen[:, :, int(share * study.length) + 1 :] = False
        if study.likelihood.freedom(data.seen[0]) >= 2:
            starts[rows] = minimize(study.likelihood, starts[rows], data, 25).position
    return starts
