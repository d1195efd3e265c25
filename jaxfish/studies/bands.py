"""The mean and quantiles of paths, in memory that does not grow with the ensemble.

Each point of a path has a histogram whose bins a pilot sample fixes in advance. Counts add up
in any order, so the bands do not depend on chunks, devices or hosts.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.kernels import backend
from jaxfish.kernels.whole import computed_once

_BINS, _FOLDS, _LANES = 512, 8, 128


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
        lowest, low, centre, high, highest = _quantiles(pilot, (0, 0.05, 0.5, 0.95, 1))
        spread = np.maximum((high - low) / 2, (highest - lowest) / 1000)
        spread = np.maximum(spread, 1e-12 * np.abs(centre) + 1e-30)
        first, last = ((end - centre) / (spread + abs(end - centre)) for end in (lowest, highest))
        slack = max(1e-9, 10 * np.finfo(pilot.dtype).eps)
        width = np.maximum(last - first - 2 * slack, slack) / (_BINS - 2)
        return cls(centre, spread, first + slack, width, lowest, highest)

    def edge(self, index: np.ndarray) -> np.ndarray:
        """Where the bin with this index begins, at each point. The first and last have no end."""
        squeezed = self.first + self.width * np.clip(index - 1, 1, _BINS - 3)
        inner = self.centre + self.spread * squeezed / (1 - abs(squeezed))
        ends = [index <= 0, index == 1, index == _BINS - 1, index >= _BINS]
        return np.select(ends, [-np.inf, self.lowest, self.highest, np.inf], inner)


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
        below = np.cumsum(self.counts, axis=-1, dtype=self.counts.dtype)

        def quantile(level: float) -> np.ndarray:
            index = np.argmax(below >= np.ceil(level * size).astype(below.dtype), axis=-1)
            upto, inside = (
                np.take_along_axis(each, index[..., None], -1)[..., 0]
                for each in (below, self.counts)
            )
            start, end = (
                np.clip(bins.edge(at), self.lowest, self.highest) for at in (index, index + 1)
            )
            return end - (end - start) * (upto - level * size) / np.maximum(inside, 1)

        return Band(self.total / size, np.stack([quantile(level) for level in levels]))


@dataclasses.dataclass
class Tallies:
    """The bins of each path, and the tallies so far."""

    bins: dict[str, Bins]
    sums: dict[str, Tally] = dataclasses.field(default_factory=dict)

    def add(self, name: str, more: Tally) -> None:
        more = more._replace(total=more.total.astype(float))
        self.sums[name] = self.sums[name].merged(more) if name in self.sums else more

    def add_paths(self, name: str, paths: np.ndarray, is_ok: np.ndarray) -> None:
        """`paths` has a first axis of members."""
        self.add(name, jax.device_get(_of_paths(self.bins[name], paths, is_ok)))


def blank_tally(bins: Bins, lanes: int) -> Tally:
    """For `with_lanes` to add to, and `finished` to end. A CPU keeps several partial sums of each
    point, since XLA vectorises a sum of whole arrays but not one along an axis."""
    is_folded = not backend.is_for_an_accelerator() and lanes % _FOLDS == 0
    zero = jnp.zeros((bins.centre.size, lanes // _FOLDS if is_folded else 1))
    # One more bin takes the members that failed.
    counts = jnp.zeros(bins.centre.size * _BINS + 1, jnp.int32)
    return Tally(counts, zero, zero + jnp.inf, zero - jnp.inf)


def with_lanes(sums: Tally, bins: Bins, paths: Array, is_ok: Array) -> Tally:
    """Add the paths of the members that converged. Members lie along the last axis.

    The total is that of the distances from the centre. A member that failed is put at the centre,
    where it adds nothing to that, and cannot be an extreme.
    """
    points = np.arange(bins.centre.size, dtype=np.int32)[:, None] * _BINS
    bins = jax.tree.map(lambda each: each.reshape(-1, 1), bins)
    values = jnp.where(is_ok, paths.reshape(len(points), -1), bins.centre)
    distance = values - bins.centre
    place = (distance / (bins.spread + jnp.abs(distance)) - bins.first) * (1 / bins.width) + 1
    index: Array = jnp.asarray(points) + jnp.clip(place, 0, _BINS - 1).astype(jnp.int32)
    # If its flattening were fused into the loop that computes it, that would not be vectorised.
    index = computed_once(jnp.where(is_ok, index, len(sums.counts) - 1))
    ones, axes = jnp.ones(index.size, jnp.int32), jax.lax.ScatterDimensionNumbers((), (0,), (0,))

    def folded(operation: Any, so_far: Array, new: Array) -> Array:
        if so_far.shape[-1] == 1:
            return operation(so_far, operation.reduce(new, axis=-1, keepdims=True))
        return functools.reduce(operation, jnp.split(new, _FOLDS, axis=-1), so_far)

    return Tally(
        jax.lax.scatter_add(
            sums.counts, index.reshape(-1, 1), ones, axes, mode="promise_in_bounds"
        ),
        folded(jnp.add, sums.total, distance),
        folded(jnp.minimum, sums.lowest, values),
        folded(jnp.maximum, sums.highest, values),
    )


def finished(sums: Tally, bins: Bins) -> Tally:
    counts = sums.counts[:-1].reshape(*bins.centre.shape, _BINS)
    ends = sums.total.sum(axis=1), sums.lowest.min(axis=1), sums.highest.max(axis=1)
    total, lowest, highest = (each.reshape(bins.centre.shape) for each in ends)
    return Tally(counts, total + sums.counts[:_BINS].sum() * bins.centre, lowest, highest)


@jax.jit
def _of_paths(bins: Bins, paths: np.ndarray, is_ok: np.ndarray) -> Tally:
    lanes, rows = _LANES, jnp.arange(len(paths) + -len(paths) % _LANES).reshape(-1, _LANES)

    def add(sums: Tally, rows: Array) -> tuple[Tally, None]:
        own = jnp.moveaxis(jnp.take(paths, rows, axis=0, mode="clip"), 0, -1)
        return with_lanes(sums, bins, own, jnp.take(is_ok, rows, fill_value=False)), None

    return finished(jax.lax.scan(add, blank_tally(bins, lanes), rows)[0], bins)


def _quantiles(paths: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """As `np.quantile` along the first axis. A whole sort along the last is several times
    faster."""
    ordered = np.array(np.moveaxis(paths, 0, -1), order="C")
    ordered.sort()
    place = np.array(levels) * (len(paths) - 1)
    low, high = (ordered[..., at.astype(int)] for at in (np.floor(place), np.ceil(place)))
    with np.errstate(invalid="ignore"):
        found = np.where(low == high, low, low + (high - low) * (place % 1).astype(paths.dtype))
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, found), -1, 0)


def exact_band(paths: np.ndarray, levels: tuple[float, ...]) -> Band:
    paths = paths if len(paths) else np.full((1, *paths.shape[1:]), np.nan)
    return Band(paths.mean(axis=0, dtype=float), _quantiles(paths, levels))
