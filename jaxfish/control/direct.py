"""Gradient ascent on the discounted profit, by reverse-mode derivatives of the Diffrax steps.

Optax and Optimistix have no quasi-Newton method with bounds, and SciPy's cannot be compiled.
"""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.grid import Grid, Point, merit
from jaxfish.control.solver import Iterate, Solver, SolverStep, backtrack, diagonal_preconditioner
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import add_lane, per_lane, total

if TYPE_CHECKING:
    from optax import GradientTransformation

_HISTORY_LENGTH = 20


class _Secants(NamedTuple):
    """The solver's state.

    Attributes:
        control_changes, gradient_changes: The secant pairs, the latest first.
        point, gradient: Those of the last iterate.
        preconditioner: The diagonal Hessian that the pairs correct.
        has_failed: The last line search failed, so the pairs are dropped.
    """

    control_changes: Array
    gradient_changes: Array
    point: Point
    gradient: Array
    preconditioner: Array
    has_failed: Array


class QuasiNewton(Solver[_Secants]):
    """Limited-memory BFGS in the two-metric projection method of Bertsekas (1982).

    The secant pairs are cut down to the free controls at each step, so that the curvature is
    that of the face being searched.
    """

    name: ClassVar[str] = "direct"

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Secants:
        pairs = jnp.zeros((_HISTORY_LENGTH, *point.control.shape))
        never = jnp.zeros(grid.lanes, bool)
        return _Secants(pairs, pairs, point, pairs[0], 1 + pairs[0], never)

    def step(self, grid: Grid, iterate: Iterate, state: _Secants) -> SolverStep[_Secants]:
        control, gradient = iterate.point.control, iterate.adjoint.gradient
        metric, cost = diagonal_preconditioner(grid, iterate, state.preconditioner)

        def remembered(latest: Array, older: Array) -> Array:
            pairs = jnp.concatenate([jnp.where(iterate.is_new_merit, 0, latest)[None], older[:-1]])
            return jnp.where(state.has_failed, 0, pairs)

        s = remembered(grid.step_between(state.point, iterate.point), state.control_changes)
        y = remembered(state.gradient - gradient, state.gradient_changes)
        # A control that a short plain step would carry past its bound takes that step alone.
        plain = gradient / metric
        is_free = (control + 0.1 * plain > grid.lower) & (control + 0.1 * plain < grid.upper)
        direction = jnp.where(is_free, _two_loop_recursion(is_free, gradient, s, y, metric), plain)

        def attempt(length: Array) -> tuple[Point, Array]:
            moved = grid.clip(control + length * direction)
            return grid.moved(iterate.point, moved), 1e-4 * jnp.abs(iterate.first_order_gain(moved))

        point, length, tries = backtrack(grid, iterate, attempt, halvings=40)
        status = first_status(((length == 0) & state.has_failed, Status.STALLED))
        state = _Secants(s, y, iterate.point, gradient, metric, length == 0)
        return SolverStep(point, state, status, cost + tries * grid.forward_cost)


def _two_loop_recursion(
    is_free: Array, gradient: Array, control_changes: Array, gradient_changes: Array, metric: Array
) -> Array:
    """The inverse Hessian of the free controls times the gradient, in the symbols of Nocedal and
    Wright's algorithm 7.4."""

    def newest_first(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        # gamma scales the first guess at the Hessian. The newest pair with curvature sets it.
        q, gamma = carry
        s, y = (jnp.where(is_free, each[index], 0) for each in (control_changes, gradient_changes))
        sy, yy = total(s * y), total(y**2 / metric)
        is_curved = sy > 1e-6 * jnp.sqrt(yy * total(s**2 * metric))
        rho = jnp.where(is_curved, 1 / sy, 0)
        alpha = rho * total(s * q)
        gamma = jnp.where(is_curved & (gamma == 0), sy / yy, gamma)
        return (q - alpha * y, gamma), jnp.stack([rho, alpha])

    def oldest_first(r: Array, index: Array) -> tuple[Array, None]:
        (rho, alpha), s = weights[index], jnp.where(is_free, control_changes[index], 0)
        return r + s * (alpha - rho * total(gradient_changes[index] * r)), None

    indices = jnp.arange(_HISTORY_LENGTH, dtype=jnp.uint32)
    start = (jnp.where(is_free, gradient, 0), jnp.zeros_like(gradient[0, 0]))
    (q, gamma), weights = jax.lax.scan(newest_first, start, indices)
    r = jnp.where(gamma > 0, gamma, 1) * q / metric
    return jax.lax.scan(oldest_first, r, indices, reverse=True)[0]


class _Ascent(NamedTuple):
    """The solver's state.

    Attributes:
        optimizer_state: Optax's state, in each lane.
        money: The profit that counts as a loss of -1.
    """

    optimizer_state: PyTree
    money: Array


class OptaxAscent(Solver[_Ascent]):
    """Any Optax optimiser, projected, on controls and a loss that are scaled to order one."""

    optimizer: "GradientTransformation" = eqx.field(static=True)
    name: ClassVar[str] = "direct (optax)"
    explores: ClassVar[bool] = False

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Ascent:
        state = per_lane(self.optimizer.init, (point.control - grid.scale.origin) / grid.scale.size)
        return _Ascent(state, jnp.where(point.turnover > 0, point.turnover, 1))

    def step(self, grid: Grid, iterate: Iterate, state: _Ascent) -> SolverStep[_Ascent]:
        import optax  # Slow to import, and only this solver needs it.

        def update(case: tuple, state: _Ascent, share: Array, value: Array, slope: Array) -> PyTree:
            problem, survey, lagrangian = add_lane(case)

            # An optimiser with a line search evaluates the loss for itself.
            def loss_and_slope(share: Array) -> tuple[Array, Array]:
                own = Grid(problem, survey, grid.steps)
                wanted = own.scale.origin + add_lane(share) * own.scale.size
                point = own.forward(own.clip(wanted))
                slope = own.backward(point, lagrangian).gradient * own.scale.size
                slope = jnp.where(wanted == point.control, slope, 0)[..., 0]
                return -merit(point, lagrangian)[0] / state.money, -slope / state.money

            loss = jax.custom_vjp(lambda share: loss_and_slope(share)[0])
            loss.defvjp(loss_and_slope, lambda slope, weight: (weight * slope,))
            return optax.with_extra_args_support(self.optimizer).update(
                slope, state.optimizer_state, share, value=value, grad=slope, value_fn=loss
            )

        control, gradient, size = iterate.point.control, iterate.adjoint.gradient, grid.scale.size
        slope = jnp.where(grid.is_blocked(control, gradient), 0, -gradient * size / state.money)
        case, share = (
            (grid.problem, grid.survey, iterate.lagrangian),
            (control - grid.scale.origin) / size,
        )
        change, learned = per_lane(update, case, state, share, -iterate.merit / state.money, slope)
        point = grid.forward(grid.clip(control + change * size))
        tries = optax.tree_utils.tree_get(learned, "num_linesearch_steps", default=0)
        cost = grid.forward_cost + tries * (grid.forward_cost + grid.backward_cost)
        return SolverStep(point, state._replace(optimizer_state=learned), first_status(), cost)
