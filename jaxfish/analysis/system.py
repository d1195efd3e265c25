"""A model under a constant control, in the form in which its equilibria are sought."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.precision import epsilon
from jaxfish.core.roots import implicit_root
from jaxfish.core.status import Status, is_traced
from jaxfish.models.contract import Model
from jaxfish.models.features import refusal
from jaxfish.models.harvesting import Equation
from jaxfish.models.problem import Problem, is_endless, signed_mask, state_scale, time_span
from jaxfish.models.tracing import differentiable

# Multiples of the golden ratio, modulo 1. No season's period divides all the gaps between them.
UNEVEN = np.arange(1, 33) * (5**0.5 - 1) / 2 % 1


class FixedControl(eqx.Module):
    """The autonomous system state' = rate(state), which a model is under a constant control.

    A *face* of the non-negative orthant is a set of states that are present, the others being zero.
    It is given as a mask. `scale` is the usual size of each state.
    """

    model: Model
    control: Array
    scale: Array

    @property
    def signed(self) -> np.ndarray:
        return signed_mask(self.model)

    def rate(self, state: Array) -> Array:
        return differentiable(self.model).dynamics(jnp.zeros(()), state, self.control)

    def with_traces(self, state: Array, face: Array) -> Array:
        """The state with a trace of each absent stock, since x log x and x^m are NaN at zero."""
        return jnp.where(face, state, trace_share() * self.scale)

    def residual(self, state: Array, face: Array) -> Array:
        """Per-capita growth on the face. Dividing by the stock removes the roots of other faces."""
        stock = jnp.where(face & ~self.signed, state, 1)
        return jnp.where(face, self.rate(self.with_traces(state, face)) / stock, state)

    def implicit(self, root: Array, face: Array, is_found: Array) -> Array:
        """A root on the face, with the derivatives that the implicit function theorem gives it."""
        return jnp.where(face, implicit_root(lambda x: self.residual(x, face), root, is_found), 0)

    def flux_at_zero(self, state: Array, face: Array) -> Array:
        """What flows into (or, if negative, out of) each absent state however rare it becomes."""
        with_traces = self.with_traces(state, face)
        # A rate that shrinks with the trace is no flux. The traces differ by a power of two, so
        # that both rates are rounded alike.
        rare, common = jax.vmap(self.rate)(
            jnp.stack([with_traces, jnp.where(face, 1, 256) * with_traces])
        )
        return jnp.where(face | (2 * jnp.abs(rare) <= jnp.abs(common)), 0, rare)

    def typical_rate(self) -> Array:
        """How fast each state changes when it is not at rest."""
        shares = np.resize(0.3 + UNEVEN, (3, self.scale.size)) * np.array([[0.5], [1], [2]])
        return jnp.nanmax(jnp.abs(jax.vmap(self.rate)(shares * self.scale)), axis=0)


def system_of(problem: Problem) -> FixedControl:
    return FixedControl(problem.model, problem.control, state_scale(problem.initial))


def between(first: FixedControl, last: FixedControl, share: Array | float) -> FixedControl:
    """The system a share of the way from `first` to `last`.

    Interpolating does not need the parameter's name, so one compilation serves every parameter.
    """
    return jax.tree.map(
        lambda a, b: a + share * (b - a) if eqx.is_inexact_array(a) else a, first, last
    )


def trace_share() -> float:
    """The share of its usual size that stands in for an absent stock.

    It is far below rounding error, and yet the reciprocal of its cube does not overflow.
    """
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.25


def negligible() -> float:
    """The share of its usual size below which a number is taken for rounding error."""
    return epsilon() ** 0.75


def varies_in_time(function: Equation, problem: Problem, scale: Array, control: Array) -> Array:
    """Whether `function(t, state, control)` changes before the horizon, at a state of this size."""
    state = scale * np.resize(0.5 + UNEVEN, scale.shape)
    reaches = [1e-2, 1, 1e2, 1e4] if is_endless(problem) else [1]
    times = time_span(problem) * np.outer(reaches, UNEVEN).ravel()
    values = jax.vmap(lambda t: function(t, state, control))(times)
    return jnp.any(jnp.abs(values - values[0]) > negligible() * jnp.abs(values[0]))


def refuse_seasons(status: Array, verb: str) -> None:
    """Turn the status INVALID_INPUT into an error, if it can be read.

    A problem with readable values was checked when it was built, so the cause can only be that it
    changes with time.
    """
    if not is_traced(status) and int(status) == Status.INVALID_INPUT:
        raise refusal(verb, "seasons", "a model that changes with time")
