"""Ways to manage a stock. Each turns its numbers into a year's (fishing rate, fixed catch).

The numbers are in units of Fmsy, a typical catch or the unfished stock, so they share a scale. All
policies take an array of one shape, and use what they need of it, so that one compiled program
serves them all.
"""

import enum
from typing import Any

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


def act(policy: Array, numbers: Numbers, year: Array, estimate: Array) -> tuple[Array, Array]:
    """(F / Fmsy, catch / its yardstick), given the stock's estimated share of its unfished size."""
    level, threshold, width = numbers[0]
    rise = jnp.clip((estimate - threshold) / width, 0, 1)
    effort = jnp.where(policy == int(Policy.SCHEDULE), numbers[year, 0], level)
    effort *= jnp.where(policy == int(Policy.FEEDBACK), rise**2 * (3 - 2 * rise), 1)
    is_quota = policy == int(Policy.CONSTANT_YIELD)
    return jnp.where(is_quota, 0, effort), jnp.where(is_quota, level, 0)


def constant(years: int, level: float, threshold: float = 0.0) -> Numbers:
    return np.tile([level, threshold, 0.5], (years, 1))


def starts(policy: Policy, years: int) -> list[Numbers]:
    """Numbers to tune from. The first closes the fishery."""
    thresholds = (0.1, 0.3, 0.5) if policy == Policy.FEEDBACK else (0.0,)
    return [constant(years, level, low) for level in (0, 0.3, 0.6, 0.9, 1.3) for low in thresholds]
