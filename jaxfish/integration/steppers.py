"""Diffrax over one span of constant control, with fixed or adaptive steps.

Everything here is lane-wise. The integrated quantity is the pair (state, discounted profit).
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.precision import epsilon
from jaxfish.integration.fields import Field, time_within
from jaxfish.integration.implicit import (
    butcher_tableau,
    implicit_step,
    terms_for,
    with_newton,
)
from jaxfish.integration.integrators import Integrator, is_implicit, order_of, unwrapped
from jaxfish.integration.rk4 import RK4
from jaxfish.kernels.lanes import add_lane, drop_lane, per_lane

_MAX_ADAPTIVE_STEPS = 4096


class _SpanTerm(diffrax.ODETerm):
    """An equation whose clock runs from 0 to 1 across a span, which may differ by lane."""

    span: Array

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return (t1 - t0) * self.span


def fixed_step(
    integrator: Integrator | None, field: Field, t: Array, span: Array, state: Array, control: Any
) -> tuple[Array, Array, Array | None]:
    """One step, by default of RK4: the new state, the profit earned and the error estimate.

    This uses Diffrax's stepping interface: `diffeqsolve` has one clock, and lanes need their own.
    """
    solver, step = integrator or RK4(), (field, t, span, state, control)
    if isinstance(unwrapped(solver), diffrax.ReversibleHeun):
        raise InputError(
            "the integrator ReversibleHeun carries a second state from step to step, which fixed "
            "steps do not keep; choose heun, or simulate without substeps"
        )
    if not is_implicit(solver):
        return _step(solver, *step)
    if butcher_tableau(solver) is not None:
        return implicit_step(solver, *step)
    solver = with_newton(solver, epsilon() ** 0.6)
    return per_lane(lambda *one: drop_lane(_step(solver, *add_lane(one))), *step)


def _step(solver: Any, field: Field, t: Array, span: Array, state: Array, control: Any) -> Any:
    def rates(share: Any, y: Any, control: Any) -> Any:
        return field(time_within(t, span, share), y[0], control)

    step = (
        _SpanTerm(rates, span),
        *np.arange(2, dtype=state.dtype),
        (state, jnp.zeros_like(state[0])),
        control,
    )
    (state, profit), error, _, _, result = solver.step(*step, solver.init(*step), False)
    if is_implicit(solver):
        state = jnp.where(result == diffrax.RESULTS.successful, state, jnp.nan)
    return state, profit, None if error is None else error[0]


def default_tolerance(integrator: Integrator | None) -> float:
    """A relative tolerance that adaptive steps of this order can meet in reasonable time."""
    order = 5 if integrator is None else order_of(integrator)
    return max({1: 1e-6, 2: 1e-6, 3: 1e-8}.get(order, 1e-10), 80 * epsilon())


def adaptive_span(
    integrator: Integrator | None,
    field: Field,
    t: Array,
    span: Array,
    state: Array,
    control: Array,
    rtol: float,
    scale: Array,
) -> tuple[Array, Array, Array]:
    """A span in one lane, by default with Tsit5: the new state, the profit, and whether it failed.

    `scale` is the size of each state below which its error is measured absolutely.
    """

    def rates(share: Any, y: Array, args: None) -> Array:
        change, profit = field(time_within(t, span, share), y[:-1], control)
        return span * jnp.concatenate([change, profit[None]])

    # Revenue and cost can cancel to rounding noise, so size the profit off that balance too.
    money = span * sum(jnp.abs(field(t, factor * state, control)[1]) for factor in (1.0, 1.1))
    money = jnp.where(jnp.isfinite(money), money, 0)
    atol = rtol * jnp.concatenate([scale, money[None]]) + jnp.finfo(state.dtype).tiny ** 0.9
    start = jnp.concatenate([state, jnp.zeros_like(state[:1])])
    atol, size = jax.lax.stop_gradient((atol, jnp.abs(start)))
    solver: Any = integrator or diffrax.Tsit5()
    if is_implicit(solver):
        # Diffrax cannot adapt a `HalfSolver` of an implicit solver, which has an estimate of its
        # own. The stages are solved for slopes, which vanish at rest, so size those by the state.
        chord = diffrax.VeryChord(rtol=rtol, atol=atol + rtol * size, norm=_norm_above_noise)
        solver = eqx.tree_at(lambda each: each.root_finder, unwrapped(solver), chord)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    solution = diffrax.diffeqsolve(
        terms_for(solver, diffrax.ODETerm(rates)),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=atol, norm=optx.max_norm, dtmin=epsilon() / 100, force_dtmin=False
        ),
        max_steps=_MAX_ADAPTIVE_STEPS,
        throw=False,
    )
    assert solution.ys is not None
    end = solution.ys[0]
    return end[:-1], end[-1], (solution.result != diffrax.RESULTS.successful)[None]


def _norm_above_noise(correction: Array) -> Array:
    """Zero once a correction is negligible beside its tolerance. Diffrax's chord method judges the
    ratio of two corrections, and would take rounding noise for divergence."""
    size = optx.max_norm(correction)
    return jnp.where(size < 1e-2, 0, size)
