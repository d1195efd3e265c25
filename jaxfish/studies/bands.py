"""The mean and quantiles of paths, in memory that does not grow with the ensemble.

Each point of a path has a histogram whose bins a pilot sample fixes in advance. Counts add up
in any order, so the bands do not depend on chunks, devices or hosts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_BINS = 512


class Band(NamedTuple):
    """A path's mean and quantiles over the members that converged."""

    mean: np.ndarray
    quantiles: np.ndarray  # a row for each level


class Bins(NamedTuple):
    """Even bins in d / (spread + |d|), where d is the distance from the pilot's median.

    The first and last bins hold what is at or beyond the pilot's extremes. A share of members
    that sits on one value, such as an extinct stock or a closed fishery, thus stays exact.
    """

    centre: np.ndarray
    spread: np.ndarray
    first: np.ndarray
    width: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def around(cls, pilot: np.ndarray) -> "Bins":
        pilot = pilot if len(pilot) else np.zeros((1, *pilot.shape[1:]))
        lowest, low, centre, high, highest = np.quantile(pilot, [0, 0.05, 0.5, 0.95, 1], axis=0)
        spread = np.maximum((high - low) / 2, (highest - lowest) / 1000)
        spread = np.maximum(spread, 1e-12 * np.abs(centre) + 1e-30)
        first, last = ((end - centre) / (spread + abs(end - centre)) for end in (lowest, highest))
        slack = max(1e-9, 10 * np.finfo(pilot.dtype).eps)
        width = np.maximum(last - first - 2 * slack, slack) / (_BINS - 2)
        return cls(centre, spread, first + slack, width, lowest, highest)

    def edges(self) -> np.ndarray:
        squeezed = self.first[..., None] + self.width[..., None] * np.arange(1, _BINS - 2)
        inner = self.centre[..., None] + self.spread[..., None] * squeezed / (1 - abs(squeezed))
        return np.concatenate([self.lowest[..., None], inner, self.highest[..., None]], axis=-1)


class Tally(NamedTuple):
    """For each point of a path, over some members: a histogram, the sum and the extremes."""

    counts: Any
    total: Any
    lowest: Any
    highest: Any

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            self.total + other.total,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )

    def band(self, bins: Bins, levels: tuple[float, ...]) -> Band:
        size = int(self.counts.reshape(-1, _BINS)[0].sum())
        if size == 0:
            return exact_band(np.empty((0, *self.total.shape)), levels)
        lowest, highest = self.lowest[..., None], self.highest[..., None]
        edges = np.concatenate([lowest, np.clip(bins.edges(), lowest, highest), highest], axis=-1)
        below = np.cumsum(self.counts, axis=-1)

        def quantile(level: float) -> np.ndarray:
            index = np.argmax(below >= level * size, axis=-1)[..., None]
            upto, inside, start, end = (
                np.take_along_axis(array, index, -1)[..., 0]
                for array in (below, self.counts, edges, edges[..., 1:])
            )
            return end - (end - start) * (upto - level * size) / np.maximum(inside, 1)

        return Band(self.total / size, np.stack([quantile(level) for level in levels]))


def tally(bins: Bins, paths: np.ndarray, is_ok: np.ndarray) -> Tally:
    counts, total, lowest, highest = jax.device_get(_tally(bins, paths, is_ok))
    return Tally(counts, total.astype(float), lowest, highest)


@jax.jit
def _tally(bins: Bins, paths: jax.Array, is_ok: jax.Array) -> tuple[jax.Array, ...]:
    shape, bins = paths.shape[1:], jax.tree.map(jnp.ravel, bins)
    points = np.arange(bins.centre.size, dtype=np.int32) * _BINS

    def add(sums: Tally, block: tuple[jax.Array, jax.Array]) -> tuple[Tally, None]:
        values, is_ok = block
        distance = jnp.where(is_ok, values - bins.centre, 0)
        place = (distance / (bins.spread + jnp.abs(distance)) - bins.first) / bins.width + 1
        index = points + jnp.clip(place, 0, _BINS - 1).astype(jnp.int32)
        return Tally(
            sums.counts.at[index].add(is_ok.astype(jnp.int32), mode="promise_in_bounds"),
            sums.total + jnp.sum(values, axis=0, where=is_ok),
            jnp.minimum(sums.lowest, jnp.min(values, axis=0, where=is_ok, initial=jnp.inf)),
            jnp.maximum(sums.highest, jnp.max(values, axis=0, where=is_ok, initial=-jnp.inf)),
        ), None

    # A CPU is fastest on one member at a time, which stays in its cache for all four sums.
    block = 1 if jax.default_backend() == "cpu" else len(paths)
    zero = jnp.zeros(points.size, paths.dtype)
    (counts, *rest), _ = jax.lax.scan(
        add,
        Tally(jnp.zeros(points.size * _BINS, jnp.int32), zero, zero + jnp.inf, zero - jnp.inf),
        (paths.reshape(-1, block, points.size), is_ok.reshape(-1, block, 1)),
    )
    return counts.reshape(*shape, _BINS), *(each.reshape(shape) for each in rest)


def exact_band(paths: np.ndarray, levels: tuple[float, ...]) -> Band:
    paths = paths if len(paths) else np.full((1, *paths.shape[1:]), np.nan)
    return Band(paths.mean(axis=0, dtype=float), np.quantile(paths, levels, axis=0))
