"""The floating-point precision in force."""

import jax
import jax.numpy as jnp

from jaxfish.core.errors import InputError


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def require_precision(name: str, tolerance: float) -> None:
    """Refuse a tolerance that the precision in force cannot deliver."""
    if not 0 < tolerance < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {tolerance}")
    if tolerance < 50 * epsilon():
        remedy = (
            "loosen it"
            if jax.config.values["jax_enable_x64"]
            else "call jaxfish.configure() first, to compute in float64"
        )
        raise InputError(f"{name} = {tolerance:g} is finer than {jnp.result_type(float)}; {remedy}")
