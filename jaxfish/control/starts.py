"""The policies from which a solver starts, written as shares of each control's natural size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grid import Grid, Point, merit
from jaxfish.kernels.lanes import select

# The constant policies among which the default start is chosen.
START_SHARES = np.array([0.001, 0.02, 0.1, 0.3, 0.6])
_FULL = 0.999
_TOLERATED_VIOLATION = 1e-2


class Start(NamedTuple):
    """Policies, of which the best is the start.

    Attributes:
        given: A policy in the controls' own units, tried first. It is kept unless its path blows
            up, or breaks the constraints by more than one of the others does.
        has_given: False if there is none.
        shares: [candidate, side, interval, control]. The two sides are the shares of the control's
            `reach` and of its `reverse`. A candidate that is NaN is left out.
    """

    given: Any
    has_given: Any
    shares: Any


def default_start(shape: tuple[int, ...], given: Any = None) -> Start:
    shares = np.outer(START_SHARES, [1, 0])[..., None, None] * np.ones(shape)
    policy = np.zeros(shape) if given is None else given + np.zeros(shape)
    return Start(policy, np.asarray(given is not None), shares)


def random_starts(shape: tuple[int, ...], count: int, seed: int) -> list[Start]:
    """Each switches between random levels a few times, scaled down as far as it needs."""
    sides = [
        np.random.default_rng(key).uniform(0, 1.6, (count + 1, 1, 5, shape[1]))
        for key in (seed, [seed, 1])
    ]
    patterns = np.stack(sides, axis=2)[1:, :, :, np.arange(shape[0]) * 5 // shape[0]]
    usual = default_start(shape)
    return [usual._replace(shares=pattern * usual.shares[:, :1]) for pattern in patterns]


def structured_starts(shape: tuple[int, ...]) -> list[Start]:
    """Starts that lie in different basins, if there are several.

    A constant policy leads to a steady state, and the default start is the best of those. Closing
    the fishery first, or fishing it hard first, leads to the steady states above and below.
    """
    usual, elapsed = default_start(shape), (np.arange(shape[0]) / shape[0])[:, None]

    def alone(reach: float, reverse: float) -> np.ndarray:
        shares = np.full_like(usual.shares, np.nan)
        shares[0, 0], shares[0, 1] = reach, reverse
        return shares

    # A control that may be negative is closed by turning it as far as it goes the other way.
    closed, full_effort = alone(START_SHARES[0], _FULL), alone(_FULL, 0)
    rebuilding_first = np.where(elapsed < 1 / 3, usual.shares[0], usual.shares)
    return [usual._replace(shares=each) for each in (closed, full_effort, rebuilding_first)]


def best_start(grid: Grid, start: Start) -> tuple[Point, Array]:
    """The most profitable candidate among those that break the constraints least, and its number:
    0 for the given policy. Lane-wise."""

    def is_settled(violation: Array, chosen: Array) -> Array:
        return (chosen == 0) & (violation <= _TOLERATED_VIOLATION)

    def consider(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, best, chosen, least, most = carry
        reach, reverse = start.shares[jnp.maximum(index - 1, 0)]
        own = grid.scale.at(reach) + reverse * grid.scale.reverse
        point = grid.forward(grid.clip(jnp.where(index == 0, start.given, own)))
        value = jnp.where((index == 0) & ~start.has_given, -jnp.inf, merit(point, None))
        violation = 0.0 if grid.constraints is None else grid.constraints.violation(point.slack)
        violation = jnp.where(jnp.isfinite(value), violation, jnp.inf)
        is_better = (violation < least) | ((violation == least) & (value > most) & (chosen != 0))
        is_better &= ~is_settled(least, chosen)
        # If every path blows up, the gentlest shows best why.
        is_better |= (index == 1) & jnp.isinf(least)
        found = select(is_better, (point, index, violation, value), (best, chosen, least, most))
        return index + 1, *found

    def goes_on(carry: tuple[Any, ...]) -> Array:
        index, _, chosen, least, _ = carry
        exists = ~jnp.isnan(start.shares[jnp.maximum(index - 1, 0), 0, 0, 0])
        return (index <= len(start.shares)) & jnp.any(exists & ~is_settled(least, chosen))

    shape, worst = (*start.shares.shape[2:4], grid.lanes), jnp.full(grid.lanes, jnp.inf)
    state = jnp.zeros((shape[0] + 1, len(grid.problem.initial), grid.lanes))
    slack = grid.constraints and jnp.zeros((*grid.constraints.level.shape[:2], grid.lanes))
    blank = Point(jnp.zeros(shape), state, slack, worst, worst)
    first = jnp.where(jnp.any(start.has_given), 0, 1).astype(jnp.int32)
    carry = (first, blank, jnp.full(grid.lanes, -1, jnp.int32), worst, -worst)
    return jax.lax.while_loop(goes_on, consider, carry)[1:3]
