"""Starting a model at a later time, as a fitted scenario starts in the last year of its data."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.kernels.inspection import used_arguments
from jaxfish.models.contract import Model, Values, Wrapper, pulse_of, terminal_value_at
from jaxfish.models.forcing import Forced, forcings_in
from jaxfish.models.tracing import by_structure, trace


class Shifted(Wrapper):
    """A model whose equations read t + `offset` as the time. Its pulses keep their own clock."""

    _model: Model
    offset: float = eqx.field(static=True)

    def __init__(self, model: Model, offset: float) -> None:
        self._model, self.offset = model, offset

    if not TYPE_CHECKING:
        model = property(lambda self: self._model)

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        return equation(self._model, t + self.offset, *point)


def starting_at(model: Model, start: float) -> Model:
    """The same model, with its time zero at what was the time `start`."""
    if isinstance(model, Forced):
        return Forced(starting_at(model.model, start), **model._tables(start))
    if forcings_in(model):
        raise InputError("to start this model at a later time, make Forced its outermost wrapper")
    if isinstance(model, Shifted):
        return Shifted(model.model, model.offset + start)
    return Shifted(model, start) if _reads_the_time(model) else model


@by_structure
def _reads_the_time(model: Model) -> bool:
    def equations(model: Model, t: Array, state: Array, control: Array) -> Array:
        point = t, state, control
        parts = [model.dynamics(*point), model.profit(*point), terminal_value_at(model, t, state)]
        parts += [model.noise(*point)] if model._has("noise") else []
        return jnp.hstack(parts + ([pulse_of(model, *point)] if model._has("pulse") else []))

    return used_arguments(trace(model, equations)[0])[-3]
