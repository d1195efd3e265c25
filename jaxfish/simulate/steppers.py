"""Diffrax over one span of constant control, with fixed or adaptive steps.

Everything here is lane-wise. The integrated quantity is the pair (state, discounted profit).
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from jaxfish.core.lanes import kernel
from jaxfish.core.runtime import epsilon
from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem

Field = Callable[[Array, Array, Array], tuple[Array, Array]]
_MAX_ADAPTIVE_STEPS = 4096


def discounted_field(problem: Problem) -> Field:
    """(t, state, control) -> (rate of change of the state, discounted profit rate)."""

    def rates(parameters: tuple[Model, Array], t: Array, state: Array, control: Array) -> Any:
        model, discount = parameters
        profit = jnp.exp(-discount * t) * model.profit(t, state, control)
        return model.dynamics(t, state, control), profit

    shapes = [(len(names),) for names in (problem.model.states, problem.model.controls)]
    return kernel(rates, (problem.model, problem.discount), (), *shapes)


def discounted_terminal_value(problem: Problem) -> Callable[[Array], Array]:
    def value(parameters: tuple[Model, Array], state: Array) -> Array:
        model, weight = parameters
        return weight * model.terminal_value(state)

    weight = jnp.exp(-problem.discount * problem.horizon)
    return kernel(value, (problem.model, weight), (len(problem.model.states),))


class RK4(diffrax.AbstractSolver):
    """The classical Runge-Kutta method, written out so that a step compiles to straight code.

    Its error estimate is the gap to a second-order rule: free, and enough to spot a step that
    is too long for the dynamics.
    """

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vector_field(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        dt = terms.contr(t0, t1)

        def stage(span: Array, slope: Any) -> Any:
            return self.func(
                terms, t0 + span, jax.tree.map(lambda y, k: y + span * k, y0, slope), args
            )

        k1 = self.func(terms, t0, y0, args)
        k2 = stage(dt / 2, k1)
        k3 = stage(dt / 2, k2)
        k4 = stage(dt, k3)
        slopes = (k1, k2, k3, k4)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + dt / 6 * (a + d + 2 * (b + c)), y0, *slopes)
        error = jax.tree.map(lambda a, b, c, d: dt / 6 * (a + d - (b + c)), *slopes)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _term(field: Field) -> diffrax.ODETerm:
    def rates(t: Any, y: Any, control: Any) -> Any:
        return field(t, y[0], control)

    return diffrax.ODETerm(rates)


def _inside(t: Array, span: Array, elapsed: Any) -> Array:
    """t + elapsed, a hair inside the span, so that a season that ends on its edge is not mixed up
    with the next."""
    hair = epsilon() ** 0.55
    return t + hair * span + (1 - 2 * hair) * elapsed


def fixed_step(
    field: Field, t: Array, span: Array, state: Array, control: Any
) -> tuple[Array, Array, Array]:
    """One RK4 step: the new state, the profit earned and the state's error estimate.

    This uses Diffrax's stepping interface: `diffeqsolve` has one clock, and lanes need their own.
    """
    term = _term(lambda elapsed, state, control: field(_inside(t, span, elapsed), state, control))
    start = (state, jnp.zeros_like(state[0]))
    (state, profit), (error, _), *_ = RK4().step(term, 0.0, span, start, control, None, False)
    return state, profit, error


def adaptive_span(
    field: Field, t: Array, span: Array, state: Array, control: Array, rtol: float, scale: Array
) -> tuple[Array, Array, Array]:
    """Tsit5 across a span, in one lane: the new state, the profit earned and whether it failed.

    `scale` is the size of each state below which its error is measured absolutely.
    """

    def rates(progress: Any, y: Array, args: None) -> Array:
        change, profit = field(_inside(t, span, progress * span), y[:-1], control)
        return span * jnp.concatenate([change, profit[None]])

    # Revenue and cost can cancel to rounding noise, so size the profit off that balance too.
    money = span * sum(jnp.abs(field(t, factor * state, control)[1]) for factor in (1.0, 1.1))
    money = jnp.where(jnp.isfinite(money), money, 0)
    atol = rtol * jnp.concatenate([scale, money[None]]) + jnp.finfo(state.dtype).tiny ** 0.9
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=jnp.concatenate([state, jnp.zeros_like(state[:1])]),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=jax.lax.stop_gradient(atol), norm=optx.max_norm
        ),
        max_steps=_MAX_ADAPTIVE_STEPS,
        throw=False,
    )
    assert solution.ys is not None
    end = solution.ys[0]
    return end[:-1], end[-1], (solution.result != diffrax.RESULTS.successful)[None]
