"""The course of a solve, in a fixed amount of memory. Lane-wise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.kernels.lanes import select

_SLOTS = 192


class History(NamedTuple):
    """The course of a solve, thinned after about a hundred iterations and padded with NaN."""

    iteration: Array
    objective: Array
    residual: Array

    @classmethod
    def blank(cls, lanes: int) -> "History":
        return cls(*[jnp.full((_SLOTS, lanes), jnp.nan, float)] * 3)

    def columns(self) -> dict[str, np.ndarray]:
        """For one solution: the three arrays by name, without their padding."""
        is_filled = ~np.isnan(self.iteration)
        return {name: np.asarray(path)[is_filled] for name, path in self._asdict().items()}

    def recording(
        self, is_running: Array, iteration: Array, limit: int, objective: Array, residual: Array
    ) -> "History":
        """Keep every early iteration, and later ones ever more thinly."""
        dense = _SLOTS // 2
        share = jnp.log(jnp.maximum(iteration, dense) / dense) / jnp.log(
            jnp.maximum(limit, _SLOTS) / dense
        )
        slot = jnp.minimum(iteration, (dense + (dense - 1) * share).astype(jnp.int32))
        slot = jnp.where(limit < _SLOTS, iteration, slot)
        is_written = is_running & (jnp.arange(_SLOTS)[:, None] == slot)
        return select(is_written, History(iteration, objective, residual), self)
