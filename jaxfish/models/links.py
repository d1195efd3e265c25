"""Which zones are neighbours, and the movement of fish between them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.models.parameters import Numbers

# Each link is (from, to, strength), with zones counted from 0.
Links = tuple[tuple[int, int, float], ...]
MAX_ZONES = 1000
_MOST_SHIFTS = 8


def make_links(count: Any, layout: str | Numbers) -> tuple[int, Links]:
    """The number of zones and their links, for a row, a ring, a grid or a matrix."""
    if not isinstance(layout, str):
        matrix = as_floats("links", layout)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or count not in (None, len(matrix)):
            raise InputError("links must be a square matrix, with a row and a column for each zone")
        if not np.all(np.isfinite(matrix) & (matrix >= 0)):
            raise InputError("links must be finite and non-negative")
        pairs = zip(*np.nonzero(matrix), strict=True)
        links = tuple((int(a), int(b), float(matrix[a, b])) for a, b in pairs if a != b)
        return whole_number("the number of zones", len(matrix), 1, MAX_ZONES), links
    if (layout := layout.strip().lower()) not in ("row", "ring", "grid"):
        raise unknown("layout", layout, ("row", "ring", "grid"))
    if layout == "grid" and np.shape(count) != (2,):
        raise InputError(f"a grid needs count = [rows, columns], not {count!r}")
    sides = [
        whole_number("count", n, 1, MAX_ZONES) for n in (count if layout == "grid" else (1, count))
    ]
    zones = np.arange(whole_number("count", int(np.prod(sides)), 1, MAX_ZONES)).reshape(sides)
    neighbours: list[Any] = [*zip(zones[:, :-1].flat, zones[:, 1:].flat, strict=True)]
    neighbours += zip(zones[:-1].flat, zones[1:].flat, strict=True)
    if layout == "ring" and zones.size > 2:
        neighbours.append((zones.size - 1, 0))
    both_ways = {(int(a), int(b), 1.0) for pair in neighbours for a, b in (pair, pair[::-1])}
    return zones.size, tuple(sorted(both_ways))


def link_matrix(count: int, links: Links) -> np.ndarray:
    matrix = np.zeros((count, count))
    for source, target, strength in links:
        matrix[source, target] = strength
    return matrix


def net_inflow(links: Links, density: Array) -> Array:
    """What flows into each zone less what flows out, for a `density` given as [zone, state].

    The flow along a link is its strength times the density at its source.
    """
    count = len(density)
    matrix, zones = link_matrix(count, links), np.arange(count)
    shifts = sorted({(target - source) % count for source, target, _ in links})
    inflow: Any
    if len(shifts) > _MOST_SHIFTS:
        inflow = matrix.T @ density
    else:  # A few shifts cost far less than a matrix that is mostly zeros.
        inflow = sum(
            matrix[(zones - shift) % count, zones][:, None] * jnp.roll(density, shift, axis=0)
            for shift in shifts
        )
    return inflow - matrix.sum(axis=1)[:, None] * density
