"""The estimate of any problem's parameters from a table."""

import dataclasses

import numpy as np

from jaxfish.core.text import elapsed_time
from jaxfish.fitting.any_model.process_error_study import estimate_with_process_error
from jaxfish.fitting.any_model.search import process_of, search
from jaxfish.fitting.any_model.study import SetUp, set_up
from jaxfish.fitting.any_model.switches import require_smooth_fit
from jaxfish.fitting.any_model.table import Columns, read_table
from jaxfish.fitting.any_model.unknowns import noise_parameters
from jaxfish.fitting.diagnostics import RIVAL
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.options import FitOptions
from jaxfish.models.problem import Problem

# A parameter that heads for zero is left with a standard error above the first figure on the log
# scale, and has fallen by more than the second from where it started.
_VANISHING, _FALL = 3.0, 3.0
_NEGATIVE = (
    "The estimate of {} is below zero, though the scenario starts it above: the data clearly fit "
    "better so. If it cannot be negative, bound it at zero and check the model."
)


def estimate_problem(data: Columns, problem: Problem, options: FitOptions) -> Estimate:
    """Keep positive parameters positive, unless the data clearly want one below zero."""
    with elapsed_time("Compiling and fitting", options.progress) as remark:

        def found(signed: list[str]) -> tuple[SetUp, Estimate]:
            table = read_table(data, problem, options.inputs or {}, options.observe or {})
            start = set_up(table, problem, options, signed)
            if options.process_error:
                return start, estimate_with_process_error(start, options, remark)
            return start, search(start.study, options, remark)

        start, kept = found([])
        require_smooth_fit(start.study, kept)
        if not (vanishing := _vanishing(start, kept)):
            return kept
        freed = found(vanishing)[1]
        negative = [name for name in vanishing if freed.values[name] < 0]
        if not (negative and freed.best.ok) or kept.terms.objective < freed.terms.objective + RIVAL:
            return kept
        freed = freed if negative == vanishing else found(negative)[1]
    warnings = (_NEGATIVE.format(", ".join(negative)), *freed.study.warnings)
    return dataclasses.replace(freed, study=dataclasses.replace(freed.study, warnings=warnings))


def _vanishing(start: SetUp, estimate: Estimate) -> list[str]:
    space, errors = estimate.study.likelihood.space, estimate.standard_errors
    is_bounded = dict(zip(space.names, space.on_bound(estimate.best.position), strict=True))
    guess = dict(zip(start.study.likelihood.space.names, start.study.starts[-1], strict=True))
    return [
        name
        for name, value in ((name, estimate.values[name]) for name in start.presumed)
        if name not in noise_parameters(process_of(start.study).base, [name])
        and np.log(value) < guess[name] - _FALL
        and (is_bounded[name] or not errors[name] < _VANISHING * value)
    ]
