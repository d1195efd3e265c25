"""A fitted stock under a yearly quota, as a model for the feedback machinery."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.contract import Model
from jaxfish.models.ecology import exprel

# A draw from the tail of a fit can have any rate of growth or decline. Limiting those rates, which
# are per year, keeps fixed time steps stable.
FASTEST_GROWTH, _FASTEST_DECLINE = 4.0, 1.0


def growth_rate(r: Array, shape: Array, depletion: Array) -> Array:
    """Pella and Tomlinson's surplus production for each unit of stock."""
    log = jnp.log(jnp.clip(depletion, 1e-12, 100))
    return jnp.clip(
        -r * log * exprel(jnp.minimum((shape - 1) * log, 30)), -_FASTEST_DECLINE, FASTEST_GROWTH
    )


class QuotaStock(Model):
    """The fleet lands the quota evenly through the year, unless that takes a fishing rate near
    `ceiling`. `landed` adds up the catch."""

    r: Array
    K: Array
    shape: Array
    sigma: Array
    price: Array
    cost: Array
    ceiling: Array
    interest: Array
    states = ("stock", "landed")  # type: ignore[assignment]
    controls = ("quota",)  # type: ignore[assignment]
    signed = ("landed",)  # type: ignore[assignment]

    def _fishing_rate(self, stock: Array, quota: Array) -> Array:
        """quota / stock up to half the ceiling, then easing off toward it with no kink."""
        knee = self.ceiling / 2
        is_ample = quota <= knee * jnp.maximum(stock, 0)
        eased = self.ceiling - knee**2 * stock / jnp.where(is_ample, 1, quota)
        return jnp.where(is_ample, quota / jnp.where(is_ample & (stock > 0), stock, 1), eased)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        stock, rate = state[0], self._fishing_rate(state[0], control[0])
        net = growth_rate(self.r, self.shape, stock / self.K) - rate
        return stock * jnp.stack([net, rate])

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.stack([self.sigma * state[0], 0.0])

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return (self.price * state[0] - self.cost) * self._fishing_rate(state[0], control[0])

    def terminal_value(self, state: Array) -> Array:
        """The rent of holding the stock for ever. Its slope at the golden-rule stock is that
        stock's shadow price, so the horizon tempts a policy neither to empty it nor to hoard it."""
        surplus = jnp.maximum(growth_rate(self.r, self.shape, state[0] / self.K), 0)
        return jnp.maximum(self.price * state[0] - self.cost, 0) * surplus / self.interest
