"""How fish are taken: what a control lands, and the effort that is paid for."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.parameters import non_negative


class Harvest(eqx.Module):
    """One control for each species."""

    noun: ClassVar[str] = "effort"

    @abc.abstractmethod
    def catch(self, stock: Array, control: Array) -> Array:
        """Biomass landed per unit time."""

    def effort(self, stock: Array, control: Array) -> Array:
        """What the linear cost is charged on."""
        return control


class Yield(Harvest):
    """The control is the catch itself, whatever the stock. The linear cost is per unit of catch."""

    noun: ClassVar[str] = "catch"

    def catch(self, stock: Array, control: Array) -> Array:
        return control


class Effort(Harvest):
    """The control is an effort E, which catches $q E x$. The linear cost is per unit of effort."""

    q: Array = non_negative(default=1.0)

    def catch(self, stock: Array, control: Array) -> Array:
        return self.q * control * stock


class Quota(Harvest):
    """A control u catches $q u$ whatever the stock, at an effort of $q u / x$."""

    q: Array = non_negative(default=1.0)
    noun: ClassVar[str] = "quota"

    def catch(self, stock: Array, control: Array) -> Array:
        return self.q * control

    def effort(self, stock: Array, control: Array) -> Array:
        is_idle_and_empty = (control == 0) & (stock == 0)
        return self.catch(stock, control) / jnp.where(is_idle_and_empty, 1, stock)
