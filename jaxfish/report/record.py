"""Advice as plain data, for JSON."""

import dataclasses
from typing import Any

from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import LEVELS
from jaxfish.core.status import Status
from jaxfish.fitting.result import Fit
from jaxfish.io.labelled import versions

FORMAT = 1


def _of_fit(fit: Fit) -> dict[str, Any]:
    status = Status(int(fit.status)).label
    return {
        "title": fit.title,
        "status": status,
        "parameters": fit.parameters,
        "nll": fit.nll,
        **fit.derived,
    }


def advice_record(advice: Advice) -> dict[str, Any]:
    best, fitted, rest = advice.recommended, advice.fit, advice.steady_state
    steady = None
    if rest is not None and rest.ok:
        steady = {"biomass": rest.state[0], "F": rest.control[0], "catch": rest.catch[0]}
    return {
        "format": FORMAT,
        "status": Status(int(advice.status)).label,
        "message": advice.message,
        "warnings": advice.warnings,
        "stock": fitted.data.name,
        "year": advice.year,
        "recommended": None if best is None else best.name,
        "next_catch": advice.next_catch,
        "catch_options": [each._asdict() for each in advice.catch_options],
        "rebuilding_year": advice.rebuilding_year,
        "knows_size": advice.knows_size,
        "checklist": [item._asdict() for item in advice.checklist.items]
        if advice.checklist
        else [],
        "sensitivity": advice.sensitivity and _of_fit(advice.sensitivity),
        "tax": advice.tax,
        "steady_state": steady,
        "strategies": [vars(each) | {"status": each.status.label} for each in advice.strategies],
        "levels": LEVELS,
        "fit": _of_fit(fitted),
        "terms": dataclasses.asdict(advice.terms),
        "fit_options": {name: repr(value) for name, value in advice.fit_options.items()},
        "versions": versions(),
    }
