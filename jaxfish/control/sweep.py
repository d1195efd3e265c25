"""Pontryagin's forward-backward sweep: safeguarded, and as the textbooks give it.

Each iteration has three parts. `Grid.forward` integrates the state from time 0, `Grid.backward`
integrates the costate from the horizon, and the Hamiltonian's maximum is the next control.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxfish.control.grid import Grid, Point, merit
from jaxfish.control.hamiltonian import Hamiltonian, maximise, quadratic_maximum
from jaxfish.control.solver import (
    Iterate,
    Solver,
    SolverStep,
    backtrack,
    diagonal_preconditioner,
    trial_merit,
)
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import select, total

_MOST_SETBACKS = 200


class _Momentum(NamedTuple):
    """The solver's state.

    Attributes:
        previous: The last maximiser, before extrapolation.
        age: Iterations since the momentum was restarted.
        proximity, preconditioner: Their product is the weight of the proximal term.
    """

    previous: Point
    age: Array
    proximity: Array
    preconditioner: Array


class Sweep(Solver[_Momentum]):
    """The sweep with a proximal term (Sakawa and Shindo 1980), and Nesterov's extrapolation.

    The proximal term keeps each step short, so the Hamiltonian is taken only to second order in
    the controls. The term's weight doubles until the profit gains what the Hamiltonian predicted,
    and eases when it does. Momentum restarts whenever it points downhill.
    """

    name: ClassVar[str] = "fbs"

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Momentum:
        ones = jnp.ones(grid.lanes)
        return _Momentum(point, 0 * ones, ones, jnp.ones_like(point.control))

    def step(self, grid: Grid, iterate: Iterate, state: _Momentum) -> SolverStep[_Momentum]:
        metric, cost = diagonal_preconditioner(grid, iterate, state.preconditioner)
        hamiltonian = Hamiltonian(grid, iterate.point, iterate.adjoint)
        concavity = hamiltonian.concavity(iterate.point.control)

        def attempt(length: Array) -> tuple[Point, Array]:
            held = concavity._replace(own=concavity.own + state.proximity / length * metric)
            control = quadratic_maximum(grid, iterate.point.control, iterate.adjoint.gradient, held)
            control = jnp.where(length > 0, control, iterate.point.control)
            # The maximum of a concave quadratic gains at least half of what its slope predicts.
            required = iterate.first_order_gain(control) / 2
            return grid.moved(iterate.point, control), jnp.maximum(required, 0)

        best, length, tries = backtrack(grid, iterate, attempt, halvings=60)
        step = grid.step_between(iterate.point, best)
        is_telling = total(iterate.adjoint.gradient * step) > 10 * iterate.rounding
        proximity = state.proximity / jnp.where(length > 0, length, 1)
        proximity = jnp.where(is_telling & (length == 1), 0.95 * proximity, proximity)

        drift = grid.step_between(state.previous, best)
        is_downhill = total(metric * step * drift) < 0
        age = jnp.where(is_downhill | iterate.is_new_merit, 0, state.age + 1)
        ahead = grid.moved(best, grid.clip(best.control + age / (age + 3) * drift))
        gain = merit(best, iterate.lagrangian) - iterate.merit
        loss = merit(best, iterate.lagrangian) - trial_merit(grid, iterate, ahead)
        is_safe = loss <= 10 * gain + 10 * iterate.rounding
        state = _Momentum(best, jnp.where(is_safe, age, 0), proximity, metric)
        cost += (tries + 1) * grid.forward_cost + hamiltonian.concavity_cost * len(drift)
        failure = first_status((length == 0, Status.STALLED))
        return SolverStep(select(is_safe, ahead, best), state, failure, cost)


class _Sweeps(NamedTuple):
    """The solver's state.

    Attributes:
        residual: The least so far.
        setbacks: How often the merit has fallen since then.
        state, costate: The paths from which the last step was taken.
        change: The largest relative change of any control, state or costate in that step.
    """

    residual: Array
    setbacks: Array
    state: Array
    costate: Array
    change: Array


class TextbookSweep(Solver[_Sweeps]):
    """u <- (1 - relaxation) u + relaxation argmax H, with no safeguard.

    Attributes:
        relaxation: The weight of the new control.
        least_change: Stop once the relative change is below this, as Lenhart and Workman (2007)
            do. At zero, only the residual stops the sweep.
    """

    relaxation: ArrayLike
    least_change: ArrayLike
    name: ClassVar[str] = "fbs (textbook)"
    patience: ClassVar[int] = Solver.max_iterations
    explores: ClassVar[bool] = False

    def is_valid(self) -> Array:
        weight, least = jnp.asarray(self.relaxation), jnp.asarray(self.least_change)
        return (weight > 0) & (weight <= 1) & (least >= 0) & (least < 1)

    def relative_change(self, state: _Sweeps) -> Array:
        return state.change

    def init(self, grid: Grid, point: Point, stable_count: Array) -> _Sweeps:
        zero, none = jnp.zeros(grid.lanes), jnp.zeros_like(point.state)
        return _Sweeps(zero + jnp.inf, zero, none, none, zero + jnp.nan)

    def step(self, grid: Grid, iterate: Iterate, state: _Sweeps) -> SolverStep[_Sweeps]:
        old, costate = iterate.point, iterate.adjoint.costate
        target, cost = maximise(grid, old, iterate.adjoint)
        point = grid.forward(grid.clip(old.control + self.relaxation * (target - old.control)))
        has_improved = (iterate.residual < 0.99 * state.residual) | iterate.is_new_merit
        has_fallen = merit(point, iterate.lagrangian) < iterate.merit
        pairs = (point.control, old.control), (old.state, state.state), (costate, state.costate)
        new = _Sweeps(
            residual=jnp.where(has_improved, iterate.residual, state.residual),
            setbacks=jnp.where(has_improved, 0, state.setbacks + has_fallen),
            state=old.state,
            costate=costate,
            change=jnp.max(jnp.concatenate([_relative_change(*pair) for pair in pairs]), axis=0),
        )
        # The rule is applied a step late, so that the driver has measured the residual of the very
        # policy at which it stops.
        stops = (state.change < self.least_change) & ~iterate.is_new_merit
        failure = first_status(
            (stops, Status.SMALL_CHANGE), (new.setbacks > _MOST_SETBACKS, Status.CYCLING)
        )
        point, new = select(failure != 0, (old, state), (point, new))
        return SolverStep(point, new, failure, jnp.where(failure != 0, 0, cost + grid.forward_cost))


def _relative_change(new: Array, old: Array) -> Array:
    """For each variable, the sum over time of its change, as a share of the sum of its size."""
    change = jnp.sum(jnp.abs(new - old), axis=0)
    return jnp.where(change == 0, 0, change / jnp.sum(jnp.abs(new), axis=0))
