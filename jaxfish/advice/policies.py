"""Ways to manage a stock. Each turns its numbers, and an estimate of the stock, into a quota.

The numbers are in units of Fmsy, a typical catch or the unfished stock, so they share a scale. All
policies take an array of one shape, and use what they need of it, so that one compiled program
serves them all.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.advice.stock import growth_rate
from jaxfish.models.ecology import exprel

MOST_FISHING = 2.0  # times Fmsy: what the economic optimum does not exceed
Numbers = Float[Any, "years 3"]  # a level; and the feedback rule's threshold and width
REOPENING = 0.05  # A limit on change lets a closed fishery open as if from this share of MSY.


class Policy(enum.IntEnum):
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
        calibration: What makes the first catch at Fmsy that of the fit's own forecast.
        cap: The most that a strategy to recommend may fish, over Fmsy.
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

    def catch_at(self, rate: Any, stock: Any) -> Array:
        def net(stock: Array) -> Array:
            return growth_rate(self.r, self.shape, stock / self.capacity) - rate

        mean = exprel(self.within_year * net(stock * jnp.exp(net(stock) / 3)))
        return self.calibration * rate * stock * mean


class Management(NamedTuple):
    """A policy, and the most that its quota may change in a year, as a share."""

    policy: Any
    max_change: Any
    benchmarks: Benchmarks

    def quota(self, numbers: Numbers, year: Any, estimate: Any, last: Any) -> Array:
        policy, benchmarks = self.policy, self.benchmarks
        level = jnp.where(policy == int(Policy.SCHEDULE), numbers[year, 0], numbers[0, 0])
        is_rule, is_yield = policy == int(Policy.FEEDBACK), policy == int(Policy.CONSTANT_YIELD)
        share = jnp.where(is_rule, rule(numbers, estimate / benchmarks.capacity), level)
        rates = benchmarks.fmsy * jnp.stack(
            jnp.broadcast_arrays(share, benchmarks.cap, estimate)[:2]
        )
        by_rate, most = benchmarks.catch_at(rates, estimate)
        # The cap on the catch outranks the limit on a cut.
        least = jnp.minimum(jnp.maximum(1 - self.max_change, 0) * last, most)
        highest = (1 + self.max_change) * jnp.maximum(last, REOPENING * benchmarks.catch)
        quota = jnp.where(is_yield, level * benchmarks.catch, by_rate)
        return jnp.where(quota < least, least, jnp.minimum(quota, highest))


def rule(numbers: Numbers, depletion: Any) -> Array:
    """The feedback rule's F / Fmsy at an estimated share of the unfished stock."""
    level, threshold, width = numbers[0]
    rise = jnp.clip((depletion - threshold) / width, 0, 1)
    return level * rise**2 * (3 - 2 * rise)


def constant(years: int, level: float, threshold: float = 0.0, width: float = 0.5) -> Numbers:
    return np.tile([level, threshold, width], (years, 1))
