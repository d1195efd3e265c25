"""What a solver gives the driver, and the tools that several solvers use. Lane-wise."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grid import Adjoint, Grid, Point, merit
from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.core.precision import epsilon
from jaxfish.kernels.lanes import total

SolverState = TypeVar("SolverState")
_PROBE = 1e-7
_MOST_PROBES = 6
_REMEASURE_EVERY = 100


class Iterate(NamedTuple):
    """Where the driver stands when it asks for a step.

    Attributes:
        point, adjoint: The policy, its path, and the merit's derivatives there.
        lagrangian: What the merit subtracts from profit, if there are constraints.
        residual: The distance from stationarity, as a share of the profit.
        iteration: How many each lane has taken.
        is_active: The lanes that take a step. The driver discards what is computed in the others.
        is_new_merit: The merit has just changed, so forget what was learned about it.
    """

    point: Point
    adjoint: Adjoint
    lagrangian: AugmentedLagrangian | None
    residual: Array
    iteration: Array
    is_active: Array
    is_new_merit: Array

    @property
    def merit(self) -> Array:
        return merit(self.point, self.lagrangian)

    @property
    def rounding(self) -> Array:
        """The change in merit that is too small to tell from rounding."""
        return 200 * epsilon() * (self.point.turnover + jnp.abs(self.point.profit - self.merit))

    def first_order_gain(self, control: Array) -> Array:
        return total(self.adjoint.gradient * (control - self.point.control))


class SolverStep(NamedTuple, Generic[SolverState]):
    """What a solver's step gives.

    Attributes:
        point, state: The next point, and what the solver remembers.
        failure: A status that is nonzero to give up.
        evaluations: How many of the model the step took, counted as in `Grid.forward_cost`.
    """

    point: Point
    state: SolverState
    failure: Array
    evaluations: Array


class Solver(eqx.Module, Generic[SolverState]):
    """One way to improve a policy. The driver holds the constraints and judges convergence.

    Attributes:
        name: What results call it.
        tolerance, constrained_tolerance: The residual to reach, without and with constraints in
            play. They make the problem far worse conditioned.
        max_iterations: The default limit.
        patience: Iterations without progress before the driver gives up.
        least_smoothing: The constraints' barriers are sharpened down to this `smoothing` as a
            matter of course, and further only if the multipliers do not settle.
        survival_width: Down to this share of its start, the barrier that keeps a stock from being
            fished through zero is a logarithm. Lower is surer, but worse conditioned.
        step_sensitivity: The integration error is multiplied by this to judge whether long steps
            are why the solver is stuck. Curvature suffers from them sooner than profit does.
        explores: Whether it is reliable enough to run from several starts by default.
    """

    name: ClassVar[str]
    tolerance: ClassVar[float] = 1e-6
    constrained_tolerance: ClassVar[float] = 5e-5
    max_iterations: ClassVar[int] = 20_000
    patience: ClassVar[int] = 1000
    least_smoothing: ClassVar[float] = 0.1
    survival_width: ClassVar[float] = 1.0
    step_sensitivity: ClassVar[float] = 1.0
    explores: ClassVar[bool] = True

    def suited_to(self, states: int, controls: int) -> "Solver":
        """This solver, or the one to use in its place if the problem is too large for it."""
        return self

    def is_valid(self) -> Array | bool:
        """Whether its own numbers are in range. Traced ones cannot be checked at the door."""
        return True

    def gains(self, state: SolverState) -> Array | None:
        """How each interval's controls should respond to the state, if it knows."""
        return None

    def relative_change(self, state: SolverState) -> Array | float:
        """How much the last step changed the iterates, if it measures that."""
        return np.nan

    @abc.abstractmethod
    def init(self, grid: Grid, point: Point, stable_count: Array) -> SolverState:
        """The solver's state, as lane-wise arrays. `stable_count` explicit steps are stable."""

    @abc.abstractmethod
    def step(self, grid: Grid, iterate: Iterate, state: SolverState) -> SolverStep[SolverState]:
        """Improve the policy."""


