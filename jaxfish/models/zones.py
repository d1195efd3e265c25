"""Any fishery, put into zones between which its fish move."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.models.contract import FISHING_BOUNDS, Model, Values, Wrapper, harvesting_now
from jaxfish.models.harvesting import Harvesting
from jaxfish.models.links import Links, make_links, net_inflow
from jaxfish.models.parameters import (
    Numbers,
    non_negative,
    positive,
    slots,
    with_array_parameters,
    with_shape,
    with_values,
)


class Zones(Wrapper):
    r"""Any fishery, in zones between which its fish move.

    $$\frac{dx_z}{dt} = f(x_z, u_z) + \frac{m}{a_z} \sum_w (L_{wz} x_w - L_{zw} x_z)$$

    Here $f$ is the model's dynamics, $m$ the movement, $L$ the links, and $a_z$ the zone's area
    over the mean area. Each zone has the model's states, as densities, and its own controls. Profit
    is the mean over zones, weighted by area, so identical zones earn what the model earns alone.
    Movement conserves each stock's total, weighted in the same way.

    States are in order of zone, and named like "Nile perch, zone 3". A `Problem` takes one zone's
    values for all. Zones are counted from 1.

    Args:
        model: The fishery in each zone.
        count: The number of zones; for a grid, (rows, columns).
        layout: "row", "ring", "grid", or a matrix of the links from each zone to each other.
        movement: The rate at which each stock moves along a link.
        area: Of each zone, in any unit.
        factors: For a parameter's name, what multiplies it in each zone. They become the
            parameter `NAME_factor`.
        values: For a parameter's name, its value in each zone. It then has a row for each.
        closed: The zones in which nobody fishes.
    """

    model: Model
    count: int = eqx.field(static=True)
    links: Links = eqx.field(static=True)
    closed: tuple[int, ...] = eqx.field(static=True)
    by_zone: tuple[str, ...] = eqx.field(static=True)
    factors: dict[str, Array] = non_negative()
    movement: Array = non_negative()
    area: Array = positive()

    def __init__(
        self,
        model: Model,
        count: int | Sequence[int] | None = None,
        layout: str | Numbers = "row",
        *,
        movement: Numbers = 0.0,
        area: Numbers = 1.0,
        factors: Mapping[str, Numbers] | None = None,
        values: Mapping[str, Numbers] | None = None,
        closed: Sequence[int] = (),
    ) -> None:
        if not isinstance(model, Model) or zones_of(model) is not None:
            raise InputError("Zones needs a jaxfish.Model that is not in zones already")
        self.count, self.links = make_links(count, layout)
        model = with_array_parameters(model)
        known = slots(model)

        def for_each_zone(kind: str, name: str, given: Numbers) -> Array:
            if name not in known:
                raise unknown(f"parameter in the zones' {kind}:", name, known)
            array, shape = as_floats(name, given), known[name].value.shape
            if array.shape == (self.count,) and kind == "factors":
                return array
            if array.shape == (self.count,):
                array = array.reshape(-1, *(1,) * len(shape)) * np.ones(shape)
            return with_shape(f"{name} by zone", array, (self.count, *shape))

        self.factors = {
            f"{name}_factor": for_each_zone("factors", name, given)
            for name, given in (factors or {}).items()
        }
        rows = {name: for_each_zone("values", name, each) for name, each in (values or {}).items()}
        self.model, self.by_zone = with_values(model, rows), tuple(rows)
        self.movement = with_shape("movement", movement, (len(model.stocks),))
        self.area = with_shape("area", area, (self.count,))
        numbers = np.ravel(as_floats("closed", closed)).tolist()
        self.closed = tuple(
            sorted({whole_number("a closed zone", z, 1, self.count) for z in numbers})
        )
        if self.closed:
            require_closable(self)

    def _named(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{name}, zone {zone + 1}" for zone in range(self.count) for name in names)

    @property
    def states(self) -> tuple[str, ...]:
        return self._named(self.model.states)

    @property
    def controls(self) -> tuple[str, ...]:
        return self._named(self.model.controls)

    @property
    def signed(self) -> tuple[str, ...]:
        return self._named(self.model.signed)

    @property
    def stocks(self) -> tuple[str, ...]:
        return self._named(self.model.stocks)

    @property
    def units(self) -> Mapping[str, str]:
        own = self.model.units
        return {
            **own,
            **dict(zip(self._named(list(own)), list(own.values()) * self.count, strict=True)),
        }

    @property
    def shocks(self) -> tuple[str, ...]:
        return self._named(self.model.shocks)

    @property
    def bound_names(self) -> tuple[str, str]:
        return self._mean_zone().bound_names

    def _mean_zone(self) -> Model:
        """The model with one value of each parameter, where `model` has a row for each zone."""
        known = slots(self.model)
        return with_values(self.model, {name: known[name].value.mean(0) for name in self.by_zone})

    def _states_its_catch(self) -> list[bool]:
        return self.model._states_its_catch() * self.count

    def _harvesting(self) -> Harvesting:
        is_known, takes = self._mean_zone()._harvesting()
        return Harvesting(jnp.tile(is_known, self.count), jnp.kron(np.eye(self.count), takes) > 0)

    def totals(self, values: Array | np.ndarray) -> Any:
        """States, controls or catches along the last axis, as means over zones weighted by area."""
        by_zone = values.reshape(*values.shape[:-1], self.count, values.shape[-1] // self.count)
        return (by_zone * (self.area / self.area.sum())[:, None]).sum(axis=-2)

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        """The equation in each zone, with that zone's parameters. Results have a row for each."""
        known = slots(self.model)

        def in_zone(values: dict[str, Array], factors: dict[str, Array], *own: Array) -> Values:
            for key, factor in factors.items():
                name = key.removesuffix("_factor")
                values[name] = factor * values.get(name, known[name].value)
            model = with_values(self.model, values)
            return jax.tree.map(lambda x: jnp.asarray(x, float), equation(model, t, *own))

        rows = jax.tree.map(lambda x: x.reshape(self.count, x.size // self.count), list(point))
        if self.closed and len(rows) > 1:  # The control follows the state.
            rows[1] = rows[1] * is_open(self).reshape(rows[1].shape)
        values = {name: known[name].value for name in self.by_zone}
        return jax.vmap(in_zone)(values, self.factors, *rows)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        local, stocks = super().dynamics(t, state, control), self.model.stocks
        rates = [self.movement[stocks.index(n)] if n in stocks else 0.0 for n in self.model.states]
        weight = jnp.stack(rates) * (self.area.mean() / self.area)[:, None]
        return jnp.ravel(local + weight * net_inflow(self.links, state.reshape(local.shape)))

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self.totals(super().profit(t, state, control))[0]

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.ravel(super().catch(t, state, control))

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        return jnp.ravel(super().pulse(t, state, control, shock))

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.ravel(super().noise(t, state, control))

    def _terminal_value_at(self, t: Array, state: Array) -> Array:
        return self.totals(super()._terminal_value_at(t, state))[0]

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        by_zone = super()._quantities(t, state, control)
        return {name: self.totals(values)[0] for name, values in by_zone.items()}


def zones_of(model: Model) -> Zones | None:
    """The zones that a model is, or wraps."""
    while isinstance(model, Wrapper) and not isinstance(model, Zones):
        model = model.model
    return model if isinstance(model, Zones) else None


def stock_weights(model: Model) -> Array:
    """What a unit of each state adds to the total of all stocks: its zone's share of the area."""
    is_stock, zones = np.isin(model.states, model.stocks), zones_of(model)
    if zones is None:
        return jnp.asarray(is_stock, float)
    return jnp.repeat(zones.area / zones.area.sum(), len(zones.model.states)) * is_stock


def is_open(zones: Zones) -> np.ndarray:
    """For each control, whether its zone is open."""
    is_closed = np.isin(np.arange(1, zones.count + 1), zones.closed)
    return np.repeat(~is_closed, len(zones.model.controls))


def require_closable(zones: Zones) -> None:
    """A zone is closed by holding its controls at zero, so one of them must be what fishes."""
    model = zones._mean_zone()
    if model.bound_names[0] != FISHING_BOUNDS[0] and not harvesting_now(model).takes.any():
        raise InputError(
            "a control of zero closes no zone in this model, since no control is an effort or a "
            f"catch: it is only the {model.bound_names[0]}"
        )
