"""The Lotka-Volterra fishing benchmark of the mintOC collection."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.contract import Model
from jaxfish.models.ecology import FoodWeb
from jaxfish.models.harvest import Effort


class LotkaVolterraFishing(Model):
    """One fleet takes prey and predator alike, to steer both to `target`.

    Each follows $dx/dt = x g(x) - q u x$, and the profit is minus the squared distance from the
    target.
    """

    ecology: FoodWeb
    harvest: Effort
    target: Array

    @property
    def states(self) -> tuple[str, ...]:
        return ("prey", "predator")

    @property
    def controls(self) -> tuple[str, ...]:
        return ("effort",)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return state * self.ecology.growth(t, state) - self.harvest.catch(state, control)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return -jnp.sum((state - self.target) ** 2)
