"""Reading the numbers that a user gives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced


def as_floats(name: str, value: object) -> Any:
    """Numbers as an array. Plain values stay in NumPy's float64, whatever JAX is set to."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    has_flag = any(isinstance(leaf, bool) for leaf in jax.tree.leaves(value))
    if array.dtype.kind not in "iuf" or has_flag:
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r}")
    return array.astype(float)
