"""The policies from which a solver starts, written as shares of each control's natural size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grid import Grid, Point, merit
from jaxfish.kernels.lanes import select

# The constant policies among which the default start is chosen.
_SHARES = np.array([0.001, 0.02, 0.1, 0.3, 0.6])
_FULL = 0.999
STRUCTURED = ("closed", "full effort", "rebuilding")  # The names of `structured_starts`.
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

    given: Array | np.ndarray
    has_given: Array | np.ndarray
    shares: Array | np.ndarray

    @property
    def has_candidates(self) -> Array:
        return ~jnp.isnan(self.shares[0, 0, 0, 0])

    def alone(self) -> "Start":
        """The given policy, with no candidate to take its place."""
        return self._replace(shares=np.full_like(self.shares, np.nan))


def default_start(shape: tuple[int, ...], given: Array | np.ndarray | None = None) -> Start:
    shares = np.outer(_SHARES, [1, 0])[..., None, None] * np.ones(shape)
    policy = np.zeros(shape) if given is None else given + np.zeros(shape)
    return Start(policy, np.asarray(given is not None), shares)


def random_starts(shape: tuple[int, ...], count: int, seed: int) -> list[Start]:
    """Each start holds five random levels in turn. Its candidates are that pattern at each of the
    usual shares, so that one of them is light enough to keep the stocks."""
    sides = [
        np.random.default_rng(key).uniform(0, 1.6, (count + 1, 1, 5, shape[1]))
        for key in (seed, [seed, 1])
    ]
    patterns = np.stack(sides, axis=2)[1:, :, :, np.arange(shape[0]) * 5 // shape[0]]
    usual = default_start(shape)
    return [usual._replace(shares=pattern * usual.shares[:, :1]) for pattern in patterns]


def one_by_one(start: Start, skipped: int) -> list[Start]:
    """Each candidate as a start of its own, the heaviest first, less the `skipped` heaviest."""
    alone = np.full_like(start.shares[1:], np.nan)
    return [
        start._replace(shares=np.concatenate([shares[None], alone]))
        for shares in start.shares[::-1][skipped:]
    ]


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
    closed, full_effort = alone(_SHARES[0], _FULL), alone(_FULL, 0)
    rebuilding_first = np.where(elapsed < 1 / 3, usual.shares[0], usual.shares)
    return [usual._replace(shares=each) for each in (closed, full_effort, rebuilding_first)]


def empties_a_stock(grid: Grid, point: Point) -> Array:
    """Past zero a stock's equations mean nothing, so such a path is no use as a further start."""
    if grid.emptied is None:
        return jnp.zeros(grid.lanes, bool)
    return jnp.any(jnp.any(grid.emptied.drained_by, axis=1) & ~(point.state >= 0), axis=(0, 1))


class _Choice(NamedTuple):
    """The next candidate's number, and the best so far: its number, path, violation and profit."""

    following: Array
    number: Array
    point: Point
    violation: Array
    profit: Array

    @property
    def is_settled(self) -> Array:
        """The given policy is kept if it all but holds the constraints."""
        return (self.number == 0) & (self.violation <= _TOLERATED_VIOLATION)


def best_start(grid: Grid, start: Start) -> tuple[Point, Array]:
    """The most profitable candidate among those that break the constraints least, and its number:
    0 for the given policy. Lane-wise."""

    def consider(best: _Choice) -> _Choice:
        index = best.following
        reach, reverse = start.shares[jnp.maximum(index - 1, 0)]
        own = grid.scale.at(reach) + reverse * grid.scale.reverse
        point = grid.forward(grid.clip(jnp.where(index == 0, start.given, own)))
        profit = jnp.where((index == 0) & ~start.has_given, -jnp.inf, merit(point, None))
        violation = grid.violation(point)
        violation = jnp.where(jnp.isfinite(profit), violation, jnp.inf)
        earns_more = (violation == best.violation) & (profit > best.profit) & (best.number != 0)
        is_better = ((violation < best.violation) | earns_more) & ~best.is_settled
        # If every path blows up, the one with the least fishing is kept, as it shows best why.
        is_better |= (index <= 1) & jnp.isinf(best.violation)
        return _Choice(index + 1, *select(is_better, (index, point, violation, profit), best[1:]))

    def goes_on(best: _Choice) -> Array:
        exists = ~jnp.isnan(start.shares[jnp.maximum(best.following - 1, 0), 0, 0, 0])
        exists |= best.following == 0
        return (best.following <= len(start.shares)) & jnp.any(exists & ~best.is_settled)

    shape, worst = (*start.shares.shape[2:4], grid.lanes), jnp.full(grid.lanes, jnp.inf)
    state = jnp.zeros((shape[0] + 1, len(grid.problem.initial), grid.lanes))
    slack = (
        None
        if grid.constraints is None
        else jnp.zeros((*grid.constraints.level.shape[:2], grid.lanes))
    )
    blank = Point(jnp.zeros(shape), state, slack, worst, worst)
    first = jnp.where(jnp.any(start.has_given), 0, 1).astype(jnp.int32)
    none = _Choice(first, jnp.full(grid.lanes, -1, jnp.int32), blank, worst, -worst)
    best = jax.lax.while_loop(goes_on, consider, none)
    return best.point, best.number
