"""Setting up the fit of any problem's model to observations of its states."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.distributions import LogNormal, Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.fitting.diagnostics import RIVAL
from jaxfish.fitting.estimate import Estimate, find_estimate
from jaxfish.fitting.likelihood import LANES, Likelihood
from jaxfish.fitting.observations import observations
from jaxfish.fitting.observed_model import ObservedModel
from jaxfish.fitting.search import copies, minimize
from jaxfish.fitting.slopes import match_slopes
from jaxfish.fitting.space import Constraints, Range, make_space
from jaxfish.fitting.study import (
    Study,
    for_every_series,
    make_study,
    observation_names,
    observation_ranges,
    spread_points,
    with_observation_starts,
)
from jaxfish.integration.integrators import Integrator
from jaxfish.models.contract import is_on_period, is_pulsed
from jaxfish.models.parameters import slots
from jaxfish.models.problem import Problem, elements, position, signed_mask

MAX_PARAMETERS = 30
_MAX_GIGABYTES = 1
# Without bounds, the search goes this many times above and below the guesses.
_REACH = 1e6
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


def problem_study(
    data: Any,
    problem: Problem,
    estimate: Sequence[str],
    relative: Sequence[str],
    constraints: Constraints,
    substeps: int,
    starts: int,
    seed: int,
    integrator: Integrator | None,
    signed: Collection[str] = (),
) -> Study:
    """`signed` names parameters that may go below zero, though they start above it."""
    model = problem.model
    times, series = observations(data, model)
    relative = [relative] if isinstance(relative, str) else relative
    for name in relative:
        if name not in series or name in model.signed:
            raise unknown("relative series", name, [s for s in series if s not in model.signed])
    has_q, taken = [name in relative for name in series], tuple(problem.parameters)
    own_names = observation_names(list(series), has_q, taken)
    constraints = for_every_series(constraints, own_names, taken)
    observing = Constraints(*({k: v for k, v in c.items() if k in own_names} for c in constraints))
    constraints = Constraints(
        *({k: v for k, v in c.items() if k not in own_names} for c in constraints)
    )
    problem = problem.set(**constraints.fixed)
    names = _estimated(problem, [estimate] if isinstance(estimate, str) else estimate, constraints)
    constraints = Constraints(
        {}, _by_element(problem, names, constraints.bounds),
        _by_element(problem, names, constraints.priors),
    )  # fmt: skip

    jumps = _jumps(problem, times[-1] - times[0])
    spread = np.array([np.nanstd(y) if name in model.signed else 0 for name, y in series.items()])
    process = ObservedModel(
        base=problem,
        names=tuple(names.values()),
        states=tuple(model.states.index(name) for name in series),
        spread=spread,
        least=np.array([1e-9 * np.nanmax(np.abs(y)) for y in series.values()]),
        times=tuple((times - times[0]).tolist()),
        jumps=jumps,
        pulses=_pulses(problem, times - times[0], names),
        substeps=substeps,
        integrator=integrator,
    )
    _require_room(process)
    gap = np.full(len(times), np.nan)
    absolute = np.column_stack(
        [gap if name in relative else series.get(name, gap) for name in model.states]
    )
    guess = _guess(problem, process.names, absolute, constraints)
    space = make_space(_ranges(problem, guess, {}, constraints), constraints)
    matched, sizes = match_slopes(process, space, guess, absolute)

    ranges = _ranges(problem, guess, sizes, constraints)
    presumed = [
        name
        for name in _presumed_positive(problem, guess, ranges, constraints)
        if name not in signed
    ]
    for name in presumed:
        # The slopes may know the parameter's size even where they mistake its sign.
        matched[name] = abs(matched.get(name, 0)) or guess[name]
        low, high = sorted([guess[name], matched[name]])
        ranges[name] = Range(low / _REACH, high * _REACH)
    explicit = observation_ranges(own_names, observing)
    ranges |= explicit
    constraints = Constraints(*({**a, **b} for a, b in zip(constraints, observing, strict=True)))
    guess |= dict.fromkeys(explicit, 0.2)
    is_concentrated = [bool(name) and name not in explicit for name in own_names[: len(series)]]
    likelihood = Likelihood(
        process, make_space(ranges, constraints), np.array(is_concentrated), None, own_names
    )
    title = f"{type(model).__name__} model of {', '.join(series)}, starting at time {times[0]:g}"
    study = make_study(title, likelihood, times, series, constraints.priors, spread)
    study = dataclasses.replace(
        study,
        notes=tuple(_idle_controls(problem, names)),
        remarks=(_START.format(times[0], times[-1]),),
        presumed_positive=tuple(presumed),
    )
    return _with_starts(study, [guess | matched, guess], starts, seed)


def estimate_problem(pose: Callable[..., Study]) -> Estimate:
    """Keep positive parameters positive, unless the data clearly want one below zero.

    `pose` makes the study, given the names that are `signed`.
    """
    kept = find_estimate(pose())
    # On the log scale, a parameter that heads for zero is left with almost no curvature.
    errors, values, space = kept.standard_errors, kept.values, kept.study.likelihood.space
    bounded = np.array(space.names)[space.on_bound(kept.best.position)]
    vanishing = [
        name
        for name in kept.study.presumed_positive
        if name in bounded or not errors[name] < _VANISHING * values[name]
    ]
    if not vanishing:
        return kept
    freed = find_estimate(pose(signed=vanishing))
    negative = [name for name in vanishing if freed.values[name] < 0]
    if not (negative and freed.best.ok) or kept.terms.objective < freed.terms.objective + RIVAL:
        return kept
    if negative != vanishing:
        freed = find_estimate(pose(signed=negative))
    notes = (_NEGATIVE.format(", ".join(negative)), *freed.study.notes)
    return dataclasses.replace(freed, study=dataclasses.replace(freed.study, notes=notes))


def _presumed_positive(
    problem: Problem, guess: dict[str, float], ranges: dict[str, Range], given: Constraints
) -> Iterator[str]:
    """The model's parameters that start above zero, and that nothing else says the sign of."""
    for name, value in guess.items():
        prior = given.priors.get(name)
        low = prior.low if isinstance(prior, Uniform) else np.ravel(given.bounds.get(name, 0))[0]
        is_undeclared = position(problem, name)[0][0] == "model" and ranges[name].size is not None
        if is_undeclared and value > 0 and low >= 0:
            yield name


