"""Which controls take from which stocks, and whose catch is therefore known.

A model that does not state its catch is taken to land what its controls remove. That is false if a
control is a tax, an investment or an inflow, or if the fishing is done by a fleet that is one of
the states. The equations are evaluated at random points to tell these cases apart. The points span
many orders of magnitude, so that the answer does not depend on the units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfish.core.precision import epsilon

Equation = Callable[[Array, Array, Array], Array]
_POINTS = 48


class Harvesting(NamedTuple):
    """What a model's equations show about its fishing.

    Attributes:
        is_known: For each state, whether `Model.catch` is its true catch.
        takes: [i, j] is true if control j takes from stock i, continuously or in a pulse.
    """

    is_known: Bool[Array, " states"]
    takes: Bool[Array, "states controls"]


class _Points(NamedTuple):
    t: Array
    state: Array
    control: Array


def find_harvesting(
    equations: dict[str, Equation], is_fish: np.ndarray, is_stated: np.ndarray, controls: int
) -> Harvesting:
    """Examine a model's equations. This can be traced, and has no derivative.

    Args:
        equations: Its "dynamics", "profit" and "catch", and its "pulse" if it has one.
        is_fish: The states that could be caught.
        is_stated: The states whose catch the model gives itself.
        controls: How many it has.
    """
    points = _random_points(is_fish.size, controls)
    more_caught, less_caught = _effects(equations["catch"], points)
    more_left = less_left = jnp.zeros_like(more_caught)
    if "pulse" in equations:
        more_left, less_left = _effects(equations["pulse"], points)
    # A catch such as q E (x - refuge) is negative at some points, but so is a gain in growth such
    # as u x (1 - x/K). Only the catch earns anything.
    pays = _effects(equations["profit"], points)[0]
    takes = (more_caught | less_left) & (pays | ~(less_caught | more_left))

    is_fleet = is_fished_by_fleet = jnp.zeros(is_fish.size, bool)
    if not is_stated.all():
        is_fleet, is_fished_by_fleet = _fleets(equations, points, is_fish, takes.any(axis=1))
    is_caught = is_fish & ~is_fleet
    takes &= (is_caught | is_stated)[:, None]
    has_other_effect = jnp.any((less_caught & ~takes) | more_left | less_left, axis=1)
    # A stock that no control touches has a catch of zero only if the fishing is seen elsewhere.
    is_evident = is_caught & (takes.any() | is_stated.any())
    return Harvesting(is_stated | (is_evident & ~has_other_effect & ~is_fished_by_fleet), takes)


def _random_points(states: int, controls: int) -> _Points:
    """At half of the points all the states have much the same size, and likewise the controls."""
    random = np.random.default_rng(0)

    def sizes(count: int, least: float, most: float) -> Array:
        exponents = random.uniform(least, most, (_POINTS, count))
        exponents[::2] = exponents[::2, :1] + random.uniform(-0.5, 0.5, exponents[::2].shape)
        return jnp.asarray(10**exponents, float)

    return _Points(sizes(1, -2, 3)[:, 0], sizes(states, -4, 10), sizes(controls, -4, 7))


def _exceeds(first: Array, second: Array, size: ArrayLike = 0) -> Array:
    """By more than the rounding error of either, or of terms of this `size`."""
    return first - second > epsilon() ** 0.6 * (jnp.abs(first) + jnp.abs(second) + size)


def _effects(equation: Equation, points: _Points) -> tuple[Array, Array]:
    """[result, control]: whether raising the control ever raises the result, and ever lowers it."""

    def at(point: _Points) -> tuple[Array, Array]:
        t, state, control = point
        # The first row has every control in full, and each later row has one of them halved.
        rows = control * (1 - np.eye(control.size + 1, control.size, -1) / 2)
        values = jax.vmap(lambda row: jnp.atleast_1d(equation(t, state, row)))(rows)
        return _exceeds(values[0], values[1:]).T, _exceeds(values[1:], values[0]).T

    rises, falls = jax.lax.map(at, points)
    return rises.any(axis=0), falls.any(axis=0)


def _fleets(
    equations: dict[str, Equation], points: _Points, is_fish: np.ndarray, is_controlled: Array
) -> tuple[Array, Array]:
    """The states that are fleets, and the stocks that they fish.

    A fleet depletes a stock while every control is zero, and adds more to the profit the larger
    that stock is. A predator does the first and not the second. Where a control takes from a
    stock, only a state that is not a fish can be a fleet on it as well.
    """
    halving = 1 - jnp.eye(is_fish.size + 1, is_fish.size, -1) / 2
    is_candidate = is_fish & ~np.eye(is_fish.size, dtype=bool) & ~(is_fish[:, None] & is_controlled)

    def at(point: _Points) -> Array:
        t, state, control = point
        rates = jax.vmap(lambda x: equations["dynamics"](t, x, 0 * control))(state * halving)
        depletes = _exceeds(rates[1:], rates[0]) & is_candidate

        def is_revenue(less_fleet: Array, is_depleted: Array) -> Array:
            less_fish = jnp.where(is_depleted, 0.5, 1)
            corners = state * jnp.stack([halving[0], less_fleet, less_fish, less_fleet * less_fish])
            profit = jax.vmap(lambda x: equations["profit"](t, x, control))(corners)
            return _exceeds(profit[0] - profit[1], profit[2] - profit[3], jnp.abs(profit).sum())

        return depletes & jax.vmap(is_revenue)(halving[1:], depletes)[:, None]

    fishes = jax.lax.map(at, points).any(axis=0)
    return fishes.any(axis=1), fishes.any(axis=0)
