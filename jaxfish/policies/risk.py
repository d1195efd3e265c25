"""Measures of risk over a sample, and the smooth forms of them that a gradient needs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.roots import bisect, implicit_root

SOFT_MINIMUM = 0.02


def standard_error(share: float, draws: float) -> float:
    return float(np.sqrt(share * (1 - share) / draws))


def tuning_cap(cap: float, draws: float) -> float:
    """One standard error inside the cap, so that fresh draws tend to fall inside it too."""
    return max(cap - standard_error(cap, draws), cap / 2)


def tail_mean(profits: np.ndarray, tail: float) -> float:
    """The mean of the worst share `tail` of the profits: their CVaR."""
    shares = np.clip(tail * profits.size - np.arange(profits.size), 0, 1)
    return float(np.sort(profits) @ shares / shares.sum())


def soft_minimum(margins: Array) -> Array:
    """Each member's least relative margin, smoothed. The members are the last axis."""
    others = tuple(range(margins.ndim - 1))
    return -SOFT_MINIMUM * jax.nn.logsumexp(-margins / SOFT_MINIMUM, axis=others)


def smooth_quantile(values: Array, level: ArrayLike, bandwidth: ArrayLike) -> Array:
    """The quantile of a kernel estimate of the distribution, with a logistic kernel."""

    def excess(q: Array, values: Array) -> Array:
        return jnp.mean(jax.nn.sigmoid((q - values) / bandwidth)) - level

    fixed = jax.lax.stop_gradient(values)
    ends = fixed.min() - 20 * bandwidth, fixed.max() + 20 * bandwidth
    return implicit_root(lambda q: excess(q, values), bisect(lambda q: excess(q, fixed), *ends, 60))


def smooth_tail_mean(profits: Array, tail: float, bandwidth: ArrayLike) -> Array:
    """Rockafellar and Uryasev's form of CVaR, at its best threshold, with the hinge rounded."""
    if tail == 1:
        return jnp.mean(profits)
    threshold = smooth_quantile(jax.lax.stop_gradient(profits), tail, bandwidth)
    return (
        threshold - bandwidth * jnp.mean(jax.nn.softplus((threshold - profits) / bandwidth)) / tail
    )
