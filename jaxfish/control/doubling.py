"""The quadratic model of one interval of a large problem, by scaling and squaring. Lane-wise.

Differentiating every integration step twice, in every direction, costs too much at hundreds of
states. Instead the equations are linearised once, at the interval's middle. Their flow and its
cost are then a matrix exponential and an integral of it (Van Loan 1978), which doubling gives in
a few matrix products, however stiff they are. That is exact at a steady state, and close enough
elsewhere, since an error in the curvature slows Newton's method but does not change its answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.algebra import product, transpose
from jaxfish.control.grid import Grid
from jaxfish.kernels.lanes import per_lane, unit_directions, widen
from jaxfish.models.problem import state_scale

# Past this many states the matrix products are most of a solve, and single precision halves them.
_MOST_IN_DOUBLE_PRECISION = 100


class _Span(NamedTuple):
    """Over some span of time: the flow's Jacobian, the Hessian of the cost, and the discount."""

    flow: Array
    cost: Array
    decay: Array


def frozen_derivatives(
    grid: Grid,
    stable_steps: int | Array,
    t: Array,
    control: Array,
    start: tuple[Array, Array],
    end: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The Jacobian and Hessian that `riccati.expand` needs, given (state, costate) at each end."""
    if not grid.has_jump:
        middle = ((start[0] + end[0]) / 2, (start[1] + end[1]) / 2)
        return _of_flow(grid, stable_steps, t, control, *middle)
    count, z = len(start[0]), jnp.concatenate([start[0], control])

    def slopes(z: Array, before: Array) -> tuple[Array, ...]:
        after, pull_back = jax.vjp(lambda z, x: grid.jump(t, z[:count], x, z[count:]), z, before)
        return after, *pull_back(end[1])

    before = grid.flow(t, start[0], control, grid.steps.count)[0]
    middle = ((start[0] + before) / 2, (start[1] + slopes(z, before)[2]) / 2)
    flow, hessian = _of_flow(grid, stable_steps, t, control, *middle)
    along = jax.vmap(lambda *direction: jax.jvp(slopes, (z, before), direction)[1])
    jacobian, by_start, by_end = along(unit_directions(z), flow)
    return jacobian, hessian + by_start + product(by_end, transpose(flow))


def _of_flow(
    grid: Grid, stable_steps: int | Array, t: Array, control: Array, state: Array, costate: Array
) -> tuple[Array, Array]:
    """The same two matrices before any jump, from the state and costate in mid-interval."""
    count = len(state)

    def slopes(z: Array) -> tuple[Array, Array]:
        (rate, profit), pull_back = jax.vjp(
            lambda z: grid.field(t + grid.span / 2, z[:count], z[count:]), z
        )
        return rate, pull_back((costate, jnp.ones_like(profit)))[0]

    z = jnp.concatenate([state, control])
    rates = jax.vmap(lambda direction: jax.jvp(slopes, (z,), (direction,))[1])(unit_directions(z))
    size = jnp.concatenate(widen([state_scale(state), grid.scale.size], grid.lanes))
    doublings = jnp.maximum(jnp.ceil(jnp.log2(0.95 * stable_steps)) - 1, 1).astype(int)

    def without_units(
        slope: Array, hessian: Array, size: Array, span: Array, discount: Array
    ) -> tuple[Array, Array]:
        """Units are taken out first, so that single precision is enough for a large problem."""
        ratios, areas = size[:, None] / size[:count], size[:, None] * size
        money = jnp.max(jnp.abs(hessian * areas)) + jnp.finfo(size.dtype).tiny
        scaled = (slope * ratios * span, hessian * areas / money, discount * span)
        dtype = jnp.float32 if count > _MOST_IN_DOUBLE_PRECISION else size.dtype
        with jax.default_matmul_precision("highest"):
            flow, cost = _integrate(doublings, *(each.astype(dtype) for each in scaled))
        return flow / ratios, cost * (span * money / areas)

    return per_lane(without_units, *rates, size, grid.span, grid.problem.discount)


def _integrate(
    doublings: Array, slope: Array, hessian: Array, discount: Array
) -> tuple[Array, Array]:
    """For x' = z @ slope with a constant control: d(end)/dz, and the Hessian of the integral of
    z . hessian . z / 2, discounted about the middle. Time runs from 0 to 1."""
    count, step = slope.shape[1], (0.5**doublings).astype(slope.dtype)
    held = np.eye(len(slope), count, dtype=slope.dtype)  # The flow over a time of zero.
    is_control = (np.arange(len(slope)) >= count)[:, None]

    def then(first: Array, second: Array) -> Array:
        """The rows of `second` in terms of z at the start, after the flow `first`."""
        return first @ second[:count] + jnp.where(is_control, second, 0)

    def seen_through(flow: Array, form: Array) -> Array:
        """A quadratic form in z at the end of `flow`, in terms of z at its start."""
        return then(flow, then(flow, form).T)

    # The exponential over half of the shortest step, by Horner's rule on its Taylor series.
    series = slope
    for order in (4, 3, 2):
        series = slope + step / 2 / order * series @ slope[:count]
    half = held + step / 2 * series
    flow, decay = then(half, half), jnp.exp(-discount * step / 2)
    # Simpson's rule is needed, since the curvature on a singular arc is of third order in the step.
    later = 4 * decay * seen_through(half, hessian) + decay**2 * seen_through(flow, hessian)
    cost = step / 6 * jnp.exp(discount / 2) * (hessian + later)

    def double(_: Array, span: _Span) -> _Span:
        cost = span.cost + span.decay * seen_through(span.flow, span.cost)
        return _Span(then(span.flow, span.flow), cost, span.decay**2)

    return jax.lax.fori_loop(0, doublings, double, _Span(flow, cost, decay**2))[:2]
