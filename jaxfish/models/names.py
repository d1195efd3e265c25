"""The names that a constraint, an observation or a start may use, and their values."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.contract import Model, Wrapper
from jaxfish.models.parameters import element_names, slots
from jaxfish.models.tracing import differentiable
from jaxfish.models.zones import Zones, zones_of

_MOST_ELEMENTS = 2000  # of a parameter whose elements can be named


class Place(NamedTuple):
    """Where a name's value is: at `position` in the array that `vector` computes. `kind` is
    "state", "control", "catch" or "parameter", or else empty."""

    vector: Callable[[], Array]
    position: int
    kind: str


class Names(Mapping[str, Array]):
    """Values by name. Each is computed only if it is used, since a large model has thousands."""

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}

    def add(self, names: Iterable[str], vector: Callable[[], Array], kind: str = "") -> None:
        self.places |= {name: Place(vector, i, kind) for i, name in enumerate(names)}

    def __getitem__(self, name: str) -> Array:
        return jnp.ravel(self.places[name].vector())[self.places[name].position]

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


def names_at(model: Model, t: Array, state: Array, control: Array) -> Names:
    """All that can be named at one point. Later entries win, so the user's own names come last."""
    names, catch = Names(), functools.cache(lambda: differentiable(model).catch(t, state, control))
    names.add(["t"], lambda: t)
    for letter, vector, count, kind in (
        ("x", lambda: state, state.size, "state"),
        ("u", lambda: control, control.size, "control"),
        (model.control_symbol, lambda: control, control.size, "control"),
        ("catch", catch, state.size, "catch"),
    ):
        names.add([f"{letter}{i + 1}" for i in range(count)], vector, kind)
        names.add([letter] * (count == 1), vector, kind)
    if (zones := zones_of(model)) is not None:
        species = [as_name(name) for name in zones.model.states]
        names.add(species, lambda: zones.totals(state))
        names.add([f"{name}_catch" for name in species], lambda: zones.totals(catch()), "catch")
    names.add([f"{as_name(name)}_catch" for name in model.states], catch, "catch")
    for name, value in parameters_at(model, t).items():
        if value.size <= _MOST_ELEMENTS:
            names.add(map(as_name, element_names(name, value.shape)), value.ravel, "parameter")
    # If these were stacked in one array, each would seem to depend on the control if any did.
    for name, value in model._quantities(t, state, control).items():
        names.add([name], value.ravel)
    names.add(map(as_name, model.states), lambda: state, "state")
    names.add(map(as_name, model.controls), lambda: control, "control")
    return names


def parameters_at(model: Model, t: Array) -> dict[str, Array]:
    """Each parameter's value at the time `t`, with its season or its series."""
    values = {name: slot.value for name, slot in slots(model).items()}
    if isinstance(model, Wrapper) and not isinstance(model, Zones):
        return values | model._evaluate(parameters_at, t)
    return values


def as_name(name: str) -> str:
    """ "Nile perch, zone 3" is Nile_perch_zone_3, and A[1,2] is A12."""
    if name.endswith("]"):
        return name.replace("[", "").replace(",", "").removesuffix("]")
    return "_".join("".join(c if c.isalnum() or c == "_" else " " for c in name).split())
