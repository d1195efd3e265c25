"""Models composed from an ecology, a harvest, a market and a fleet."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.models.contract import FISHING_BOUNDS, Model, pulse_of
from jaxfish.models.ecology import Ecology
from jaxfish.models.harvest import Effort, Harvest, Quota, Yield
from jaxfish.models.harvesting import Harvesting
from jaxfish.models.parameters import non_negative

Units = Mapping[str, str] | Iterable[tuple[str, str]]
_PLACEHOLDER = (
    "Warning: the price p = 1 and the cost c = 0 are a fit's placeholders, so profit here is only "
    "the catch. Set them, as with --set p=2 --set c=1000."
)


class Market(eqx.Module):
    r"""Prices and costs, which give the rent from a catch h taken with an effort E.

    $$\text{rent} = p h - c E - \mu h^2$$

    Args:
        p: The price of each species.
        c: The cost of a unit of effort on it.
        mu: How much its price falls for each unit of catch.
        salvage: The worth of each unit of its stock that is left at the horizon.
    """

    p: Array = non_negative()
    c: Array = non_negative(default=0.0)
    mu: Array = non_negative(default=0.0)
    salvage: Array = eqx.field(default=0.0)

    def rent(self, catch: Array, effort: Array) -> Array:
        return (self.p - self.mu * catch) * catch - self.c * effort


def unit_pairs(units: Units) -> tuple[tuple[str, str], ...]:
    """The units in a form that can be hashed, as a static field must be."""
    return tuple(sorted(dict(units).items()))


class Fishery(Model):
    r"""Species that grow, are caught, and earn a market's rent.

    $$\frac{dx}{dt} = x \, g(x) - \text{catch}$$

    Args:
        ecology: The growth rate $g$.
        harvest: The catch and the effort that a control gives.
        market: Prices and costs. The profit is the sum of every species' rent.
        species: Their names.
        unit_names: The units of "time", "money", "stock" and "control".
        symbol: A short name by which the control can be set.
        sigma: Gives each stock the noise $\sigma x \, dW$.
        placeholder_price: Marks a fitted model, whose results warn while p is 1 and c is 0.
    """

    ecology: Ecology
    harvest: Harvest
    market: Market
    species: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    unit_names: tuple[tuple[str, str], ...] = eqx.field(
        static=True, converter=unit_pairs, default=()
    )
    symbol: str = eqx.field(static=True, default="u")
    sigma: Array | None = non_negative(default=None)
    placeholder_price: bool = eqx.field(static=True, default=False)

    @property
    def states(self) -> tuple[str, ...]:
        return self.species

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(f"{name} {self.harvest.noun}" for name in self.species)

    @property
    def units(self) -> Mapping[str, str]:
        given = dict(self.unit_names)
        return {
            **{kind: given.get(kind, "") for kind in ("time", "money")},
            **dict.fromkeys(self.states, given.get("stock", "")),
            **dict.fromkeys(self.controls, given.get("control", "")),
        }

    @property
    def control_symbol(self) -> str:
        return self.symbol

    @property
    def bound_names(self) -> tuple[str, str]:
        return FISHING_BOUNDS

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return self.harvest.catch(state, control)

    def rent(self, state: Array, control: Array) -> Array:
        """Profit per unit time from each species."""
        catch, effort = self.harvest.catch(state, control), self.harvest.effort(state, control)
        return self.market.rent(catch, effort)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return state * self.ecology.growth(t, state) - self.catch(t, state, control)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.sum(self.rent(state, control))

    def terminal_value(self, state: Array) -> Array:
        return jnp.sum(self.market.salvage * state)

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        return (0 if self.sigma is None else self.sigma) * state

    def _has(self, member: str) -> bool:
        if member == "noise" and type(self).noise is Fishery.noise:
            return self.sigma is not None
        return Model._has(self, member)

    def _harvesting(self) -> Harvesting:
        if type(self).catch is not Fishery.catch or type(self.harvest) not in (
            Yield,
            Effort,
            Quota,
        ):
            return super()._harvesting()
        # Each of these harvests takes from its own species alone, so there is nothing to find out.
        ones = jnp.ones(len(self.species))
        return Harvesting(ones > 0, jnp.diag(self.harvest.catch(ones, ones) > 0))

    def _cautions(self) -> list[str]:
        prices = (self.market.p, self.market.c)
        if not self.placeholder_price or is_traced(prices):
            return []
        return [_PLACEHOLDER] * bool(np.all(prices[0] == 1) and np.all(prices[1] == 0))


class OpenAccess(Model):
    r"""A fleet whose effort E grows with its profit after a landing tax.

    $$\frac{dE}{dt} = \phi \, (\text{rent} - \tau \, \text{catch})$$

    The states are the fishery's stocks and then its efforts, and the control is the tax $\tau$. The
    tax is a transfer, so profit is the fishery's rent before tax.

    Args:
        fishery: The stocks, their harvest and their market.
        phi: How fast the effort on each species responds.
    """

    fishery: Fishery
    phi: Array = non_negative()

    def __check_init__(self) -> None:
        if not isinstance(self.fishery.harvest, Effort):
            raise InputError('an open-access fleet needs harvest = "effort"')

    @property
    def states(self) -> tuple[str, ...]:
        return self.fishery.states + self.fishery.controls

    @property
    def stocks(self) -> tuple[str, ...]:
        return self.fishery.stocks

    @property
    def signed(self) -> tuple[str, ...]:
        return self.fishery.signed

    @property
    def period(self) -> Any:
        return self.fishery.period

    @property
    def shocks(self) -> tuple[str, ...]:
        return self.fishery.shocks

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(f"{name} tax" for name in self.fishery.species)

    @property
    def units(self) -> Mapping[str, str]:
        given = dict(self.fishery.unit_names)
        tax = f"{given['money']} per {given['stock']}" if {"money", "stock"} <= set(given) else ""
        return {**self.fishery.units, **dict.fromkeys(self.controls, tax)}

    @property
    def control_symbol(self) -> str:
        return "tau"

    @property
    def bound_names(self) -> tuple[str, str]:
        return ("lowest tax", "highest tax")

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        stock, effort = jnp.split(state, 2)
        return jnp.concatenate([self.fishery.catch(t, stock, effort), jnp.zeros_like(effort)])

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        stock, effort = jnp.split(state, 2)
        kept = self.fishery.rent(stock, effort) - control * self.fishery.catch(t, stock, effort)
        return jnp.concatenate([self.fishery.dynamics(t, stock, effort), self.phi * kept])

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self.fishery.profit(t, *jnp.split(state, 2))

    def terminal_value(self, state: Array) -> Array:
        return self.fishery.terminal_value(jnp.split(state, 2)[0])

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        stock, effort = jnp.split(state, 2)
        return jnp.concatenate([self.fishery.noise(t, stock, effort), jnp.zeros_like(effort)])

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        stock, effort = jnp.split(state, 2)
        return jnp.concatenate([pulse_of(self.fishery, t, stock, effort, shock), effort])

    def _has(self, member: str) -> bool:
        is_overridden = getattr(type(self), member) is not getattr(OpenAccess, member)
        return is_overridden or self.fishery._has(member)

    def _cautions(self) -> list[str]:
        return self.fishery._cautions()

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        return self.fishery._quantities(t, *jnp.split(state, 2))
