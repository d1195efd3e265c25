"""What can drain a state through zero, and so must stop when that state is empty.

A fixed catch may be written as a control, as a parameter, or as a parameter times a control. Each
of those is a *drain* of the stock. Setting it to zero stops the catch and the revenue together,
since the profit is written with the same name. A drain that another stock also depends on is not
stopped while that stock lives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import Model, is_pulsed
from jaxfish.models.problem import Problem, state_scale, time_span
from jaxfish.models.signs import behaviour_at_zero
from jaxfish.models.tracing import differentiable

# Unevenly spread shares of the horizon, so that a closed season cannot hide a fishery.
_TIMES = np.arange(1, 8) * (5**0.5 - 1) / 2 % 1


class Depletion(NamedTuple):
    """What happens to each state when it is empty.

    Attributes:
        may_cross: Whether the equations might take it below zero.
        drained_by: [i, j] is true if control j would go on taking from state i.
        fished_by: [i, j] is true if control j takes from the stock i while that lives.
        has_inflow: Whether the state may rise again, with every control at its lower bound.
    """

    may_cross: Bool[Array, " states"]
    drained_by: Bool[Array, "states controls"]
    fished_by: Bool[Array, "states controls"]
    has_inflow: Bool[Array, " states"]


def depletion(problem: Problem) -> Depletion | None:
    """For one member. None if the equations themselves keep every state at zero or above."""
    may_cross = np.array(behaviour_at_zero(problem.model).is_exhaustible)
    if not may_cross.any():
        return None
    problem = frozen(problem)
    model, middle = differentiable(problem.model), _typical_control(problem)
    empty, alive = _slopes(problem, model.dynamics, middle)
    rates = _at_each_state(problem, lambda rate: rate(model.dynamics, _least_control(problem)))
    return Depletion(
        may_cross=jnp.asarray(may_cross),
        drained_by=jnp.any(empty < 0, axis=0) & may_cross[:, None],
        fished_by=jnp.any(alive < 0, axis=0) & _is_stock(problem),
        has_inflow=jnp.any(rates[0] > 0, axis=0) | is_pulsed(model),
    )


def draining_parameters(problem: Problem, found: Depletion) -> tuple[Array, Array]:
    """For one member, the counterparts of `drained_by` and `fished_by` for the parameters that
    `with_parameters_scaled` can stop. A parameter is not stopped where a control will do."""
    problem = frozen(problem)
    is_shared = jnp.any(found.fished_by & ~found.drained_by, axis=0)
    is_own = (found.drained_by.sum(axis=0) == 1) & ~is_shared
    control = jnp.where(is_own, 0, _typical_control(problem))

    def dynamics(t: Array, state: Array, factors: Array) -> Array:
        model = with_parameters_scaled(problem.model, factors)
        return differentiable(model).dynamics(t, state, control)

    empty, alive = _slopes(problem, dynamics, jnp.ones(parameter_count(problem.model)))
    is_stock = _is_stock(problem)
    return jnp.any(empty < 0, axis=0) & is_stock, jnp.any(alive != 0, axis=0) & is_stock


def parameter_count(model: Model) -> int:
    """How many single numbers, among one member's parameters, act on a state that is empty."""
    return sum(jax.tree.leaves(model)[place].size for place in behaviour_at_zero(model).parameters)


def with_parameters_scaled(model: Model, factors: Array) -> Model:
    """One member's model, with each of those numbers multiplied by its factor."""
    leaves, structure = jax.tree.flatten(model)
    for place in behaviour_at_zero(model).parameters:
        own, factors = jnp.split(factors, [leaves[place].size])
        leaves[place] = leaves[place] * own.reshape(leaves[place].shape)
    return jax.tree.unflatten(structure, leaves)


def _least_control(problem: Problem) -> Array:
    """The lower bound, or a negative value in place of an infinite one."""
    return jnp.where(problem.lower == -np.inf, jnp.minimum(problem.upper, 0) - 1, problem.lower)


def _typical_control(problem: Problem) -> Array:
    """Only the signs of slopes are read at this control, so its size hardly matters."""
    lower = _least_control(problem)
    return lower + jnp.minimum(problem.upper - lower, 1) / 2


def _is_stock(problem: Problem) -> np.ndarray:
    return np.isin(problem.model.states, problem.model.stocks)[:, None]


def _slopes(problem: Problem, dynamics: Callable[..., Array], inputs: Array) -> Array:
    """The gradient of each state's rate in the third argument of `dynamics`."""
    return _at_each_state(problem, lambda rate: jax.grad(rate, 1)(dynamics, inputs))


def _at_each_state(problem: Problem, probe: Callable[[Callable[..., Array]], Array]) -> Array:
    """[2, time, state, ...]: `probe` of each state's rate, with that state empty and then alive."""

    def at(is_empty: Array, t: Array, is_chosen: Array) -> Array:
        state = jnp.where(is_chosen & is_empty, 0, state_scale(problem.initial))
        return probe(lambda rates, inputs: jnp.where(is_chosen, rates(t, state, inputs), 0.0).sum())

    everywhere = jax.vmap(jax.vmap(jax.vmap(at, (None, None, 0)), (None, 0, None)), (0, None, None))
    each_state = jnp.eye(problem.initial.size, dtype=bool)
    return everywhere(jnp.array([True, False]), time_span(problem) * _TIMES, each_state)
