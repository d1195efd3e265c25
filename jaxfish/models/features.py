"""What each verb does with each feature that a problem may have.

This is the one place that says so. A verb calls `admit` before it starts, and its result calls
`notes_on`. docs/features.md is printed from here, and a test fails for any verb, setting or part of
a model that has no entry.
"""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.models.constraints import FORMS, rows_of
from jaxfish.models.contract import has_control, has_profit, is_noisy, is_pulsed, terminal_value_at
from jaxfish.models.forcing import forcings_in
from jaxfish.models.problem import Problem, is_endless, require_problem, state_scale, time_span
from jaxfish.models.zones import zones_of

HONOURED, LEFT_OUT, REFUSED, REPLACED = "yes", "left out", "refused", "replaced"
NOISE_LEFT_OUT = (
    "The model's noise is left out here; simulate and feedback can take it into account."
)


class Feature(NamedTuple):
    """Something that a problem may have.

    Attributes:
        sources: The settings of `Problem`, members of `Model` and wrappers that give rise to it.
        found: What a message calls each instance of it in a problem. It is None for a feature that
            shows only in the numbers, which the verb must look for itself.
        remedy: What to do where it is refused.
    """

    sources: tuple[str, ...]
    found: Callable[[Problem], list[str]] | None
    remedy: str = ""


def _named(name: str, is_present: Callable[[Problem], bool]) -> Callable[[Problem], list[str]]:
    return lambda problem: [name] * bool(is_present(problem))


def _constraints(are_on_path: bool) -> Callable[[Problem], list[str]]:
    def found(problem: Problem) -> list[str]:
        rows = (
            row for row in rows_of(problem.constraints) if any(map(row.calls, FORMS)) != are_on_path
        )
        return list(dict.fromkeys(f"the constraint {row.source.text}" for row in rows))

    return found


def _has_terminal_value(problem: Problem) -> bool:
    """Every built-in fishery has the method, but most give the stock left a worth of zero."""
    at = jnp.asarray(time_span(problem)), state_scale(problem.initial)
    return problem.model._has("terminal_value") and bool(terminal_value_at(problem.model, *at))


def _has_no_bound(problem: Problem) -> bool:
    bounds = problem.lower, problem.upper
    return not is_traced(bounds) and bool(np.isinf(bounds).any())


_ONLY_FLOORS = "it can hold floors, by its cap on risk, but not constraints"
FEATURES = {
    "noise": Feature(("noise", "shocks"), _named("the model's noise", lambda p: is_noisy(p.model))),
    "pulses": Feature(
        ("pulse", "period"),
        _named("a model with pulses", lambda p: is_pulsed(p.model)),
        "equilibria can, at each value",
    ),
    "seasons": Feature(("Seasonal",), None, "set its seasonal amplitudes to 0, or simulate it"),
    "series": Feature(
        ("Forced",),
        _named("a parameter that follows a series", lambda p: bool(forcings_in(p.model))),
        "give that parameter one value, or simulate it",
    ),
    "zones": Feature(("Zones",), _named("zones", lambda p: zones_of(p.model) is not None)),
    "floors": Feature(("floor",), _named("the floor", lambda p: p.floor is not None)),
    "final floors": Feature(
        ("final_floor",), _named("the final floor", lambda p: p.final_floor is not None)
    ),
    "path constraints": Feature(("constraints", "limits"), _constraints(True), _ONLY_FLOORS),
    "totals, ends and changes": Feature(("constraints",), _constraints(False), _ONLY_FLOORS),
    "terminal value": Feature(
        ("terminal_value",), _named("the terminal value", _has_terminal_value)
    ),
    "a schedule": Feature(
        ("control",),
        _named("a control for each interval", lambda p: np.ndim(p.control) > 1),
        "it needs a constant control",
    ),
    "no control": Feature(
        ("controls",),
        _named("a model with no control", lambda p: not has_control(p.model)),
        "give it one, or use simulate or equilibria",
    ),
    "no profit": Feature(
        ("profit",),
        _named("a model with no profit", lambda p: not has_profit(p.model)),
        "give it one, or use simulate or equilibria",
    ),
    "no end": Feature(
        ("horizon",),
        _named("an infinite horizon", is_endless),
        "give it a finite one. Only optimize can do without, alone or as a study's task",
    ),
    "no bound": Feature(
        ("lower", "upper"), _named("a control with no bound", _has_no_bound), "give it finite ones"
    ),
}

