"""How stocks grow when nobody fishes."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.parameters import non_negative, positive


class Ecology(eqx.Module):
    """x' = x * growth(t, x) in the absence of fishing."""

    @abc.abstractmethod
    def growth(self, t: Array, stock: Array) -> Array:
        """The growth rate of each species per unit of its own stock."""


def _logistic(r: Array, capacity: Array, stock: Array) -> Array:
    # In this order r / K does not involve the stock, so it leaves the time loop.
    return r - r / capacity * stock


def _saturating(attack: Array, handling: Array, prey: Array) -> Array:
    """Holling's type II: prey eaten per unit of prey and of predator."""
    return attack / (1 + handling * prey)


class FoodWeb(Ecology):
    """g_i = r_i (1 - x_i / K_i) + sum_j A_ij x_j, for any number of species.

    Leave out `K` to put self-limitation on the diagonal of `A`, or `A` for independent stocks.
    """

    r: Array
    K: Array | None = positive(default=None)
    A: Array | None = None

    def growth(self, t: Array, stock: Array) -> Array:
        rate = self.r if self.K is None else _logistic(self.r, self.K, stock)
        return rate if self.A is None else rate + self.A @ stock


class PellaTomlinson(Ecology):
    """g = r (1 - (x / K)^(shape - 1)) / (shape - 1), for independent stocks.

    Shape 2 is Schaefer's logistic model, and shape 1 is Fox's, g = r log(K / x). The yield is
    greatest at a fishing rate of r / shape.
    """

    r: Array
    K: Array = positive()
    shape: Array = positive()

    def growth(self, t: Array, stock: Array) -> Array:
        # An empty stock must grow by zero, and not by zero times infinity.
        depletion = jnp.log(jnp.maximum(stock / self.K, 1e-30))
        return -self.r * depletion * exprel((self.shape - 1) * depletion)


@jax.jit
def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z, with accurate derivatives through zero."""
    is_small = jnp.abs(z) < 1e-3
    safe = jnp.where(is_small, 1, z)
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)))
    return jnp.where(is_small, series, jnp.expm1(safe) / safe)


class PollutedPair(Ecology):
    """Logistic prey x and predator y, with extra mortality d from pollution.

    g_x = r1 (1 - x / K1) - d1 - alpha y / (A + x);  g_y = r2 (1 - y / K2) - d2 + beta x / (A + x)
    """

    r: Array
    K: Array = positive()
    d: Array = non_negative()
    alpha: Array = non_negative()
    beta: Array = non_negative()
    A: Array = positive()

    def growth(self, t: Array, stock: Array) -> Array:
        prey, predator = stock
        encounter = _saturating(1 / self.A, 1 / self.A, prey)
        predation = jnp.stack([-self.alpha * predator, self.beta * prey]) * encounter
        return _logistic(self.r, self.K, stock) - self.d + predation


class TwoPrey(Ecology):
    """Two competing logistic prey, and a predator that lives on them alone.

    g_1 = r1 (1 - x1 / K1) - a12 x2 - a13 x3 / (1 + beta x1)
    g_2 = r2 (1 - x2 / K2) - a21 x1 - a23 x3 / (1 + gamma x2)
    g_3 = -w + a31 a13 x1 / (1 + beta x1) + a32 a23 x2 / (1 + gamma x2)
    """

    r: Array
    K: Array = positive()
    a12: Array = non_negative()
    a21: Array = non_negative()
    a13: Array = non_negative()
    a23: Array = non_negative()
    a31: Array = non_negative()
    a32: Array = non_negative()
    beta: Array = non_negative()
    gamma: Array = non_negative()
    w: Array = non_negative()

    def growth(self, t: Array, stock: Array) -> Array:
        first, second, predator = stock
        own = _logistic(self.r, self.K, stock[:2])
        on_first = _saturating(self.a13, self.beta, first)
        on_second = _saturating(self.a23, self.gamma, second)
        return jnp.stack(
            [
                own[0] - self.a12 * second - on_first * predator,
                own[1] - self.a21 * first - on_second * predator,
                self.a31 * on_first * first + self.a32 * on_second * second - self.w,
            ]
        )
