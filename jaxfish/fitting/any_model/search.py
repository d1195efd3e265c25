"""The search for a model's best fit, from rough guesses.

Many starts are explored together by Levenberg and Marquardt's method, which needs only first
derivatives, and with long time steps. The few best optima that they find then go on to the full
search, which checks convergence with the exact Hessian.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.fitting.any_model.process import ModelObservationError, ObservedModel
from jaxfish.fitting.any_model.starts import scattered
from jaxfish.fitting.diagnostics import RIVAL, SAME_OPTIMUM, agreeing_starts
from jaxfish.fitting.estimate import Estimate, cannot_supply_catches, find_estimate
from jaxfish.fitting.marquardt import Budget, Explored, marquardt
from jaxfish.fitting.options import USUAL_STARTS, FitOptions
from jaxfish.fitting.records import LikelihoodTerms, copies, put, take
from jaxfish.fitting.study import Study
from jaxfish.integration.integrators import is_implicit
from jaxfish.models.signs import behaviour_at_zero

Remark = Callable[[str], None]
_IN_A_WINDOW = Budget(iterations=6, damping=1e-2, tolerance=1e-2, share=1.0)
_ON_ALL_ROWS = Budget(iterations=60, damping=1e-2, tolerance=1e-2, share=0.25)
_NETWORK_STARTS, _NETWORK_ITERATIONS = 4, 400
_MOST_POLISHED, _COARSENING = 4, 4
# If long steps and short ones disagree by more than this in log-likelihood, the long ones misled.
_MOST_STEP_ERROR = 0.5
_RUNAWAY = 100
_FEW_STARTS = 8  # With fewer, it says little that only one of them found the optimum.


class Exploration(NamedTuple):
    """How one set of starts is explored. They lie up to a factor of exp(`reach`) from a guess."""

    reach: float
    is_coarse: bool
    follows_extinction: bool = False


def rounds(study: Study) -> Iterator[Exploration]:
    """Each is tried only if the ones before it leave doubt."""
    process = process_of(study)
    yield Exploration(2, process.integrator is None or is_implicit(process.integrator))
    yield Exploration(5, False)
    if any(behaviour_at_zero(process.base.model).is_exhaustible):
        yield Exploration(2, False, follows_extinction=True)


def process_of(study: Study) -> ObservedModel:
    assert isinstance(study.likelihood, ModelObservationError)
    return study.likelihood.process


def with_process(study: Study, **changes: object) -> Study:
    process = dataclasses.replace(process_of(study), **changes)  # type: ignore[arg-type]
    likelihood = dataclasses.replace(study.likelihood, process=process)  # type: ignore[call-arg]
    return dataclasses.replace(study, likelihood=likelihood)


def search(study: Study, options: FitOptions, remark: Remark) -> Estimate:
    """`study.starts` are the guesses."""
    best, centres = None, study.starts
    for each in rounds(study):
        if each.follows_extinction and best is not None and best.best.ok and not is_lost(best):
            break
        own = with_process(study, follows_extinction=each.follows_extinction)
        explored = explore(own, centres, each, options, remark)
        found = _polished(own, explored, remark)
        if best is None or _rank(found) <= _rank(best):
            best = found
        is_lone = agreeing_starts(best) < 2 <= len(explored.objective) / _FEW_STARTS * 2
        is_misled = abs(explored.objective.min() - found.terms.objective) > _MOST_STEP_ERROR
        if best.best.ok and not (is_lost(best) or is_lone or is_misled):
            break
        centres = np.vstack([best.best.position, study.starts])
    assert best is not None
    if is_lost(best):
        raise InputError(_why_lost(best))
    return best


def _rank(estimate: Estimate) -> tuple[bool, float]:
    score = estimate.terms.objective + SAME_OPTIMUM * ~estimate.best.ok
    return is_lost(estimate), float(np.nan_to_num(score, nan=np.inf))


def explore(
    study: Study, centres: np.ndarray, how: Exploration, options: FitOptions, remark: Remark
) -> Explored:
    """Half of the starts fit the early rows first, and then twice as many at a time.

    A long series of cycles has an optimum for each way of slipping a period, and a short one has
    not. The window also leads a start whose stock dies out toward one that survives.
    """
    if how.is_coarse:
        study = with_process(study, substeps=-(-options.substeps // _COARSENING))
    likelihood, budget = study.likelihood, _ON_ALL_ROWS
    assert isinstance(likelihood, ModelObservationError)
    count = options.starts or (_NETWORK_STARTS if study.unlisted else USUAL_STARTS)
    starts = scattered(likelihood.space, centres, count, how.reach, options.seed)
    descend = functools.partial(marquardt, likelihood, lanes=-(-count // jax.local_device_count()))
    if study.unlisted:
        budget = budget._replace(iterations=_NETWORK_ITERATIONS)
    if searched := likelihood.in_space(likelihood.q_names):
        # Move each catchability that is searched for to where it suits the rest of its start.
        terms = descend(starts, copies(study.data, count), budget._replace(iterations=1)).terms
        for name, row in {
            name: row for row, name in searched if name in likelihood.space.names
        }.items():
            gap = (study.data.observed[row] - terms.expected[:, row])[:, study.data.seen[row]]
            starts[:, likelihood.space.names.index(name)] += np.nan_to_num(gap.mean(axis=1))
    in_windows = np.arange(count) % 4 >= 2
    for rows in _windows(study) if in_windows.any() else ():
        remark(f"{count} starts, on the first {rows} rows")
        data = copies(study.data, count)
        data.seen[in_windows, :, rows:], data.steps[in_windows] = False, rows
        starts = descend(starts, data, _IN_A_WINDOW).position
    remark(f"{count} starts")
    found = descend(starts, copies(study.data, count), budget)
    # Under fixed catches many starts die out for good. They begin again near those that live.
    is_dead = ~(found.objective < np.inf) | cannot_supply_catches(found.terms)
    if 1 / 4 < is_dead.mean() < 1:
        living = found.position[~is_dead][np.argsort(found.objective[~is_dead])]
        near = scattered(likelihood.space, (living + centres[-1]) / 2, count, 1, options.seed)
        starts = np.where(is_dead[:, None], near[::-1], found.position)
        found = descend(starts, copies(study.data, count), budget)
    return found


def _windows(study: Study) -> list[int]:
    """Rising numbers of rows, each with enough observations to estimate from."""
    counts = [study.length >> halvings for halvings in range(8, 0, -1)]
    freedom = study.likelihood.freedom
    return [rows for rows in counts if rows >= 6 and freedom(study.data.seen[:, :rows]) >= 4]


def _polished(study: Study, explored: Explored, remark: Remark) -> Estimate:
    """The estimate from the best optima that were explored. Each start is credited with the
    polished form of the optimum that it reached."""
    objective, leaders = explored.objective, list[int]()
    group = np.full(len(objective), -1)
    for start in np.argsort(objective):
        is_far = objective[start] > objective.min() + 2 * RIVAL and explored.is_done[leaders].any()
        if len(leaders) == _MOST_POLISHED or is_far:
            break
        if group[start] < 0:
            is_same = (group < 0) & (objective <= objective[start] + SAME_OPTIMUM)
            # Along a flat ridge, the earliest start is the one that stays nearest to the guess.
            group[is_same], leaders = len(leaders), [*leaders, int(is_same.argmax())]
    remark("refining the best" + _runaways(study, explored.position[leaders[0]]))
    estimate = find_estimate(dataclasses.replace(study, starts=explored.position[leaders]))
    every, rest = take(estimate.optima, group), group < 0
    shift = estimate.optima.evaluation.terms.objective[0] - objective[leaders[0]]
    terms = explored.terms._replace(objective=objective + np.clip(shift, 0, None))
    status = np.where(explored.is_done, Status.CONVERGED, Status.NOT_CONVERGED)
    ended = every.position, every.evaluation.terms, every.status
    put(ended, rest, take((explored.position, terms, status), rest))
    return dataclasses.replace(estimate, searched=every)


def _runaways(study: Study, position: np.ndarray) -> str:
    """For the progress line. A search that follows an endless ridge can take many minutes."""
    space = study.likelihood.space
    is_far = np.logical_and(space.is_log, np.abs(position - study.guess) > np.log(_RUNAWAY))
    if not is_far.any():
        return ""
    names = ", ".join(np.array(space.names)[is_far][:4])
    return f"; {names} moved over {_RUNAWAY} times from the guess, so if this is slow, give bounds"


def _has_vanished(study: Study, terms: LikelihoodTerms) -> np.ndarray:
    """[series, time]: where something is observed, but the model gives next to nothing."""
    gap = study.data.observed - terms.expected
    return study.data.seen & (study.spread[:, None] == 0) & (gap > np.log(1e5))


def is_lost(estimate: Estimate) -> bool:
    terms = estimate.terms
    has_failed = cannot_supply_catches(terms) or not np.isfinite(terms.objective)
    return bool(has_failed or _has_vanished(estimate.study, terms).any())


def _why_lost(estimate: Estimate) -> str:
    study, names = estimate.study, list(estimate.paths)
    paths = np.array(list(estimate.paths.values()))
    is_stock = np.isin(names, process_of(study).base.model.stocks)[:, None]
    is_gone = is_stock & (paths[:, :1] > 0) & (paths <= 1e-6 * paths[:, :1])
    failures = {"dies out": is_gone, "is not finite": ~np.isfinite(paths)}
    for what, where in failures.items():
        if where.any() and where.any(axis=0).argmax() <= np.argmin(
            np.append(np.isfinite(paths).all(axis=0), 0)
        ):
            row, state = np.argwhere(where.T)[0]
            return (
                f"in the model, {names[state]} {what} by time {study.path_times[row]:g}, at the "
                "scenario's values and at all that the search reached from them; start from a "
                "larger or more productive stock, estimate more of its parameters, or check the "
                "units of the inputs"
            )
    series, row = np.unravel_index(
        _has_vanished(study, estimate.terms).argmax(), study.data.seen.shape
    )
    return (
        f"the model gives next to nothing for {list(study.series)[series]} at time "
        f"{study.path_times[row]:g}, whatever values the search tried; check what that column is "
        "said to measure, and that a column or the scenario's control gives the fishing"
    )
