"""The policies from which a solver starts, written as shares of each control's range."""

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
        shares: [candidate, interval, control]. A candidate that is NaN is left out.
    """

    given: Any
    has_given: Any
    shares: Any


def default_start(shape: tuple[int, int], given: Any = None) -> Start:
    shares = np.broadcast_to(START_SHARES[:, None, None], (START_SHARES.size, *shape))
    policy = np.zeros(shape) if given is None else given + np.zeros(shape)
    return Start(policy, np.asarray(given is not None), shares)


def random_starts(shape: tuple[int, int], count: int, seed: int) -> list[Start]:
    """Each switches between random levels a few times, scaled down as far as it needs."""
    blocks = np.random.default_rng(seed).uniform(0, 1.6, (count + 1, 1, 5, shape[1]))[1:]
    usual = default_start(shape)
    patterns = blocks[:, :, np.arange(shape[0]) * 5 // shape[0]]
    return [usual._replace(shares=pattern * usual.shares) for pattern in patterns]


def structured_starts(shape: tuple[int, int]) -> dict[str, Start]:
    """Starts that lie in different basins, if there are several.

    A constant policy leads to a steady state, and the default start is the best of those. Closing
    the fishery first, or fishing it hard first, leads to the steady states above and below.
    """
    usual, elapsed = default_start(shape), (np.arange(shape[0]) / shape[0])[:, None]
    alone = np.where(np.arange(START_SHARES.size) == 0, 1, np.nan)[:, None, None] * np.ones(shape)
    shares = {
        "closed": START_SHARES[0] * alone,
        "full effort": _FULL * alone,
        "rebuilding first": np.where(elapsed < 1 / 3, START_SHARES[0], usual.shares),
    }
    return {name: usual._replace(shares=each) for name, each in shares.items()}


def best_start(grid: Grid, start: Start) -> tuple[Point, Array]:
    """The most profitable candidate among those that break the constraints least, and its number:
    0 for the given policy. Lane-wise."""

    def is_settled(violation: Array, chosen: Array) -> Array:
        return (chosen == 0) & (violation <= _TOLERATED_VIOLATION)

    def consider(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, best, chosen, least, most = carry
        own = grid.lower + start.shares[jnp.maximum(index - 1, 0)] * (grid.upper - grid.lower)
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
        exists = ~jnp.isnan(start.shares[jnp.maximum(index - 1, 0), 0, 0])
        return (index <= len(start.shares)) & jnp.any(exists & ~is_settled(least, chosen))

    shape, worst = (*start.shares.shape[1:3], grid.lanes), jnp.full(grid.lanes, jnp.inf)
    state = jnp.zeros((shape[0] + 1, len(grid.problem.initial), grid.lanes))
    slack = grid.constraints and jnp.zeros((*grid.constraints.level.shape[:2], grid.lanes))
    blank = Point(jnp.zeros(shape), state, slack, worst, worst)
    first = jnp.where(jnp.any(start.has_given), 0, 1).astype(jnp.int32)
    carry = (first, blank, jnp.full(grid.lanes, -1, jnp.int32), worst, -worst)
    return jax.lax.while_loop(goes_on, consider, carry)[1:3]
