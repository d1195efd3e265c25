"""Scenario files: a problem and its uncertainty as TOML. A file is data and never runs code."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxfish.core.arrays import as_floats
from jaxfish.core.distributions import FAMILIES, Distribution
from jaxfish.core.errors import InputError, unknown
from jaxfish.io.builtin import builtin_paths
from jaxfish.io.files import FilePath, read_bytes, write_text
from jaxfish.io.model_tables import (
    check_keys,
    choice,
    in_zones,
    model_from_tables,
    model_to_tables,
    text,
)
from jaxfish.io.typed_toml import parse_toml
from jaxfish.models.ages import AgeStructured, unfished
from jaxfish.models.clock import Shifted
from jaxfish.models.contract import Model
from jaxfish.models.forcing import Forced
from jaxfish.models.parameters import slots, with_array_parameters, with_shape, with_values
from jaxfish.models.problem import Problem
from jaxfish.models.seasonal import Seasonal
from jaxfish.models.syntax import plain_name

FORMAT = 1
_MAX_MEGABYTES = 20
_TABLES = (
    "model",
    "units",
    "parameters",
    "zones",
    "seasons",
    "series",
    "problem",
    "limits",
    "uncertainty",
    "draws",
    "feedback",
)
_OF_FEEDBACK = ("rules", "risk", "collapse", "observation_error", "hold", "stationary")
_SETTINGS = tuple(
    field.name
    for field in dataclasses.fields(Problem)
    if field.name not in ("model", "limits") and not field.name.startswith("_")
)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A problem with a name and what is uncertain about it.

    Attributes:
        problem: What the verbs take.
        name, description: For people.
        uncertainty: A distribution for each uncertain parameter, taken as independent.
        draws: Joint draws of parameters, such as a fit's bootstrap, a column for each name.
        feedback: Keywords for `optimize_feedback`, which `jaxfish feedback` passes on.
    """

    problem: Problem
    name: str = "scenario"
    description: str = ""
    uncertainty: Mapping[str, Distribution] = dataclasses.field(default_factory=dict)
    draws: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    feedback: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def load_scenario(source: FilePath, *, model: Model | None = None) -> Scenario:
    """Read a built-in scenario by name, or a TOML file.

    Args:
        source: The name or the path.
        model: The model of a file whose [model] has kind = "python". The file's [parameters]
            replace its values.

    Returns:
        A `Scenario`, whose `problem` is what the verbs take.

    Example:
        >>> problem = load_scenario("lake-albert-effort").problem
        >>> problem.model.states
        ('small pelagics', 'Nile tilapia', 'Nile perch')
    """
    path = builtin_paths().get(str(source), Path(source))
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("scenario", str(source), builtin_paths())
    content = read_bytes(path, _MAX_MEGABYTES)
    try:
        return _from_document(parse_toml(content), path.stem, model)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def scenario_from_text(content: str, name: str, model: Model | None = None) -> Scenario:
    """What `load_scenario` gives for a file with this text and this name."""
    return _from_document(parse_toml(content.encode()), name, model)


def save_scenario(scenario: Scenario, path: FilePath) -> None:
    """Write a scenario as a TOML file that `load_scenario` and every command take.

    Args:
        scenario: What to write. A model in Python is written as its parameters alone.
        path: The file to write. One that exists is replaced.

    Example:
        >>> problem = load_scenario("clark").problem.set(K=100)
        >>> save_scenario(Scenario(problem, "larger"), "larger.toml")
        >>> load_scenario("larger.toml").problem.get("K").tolist()
        [100.0]
    """
    write_text(path, scenario_text(scenario))


