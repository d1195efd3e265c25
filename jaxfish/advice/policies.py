"""Ways to manage a stock. Each turns its numbers into a year's (fishing rate, fixed catch).

The numbers are in units of Fmsy, a typical catch or the unfished stock, so they share a scale. All
policies take an array of one shape, and use what they need of it, so that one compiled program
serves them all.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MOST_FISHING = 2.0  # times Fmsy: what no tuned strategy exceeds
BOUNDS = (np.array([0, 0, 0.1]), np.array([MOST_FISHING, 1, 1]))
Numbers = Float[Any, "years 3"]  # a level; and the feedback rule's threshold and width


class Policy(enum.IntEnum):
    CONSTANT_YIELD = 0
    CONSTANT_EFFORT = 1
    SCHEDULE = 2
    FEEDBACK = 3


class Benchmarks(NamedTuple):
    """What the manager works from: the point estimates, and the limit as a share of K."""

    fmsy: Any
    catch: Any  # MSY, unless that is far above any catch on record
    stock: Any  # today's
    capacity: Any
    ceiling: Any  # the hardest that the fleet fishes to land a fixed catch
    limit: Any


def act(
    policy: Array, numbers: Numbers, year: Array, estimate: Array, benchmarks: Benchmarks
) -> tuple[Array, Array]:
    """The year's (fishing rate, fixed catch), given the estimate of the stock."""
    level = jnp.where(policy == int(Policy.SCHEDULE), numbers[year, 0], numbers[0, 0])
    is_rule, is_yield = policy == int(Policy.FEEDBACK), policy == int(Policy.CONSTANT_YIELD)
    rate = benchmarks.fmsy * jnp.where(
        is_rule, rule(numbers, estimate / benchmarks.capacity), level
    )
    # The first year's advice is one catch, so that catch is what every future must bear.
    is_catch = is_rule | is_yield | (year == 0)
    catch = jnp.where(is_yield, level * benchmarks.catch, rate * estimate)
    return jnp.where(is_catch, 0, rate), jnp.where(is_catch, catch, 0)


def rule(numbers: Numbers, depletion: Any) -> Array:
    """The feedback rule's F / Fmsy at an estimated share of the unfished stock."""
    level, threshold, width = numbers[0]
    rise = jnp.clip((depletion - threshold) / width, 0, 1)
    return level * rise**2 * (3 - 2 * rise)


def constant(years: int, level: float, threshold: float = 0.0) -> Numbers:
    return np.tile([level, threshold, 0.5], (years, 1))


def starts(policy: Policy, years: int, best_effort: float) -> list[Numbers]:
    """Numbers to tune from, given the best constant F / Fmsy. The first closes the fishery."""
    levels = (0, 0.3, 0.6, 0.9, 1.3, best_effort / 2, 0.95 * best_effort)
    thresholds = (0.1, 0.3, 0.5) if policy == Policy.FEEDBACK else (0.0,)
    return [constant(years, level, low) for level in levels for low in thresholds]
