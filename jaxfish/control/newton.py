"""Differential dynamic programming with bounds (Tassa, Mansard and Todorov 2014): Newton steps at
a cost that is linear in the grid."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control import riccati
from jaxfish.control.algebra import apply, box_maximum, diagonal_matrix, transpose
from jaxfish.control.barrier import Barrier
from jaxfish.control.constraints import SURVIVAL_MARGIN
from jaxfish.control.direct import QuasiNewton
from jaxfish.control.doubling import frozen_derivatives
from jaxfish.control.grid import Grid, Point, Price
from jaxfish.control.solver import Iterate, Solver, SolverStep, backtrack
from jaxfish.core.status import Status, first_status
from jaxfish.integration.integrators import is_implicit
from jaxfish.kernels.lanes import drop_lane, select, total
from jaxfish.models.problem import state_scale
from jaxfish.models.tracing import is_control_in_profit

_LEAST_DAMPING = 0.1
_HEAVY_DAMPING = 10
_MOST_DAMPING = 1e10
# Measured: past this many states and controls, exact curvature costs more than it saves.
_MOST_EXACT_DIRECTIONS = 12
# The sweep's cost is cubic in them. It is level with limited-memory BFGS at about 120, and takes
# twice as long at 600.
_MOST_DENSE_DIRECTIONS = 400


class _State(NamedTuple):
    """The solver's state.

    Attributes:
        damping: Levenberg's term, added to the curvature in the controls and in the states after a
            poor step.
        substeps: The integration steps with which the curvature is taken.
        gains: The feedback gains of the last good step. The costate is swept back under them.
        residual: The last iterate's, if it took a whole undamped step, and otherwise infinity.
        barrier: None if the controls enter the profit directly.
        is_held: The controls that the next sweep must leave on their bounds. The sweep frees a
            control by its slope at the present state, but the earlier steps move the state, and
            the feedback may then push the control back past its bound. The later steps rely on a
            move that is never made, and against a sharp constraint that spoils the whole step.
    """

    damping: Array
    substeps: Array
    gains: Array
    residual: Array
    barrier: Barrier | None
    is_held: Array


class _Value(NamedTuple):
    """The quadratic model of the value that the Riccati sweep carries back in time.

    Attributes:
        shift: What the later intervals' steps add to its slope, which is otherwise the costate.
        hessian: Its curvature in the state.
        predicted: The gain in merit that those steps promise, to first order.
    """

    shift: Array
    hessian: Array
    predicted: Array


class Newton(Solver[_State]):
    """A Riccati sweep gives each interval a step and a feedback gain; a line search applies them.

    The answer depends on the gradient alone, which is exact. An error in the curvature only slows
    the way there, so the curvature is taken cheaply: at first with a quarter of the integration
    steps, if those are stable, and for a large problem by `doubling`.
    """

    name: ClassVar[str] = "newton"
    tolerance: ClassVar[float] = 1e-8
    constrained_tolerance: ClassVar[float] = tolerance
    max_iterations: ClassVar[int] = 500
    patience: ClassVar[int] = 40
    least_smoothing: ClassVar[float] = 1e-3
    survival_width: ClassVar[float] = SURVIVAL_MARGIN
    step_sensitivity: ClassVar[float] = 1e4

    def suited_to(self, states: int, controls: int) -> Solver:
        if states + controls > _MOST_DENSE_DIRECTIONS:
            return QuasiNewton()
        return self

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _State:
        count, is_stable = grid.steps.count, is_implicit(grid.steps.integrator)
        needed = jnp.ones(grid.lanes) if is_stable and not _is_large(grid) else stable_count
        substeps = jnp.clip(needed, count // 4, None if _is_large(grid) else count).astype(
            jnp.int32
        )
        gains = jnp.zeros((*point.control.shape[:2], *point.state.shape[1:]))
        zero = jnp.zeros(grid.lanes)
        barrier = (
            None if is_control_in_profit(drop_lane(grid.problem.model)) else Barrier(zero, zero)
        )
        return _State(
            zero, substeps, gains, zero + jnp.inf, barrier, jnp.zeros(point.control.shape, bool)
        )

    def gains(self, state: _State) -> Array:
        return state.gains

    def step(self, grid: Grid, iterate: Iterate, state: _State) -> SolverStep[_State]:
        control, barrier = iterate.point.control, state.barrier
        if barrier is not None:
            barrier = select(iterate.is_new_merit, Barrier.starting_at(grid, iterate), barrier)
        stays = grid.is_blocked(control, iterate.adjoint.gradient) | (state.damping > 0)
        is_held = state.is_held & stays & ~iterate.is_new_merit
        state = state._replace(barrier=barrier, is_held=is_held)
        steps, gains, predicted = _riccati_sweep(grid, iterate, state)

        def attempt(length: Array) -> tuple[Point, Array]:
            trial = grid.follow(iterate.point, steps, gains, length)
            required = 1e-3 * length * jnp.maximum(predicted, 0)
            if barrier is not None:
                required += barrier.value(grid, control) - barrier.value(grid, trial.control)
            return trial, required

        point, length, tries = backtrack(grid, iterate, attempt, halvings=4)
        # The damping falls after a whole step, stays after a half, and rises after any shorter.
        old = state.damping
        raised = jnp.maximum(jnp.where(length > 0, 4, 30) * old, _LEAST_DAMPING)
        eased = jnp.where(old > _LEAST_DAMPING, old / 5, 0)
        damping = jnp.where(length == 1, eased, jnp.where(length == 0.5, old, raised))
        status = first_status((damping > _MOST_DAMPING, Status.STALLED))
        # Near the optimum, steps that fail or gain slowly mean that the curvature is too crude.
        is_slow = (iterate.residual > 0.3 * state.residual) | (length < 0.5)
        is_slow &= iterate.residual < 1e-3
        is_slow &= ~iterate.is_new_merit & (state.substeps < grid.steps.count)
        was_pushed_back = (steps != 0) & (point.control == control) & ~grid.is_free(control)
        cost = tries * grid.forward_cost + _curvature_cost(grid, state.substeps)
        state = _State(
            damping=damping,
            substeps=jnp.where(is_slow, 2, 1) * state.substeps,
            gains=jnp.where(length > 0, gains, state.gains),
            residual=jnp.where((length == 1) & (old == 0), iterate.residual, jnp.inf),
            barrier=barrier and barrier.after(length, predicted),
            is_held=is_held | (was_pushed_back & (jnp.maximum(old, damping) > _HEAVY_DAMPING)),
        )
        return SolverStep(point, state, status, cost)


def _is_large(grid: Grid) -> bool:
    return len(grid.problem.initial) + len(grid.lower) > _MOST_EXACT_DIRECTIONS


def _curvature_cost(grid: Grid, substeps: Array) -> Array | float:
    """The costate's equations are differentiated in each state and control: through `substeps`
    steps, or for a large problem at one point of each interval."""
    directions = 1 + len(grid.problem.initial) + len(grid.lower)
    if _is_large(grid):
        return 2.0 * directions * grid.problem.intervals + grid.has_jump * grid.forward_cost
    return directions * grid.backward_cost * jnp.minimum(substeps / grid.steps.count, 1)


def _riccati_sweep(grid: Grid, iterate: Iterate, state: _State) -> tuple[Array, Array, Array]:
    """Each interval's step and gain, and the first-order gain in merit that they predict."""
    point, adjoint, lagrangian = iterate.point, iterate.adjoint, iterate.lagrangian
    count, substeps = point.state.shape[1], jnp.max(jnp.where(iterate.is_active, state.substeps, 1))
    substeps = substeps if _is_large(grid) else jnp.minimum(substeps, grid.steps.count)
    # The damping is given its units here. A damping of 1 is the curvature at which a typical slope
    # would move its control by that control's own size.
    control_size = grid.size(point.control)
    gap = jnp.sum(grid.frank_wolfe_gap(point.control, adjoint.gradient), axis=0)
    damping = state.damping * gap / jnp.sum(grid.weight, axis=0) / control_size**2
    # The states' damping is not discounted, so that late intervals, where little is at stake, still
    # keep to a stable path.
    state_damping = 0.1 * state.damping * total(gap) / len(point.control)
    least_size = 0.01 * state_scale(jnp.max(jnp.abs(point.state), axis=0))

    barrier = state.barrier and state.barrier.derivatives(grid, point.control)

    def price_at(index: int | Array) -> Price:
        def price(values: Array) -> Array:
            assert lagrangian is not None and grid.constraints is not None
            return lagrangian.at(index).price(values - grid.constraints.level[index])

        return price

    def interval(later: _Value, index: Array) -> tuple[_Value, tuple[Array, Array]]:
        shift, value_hessian, predicted = later
        t, control, gradient = grid.times[index], point.control[index], adjoint.gradient[index]
        x, inside = point.state[index], grid.interior(control)
        costate = adjoint.costate[index + 1] + shift
        if _is_large(grid):
            start = (x, adjoint.costate[index] + shift)
            end = (point.state[index + 1], costate)
            derivatives = frozen_derivatives(grid, substeps, t, inside, start, end)
        else:
            derivatives = riccati.exact_derivatives(grid, substeps, t, x, inside, costate)
        size = jnp.maximum(jnp.abs(point.state[index + 1]), least_size)
        value_hessian -= diagonal_matrix(state_damping / size**2)
        model = riccati.expand(grid, derivatives, t, x, inside, price_at(index), value_hessian)
        by_shift = apply(model.jacobian, shift)
        # The costate already holds the effect of the old gain, which the new step replaces.
        old_gain = transpose(state.gains[index])
        fed_back = apply(old_gain, jnp.where(grid.is_free(control), gradient, 0))
        gradient, concavity = gradient + by_shift[count:], grid.weight[index] * damping
        if barrier is not None:
            gradient, concavity = gradient + barrier[0][index], concavity + barrier[1][index]
        step, gain = box_maximum(
            diagonal_matrix(concavity) - model.uu,
            gradient,
            transpose(model.xu),
            jnp.where(state.is_held[index], 0, grid.lower - control),
            jnp.where(state.is_held[index], 0, grid.upper - control),
            least=jnp.maximum(
                0.1 * jnp.abs(gradient) / control_size, jnp.finfo(t.dtype).tiny ** 0.5
            ),
        )
        shift = by_shift[:count] + apply(model.xu, step) - fed_back
        earlier = _Value(shift, model.value_hessian(gain), predicted + total(gradient * step))
        return earlier, (step, gain)

    final = point.state[-1]
    final_hessian = riccati.terminal_hessian(grid, final, point.control[-1], price_at(-1))
    last = _Value(jnp.zeros_like(final), final_hessian, jnp.zeros(grid.lanes))
    first, policy = jax.lax.scan(interval, last, grid.indices, reverse=True)
    return *policy, first.predicted