def _from_document(document: dict[str, Any], name: str, own_model: Model | None) -> Scenario:
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"format = {document['format']!r} is not known; this jaxfish reads format = {FORMAT}, "
            "with no quotes"
        )
    known = ("format", "name", "description", *_TABLES)
    check_keys(document, "the file", known, required=("format", "model", "problem"))
    for table in _TABLES:
        if not isinstance(document.get(table, {}), dict):
            raise InputError(f"{table} must be a table, written [{table}]")
    check_keys(document["problem"], "[problem]", _SETTINGS, required=("initial", "horizon"))

    offset = with_shape("time_offset", document["model"].pop("time_offset", 0), ())
    if not np.isfinite(offset):
        raise InputError(f"time_offset must be a finite number, not {offset}")
    if str(document["model"].get("kind")).strip().lower() == "equations":
        # A typed parameter that follows a series needs no value of its own.
        given = {plain_name(key) for key in document.setdefault("parameters", {})}
        driven = (key for key in document.get("series", {}) if plain_name(key) not in given)
        document["parameters"] |= {key: 1 for key in driven if _is_typed_in(key, document["model"])}
    model = model_from_tables(document)
    if model is None:
        if own_model is None:
            raise InputError('its model has kind = "python": give it with --python FILE:NAME')
        model = _with_parameters(own_model, document.get("parameters", {}))
    elif own_model is not None:
        raise InputError('it has its own model; to take one from Python it needs kind = "python"')
    start = document["problem"]["initial"]
    if isinstance(model, AgeStructured) and isinstance(start, dict) and "depletion" in start:
        check_keys(start, "initial", ["depletion"])
        share = with_shape("depletion", start["depletion"], ())
        document["problem"]["initial"] = share * np.asarray(unfished(model))
    if "zones" in document:
        model = in_zones(model, document["zones"])
    if "seasons" in document:
        model = Seasonal(model, **document["seasons"])
    if offset:
        model = Shifted(model, float(offset))
    if document.get("series"):
        model = Forced(model, **document["series"])
    problem = Problem(model, **document["problem"], limits=document.get("limits"))
    for key in sorted(set(model._unused()) - problem._named_in_settings()):
        if key in _SETTINGS and key not in document["problem"]:
            raise InputError(
                f"no equation uses {key}, and it has no effect under [parameters]: "
                "move it under [problem]"
            )

    uncertainty = {
        key: distribution_from_table(key, table)
        for key, table in document.get("uncertainty", {}).items()
    }
    draws = {key: as_floats(key, column) for key, column in document.get("draws", {}).items()}
    for key in (*uncertainty, *draws):
        problem.get(key)
    lengths = {column.shape[:1] for column in draws.values()}
    if len(lengths) > 1 or () in lengths:
        raise InputError("the columns of [draws] must be lists of one length")
    check_keys(feedback := document.get("feedback", {}), "[feedback]", _OF_FEEDBACK)
    words = text(document, "name", name), text(document, "description")
    return Scenario(problem, *words, uncertainty, draws, feedback)


def _is_typed_in(name: str, table: Mapping[str, Any]) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(list(table.values()))) is not None


def _with_parameters(model: Model, given: Mapping[str, Any]) -> Model:
    """A model from Python, with the file's values in place of its own."""
    known = slots(model := with_array_parameters(model))
    given = {key if key in known else key.removeprefix("model."): given[key] for key in given}
    check_keys(given, "[parameters]", known)
    return with_values(model, {k: with_shape(k, v, known[k].value.shape) for k, v in given.items()})


def distribution_from_table(name: str, table: object) -> Distribution:
    where = f"the uncertainty of {name}"
    if not isinstance(table, dict) or "distribution" not in table:
        raise InputError(f'{where} needs a table like {{ distribution = "uniform", low = ... }}')
    family = FAMILIES[choice(table, "distribution", FAMILIES)]
    fields = [field.name for field in dataclasses.fields(family)]
    check_keys(table, where, ["distribution", *fields], required=fields[1:])
    try:
        return family(**{key: value for key, value in table.items() if key != "distribution"})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _distribution_table(name: str, distribution: Distribution) -> dict[str, Any]:
    family = type(distribution).__name__.lower()
    if FAMILIES.get(family) is not type(distribution):
        raise InputError(f"a file cannot hold the distribution of {name}: use one of jaxfish's own")
    values = {key: np.asarray(value).item() for key, value in vars(distribution).items()}
    return {"distribution": family, **values}


def scenario_text(scenario: Scenario) -> str:
    problem = scenario.problem
    settings = {name: getattr(problem, name) for name in _SETTINGS}
    # A file can only say that there was a Python function. Opening it then fails, and says so.
    texts = [c if isinstance(c, str) else f"{c} (in Python)" for c in problem.constraints]
    settings["constraints"] = texts or None
    if problem._formulas:
        pairs = zip(problem._formulas, np.asarray(problem.initial).tolist(), strict=True)
        settings["initial"] = np.array([text or value for text, value in pairs], object)
    document = {
        "format": FORMAT,
        "name": scenario.name,
        "description": scenario.description,
        **model_to_tables(scenario.problem.model),
        "problem": {
            name: np.asarray(value).tolist()
            for name, value in settings.items()
            if value is not None and np.size(value)
        },
        "limits": {name: float(value) for name, value in problem.limits.items()},
        "uncertainty": {
            name: _distribution_table(name, distribution)
            for name, distribution in scenario.uncertainty.items()
        },
        "draws": {name: np.asarray(column).tolist() for name, column in scenario.draws.items()},
        "feedback": dict(scenario.feedback),
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value != {}})
