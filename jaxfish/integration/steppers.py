"""Diffrax over one span of constant control, with fixed or adaptive steps.

Everything here is lane-wise. What is integrated is the state, together with the field's
integrands, such as the discounted profit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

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
from jaxfish.integration.rk4 import RK4, Time
from jaxfish.kernels import backend
from jaxfish.kernels.lanes import add_lane, drop_lane, per_lane
from jaxfish.models.forcing import Knots, rounding_of

Reached = TypeVar("Reached")
_MAX_ADAPTIVE_STEPS, _MOST_ROWS = 4096, 16


class _SpanTerm(diffrax.ODETerm):
    """An equation whose clock runs from 0 to 1 across a span, which may differ by lane."""

    span: Array

    def contr(self, t0: Time, t1: Time, **options: object) -> Array:
        return self.span * (t1 - t0)


class Stepped(NamedTuple):
    """The new state, the integrals over the step, and the error estimate if the solver has one."""

    state: Array
    integrals: PyTree[Array]
    error: Array | None


def fixed_step(
    integrator: Integrator | None,
    field: Field,
    t: Array,
    span: Array,
    state: Array,
    control: PyTree,
    *,
    in_one_pass: bool = False,
) -> Stepped:
    """One step, by default of RK4. For `in_one_pass`, see `Stepping`.

    This uses Diffrax's stepping interface: `diffeqsolve` has one clock, and lanes need their own.
    """
    solver, step = integrator or RK4(), (field, t, span, state, control)
    if isinstance(unwrapped(solver), diffrax.ReversibleHeun):
        raise InputError(
            "the integrator ReversibleHeun carries a second state from step to step, which fixed "
            "steps do not keep; choose heun, or simulate without substeps"
        )
    if not is_implicit(solver):
        return _step(solver, *step, by_rows=in_one_pass or takes_rows(state))
    if butcher_tableau(solver) is not None:
        return Stepped(*implicit_step(solver, *step))
    solver = with_newton(solver, epsilon() ** 0.6)
    return per_lane(lambda *one: drop_lane(_step(solver, *add_lane(one))), *step)


def takes_rows(state: Array) -> bool:
    """Whether a step works on each state's row by itself. On a GPU, XLA then fuses its stages into
    one kernel, which it does not do across the stacking of the rows."""
    return backend.is_for_an_accelerator() and len(state) <= _MOST_ROWS and state.shape[-1] > 1


def _step(
    solver: Integrator,
    field: Field,
    t: Array,
    span: Array,
    state: Array,
    control: PyTree,
    *,
    by_rows: bool = False,
) -> Stepped:
    apart, together = (jnp.unstack, jnp.stack) if by_rows else (lambda same: same,) * 2

    def rates(share: ArrayLike, y: PyTree, control: PyTree) -> PyTree:
        change, integrands = field(time_within(t, span, share), together(y[0]), control)
        return apart(change), integrands

    start = apart(state), jax.tree.map(jnp.zeros_like, jax.eval_shape(field, t, state, control)[1])
    zero, one = np.arange(2, dtype=state.dtype)
    step = _SpanTerm(rates, span), zero, one, start, control
    (end, integrals), error, _, _, result = solver.step(*step, solver.init(*step), False)
    state = together(end)
    if is_implicit(solver):
        state = jnp.where(result == diffrax.RESULTS.successful, state, jnp.nan)
    return Stepped(state, integrals, None if error is None else together(error[0]))


def across_knots(
    knots: Knots | None,
    t: Array,
    span: Array,
    reached: Reached,
    piece: Callable[[Array, Array, Reached], Reached],
) -> Reached:
    """Take a step as `piece(t, span, reached)`, in pieces that end at each knot inside it.

    A solver's order holds only where the equations are smooth, and a series jumps or bends at its
    knots. The number of pieces is fixed, so those that a step does not need have no length.
    """
    if knots is None or not knots.most:
        return piece(t, span, reached)
    t, end = jnp.broadcast_arrays(t, t + span)
    passed = jnp.searchsorted(
        knots.times - rounding_of(knots.times), t, "right", method="compare_all"
    )
    inside = jnp.take(knots.times, passed + np.arange(knots.most)[:, None], mode="clip")
    inside = jnp.where((inside > t) & (inside + rounding_of(inside) < end), inside, end)
    edges = jnp.concatenate([t[None], jax.lax.cummax(inside), end[None]])

    def onward(reached: Reached, ends: tuple[Array, Array]) -> tuple[Reached, None]:
        return piece(ends[0], ends[1] - ends[0], reached), None

    return jax.lax.scan(onward, reached, (edges[:-1], edges[1:]))[0]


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
) -> tuple[Array, PyTree[Array], Array]:
    """A span in one lane, by default with Tsit5: the new state, the integrals, and whether it
    failed.

    `scale` is the size of each state below which its error is measured absolutely.
    """

    def flat_rates(t: Array, state: Array) -> Array:
        return ravel_pytree(field(t, state, control))[0]

    def rates(share: ArrayLike, y: Array, args: None) -> Array:
        return span * flat_rates(time_within(t, span, share), unravel(y)[0])

    start, unravel = ravel_pytree(
        (state, jax.tree.map(jnp.zeros_like, field(t, state, control)[1]))
    )
    # Revenue and cost can cancel to rounding noise, so size the integrals off that balance too.
    usual = span * sum(jnp.abs(flat_rates(t, factor * state)) for factor in (1.0, 1.1))
    usual = jnp.where(jnp.isfinite(usual), usual, 0).at[: state.size].set(scale.ravel())
    atol = rtol * usual + jnp.finfo(state.dtype).tiny ** 0.9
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
    return *unravel(solution.ys[0]), (solution.result != diffrax.RESULTS.successful)[None]


def _norm_above_noise(correction: Array) -> Array:
    """Zero once a correction is negligible beside its tolerance. Diffrax's chord method judges the
    ratio of two corrections, and would take rounding noise for divergence."""
    size = optx.max_norm(correction)
    return jnp.where(size < 1e-2, 0, size)
