"""One fixed step of an implicit Runge-Kutta solver, and its derivatives. Lane-wise.

Diffrax solves for the stages. Their derivatives come from the stage equations, by the implicit
function theorem. Diffrax's own would raise for a whole batch when one member fails, through host
callbacks that also keep a program out of the compilation cache.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, PyTree

from jaxfish.core.precision import epsilon
from jaxfish.integration.fields import Field, time_within
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.rk4 import Time
from jaxfish.kernels.lanes import add_lane, frozen, per_lane, unit_directions
from jaxfish.models.problem import state_scale

_MOST_ITERATIONS = 16


def butcher_tableau(solver: Integrator) -> tuple[np.ndarray, np.ndarray] | None:
    """A and b, if the solver is a diagonally implicit Runge-Kutta method."""
    if isinstance(solver, diffrax.ImplicitEuler):
        return np.ones((1, 1)), np.ones(1)
    whole: Any = getattr(solver, "tableau", None)
    tableau = getattr(whole, "tableaus", [whole])[-1]
    if tableau is None or not tableau.implicit:
        return None
    matrix = np.diag(tableau.a_diagonal).astype(float)
    for stage, row in enumerate(tableau.a_lower, start=1):
        matrix[stage, :stage] = row
    return matrix, tableau.b_sol


def terms_for(solver: Integrator, term: diffrax.ODETerm) -> diffrax.AbstractTerm:
    """A solver that splits its equations into an explicit and a stiff part takes all as stiff."""
    if not hasattr(getattr(solver, "tableau", None), "tableaus"):
        return term
    nothing = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, term)


def with_newton(solver: Any, tolerance: float) -> Integrator:
    """With a fixed step there is no retry, so the Jacobian is renewed at every iteration."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(with_newton(solver.solver, tolerance))
    newton: Any = optx.Newton(rtol=tolerance, atol=tolerance)
    return dataclasses.replace(solver, root_finder=newton, root_find_max_steps=_MOST_ITERATIONS)


def implicit_step(
    solver: Integrator, field: Field, t: Array, span: Array, state: Array, control: PyTree
) -> tuple[Array, Array, Array]:
    """The new state, the integrals and the error estimate; NaN where a stage has no solution."""
    tableau = butcher_tableau(solver)
    assert tableau is not None
    matrix, weights = (jnp.asarray(part, state.dtype) for part in tableau)
    scale = state_scale(state)
    found, error = per_lane(_stages, solver, *frozen((field, t, span, state, control, scale)))

    def stage(increments: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, row, guess = inputs
        base = state + jnp.tensordot(row, increments, 1)

        def rates(increment: Array) -> tuple[Array, Array]:
            return field(time_within(t, span, row.sum()), base + row[index] * increment, control)

        def polish(residual: Callable[[Array], Array], guess: Array) -> Array:
            # One more Newton step makes the result smooth to rounding, as a line search needs.
            value, linear = jax.linearize(residual, guess)
            change = _solve(linear, value)
            is_near = jnp.abs(change) <= epsilon() ** 0.3 * (scale + jnp.abs(guess))
            return jnp.where(is_near | (row[index] == 0), guess - change, jnp.nan)

        own = jax.lax.custom_root(lambda k: k - span * rates(k)[0], guess, polish, _solve)
        return increments.at[index].set(own), jax.tree.map(lambda each: span * each, rates(own)[1])

    found = jnp.broadcast_to(found, (len(weights), *state.shape))
    increments, by_stage = jax.lax.scan(
        stage, jnp.zeros_like(found), (jnp.arange(len(weights)), matrix, found)
    )
    change, integrals = jax.tree.map(
        lambda each: jnp.tensordot(weights, each, 1), (increments, by_stage)
    )
    return state + change, integrals, error


def _solve(linear: Callable[[Array], Array], target: Array) -> Array:
    """Invert a lane-wise linear map, whose lanes are independent."""
    columns = jax.vmap(linear)(unit_directions(target))
    return per_lane(lambda columns, target: jnp.linalg.solve(columns.T, target), columns, target)


def _stages(
    solver: Any,
    field: Field,
    t: Array,
    span: Array,
    state: Array,
    control: PyTree,
    scale: Array,
) -> tuple[Array, Array]:
    """One member's stage increments and error estimate. The step is taken in units of the state
    and of the span, so that one tolerance suits every model."""

    def rates(share: Time, y: Array, args: None) -> Array:
        now, y, taken = add_lane((time_within(t, span, share), scale * y, control))
        return span / scale * add_lane(field)(now, y, taken)[0][:, 0]

    solver, start = with_newton(solver, epsilon() ** 0.45), state / scale
    step = (terms_for(solver, diffrax.ODETerm(rates)), *jnp.arange(2.0), start, None)
    end, error, dense, *_ = solver.step(*step, solver.init(*step), False)
    increments = jax.tree.leaves(dense.get("k", (end - start)[None]))[-1]
    return scale * increments, scale * error
