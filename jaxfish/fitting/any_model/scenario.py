"""The problem that a fit hands to the other verbs."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxfish.fitting.any_model.process import ObservedModel
from jaxfish.fitting.any_model.table import DataTable
from jaxfish.fitting.options import FitOptions
from jaxfish.fitting.study import STATE_AT_START, Study
from jaxfish.models.clock import starting_at
from jaxfish.models.contract import is_on_period, is_pulsed
from jaxfish.models.parameters import element_names, slots
from jaxfish.models.problem import position

_FIRST = (
    "The fitted scenario starts from the state at the first observation, {:g}, which is its time "
    'zero. To start it from that at the last, {:g}, give --start last (in Python, start="last").'
)
_LAST = "The fitted scenario starts from the estimated state at time {:g}, which is its time zero."
_ON_A_PULSE = " A scenario starts just after a pulse, and no later row falls on one."
_HELD = "In it, each input ({}) keeps its value in that row."
_ABOVE = (
    "The data take {} to {:g}, above the scenario's upper bound of {:g}, which is kept. Set upper "
    "under [problem] before you optimise: it is 1 unless given."
)


def with_fitted_scenario(
    study: Study, table: DataTable, process: ObservedModel, options: FitOptions
) -> Study:
    """The study, with the problem that its estimates are put into, and notes on that."""
    problem, model, times = process.base, process.base.model, table.times - table.times[0]
    # A fit of the states alone is for the model's own sake more often than for a policy.
    is_of_a_fishery = any([table.inputs, options.observe, options.process_error, *table.has_total])
    is_last = options.start == "last" if options.start else is_of_a_fishery
    row = (len(times) - 1) * is_last
    if row and is_pulsed(model):  # A problem begins just after a pulse.
        row = int(np.flatnonzero(is_on_period(times, float(model.period)) | (times == 0))[-1])
    settings, notes = {name: name for name in process.names}, []
    control, changes = np.asarray(problem.control), dict[str, Any]()
    if row:
        settings = {n: n for n in settings if position(problem, n)[0] != ("initial",)}
        starts = element_names(
            "problem.initial" if "initial" in slots(model) else "initial", problem.initial.shape
        )
        settings |= {name: STATE_AT_START + x for name, x in zip(starts, model.states, strict=True)}
        control = np.atleast_2d(control)[process.timeline.policy_row[process.timeline.first[row]]]
        problem = eqx.tree_at(
            lambda each: each.model, problem, starting_at(model, float(times[row]))
        )
        changes["problem.initial"] = problem.initial  # This drops any expressions in it.
    note = _LAST.format(table.times[row]) if is_last else _FIRST.format(*table.times[[0, -1]])
    notes.append(note + _ON_A_PULSE * (is_last and row < len(times) - 1))
    for name, _, target, values in table.inputs:
        value = values[row] if np.isfinite(values[row]) else values[row - 1]
        if not isinstance(target, int):
            changes[name] = value
            continue
        control = np.where(np.arange(len(problem.lower)) == target, value, control)
        if np.nanmax(values) > problem.upper[target]:
            notes.append(_ABOVE.format(name, np.nanmax(values), problem.upper[target]))
    if row or table.inputs:
        problem = problem.set(**changes, **{"problem.control": control} if control.size else {})
    if names := [each.name for each in table.inputs]:
        notes.insert(1, _HELD.format(", ".join(names)))
    return dataclasses.replace(
        study, problem=problem, settings=settings, start_row=row, notes=(*study.notes, *notes)
    )
