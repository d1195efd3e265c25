"""Applying what was typed in the form, and finding the field at fault when that fails.

Edits map a field's id to its text, oldest first. An id is `value:NAME`, `equation:KEY`,
`added:NAME` for a new parameter of a typed model, `constraints`, or `solver:OPTION`.
"""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import tomli_w

from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.explorer.form import is_floor
from jaxfish.io.scenario import Scenario, scenario_from_text, scenario_text
from jaxfish.io.typed_toml import parse_toml
from jaxfish.models.features import admit
from jaxfish.models.problem import Problem, position

Edits = Mapping[str, str]
TEXTBOOK = "textbook"
METHODS = ("newton", "fbs", "direct", TEXTBOOK)
_KINDS = ("value", "equation", "added", "constraints", "solver")


class FieldErrors(InputError):
    """Bad input, with a message for each field that is at fault."""

    def __init__(self, messages: dict[str, str]) -> None:
        super().__init__(" ".join(messages.values()))
        self.messages = messages


class Choice(NamedTuple):
    """The solver that the form asks for. `relaxation` is for the textbook sweep alone."""

    method: str
    relaxation: float
    max_iterations: int | None

    def keywords(self) -> dict[str, str | float | int]:
        """What `optimize` is given, which are also the names of the command's flags."""
        found: dict[str, str | float | int] = {"method": self.method}
        if self.method == TEXTBOOK:
            found = {"method": "fbs", "relaxation": self.relaxation}
        if self.max_iterations is not None:
            found["max_iterations"] = self.max_iterations
        return found


def _of_kind(edits: Edits, kind: str) -> dict[str, str]:
    prefix = f"{kind}:"
    return {key.removeprefix(prefix): edits[key] for key in edits if key.startswith(prefix)}


def _number(text: str) -> float:
    try:
        return float(text.replace("\u2212", "-").replace("\u221e", "inf"))
    except ValueError:
        has_comma = re.fullmatch(r"\s*-?\d*,\d+\s*", text)
        hint = "; write decimals with a point, and no separators" if has_comma else ""
        wrong = f"{text[:40]!r} is not a number" if text.strip() else "a number is needed"
        raise InputError(wrong + hint) from None


def read(scenario: Scenario, edits: Edits) -> tuple[Scenario, Choice]:
    """The edited scenario and the chosen solver. Raises `FieldErrors`."""
    try:
        edited, choice = _applied(scenario, edits)
    except InputError as error:
        raise FieldErrors(_at_fault(scenario, edits, str(error))) from None
    # A sound problem may still be one that `optimize` refuses, as with no end and no discount.
    # Unless one edit is the cause, that is left for the verb to say.
    if edits and (refusal := _refusal(scenario, edits, edited.problem)):
        for key in reversed(list(edits)):
            if not _refusal(scenario, {other: edits[other] for other in edits if other != key}):
                raise FieldErrors({key: refusal})
    return edited, choice


def _refusal(scenario: Scenario, edits: Edits, edited: Problem | None = None) -> str | None:
    try:
        admit("optimize", _applied(scenario, edits)[0].problem if edited is None else edited)
    except InputError as error:
        return str(error)
    return None


def _applied(scenario: Scenario, edits: Edits) -> tuple[Scenario, Choice]:
    for key in edits:
        if key.partition(":")[0] not in _KINDS:
            raise unknown("kind of field", key, _KINDS)
    choice = _choice(_of_kind(edits, "solver"))
    problem = _with_equations(
        scenario.problem, _of_kind(edits, "equation"), _of_kind(edits, "added")
    )
    changes: dict[str, object] = {
        name: -math.inf if _is_unset_floor(problem, name, text) else _number(text)
        for name, text in _of_kind(edits, "value").items()
    }
    if "constraints" in edits:
        lines = edits["constraints"].splitlines()
        changes["problem.constraints"] = [line.strip() for line in lines if line.strip()]
    return dataclasses.replace(scenario, problem=problem.set(**changes)), choice


def _is_unset_floor(problem: Problem, name: str, text: str) -> bool:
    is_empty = not text.strip() and name != "problem.intervals"
    return is_empty and is_floor(position(problem, name)[0])


def _choice(options: Edits) -> Choice:
    method, limit = options.get("method", METHODS[0]), options.get("max_iterations", "").strip()
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not 0 < (relaxation := _number(options.get("relaxation", "0.5"))) <= 1:
        raise InputError("relaxation must be above 0 and at most 1")
    most = whole_number("the limit", _number(limit), 1, 10**7) if limit else None
    return Choice(method, relaxation, most)


def _with_equations(problem: Problem, equations: Edits, added: Edits) -> Problem:
    """The problem is written as a file and read again, so it gets all of a file's checks."""
    if not equations and not added:
        return problem
    document = parse_toml(scenario_text(Scenario(problem)).encode())
    if document["model"]["kind"] != "equations":
        raise InputError("only a model of typed equations can have its equations edited")
    for key, text in equations.items():
        kind, _, name = key.partition(".")
        table = document["model"].get(kind) if name else document["model"]
        if not (isinstance(table, dict) and (name in table or key in ("profit", "terminal_value"))):
            raise InputError(f"the model has no equation {key!r}")
        table[name or kind] = text
    parameters = document.setdefault("parameters", {})
    for name, text in added.items():
        if name in parameters:
            raise InputError(f"there is a parameter {name} already")
        parameters[name] = _number(text)
    return scenario_from_text(tomli_w.dumps(document), "edited").problem


def _at_fault(scenario: Scenario, edits: Edits, message: str) -> dict[str, str]:
    """The checks speak of a whole problem, so the fields at fault are found by trial."""

    def complaint(keys: list[str]) -> str | None:
        try:
            _applied(scenario, {key: edits[key] for key in edits if key in keys})
        except InputError as error:
            return str(error)
        return None

    # Usually one field is wrong. Of two that conflict, such as reversed bounds, the later is named.
    for key in reversed(list(edits)):
        if complaint([other for other in edits if other != key]) is None:
            return {key: message}
    # Otherwise fields are accepted for as long as any can be, since one may depend on another.
    accepted: list[str] = []
    while True:
        before, refused = len(accepted), {}
        for key in [key for key in edits if key not in accepted]:
            if (found := complaint([*accepted, key])) is None:
                accepted.append(key)
            else:
                refused[key] = found
        if len(accepted) == before:
            return refused