# A letter for each feature, in the order above: Honoured, Left out by the verb's meaning, or
# Refused. A dash marks the problem's own policy, where the verb's job is to find a better one.
_ROWS = {
    "simulate":          "H H H H H H L L L H H H H R H",
    "ensemble":          "H H H H H H H L L H H H H R H",
    "sensitivity":       "L H H H H H H L L H H H H R H",
    "optimize":          "L H H H H H H H H H - R R H H",
    "thresholds":        "L R R R H H R H R L - R R H H",
    "compare":           "L H H H H H H H H H - R R R H",
    "reserves":          "L H H H H H H H H H - R R R H",
    "optimize_robust":   "H H H H H H H R R H - R R R H",
    "optimize_feedback": "H H H H H H H R R H - R R R H",
    "derive":            "L H H H H L L L L H - R R H H",
    "steady_state":      "L H R R H H L H L L - R R H H",
    "reference_points":  "L H R R H L L L L L - R R H H",
    "equilibria":        "L H R R H L L L L L R H H H H",
    "basins":            "L H R R H L L L L L R H H H H",
    "continuation":      "L R R R H L L L L L R H H H H",
    "fit":               "L H H H H L L L L L H H H H H",
}  # fmt: skip
_LETTERS = {"H": HONOURED, "L": LEFT_OUT, "R": REFUSED, "-": REPLACED}
TREATMENTS = {
    verb: dict(zip(FEATURES, map(_LETTERS.__getitem__, row.split()), strict=True))
    for verb, row in _ROWS.items()
}


def admit(verb: str, problem: Problem) -> None:
    """Raise unless this is a problem, with no feature that the verb refuses."""
    require_problem(problem)
    if verb == "thresholds" or (verb == "optimize" and is_endless(problem)):
        _admit_endless(problem)
    if verb == "fit" and is_endless(problem) and np.ndim(problem.control) > 1:
        raise refusal(verb, "no end", "a control for each interval of an infinite horizon")
    for name, instance in _refused(verb, problem):
        raise refusal(verb, name, instance)


def _refused(verb: str, problem: Problem) -> Iterator[tuple[str, str]]:
    """Each feature of the problem that the verb refuses, and what a message calls it."""
    for name, feature in FEATURES.items():
        if TREATMENTS[verb][name] == REFUSED and feature.found:
            yield from ((name, instance) for instance in feature.found(problem))


def _admit_endless(problem: Problem) -> None:
    """With no end, `optimize` takes what `thresholds` does, and the profit must be discounted."""
    for name, instance in _refused("thresholds", problem):
        is_general = TREATMENTS["optimize"][name] == REFUSED
        raise refusal("optimize", name, instance) if is_general else endless_refusal(instance)
    if not problem.model._has("profit"):
        raise endless_refusal("a model with no profit per unit time")
    if not is_traced(problem.discount) and problem.discount == 0:
        raise InputError(
            "with an infinite horizon the profit has no finite present value unless it is "
            "discounted; set a positive discount, or use steady_state for the best lasting profit"
        )


def endless_refusal(instance: str) -> InputError:
    return InputError(
        f"an optimum with an infinite horizon cannot take {instance}; give a long finite one"
    )


def refusal(verb: str, feature: str, instance: str) -> InputError:
    return InputError(f"{verb} cannot take {instance}; {FEATURES[feature].remedy}")


def notes_on(verb: str, problem: Problem, also_left_out: Collection[str] = ()) -> list[str]:
    """What a result must say of its problem: what was left out, and any warnings about the
    model."""
    found = {
        name: feature.found(problem)
        for name, feature in FEATURES.items()
        if feature.found and (TREATMENTS[verb][name] == LEFT_OUT or name in also_left_out)
    }
    notes = [NOISE_LEFT_OUT] * len(found.pop("noise", []))
    if others := [instance for instances in found.values() for instance in instances]:
        notes.append(f"Left out, as {verb} has no use for them: {'; '.join(others)}.")
    return notes + problem._cautions()
