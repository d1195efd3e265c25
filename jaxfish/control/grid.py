"""The problem on its grid: the forward and backward sweeps that all solvers share. Lane-wise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.lanes import lane_count, widen
from jaxfish.core.runtime import epsilon
from jaxfish.models.problem import Problem
from jaxfish.simulate.steppers import discounted_field, discounted_terminal_value, fixed_step


class Point(NamedTuple):
    """A policy and what follows from it."""

    control: Float[Array, "intervals controls lanes"]
    path: Float[Array, "intervals substeps states lanes"]  # at the start of each step
    reached: Float[Array, "intervals states lanes"]  # at the end of each interval
    profit: Float[Array, " lanes"]
    turnover: Float[Array, " lanes"]  # the sum of each interval's |profit|: the scale of money

    @property
    def state(self) -> Array:
        return jnp.concatenate([self.path[:1, 0], self.reached])


class Slope(NamedTuple):
    """The derivatives of what is being maximised, in the states and in the controls."""

    costate: Float[Array, "times states lanes"]
    gradient: Float[Array, "intervals controls lanes"]


class Grid:
    """A problem with a constant control on each interval, crossed in `substeps` RK4 steps."""

    def __init__(self, problem: Problem, substeps: int) -> None:
        self.problem, self.substeps = problem, substeps
        self.lanes = lane_count(problem)
        self.field = discounted_field(problem)
        self.terminal_value = discounted_terminal_value(problem)
        self.span = problem.horizon / problem.intervals
        self.starts = jnp.arange(float(problem.intervals))[:, None] * self.span
        self.lower, self.upper = problem.lower, problem.upper
        self.width = jnp.where(self.upper > self.lower, self.upper - self.lower, 1)
        # Floored, since solvers divide by it to treat late intervals like early ones.
        self.weight = jnp.maximum(jnp.exp(-problem.discount * self.starts), epsilon())[:, None]

    def clip(self, control: Array) -> Array:
        return jnp.clip(control, self.lower, self.upper)

    def on_offer(self, control: Array, gradient: Array) -> Array:
        """What each control would gain, at its present slope, by moving to its better bound."""
        return gradient * (jnp.where(gradient > 0, self.upper, self.lower) - control)

    def inside(self, control: Array) -> Array:
        """Where to take derivatives: a hair off the bounds, at which sqrt(u) has none."""
        hair = epsilon() * self.width
        inward = jnp.where(control <= self.lower, hair, jnp.where(control >= self.upper, -hair, 0))
        return control + jax.lax.stop_gradient(inward)

    def cross(self, t: Array, state: Array, control: Array, substeps: int) -> tuple[Any, Array]:
        """One interval: (end state, profit), and the state at the start of each step."""
        span = self.span / substeps

        def step(carry: tuple[Array, Array], offset: Array) -> tuple[Any, Array]:
            end, profit, _ = fixed_step(self.field, t + offset * span, span, carry[0], control)
            return (end, carry[1] + profit), carry[0]

        start = (state, jnp.zeros_like(state[0]))
        if substeps == 1:
            return step(start, jnp.zeros(()))[0], state[None]
        recomputed = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.scan(recomputed, start, jnp.arange(float(substeps)))

    def forward(self, plan: Any, policy: Callable[[Any, Array], Array] | None = None) -> Point:
        """Sweep the state forward under the controls `plan`, or under `policy(plan[k], state)`."""

        def interval(carry: tuple[Array, Array, Array], inputs: Any) -> tuple[Any, Any]:
            (state, profit, turnover), (t, row) = carry, inputs
            control = widen(row if policy is None else policy(row, state), self.lanes)
            (end, earned), path = self.cross(t, state, control, self.substeps)
            return (end, profit + earned, turnover + jnp.abs(earned)), (control, path, end)

        zero = jnp.zeros(self.lanes)
        start = (widen(self.problem.initial, self.lanes), zero, zero)
        (final, profit, turnover), (control, path, reached) = jax.lax.scan(
            interval, start, (self.starts, plan)
        )
        left = self.terminal_value(final)
        return Point(control, path, reached, profit + left, turnover + jnp.abs(left))

    def backward(self, point: Point, force: Array | None) -> Slope:
        """Sweep the costate backward through the Hamiltonian H = profit + costate . next state.

        `force` is the floors' push on each state at the end of each interval.
        """
        span = self.span / self.substeps

        def interval(costate: Array, inputs: Any) -> tuple[Array, Any]:
            t, path, control, push = inputs

            def step(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, None]:
                offset, state = inputs
                _, pull_back = jax.vjp(
                    lambda x, u: fixed_step(self.field, t + offset * span, span, x, u)[:2],
                    state,
                    control,
                )
                by_state, by_control = pull_back((carry[0], jnp.ones(self.lanes)))
                return (by_state, carry[1] + by_control), None

            costate = costate if push is None else costate + push
            (earlier, gradient), _ = jax.lax.scan(
                step,
                (costate, jnp.zeros_like(control)),
                (jnp.arange(float(self.substeps)), path),
                reverse=True,
            )
            return earlier, (costate, gradient)

        first, (later, gradient) = jax.lax.scan(
            interval,
            self.terminal_slope(point.reached[-1]),
            (self.starts, point.path, self.inside(point.control), force),
            reverse=True,
        )
        return Slope(jnp.concatenate([first[None], later]), gradient)

    def terminal_slope(self, final: Array) -> Array:
        return jax.grad(lambda state: jnp.sum(self.terminal_value(state)))(final)

    def control_curvature(self, point: Point, slope: Slope) -> Array:
        """The Hamiltonian's second derivative in each control, summed over each interval."""

        def interval(t: Array, state: Array, control: Array, costate: Array) -> Array:
            def hamiltonian(control: Array) -> Array:
                change, profit = self.field(t + self.span / 2, state, control)
                return jnp.sum(profit) + jnp.sum(costate * change)

            def along(direction: Array) -> Array:
                bend = jax.jvp(jax.grad(hamiltonian), (control,), (direction,))[1]
                return jnp.sum(direction * bend, axis=0)

            return jax.vmap(along)(unit_directions(control))

        middle = (point.path[:, 0] + point.reached) / 2
        costate = (slope.costate[:-1] + slope.costate[1:]) / 2
        return self.span * jax.vmap(interval)(
            self.starts, middle, self.inside(point.control), costate
        )


def unit_directions(vector: Array) -> Array:
    """One lane-wise unit vector for each component of `vector`."""
    size, lanes = vector.shape
    return jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, lanes))
