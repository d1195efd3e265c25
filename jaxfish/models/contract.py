"""What a model must say about itself."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


class Model(eqx.Module):
    """state' = dynamics(t, state, control), earning profit(t, state, control) per unit time.

    Subclass this, give `states` and `controls`, and write the two methods for one fishery with
    `jax.numpy`. Every numeric field is a parameter that can be set, varied and fitted by name.
    """

    @property
    @abc.abstractmethod
    def states(self) -> tuple[str, ...]:
        """The name of each state."""

    @property
    @abc.abstractmethod
    def controls(self) -> tuple[str, ...]:
        """The name of each control."""

    @abc.abstractmethod
    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        """The rate of change of each state."""

    @abc.abstractmethod
    def profit(self, t: Array, state: Array, control: Array) -> Array:
        """Profit per unit time, before discounting."""

    def terminal_value(self, state: Array) -> Array:
        """The worth of the state left at the horizon, at that time: the verbs discount it."""
        return jnp.zeros(())

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        """What is taken from each state per unit time: by default, what the control removes."""
        return self.dynamics(t, state, jnp.zeros_like(control)) - self.dynamics(t, state, control)

    @property
    def units(self) -> Mapping[str, str]:
        """Units by state or control name, and for "time" and "money"."""
        return {}

    @property
    def signed(self) -> tuple[str, ...]:
        """The states that may be negative. All others are held to zero or above."""
        return ()

    @property
    def stocks(self) -> tuple[str, ...]:
        """The states that are fish, to which a floor given as one number applies."""
        return tuple(name for name in self.states if name not in self.signed)

    @property
    def control_symbol(self) -> str:
        """A short name under which the constant policy can be set."""
        return "u"

    @property
    def bound_names(self) -> tuple[str, str]:
        """What an arc on the lower and on the upper bound is called."""
        return ("closed", "full effort")


def _delegate(name: str) -> Any:
    return property(lambda self: getattr(self.model, name))


class Wrapper(Model):
    """A model that changes another's equations, and keeps its names and units."""

    model: eqx.AbstractVar[Model]

    states = _delegate("states")
    controls = _delegate("controls")
    units = _delegate("units")
    signed = _delegate("signed")
    stocks = _delegate("stocks")
    control_symbol = _delegate("control_symbol")
    bound_names = _delegate("bound_names")


def labelled(model: Model, name: str) -> str:
    """A name with its unit, for a column or an axis."""
    unit = model.units.get(name)
    return f"{name} ({unit})" if unit else name
