"""A built-in model to and from the tables of a scenario file."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfish import models
from jaxfish.core.errors import InputError, unknown
from jaxfish.models.clock import Shifted
from jaxfish.models.contract import Model
from jaxfish.models.links import link_matrix, make_links
from jaxfish.models.parameters import slots, with_shape

ECOLOGIES: dict[str, Any] = {
    "food-web": models.FoodWeb,
    "pella-tomlinson": models.PellaTomlinson,
    "polluted-pair": models.PollutedPair,
    "two-prey": models.TwoPrey,
}
HARVESTS: dict[str, Any] = {"yield": models.Yield, "effort": models.Effort, "quota": models.Quota}
_SPECIES_COUNTS = {models.PollutedPair: 2, models.TwoPrey: 3}
_KINDS = (
    "fishery",
    "open-access",
    "lotka-volterra-fishing",
    "age-structured",
    "equations",
    "python",
)
_UNIT_KINDS = ("time", "money", "stock", "control")


def check_keys(
    table: Mapping[str, Any], where: str, known: Iterable[str], required: Iterable[str] = ()
) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    for key in required:
        if key not in table:
            raise InputError(f"{where} needs the key {key!r}")


def choice(
    table: Mapping[str, Any], key: str, options: Iterable[str], default: str | None = None
) -> str:
    """One of `options`, whatever its letter case and surrounding spaces."""
    value = str(table.get(key, default)).strip().lower()
    if value not in options:
        raise unknown(key, table.get(key, ""), options)
    return value


def text(table: Mapping[str, Any], key: str, default: str = "") -> str:
    value = table.get(key, default)
    if not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, not {value!r}")
    return value


def _shape(part: type, name: str, count: int) -> tuple[int, ...]:
    if part is models.FoodWeb and name == "A":
        return (count, count)
    if part in _SPECIES_COUNTS:
        return (2,) if name in ("r", "K", "d") else ()
    return (count,)


def _build(part: type, parameters: dict[str, Any], count: int, **others: eqx.Module) -> Any:
    """Make `part` from the parameters that bear its fields' names.

    Each of its fields that the file lacks is added to `parameters`, with its default or as MISSING,
    so that the caller can name the keys that are unknown and those that are missing.
    """
    values: dict[str, Any] = {}
    for field in dataclasses.fields(part):
        if field.name in others:
            continue
        value = parameters.setdefault(field.name, field.default)
        if value is dataclasses.MISSING:
            values[field.name] = None
        elif value is not None:
            values[field.name] = with_shape(field.name, value, _shape(part, field.name, count))
    return part(**values, **others)


def _fishery(document: Mapping[str, Any], parameters: dict[str, Any]) -> models.Fishery:
    table, units = document["model"], document.get("units", {})
    keys = ("kind", "ecology", "harvest", "species", "control_symbol", "placeholder_price")
    check_keys(table, "[model]", keys, required=("species", "harvest"))
    check_keys(units, "[units]", _UNIT_KINDS)
    species = table["species"]
    if not (isinstance(species, list) and species and all(isinstance(s, str) for s in species)):
        raise InputError(f"species must be a list of names in quotes, not {species!r}")
    ecology = ECOLOGIES[choice(table, "ecology", ECOLOGIES, "food-web")]
    count = _SPECIES_COUNTS.get(ecology, len(species))
    if len(species) != count:
        raise InputError(f"species needs {count} names for this ecology, but got {len(species)}")
    # Files that a fit wrote without this key say so in their description.
    is_placeholder = "the cost c are placeholders" in text(document, "description")
    if not isinstance(is_placeholder := table.get("placeholder_price", is_placeholder), bool):
        raise InputError(f"placeholder_price must be true or false, not {is_placeholder!r}")
    sigma = parameters.setdefault("sigma", None)
    return models.Fishery(
        ecology=_build(ecology, parameters, count),
        harvest=_build(HARVESTS[choice(table, "harvest", HARVESTS)], parameters, count),
        market=_build(models.Market, parameters, count),
        species=tuple(species),
        unit_names=tuple((kind, text(units, kind)) for kind in units),
        symbol=text(table, "control_symbol", "u"),
        sigma=None if sigma is None else with_shape("sigma", sigma, (count,)),
        placeholder_price=is_placeholder,
    )


def _age_structured(document: Mapping[str, Any]) -> models.AgeStructured:
    table, units, given = (document.get(name, {}) for name in ("model", "units", "parameters"))
    check_keys(table, "[model]", ("kind", "recruitment"))
    check_keys(units, "[units]", ("money", "stock"))
    market = [field.name for field in dataclasses.fields(models.Market)]
    required = ("weight", "maturity", "selectivity", "M", "R0", "steepness", "p")
    check_keys(given, "[parameters]", dict.fromkeys([*required, "sigma_R", *market]), required)
    return models.AgeStructured(
        **{name: value for name, value in given.items() if name not in market},
        market=_build(models.Market, dict(given), 1),
        recruitment=text(table, "recruitment", "beverton-holt").strip().lower(),
        unit_names={kind: text(units, kind) for kind in units},
    )


def model_from_tables(document: Mapping[str, Any]) -> Model | None:
    """The model that a file describes, or None if it leaves that to Python."""
    table, given = document["model"], document.get("parameters", {})
    kind = choice(table, "kind", _KINDS, "fishery")
    if kind == "python":
        return None
    if kind == "age-structured":
        return _age_structured(document)
    if kind == "equations":
        keys = (
            "controls",
            "profit",
            "rates",
            "terminal_value",
            "define",
            "pulse",
            "period",
            "noise",
        )
        check_keys(table, "[model]", ("kind", *keys, "shocks", "signed", "stocks"), ["rates"])
        typed = {key: value for key, value in table.items() if key != "kind"}
        return models.Equations(**typed, parameters=given, units=document.get("units"))
    parameters = dict(given)
    model: Model
    if kind == "lotka-volterra-fishing":
        check_keys(table, "[model]", ["kind"])
        ecology, harvest = (_build(part, parameters, 2) for part in (models.FoodWeb, models.Effort))
        model = _build(models.LotkaVolterraFishing, parameters, 2, ecology=ecology, harvest=harvest)
    else:
        model = _fishery(document, parameters)
        if kind == "open-access":
            model = _build(models.OpenAccess, parameters, len(model.states), fishery=model)
    # Unknown keys are named first: a misspelt key also shows up as a missing one.
    missing = [name for name, value in parameters.items() if value is dataclasses.MISSING]
    known = [*slots(model), *(name for name in parameters if name not in given)]
    check_keys(given, "[parameters]", dict.fromkeys(known), required=missing)
    return model


def in_zones(model: Model, table: Mapping[str, Any]) -> models.Zones:
    keys = ("count", "layout", "links", "movement", "area", "factors", "values", "closed")
    check_keys(table, "[zones]", keys)
    if "links" in table and "layout" in table:
        raise InputError("[zones] takes a layout or a matrix of links, not both")
    if "links" not in table and "count" not in table:
        raise InputError("[zones] needs the key 'count', or a matrix of links")
    for key in ("factors", "values"):
        if not isinstance(table.get(key, {}), dict):
            raise InputError(f"write the zones' {key} as {key}.NAME = [one for each zone]")
    return models.Zones(model, **{key.replace("links", "layout"): table[key] for key in table})


def _zones_table(zones: models.Zones) -> dict[str, Any]:
    known = slots(zones.model)
    table = {
        "movement": zones.movement,
        "area": zones.area,
        "closed": zones.closed,
        "factors": {key.removesuffix("_factor"): value for key, value in zones.factors.items()},
        "values": {name: known[name].value for name in zones.by_zone},
    }
    if zones.links == make_links(zones.count, "row")[1]:
        table["count"] = zones.count
    else:
        table["links"] = link_matrix(zones.count, zones.links)
    return jax.tree.map(lambda x: np.asarray(x).tolist(), table)


def _equation_tables(model: models.Equations) -> dict[str, Any]:
    typed = model._text._asdict()
    for key in ("profit", "terminal_value"):
        typed[key] = typed[key].text if model._has(key) else None
    for key in ("define", "rates", "pulse", "noise"):
        typed[key] = {name: expression.text for name, expression in typed[key]}
    units = dict(typed.pop("units"))
    kept = {key: value for key, value in typed.items() if value or (key, value) == ("stocks", ())}
    return {"model": {"kind": "equations", **kept}, "units": units}


def model_to_tables(model: Model) -> dict[str, Any]:
    """The tables that describe a built-in model. Other models are kind "python"."""
    tables: dict[str, Any] = {"model": {"kind": "python"}}
    seasons: dict[str, dict[str, Any]] = {}
    by_zone: tuple[str, ...] = ()
    clock: dict[str, float] = {}
    while isinstance(model, models.Seasonal | models.Zones | models.Forced | Shifted):
        if isinstance(model, Shifted):
            clock["time_offset"] = model.offset
        elif isinstance(model, models.Forced):
            tables["series"] = tables.get("series", {}) | jax.tree.map(
                lambda x: np.asarray(x).tolist(), model._tables()
            )
        elif isinstance(model, models.Zones):
            tables["zones"], by_zone = _zones_table(model), model.by_zone
        else:
            for key, value in (model.amplitudes | model.periods | model.phases).items():
                name, term = key.rsplit("_", 1)
                seasons.setdefault(name, {})[term] = np.asarray(value).tolist()
        model = model.model
    fishery = model.fishery if type(model) is models.OpenAccess else model
    if type(model) is models.Equations:
        tables |= _equation_tables(model)
    elif type(model) is models.AgeStructured:
        tables["model"] = {"kind": "age-structured", "recruitment": model.recruitment}
        tables["units"] = dict(model.unit_names)
    elif type(model) is models.LotkaVolterraFishing:
        tables["model"] = {"kind": "lotka-volterra-fishing"}
    elif type(fishery) is models.Fishery:
        ecology = {part: name for name, part in ECOLOGIES.items()}.get(type(fishery.ecology))
        harvest = {part: name for name, part in HARVESTS.items()}.get(type(fishery.harvest))
        if ecology and harvest:
            tables["model"] = {
                "kind": "fishery" if fishery is model else "open-access",
                "ecology": ecology,
                "harvest": harvest,
                "species": list(fishery.species),
                "control_symbol": fishery.symbol,
            } | ({"placeholder_price": True} if fishery.placeholder_price else {})
            tables["units"] = dict(fishery.unit_names)
    tables["model"] |= clock
    values = {name: np.asarray(slot.value).tolist() for name, slot in slots(model).items()}
    values |= {name: values[name][0] for name in by_zone}
    return tables | {"parameters": values} | ({"seasons": seasons} if seasons else {})
