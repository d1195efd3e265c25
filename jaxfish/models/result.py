"""The base of the results that `jax.jit` can return, each of which holds its problem."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax

from jaxfish.core.status import Result
from jaxfish.kernels.flat import Flat
from jaxfish.models.problem import Problem


def _returnable(problem: Problem) -> Problem | Flat[Problem]:
    """A model may hold things that are not arrays, such as a network's activation function. JAX
    would refuse to return those as leaves, so they are stored as static data."""
    return problem if all(map(eqx.is_array, jax.tree.leaves(problem))) else Flat.of(problem)


class TraceableResult(Result):
    problem: Problem = eqx.field(converter=_returnable)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            value = super().__getattribute__(name)
            return value.tree if name == "problem" and isinstance(value, Flat) else value
