"""Ways to manage a stock. Each turns its numbers, and an estimate of the stock, into a quota.

The numbers are in units of Fmsy, of a typical catch or of the unfished stock, so they are all near
one. Every rule takes an array of the same shape and reads only the entries that it needs, so one
compiled program serves them all.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfish.advice.stock import growth_rate
from jaxfish.models.ecology import exprel

MOST_FISHING = 2.0  # The optimal schedule fishes at no more than this many times Fmsy.
# A row for each year: the level of catch or of F, then the feedback rule's threshold and width.
Numbers = Float[Any, "years 3"]
REOPENING = 0.05  # A limit on change lets a closed fishery open as if from this share of MSY.


class QuotaRule(enum.IntEnum):
    CONSTANT_YIELD = 0
    CONSTANT_EFFORT = 1
    SCHEDULE = 2
    FEEDBACK = 3


class Benchmarks(NamedTuple):
    """What the manager works from: the point estimates.

    Attributes:
        catch: MSY, unless that is far above any catch on record.
        stock: Today's.
        within_year: 1 if a fishing rate acts on the year's mean stock, as a state-space fit's
            does; 0 if on the stock at its start.
        calibration: A factor on every catch, which makes the first one at Fmsy equal to the fit's
            own forecast of it.
        cap: The highest F / Fmsy at which a recommended strategy may fish.
    """

    fmsy: Any
    catch: Any
    stock: Any
    capacity: Any
    r: Any
    shape: Any
    within_year: Any
    calibration: Any
    cap: Any

    def catch_at(self, rate: ArrayLike, stock: ArrayLike) -> Array:
        """A year's catch at a fishing rate, from this stock at the year's start.

        Under a constant net growth g, the year's mean stock is (e^g - 1) / g times the first. The
        growth is taken a third of the way through the year, which makes that right to second order.
        """

        def net(stock: ArrayLike) -> Array:
            return growth_rate(self.r, self.shape, stock / self.capacity) - rate

        mean = exprel(self.within_year * net(stock * jnp.exp(net(stock) / 3)))
        return self.calibration * rate * stock * mean


class Management(NamedTuple):
    """A policy, and the most that its quota may change in a year, as a share."""

    policy: Any
    max_change: Any
    benchmarks: Benchmarks

    def quota(self, numbers: Numbers, year: Array | int, estimate: Array, last: Array) -> Array:
        """For an estimate of the stock, given the last year's quota."""
        policy, benchmarks = self.policy, self.benchmarks
        level = jnp.where(policy == int(QuotaRule.SCHEDULE), numbers[year, 0], numbers[0, 0])
        is_rule, is_yield = (
            policy == int(QuotaRule.FEEDBACK),
            policy == int(QuotaRule.CONSTANT_YIELD),
        )
        share = jnp.where(is_rule, rule(numbers, estimate / benchmarks.capacity), level)
        rates = benchmarks.fmsy * jnp.stack(
            jnp.broadcast_arrays(share, benchmarks.cap, estimate)[:2]
        )
        by_rate, most = benchmarks.catch_at(rates, estimate)
        # A cut is limited too, but never so that the quota stays above the cap on the catch.
        least = jnp.minimum(jnp.maximum(1 - self.max_change, 0) * last, most)
        highest = (1 + self.max_change) * jnp.maximum(last, REOPENING * benchmarks.catch)
        quota = jnp.where(is_yield, level * benchmarks.catch, by_rate)
        return jnp.where(quota < least, least, jnp.minimum(quota, highest))


def rule(numbers: Numbers, depletion: Array | np.ndarray | float) -> Array:
    """The feedback rule's F / Fmsy at an estimated share of the unfished stock."""
    level, threshold, width = numbers[0]
    rise = jnp.clip((depletion - threshold) / width, 0, 1)
    return level * rise**2 * (3 - 2 * rise)


def constant(years: int, level: float, threshold: float = 0.0, width: float = 0.5) -> Numbers:
    return np.tile([level, threshold, width], (years, 1))
