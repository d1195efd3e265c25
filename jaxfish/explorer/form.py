"""The page's form: a field for each number of a problem, and for each typed equation."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxfish.control.graded import intervals_of
from jaxfish.core.errors import InputError
from jaxfish.io.model_tables import model_to_tables
from jaxfish.models.contract import Model, Wrapper, is_pulsed
from jaxfish.models.forcing import forcings_in
from jaxfish.models.parameters import Slot, element_names
from jaxfish.models.problem import Problem, position
from jaxfish.models.scales import control_scale
from jaxfish.models.zones import zones_of

_SETTINGS = {
    "initial": "Starting state",
    "lower": "Least control",
    "upper": "Greatest control",
    "floor": "Floor, at all times",
    "final_floor": "Floor, at the horizon",
}
# What the parameters of the built-in models mean. A key with a class is for that class alone.
_MEANINGS = {
    "r": "growth rate",
    "K": "carrying capacity",
    "FoodWeb.A": "effect of one species on another",
    "PollutedPair.A": "prey at which predation is half saturated",
    "shape": "shape of the production curve",
    "d": "mortality from pollution",
    "alpha": "predation",
    "PollutedPair.beta": "predator's gain from prey",
    "TwoPrey.beta": "saturation on the first prey",
    "gamma": "saturation on the second prey",
    "a12": "competition, on the first prey",
    "a21": "competition, on the second prey",
    "a13": "predation on the first prey",
    "a23": "predation on the second prey",
    "a31": "conversion of the first prey",
    "a32": "conversion of the second prey",
    "w": "predator's death rate",
    "q": "catchability",
    "Quota.q": "catch at full quota",
    "p": "price",
    "c": "cost of effort",
    "mu": "fall in price with the catch",
    "salvage": "worth of the stock left at the horizon",
    "sigma": "noise, which the optimum leaves out",
    "sigma_R": "noise in recruitment, which the optimum leaves out",
    "phi": "speed of the fleet's response to rent",
    "target": "stock to steer to",
    "M": "natural mortality",
    "R0": "unfished recruitment",
    "movement": "rate of movement between zones",
}
_EQUATIONS = {
    "define": "{} =",
    "rates": "d{}/dt =",
    "pulse": "{} after a pulse =",
    "noise": "Noise of {} =",
}


class Number(NamedTuple):
    """One element of a parameter or a setting, under the name that `Problem.set` takes."""

    name: str
    slot: Slot
    place: tuple[int, ...]


def is_floor(path: tuple[Any, ...]) -> bool:
    return path in (("floor",), ("final_floor",))


def numbers_of(problem: Problem, name: str, slot: Slot) -> list[Number]:
    """The elements of one slot. Each has the shortest name that means nothing else."""
    shape = np.shape(slot.value)
    found = []
    for short, index in zip(element_names(name, shape), np.ndindex(*shape), strict=True):
        index = index if math.prod(shape) > 1 else ()
        full = f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
        names = (short, full, f"problem.{full}")
        chosen = next((each for each in names if _means(problem, each, slot, index)), full)
        found.append(Number(chosen, slot, index))
    return found


def _means(problem: Problem, name: str, slot: Slot, index: tuple[int, ...]) -> bool:
    try:
        return position(problem, name) == (slot.path, index)
    except InputError:
        return False


def changed_numbers(old: Problem, new: Problem, names: Iterable[str]) -> dict[str, float]:
    """The new value of each element that differs, among these parameters and settings."""
    before, after = old._slots(), new._slots()
    found: dict[str, float] = {}
    for name in names:
        were, values = np.ravel(before[name].value), np.ravel(after[name].value)
        if not np.array_equal(were, values):
            elements = zip(numbers_of(old, name, before[name]), were, values, strict=True)
            found |= {each.name: float(value) for each, was, value in elements if was != value}
    return found


def as_text(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _shown_value(slot: Slot, index: tuple[int, ...]) -> str:
    """The text of a number box. It is empty for a floor that is not set."""
    value = np.asarray(slot.value)[index].item()
    return "" if is_floor(slot.path) and value == -math.inf else as_text(value)


def number_groups(problem: Problem) -> list[dict[str, Any]]:
    """The sliders, in titled groups. A group that is not `open` starts folded."""
    slots = problem._slots()
    groups = [_time_group(problem, slots), _group(problem, "initial", slots["initial"])]
    scalars: dict[str, list[dict[str, Any]]] = {"Parameters": [], "Limits": []}
    vectors = []
    for name in problem.parameters:
        group = _group(problem, name, slots[name])
        if len(group["fields"]) > 1:
            vectors.append(group)
        else:
            kind = "Limits" if name in problem.limits else "Parameters"
            scalars[kind] += [
                f | {"about": _meaning(problem, slots[name])} for f in group["fields"]
            ]
    groups += [{"title": title, "open": True, "fields": each} for title, each in scalars.items()]
    groups += vectors + [_group(problem, name, slots[name]) for name in list(_SETTINGS)[1:]]
    return [group for group in groups if group["fields"]]


def _time_group(problem: Problem, slots: dict[str, Slot]) -> dict[str, Any]:
    unit = problem.model.units.get("time", "")
    discount, horizon = (_group(problem, n, slots[n])["fields"][0] for n in ("discount", "horizon"))
    discount |= {"label": "discount", "about": "rate"}
    if float(problem.discount) < 0.1:
        discount |= {"low": 0, "high": 0.2, "step": 0.001}
    horizon |= {"label": "horizon", "about": unit and f"({unit})"}
    intervals: dict[str, Any] = {
        "id": "value:problem.intervals",
        "label": "intervals",
        "about": "of the control",
    }
    intervals |= {"value": str(problem.intervals), "low": 1, "step": 1, "compiles": True}
    intervals["high"] = _round_up(2 * intervals_of(problem))
    if is_pulsed(problem.model) and math.isfinite(span := float(problem.horizon)):
        # Pulses must fall on the edges of intervals. So the horizon moves by whole periods, and the
        # page keeps the intervals' length by changing their number, which needs a compilation.
        period = float(problem.model.period)
        if period <= span:
            horizon |= {"low": period, "step": period, "compiles": True}
            horizon["carries"] = {"id": intervals["id"], "ratio": problem.intervals / span}
    return {"title": "Time", "open": True, "fields": [discount, horizon, intervals]}


def _group(problem: Problem, name: str, slot: Slot) -> dict[str, Any]:
    model, values = problem.model, np.asarray(slot.value)
    is_setting, meaning = len(slot.path) == 1, _meaning(problem, slot)
    abouts = _element_meanings(problem, slot)
    fields: list[dict[str, Any]] = []
    for number, about in zip(numbers_of(problem, name, slot), abouts, strict=True):
        if (
            is_floor(slot.path)
            and about not in model.stocks
            and np.isinf(values[number.place]).all()
        ):
            continue
        field: dict[str, Any] = {
            "id": f"value:{number.name}",
            "value": _shown_value(slot, number.place),
        }
        unit = model.units.get(about, "")
        labels = (about, unit and f"({unit})") if is_setting else (number.name, about)
        field |= dict(zip(("label", "about"), labels, strict=True))
        field |= {"optional": True} if is_floor(slot.path) else {}
        if name == "initial" and problem._formulas and (text := problem._formulas[len(fields)]):
            field |= {"about": f"{field['about']} = {text}".strip(), "follows": True}
        fields.append(field | _range(problem, number))
    is_plain = not values.any() or np.all(values == 1)
    is_open = name == "initial" if is_setting else not is_plain and values.ndim < 2
    is_open |= is_floor(slot.path) and bool(np.isfinite(values).any())
    title = _SETTINGS.get(name, name) if is_setting else f"{name}, {meaning}" if meaning else name
    return {"title": title, "open": is_open and len(fields) <= 6, "fields": fields}


def _owner(problem: Problem, slot: Slot) -> Any:
    return slot._replace(path=slot.path[:-1]).find(problem)


def _meaning(problem: Problem, slot: Slot) -> str:
    kind, field = type(_owner(problem, slot)), slot.path[-1]
    if not kind.__module__.startswith("jaxfish."):
        return ""
    return _MEANINGS.get(f"{kind.__name__}.{field}", _MEANINGS.get(field, ""))


def innermost(model: Model) -> Model:
    while isinstance(model, Wrapper):
        model = model.model
    return model


def _element_meanings(problem: Problem, slot: Slot) -> Sequence[str]:
    """Which state, control, species or zone each element belongs to, where that is certain."""
    model, shape = problem.model, np.shape(slot.value)
    if len(slot.path) == 1 and shape:
        return model.controls if slot.path[0] in ("lower", "upper") else model.states
    for forcing in forcings_in(model):
        for name, series in forcing._tables().items():
            if slot.path[-2:] == ("_series", f"{name}_series"):
                return [f"at time {series['times'][index[0]]:g}" for index in np.ndindex(*shape)]
    zones, own = zones_of(model), innermost(model)
    species = own.stocks if type(own).__module__.startswith("jaxfish.") else ()
    if zones is not None and shape == (zones.count,) and {"area", "factors"} & set(slot.path):
        return [f"zone {zone + 1}" for zone in range(zones.count)]
    if zones is not None and shape[:1] == (zones.count,) and slot.path[-1] in zones.by_zone:
        return [f"zone {index[0] + 1}" for index in np.ndindex(*shape)]
    if shape == (len(species),):
        return species
    if shape == (len(species),) * 2:
        return [f"{cause} on {affected}" for affected in species for cause in species]
    return [""] * math.prod(shape)


def _range(problem: Problem, number: Number) -> dict[str, float]:
    """A slider from zero to about twice the value. A typed number may lie outside it."""
    slot, setting = number.slot, number.slot.path[0]
    values = np.asarray(slot.value, float)
    value = values[number.place].item()
    if is_floor(slot.path):
        value = max(value, np.asarray(problem.initial)[number.place].item(), 0)
    size = abs(value) if value and math.isfinite(value) else _borrowed_size(problem, number)
    reach = _round_up(2 * min(size, 1e300)) if size > 1e-300 else 1.0
    step = 10.0 ** math.floor(math.log10(reach / 100))
    may_be_negative = slot.range == "finite" and setting == "model"
    if value < 0 or (value == 0 and may_be_negative and (values < 0).any()):
        return {"low": -reach, "high": reach if value == 0 else 0, "step": step}
    is_positive = slot.range == "positive" or setting == "horizon"
    return {"low": step if is_positive else 0, "high": reach, "step": step}


def _borrowed_size(problem: Problem, number: Number) -> float:
    """A size for a zero or an infinity, which has none of its own."""
    setting, others = number.slot.path[0], np.asarray(number.slot.value, float)
    if setting == "horizon":
        return 2 / float(problem.discount) if problem.discount > 0 else 50
    if setting in ("lower", "upper"):
        others = np.stack([problem.lower, problem.upper])
        if any(np.isinf(bounds[number.place]).any() for bounds in others):
            return np.asarray(eqx.filter_jit(control_scale)(problem).size)[number.place].item() / 2
    return np.abs(others[np.isfinite(others)]).max(initial=0)


def _round_up(value: float) -> float:
    """The next number with one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.1g}")


def equation_fields(model: Model) -> list[dict[str, str]]:
    """A field for each equation of a typed model. Other models have none."""
    return [
        {"id": f"equation:{key}", "label": label, "value": text}
        for key, label, text in _equations(model_to_tables(model)["model"])
    ]


def _equations(table: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    if table["kind"] != "equations":
        return
    for kind, label in _EQUATIONS.items():
        for name, text in table.get(kind, {}).items():
            yield f"{kind}.{name}", label.format(name), text
    yield "profit", "Profit per unit time =", table.get("profit", "0")
    yield "terminal_value", "Worth at the horizon =", table.get("terminal_value", "0")
