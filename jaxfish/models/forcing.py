"""Parameters that follow a series of values through time."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown
from jaxfish.core.precision import epsilon
from jaxfish.core.status import is_traced
from jaxfish.models.contract import Model, Values, Wrapper
from jaxfish.models.parameters import (
    Slot,
    locate,
    slots,
    with_array_parameters,
    with_shape,
    with_values,
)

Times = TypeVar("Times", np.ndarray, Array)
MAX_KNOTS = 10_000
_KEYS, _BETWEEN = ("times", "values", "between"), ("hold", "linear")
# Up to this many knots a value is chosen by comparisons, which the scalar compiler can follow.
_FEW_KNOTS = 8
# Times closer than this many rounding errors are the same. Steps keep four times as far from their
# edges when they evaluate a model, so they never read the value from the wrong side of a knot.
_ROUNDINGS = 16


class Timing(NamedTuple):
    """The parameter that a series drives, the series' knots, and its form between them."""

    name: str
    times: tuple[float, ...]
    between: str


class Knots(NamedTuple):
    """The times at which steps must end, and the most of them inside any one interval."""

    times: np.ndarray
    most: int


class Forced(Wrapper):
    """A model in which parameters follow series, such as a temperature or a price by year.

    `Forced(model, heat={"times": [0, 10, 30], "values": [0, 0.5, 1.5], "between": "linear"})`
    replaces the parameter `heat` by `heat_series`, which holds those values. By default a value is
    held until the next time. The first and the last hold outside the times.
    """

    _model: Model
    _series: dict[str, Array]
    _timings: tuple[Timing, ...] = eqx.field(static=True)
    # The most knots inside one interval of the problem that holds this model, if that is known.
    _most: int | None = eqx.field(static=True)

    def __init__(self, model: Model, /, **series: Mapping[str, Any]) -> None:
        self._model, self._most = with_array_parameters(model), None
        known, timings, self._series = slots(self._model), [], {}
        for name, table in series.items():
            slot, index = locate(name, known)
            if slot.path[-1] == "period":
                raise InputError("the period of the pulses cannot follow a series")
            timing, self._series[f"{name}_series"] = _read(name, table, slot.value[index].shape)
            timings.append(timing)
        self._timings = tuple(timings)

    if not TYPE_CHECKING:
        model = property(lambda self: self._model)

    def _tables(self, start: float = 0) -> dict[str, dict[str, Any]]:
        """The keywords that make this forcing, with its times counted from `start`."""
        return {
            name: {
                "times": np.subtract(times, start),
                "values": self._series[f"{name}_series"],
                "between": between,
            }
            for name, times, between in self._timings
        }

    def _own_slots(self) -> Iterator[Slot]:
        """A series takes the place, and the range, of the parameter that it drives."""
        known, replaced = slots(self._model), []
        for name, _, _ in self._timings:
            slot, index = locate(name, known)
            replaced += [] if index else [slot.path]
            yield Slot(("_series", f"{name}_series"), self._series[f"{name}_series"], slot.range)
        for slot in known.values():
            if slot.path not in replaced:
                yield slot._replace(path=("_model", *slot.path))

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        values = {
            name: series_at(t, self._series[f"{name}_series"], times, between)
            for name, times, between in self._timings
        }
        return equation(with_values(self._model, values), t, *point)


def _read(name: str, table: object, shape: tuple[int, ...]) -> tuple[Timing, Any]:
    if not isinstance(table, Mapping) or not {"times", "values"} <= set(table):
        raise InputError(f"the series of {name} needs times = [...] and values = [...]")
    for key in table.keys() - set(_KEYS):
        raise unknown(f"key in the series of {name}:", key, _KEYS)
    if (between := str(table.get("between", "hold")).strip().lower()) not in _BETWEEN:
        raise unknown(f"between for the series of {name}:", table["between"], _BETWEEN)
    times = as_floats(f"the times of {name}", table["times"])
    values = as_floats(f"the values of {name}", table["values"])
    if is_traced(times) or times.ndim != 1 or not 0 < len(times) <= MAX_KNOTS:
        raise InputError(f"the times of {name} must be a list of 1 to {MAX_KNOTS:,} plain numbers")
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"the times of {name} must be finite, and each later than the one before")
    if values.shape[:1] != times.shape:
        raise InputError(f"the series of {name} needs a value for each of its {len(times)} times")
    rows = [with_shape(f"each value of {name}", value, shape) for value in values]
    stack: Any = jnp.stack if is_traced(values) else np.stack
    return Timing(name, tuple(times.tolist()), between), stack(rows)


@jax.jit(static_argnums=(2, 3))
def series_at(t: Array, values: Array, times: tuple[float, ...], between: str) -> Array:
    knots = np.array(times)
    begins = knots - rounding_of(knots)
    slopes = jnp.diff(values, axis=0, append=values[-1:])
    slopes /= np.diff(knots, append=np.inf).reshape(-1, *[1] * (values.ndim - 1))

    def piece(at: Array | int) -> Array:
        if between == "hold":
            return values[at]
        return values[at] + slopes[at] * (t - jnp.asarray(knots)[at])

    if len(knots) > _FEW_KNOTS:
        later = jnp.searchsorted(begins, t, side="right", method="scan_unrolled")
        return jnp.where(later > 0, piece(jnp.maximum(later - 1, 0)), values[0])
    value = values[0]
    for at, begin in enumerate(begins):
        value = jnp.where(t >= begin, piece(at), value)
    return value


def rounding_of(times: Times) -> Times:
    return _ROUNDINGS * epsilon() * abs(times)


def forcings_in(model: Model) -> list[Forced]:
    inner = forcings_in(model.model) if isinstance(model, Wrapper) else []
    return [model, *inner] if isinstance(model, Forced) else inner


def knots_of(model: Model) -> Knots | None:
    """None if the model follows no series."""
    if not (forcings := forcings_in(model)):
        return None
    times = np.unique([t for each in forcings for timing in each._timings for t in timing.times])
    most = forcings[0]._most
    return Knots(times, int(np.sum(times > 0)) if most is None else most)


def most_knots_inside(times: np.ndarray, horizon: Array, intervals: int) -> Any:
    """The most knots that lie inside one interval, and not on its edges."""
    xp: Any = jnp if is_traced(horizon) else np
    place = times * intervals / horizon
    is_inside = (abs(place - xp.round(place)) > _ROUNDINGS * epsilon() * abs(place)) & (place > 0)
    rows = xp.where(is_inside & (place < intervals), place, intervals).astype(int)
    size = {"length" if xp is jnp else "minlength": intervals + 1}
    return xp.bincount(rows, **size)[:-1].max()


def with_knots_counted(model: Model, horizon: Array | None, intervals: int) -> Model:
    """The model, knowing how many knots an interval may hold, since that fixes the shape of a
    compiled step. With no `horizon` it allows for them all."""
    if (knots := knots_of(model)) is None:
        return model
    counted = copy.copy(forcings_in(model)[0])
    most = None if horizon is None else int(most_knots_inside(knots.times, horizon, intervals))
    object.__setattr__(counted, "_most", most)
    is_outermost = isinstance(model, Forced)
    return counted if is_outermost else eqx.tree_at(lambda m: forcings_in(m)[0], model, counted)