def trial_merit(grid: Grid, iterate: Iterate, trial: Point) -> Array:
    """A trial's merit, or minus infinity if a stock leaps past zero, where profit is nonsense."""
    value = merit(trial, iterate.lagrangian)
    if grid.emptied is None or grid.constraints is None:
        return value
    least = -0.01 * grid.constraints.width[:, : trial.state.shape[1]]
    has_leapt = jnp.any(grid.emptied.drained_by, axis=1) & (trial.state < least)
    has_leapt &= iterate.point.state >= least
    return jnp.where(jnp.any(has_leapt, axis=(0, 1)), -jnp.inf, value)


class _Trial(NamedTuple):
    """The latest point of a line search, its step's length, and whether it gained enough."""

    point: Point
    length: Array
    is_good: Array
    tries: Array


def backtrack(
    grid: Grid, iterate: Iterate, attempt: Callable[[Array], tuple[Point, Array]], halvings: int
) -> tuple[Point, Array, Array]:
    """Armijo's line search: halve each lane's step until `attempt(length)` gains what it must.

    Returns the point, the length, which is zero where no length would do, and the tries it took.
    """
    least = iterate.merit - iterate.rounding

    def retry(last: _Trial) -> _Trial:
        _, length, is_good, tries = last
        # Lanes that already passed repeat their step; the last try of all is a step of zero.
        length = jnp.where(is_good, length, jnp.where(tries > halvings, 0, length / 2))
        point, required = attempt(length)
        is_good = (trial_merit(grid, iterate, point) >= least + required) | ~iterate.is_active
        return _Trial(point, length, is_good, tries + 1)

    ones = jnp.ones_like(least)
    last = jax.lax.while_loop(
        lambda last: ~jnp.all(last.is_good) & (last.tries <= halvings + 1),
        retry,
        _Trial(iterate.point, 2 * ones, ones < 0, jnp.int32(0)),
    )
    tries = jnp.where(last.length > 0, jnp.round(1 - jnp.log2(last.length)), halvings + 2)
    return last.point, last.length, tries


def diagonal_preconditioner(grid: Grid, iterate: Iterate, old: Array) -> tuple[Array, Array]:
    """The merit's curvature in each control, by differences of gradients, and its cost. It is
    measured every hundred iterations and whenever the merit changes, and is `old` in between.

    Dividing a gradient by this gives a step that does not depend on anyone's units.
    """
    control, gradient = iterate.point.control, iterate.adjoint.gradient
    size = grid.size(control)
    inward = _PROBE * jnp.where(control + _PROBE * size <= grid.upper, size, -size)
    groups = np.arange(control.shape[1]) % _MOST_PROBES

    def probe(group: Array) -> Array:
        is_moved = (groups == group)[:, None]
        moved = grid.backward(
            grid.moved(iterate.point, control + is_moved * inward), iterate.lagrangian
        )
        return jnp.where(is_moved, jnp.abs((moved.gradient - gradient) / inward), 0)

    def measure() -> Array:
        curvature = jnp.sum(jax.lax.map(probe, np.unique(groups)), axis=0)
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        # Where the merit is flat, let one step move a control by many times its size.
        flat = 1e-3 * jnp.sum(jnp.abs(gradient), axis=0) / size
        typical = jnp.maximum(jnp.median(curvature / grid.share, axis=0), flat)
        return curvature + grid.share * jnp.where(typical > 0, typical, 1)

    is_due = iterate.is_new_merit | (iterate.iteration % _REMEASURE_EVERY == 0)
    is_due &= iterate.is_active
    new = jax.lax.cond(jnp.any(is_due), lambda: jnp.where(is_due, measure(), old), lambda: old)
    return new, is_due * len(set(groups)) * (grid.forward_cost + grid.backward_cost)
