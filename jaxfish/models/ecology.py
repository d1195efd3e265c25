"""How stocks grow when nobody fishes."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.models.parameters import non_negative, positive


class Ecology(eqx.Module):
    """How stocks grow in the absence of fishing: $dx/dt = x g(t, x)$, where $g$ is `growth`."""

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
    r"""Any number of species that grow logistically and interact as in Lotka and Volterra's model.

    $$g_i = r_i (1 - x_i / K_i) + \sum_j A_{ij} x_j$$

    Args:
        r: Each species' intrinsic rate of growth.
        K: Each one's carrying capacity. Leave it out to put self-limitation on the diagonal of `A`.
        A: In row i and column j, the effect of species j on the growth of species i. Leave it out
            for independent stocks.
    """

    r: Array
    K: Array | None = positive(default=None)
    A: Array | None = None

    def growth(self, t: Array, stock: Array) -> Array:
        rate = self.r if self.K is None else _logistic(self.r, self.K, stock)
        return rate if self.A is None else rate + self.A @ stock


class PellaTomlinson(Ecology):
    r"""Independent stocks, each with Pella and Tomlinson's production curve.

    $$g = \frac{r}{n - 1} \left( 1 - (x / K)^{n - 1} \right)$$

    The yield is greatest at a fishing rate of $r / n$.

    Args:
        r, K: Each stock's rate of growth and carrying capacity.
        shape: The exponent $n$. At 2 this is Schaefer's logistic model, and at 1 it is Fox's,
            $g = r \log(K / x)$.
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
    r"""A logistic prey x and its predator y, with extra mortality from pollution.

    $$g_x = r_1 (1 - x / K_1) - d_1 - \frac{\alpha y}{A + x}$$

    $$g_y = r_2 (1 - y / K_2) - d_2 + \frac{\beta x}{A + x}$$

    Args:
        r, K, d: For each species: its rate of growth, carrying capacity, and death rate from
            pollution.
        alpha, beta: The greatest rate of predation, and the predator's greatest gain from it.
        A: The stock of prey at which predation is half of its greatest rate.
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
    r"""Two competing logistic prey, and a predator that lives on them alone.

    $$g_1 = r_1 (1 - x_1 / K_1) - a_{12} x_2 - \frac{a_{13} x_3}{1 + \beta x_1}$$

    $$g_2 = r_2 (1 - x_2 / K_2) - a_{21} x_1 - \frac{a_{23} x_3}{1 + \gamma x_2}$$

    $$g_3 = -w + \frac{a_{31} a_{13} x_1}{1 + \beta x_1}
    + \frac{a_{32} a_{23} x_2}{1 + \gamma x_2}$$

    Args:
        r, K: Each prey's rate of growth and carrying capacity.
        a12, a21: The competition that each prey suffers from the other.
        a13, a23: The predator's rate of attack on each prey.
        a31, a32: The predator's growth for each unit of that prey eaten.
        beta, gamma: How quickly predation on each prey saturates.
        w: The predator's death rate.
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
