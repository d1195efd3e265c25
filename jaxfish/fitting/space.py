"""The parameters that a fit estimates, and the coordinates in which it searches for them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.arrays import as_floats
from jaxfish.core.distributions import Uniform
from jaxfish.core.errors import InputError, unknown
from jaxfish.models.parameters import with_shape


class Range(NamedTuple):
    """A parameter's default bounds. One that may be zero or negative has a typical `size`."""

    low: float
    high: float
    size: float | None = None


class Restrictions(NamedTuple):
    """The values that the user fixed, and the bounds and priors that they gave, by name."""

    fixed: Mapping[str, Any]
    bounds: Mapping[str, Any]
    priors: Mapping[str, Any]

    def only(self, names: Collection[str]) -> "Restrictions":
        return Restrictions(*({n: x for n, x in each.items() if n in names} for each in self))


class Space(eqx.Module):
    """A positive parameter's coordinate is its logarithm; any other's is its value over its size.

    So a step of 1 is a large one in every direction, whatever the units.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    is_log: tuple[bool, ...] = eqx.field(static=True)
    size: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: dict[str, np.ndarray]

    def values(self, position: np.ndarray | Array) -> dict[str, Array]:
        """Every parameter at one position, the fixed ones included."""
        free = {
            name: jnp.exp(position[i]) if self.is_log[i] else position[i] * self.size[i]
            for i, name in enumerate(self.names)
        }
        return free | {name: jnp.asarray(value) for name, value in self.fixed.items()}

    def position(self, values: Mapping[str, Any]) -> np.ndarray:
        """The nearest position within the bounds, for values or for columns of them."""
        columns = [
            np.log(values[name]) if is_log else values[name] / size
            for name, is_log, size in zip(self.names, self.is_log, self.size, strict=True)
        ]
        return np.clip(np.stack(np.broadcast_arrays(*columns), axis=-1), self.lower, self.upper)

    def on_bound(self, position: np.ndarray) -> np.ndarray:
        return np.minimum(position - self.lower, self.upper - position) < 1e-3


def make_space(ranges: Mapping[str, Range], given: Restrictions) -> Space:
    """The space of the parameters in `ranges` that are not fixed. A uniform prior is a bound."""
    flat = {
        name: (prior.low, prior.high)
        for name, prior in given.priors.items()
        if isinstance(prior, Uniform)
    }
    fixed = {}
    for name, value in given.fixed.items():
        if name not in ranges:
            raise unknown("parameter to fix:", name, ranges)
        fixed[name] = with_shape(name, value, ())
        is_positive = ranges[name].size is None
        if not np.isfinite(fixed[name]) or (is_positive and fixed[name] <= 0):
            raise InputError(
                f"{name} must be {'positive' if is_positive else 'finite'}, not {value}"
            )
    free = {name: default for name, default in ranges.items() if name not in fixed}
    if not free:
        raise InputError("every parameter is fixed, so there is nothing to estimate")
    for name, bounds in (*given.bounds.items(), *flat.items()):
        if name not in free:
            raise unknown("estimated parameter to bound:", name, free)
        if name in flat and name in given.bounds:
            raise InputError(f"{name} has both bounds and a uniform prior; give one of them")
        free[name] = _bounded(name, free[name], bounds)
    ends = np.array(
        [
            np.log([low, high]) if size is None else np.array([low, high]) / size
            for low, high, size in free.values()
        ]
    )
    return Space(
        names=tuple(free),
        is_log=tuple(size is None for *_, size in free.values()),
        size=np.array([size or 1.0 for *_, size in free.values()]),
        lower=ends[:, 0],
        upper=ends[:, 1],
        fixed={name: np.asarray(value) for name, value in fixed.items()},
    )


def _bounded(name: str, default: Range, bounds: Sequence[float]) -> Range:
    ends = as_floats(f"the bounds of {name}", bounds)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"the bounds of {name} must be a low and a higher value, not {bounds!r}")
    low, high = ends
    if default.size is None:
        if high <= 0:
            raise InputError(f"{name} is positive, so its upper bound cannot be {high:g}")
        # A logarithm reaches neither zero nor infinity, so there the defaults stand in.
        low = low if low > 0 else min(default.low, high / 1e3)
        high = high if np.isfinite(high) else max(default.high, low * 1e3)
    return Range(low, high, default.size)