def _idle_controls(problem: Problem, estimated: dict[Any, str]) -> Iterator[str]:
    is_estimated = any(path == ("control",) for path, _ in estimated)
    if problem.control.size and not np.any(problem.control) and not is_estimated:
        yield _IDLE.format(", ".join(problem.model.controls))


def _require_room(process: ObservedModel) -> None:
    steps = len(process.times) * process.substeps + len(process.jumps + process.pulses)
    numbers = steps * process.base.initial.size * (len(process.names) + 1) ** 2 * LANES
    if 8 * numbers > _MAX_GIGABYTES * 2**30:
        raise InputError(
            f"the derivatives of this fit would pass the limit of {_MAX_GIGABYTES} GB; "
            "estimate fewer parameters, thin the data or lower substeps"
        )


def _places(problem: Problem, name: str) -> dict[Any, str]:
    """The single numbers that `name` covers, keyed so that all aliases of one agree."""
    found = {}
    for element in elements(problem, name):
        path, index = position(problem, element)
        found[path, index or (0,) * np.ndim(problem.get(element))] = element
    return found


def _estimated(problem: Problem, estimate: Sequence[str], given: Constraints) -> dict[Any, str]:
    if not estimate:
        choices = ", ".join([*problem.parameters, "initial"])
        raise InputError(f"say which parameters to estimate; choose from: {choices}")
    held = {place for name in given.fixed for place in _places(problem, name)}
    names: dict[Any, str] = {}
    for name in estimate:
        setting = position(problem, name)[0][0]
        if setting not in ("model", "initial", "control"):
            raise InputError(f"{name} does not affect the states, so it cannot be estimated")
        names |= {at: element for at, element in _places(problem, name).items() if at not in held}
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"{len(names)} parameters are more than the limit of {MAX_PARAMETERS}")
    return names


def _by_element(
    problem: Problem, names: dict[Any, str], given: Mapping[str, Any]
) -> dict[str, Any]:
    spread: dict[str, Any] = {}
    for name, setting in given.items():
        covered = [names[place] for place in _places(problem, name) if place in names]
        if not covered:
            raise InputError(f"{name} has bounds or a prior, but it is not estimated")
        spread |= dict.fromkeys(covered, setting)
    return spread


def _jumps(problem: Problem, duration: float) -> tuple[float, ...]:
    if problem.control.ndim == 1:
        return ()
    if duration > problem.horizon * (1 + 1e-9):
        raise InputError(
            f"the data span {duration:g}, but the policy ends at horizon = {problem.horizon:g}"
        )
    jumps = float(problem.horizon) * np.arange(1, problem.intervals) / problem.intervals
    return tuple(jumps[jumps < duration].tolist())


def _pulses(problem: Problem, times: np.ndarray, estimated: dict[Any, str]) -> tuple[float, ...]:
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
    problem: Problem, names: Sequence[str], states: np.ndarray, given: Constraints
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
    problem: Problem, guess: dict[str, float], sizes: dict[str, float], given: Constraints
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


def _with_starts(study: Study, guesses: list[dict[str, float]], count: int, seed: int) -> Study:
    """The guesses themselves, and then ever wider scatters about each."""
    space = study.likelihood.space
    centres = np.array([space.position(guess) for guess in guesses])[np.arange(count) % 2]
    widths = np.linspace(0, 2, (count + 1) // 2).repeat(2)[:count, None]
    scatter = widths * (2 * spread_points(count, len(space.names), seed) - 1)
    signed = np.where(centres == 0, scatter, centres * np.exp(scatter))
    starts = with_observation_starts(study, np.where(space.is_log, centres + scatter, signed))

    # A long series of cycles has an optimum for each way of slipping a period, and a short one
    # has not. So half the starts first follow the early data, and then more of it.
    eased = np.flatnonzero(np.arange(count) % 4 >= 2)
    for share in (1 / 3, 2 / 3) if eased.size else ():
        samples = copies(study.sample, eased.size)
        samples.seen[:, :, int(share * len(study.times)) + 1 :] = False
        if study.freedom(samples.seen[0]) >= 2:
            starts[eased] = minimize(study.likelihood, starts[eased], samples, 25).position
    return dataclasses.replace(study, starts=starts)
