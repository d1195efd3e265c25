"""The problem on its grid: the forward and backward sweeps that all solvers share. Lane-wise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.algebra import apply, transpose
from jaxfish.control.constraints import Constraints, row_count
from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.core.precision import epsilon
from jaxfish.integration.depletion import Depletion, depletion
from jaxfish.integration.fields import discounted_field, discounted_terminal_value, pulse_when_due
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.steppers import fixed_step
from jaxfish.integration.steps import STABLE, spectral_radius
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import lane_count, select, total, widen
from jaxfish.models.augmented import Augmented
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.scales import ControlScale, control_scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steps:
    """How each interval is integrated.

    Attributes:
        count: The fixed steps in an interval. As an array, it can change without compiling.
        room: How many steps the backward sweep holds in memory.
        integrator: The Diffrax solver, or None for RK4.
        may_overflow: Whether `count` may exceed `room`. To allow for that costs about a tenth.
    """

    count: Any
    room: int = dataclasses.field(metadata={"static": True})
    integrator: Integrator | None = dataclasses.field(metadata={"static": True})
    may_overflow: bool = dataclasses.field(default=False, metadata={"static": True})


class Survey(NamedTuple):
    """What probing a problem's equations shows, once, before it is solved.

    Attributes:
        emptied: What can drive each state through zero, or None if nothing can.
        scale: The natural size of each control.
    """

    emptied: Depletion | None
    scale: ControlScale

    @classmethod
    def of(cls, problem: Problem) -> "Survey":
        """For one problem, without lanes."""
        if (emptied := depletion(problem)) is not None:
            # A control that cannot be positive only ever adds to the stocks that it would drain.
            emptied = emptied._replace(drained_by=emptied.drained_by & (problem.upper > 0))
        return cls(emptied, control_scale(problem))


class Point(NamedTuple):
    """A policy and what follows from it."""

    control: Float[Array, "intervals controls lanes"]
    state: Float[Array, "times states lanes"]
    slack: Any  # [time, constraint, lane], or None without constraints
    profit: Float[Array, " lanes"]
    turnover: Float[Array, " lanes"]  # the sum of each interval's |profit|: the scale of money


class Adjoint(NamedTuple):
    """The derivatives of the merit, in the states and in the controls."""

    costate: Float[Array, "times states lanes"]
    gradient: Float[Array, "intervals controls lanes"]


class Crossing(NamedTuple):
    """An interval, and the derivatives of its Hamiltonian: profit + costate . end state."""

    end: Array
    profit: Array
    by_state: Array
    by_control: Array


def merit(point: Point, lagrangian: AugmentedLagrangian | None) -> Array:
    """What the solvers maximise. Minus infinity for a policy under which the model blows up."""
    value = point.profit
    if lagrangian is not None and point.slack is not None:
        value = value - lagrangian.penalty(point.slack)
    return jnp.where(jnp.isfinite(value + total(point.state[-1])), value, -jnp.inf)


class Grid:
    """A problem with a constant control on each interval."""

    def __init__(self, problem: Problem, survey: Survey, steps: Steps) -> None:
        self.problem, self.survey, self.steps = problem, survey, steps
        self.emptied, self.scale = emptied, _ = survey
        self.lanes = lane_count(problem)
        self.field = discounted_field(problem)
        self.terminal_value = discounted_terminal_value(problem)
        self.constraints = Constraints(problem, *survey) if row_count(problem, emptied) else None
        self._pulse, self._remember = pulse_when_due(problem), None
        if isinstance(model := problem.model, Augmented) and model.calls("change"):
            shapes = (), (len(model.states),), (len(model.states),), (len(model.controls),)
            self._remember = kernel(Augmented.remembering, model, *shapes, lanes=self.lanes)
        self.has_jump = self._pulse is not None or self._remember is not None
        self.span = problem.horizon / problem.intervals
        self.times = jnp.arange(problem.intervals + 1.0)[:, None] * self.span
        self.lower, self.upper = problem.lower, problem.upper
        if emptied is not None:  # A stock that is not there, and never will be, cannot be fished.
            is_absent = (problem.initial == 0) & ~emptied.has_inflow
            is_void = jnp.any(emptied.drained_by & is_absent[:, None], axis=0)
            self.upper = jnp.where(is_void, self.lower, self.upper)
        # Floored, since solvers divide by it to treat late intervals like early ones.
        self.weight = jnp.maximum(jnp.exp(-problem.discount * self.times[:-1]), epsilon())[:, None]

    def clip(self, control: Array) -> Array:
        return jnp.clip(control, self.lower, self.upper)

    def size(self, control: Array) -> Array:
        """The unit in which each control's moves are measured: its natural size, or its largest
        value in this policy if that is more. A distant bound has no part in it."""
        return jnp.maximum(self.scale.size, jnp.max(jnp.abs(control - self.scale.origin), axis=0))

    def frank_wolfe_gap(self, control: Array, gradient: Array) -> Array:
        """What each control would gain, at its present slope, by moving uphill by its own size, or
        as far as its bound if that is nearer."""
        room = jnp.where(gradient > 0, self.upper - control, control - self.lower)
        return jnp.abs(gradient) * jnp.minimum(room, self.size(control))

    def interior(self, control: Array) -> Array:
        """Where to take derivatives: a rounding error off the bounds, at which sqrt(u) has none."""
        offset = epsilon() * self.scale.size
        inward = jnp.where(control <= self.lower, offset, (control >= self.upper) * -offset)
        return control + jax.lax.stop_gradient(inward)

    def step(self, t: Array, count: Any, index: Any, state: Array, control: Array) -> Any:
        span = self.span / count
        step = (t + index * span, span, state, control)
        return fixed_step(self.steps.integrator, self.field, *step)[:2]

    def stable_counts(self, point: Point) -> Array:
        """The fewest explicit steps that cross an interval stably: at time 0, and at the last state
        of this path before any breakdown."""
        before, after = point.state[:-1], point.state[1:]
        is_sound = jnp.abs(after) <= 10 * jnp.maximum(jnp.abs(before), state_scale(before[0]))
        is_sound &= (after >= 0) | signed_mask(self.problem.model)[:, None]
        is_sound = jnp.all(is_sound, axis=1).at[-1].set(False)
        indices = jnp.stack([jnp.zeros(self.lanes, int), jnp.argmin(is_sound, axis=0)])

        def at(index: Array) -> Array:
            is_there = jnp.arange(len(before))[:, None, None] == index
            state, control = (path.sum(axis=0, where=is_there) for path in (before, point.control))
            return spectral_radius(self.field, index * self.span, state, control)

        return jnp.clip(jnp.ceil(jax.vmap(at)(indices) * self.span / STABLE), 1, 1e9)

    def jump(self, t: Array, start: Array, end: Array, control: Array) -> Array:
        """What the end of the interval from `t` does to the state: a pulse, and the record that a
        constraint on change needs."""
        end = end if self._pulse is None else self._pulse(t + self.span, end, control)
        return end if self._remember is None else self._remember(t, start, end, control)

    def flow(self, t: Array, state: Array, control: Array, count: Any) -> tuple[Array, Array]:
        """One interval in `count` steps: the state before any jump, and the profit."""

        def step(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            end, profit = self.step(t, count, index, carry[0], control)
            return end, carry[1] + profit

        return jax.lax.fori_loop(0, count, step, (state, jnp.zeros_like(state[0])))

    def cross_back(
        self, t: Array, state: Array, control: Array, costate: Array, count: Any
    ) -> Crossing:
        """Reverse-mode differentiation of `flow` and `jump`.

        The steps are taken again and not stored. If there is no room for them all, they are taken
        a block at a time, from the last block to the first.
        """
        room, in_blocks = self.steps.room, self.steps.may_overflow

        def block(carry: tuple[Array, Crossing, Array]) -> tuple[Array, Crossing, Array]:
            last, later, by_start = carry
            first = jnp.maximum(last - room, 0) if in_blocks else jnp.int32(0)

            def slot(index: Array) -> Array:
                # The steps before the block overwrite its first slot, one after another.
                return jnp.maximum(index - first, 0) if in_blocks else index

            def forward(index: Array, starts: Array) -> Array:
                end, _ = self.step(t, count, index, starts[slot(index)], control)
                return starts.at[slot(index + 1)].set(end)

            def backward(done: Array, later: Crossing) -> Crossing:
                index = last - 1 - done
                (end, profit), pull_back = jax.vjp(
                    lambda x, u: self.step(t, count, index, x, u), starts[slot(index)], control
                )
                by_state, by_control = pull_back((later.by_state, jnp.ones_like(profit)))
                end = later.end if self.has_jump else jnp.where(index == count - 1, end, later.end)
                return Crossing(end, later.profit + profit, by_state, later.by_control + by_control)

            starts = jnp.broadcast_to(state, (room + self.has_jump, *state.shape))
            starts = jax.lax.fori_loop(0, last - 1 + self.has_jump, forward, starts)
            if self.has_jump:  # The costate jumps too: by the transpose of the state's jump.
                at = (state, starts[slot(last)], control)
                end, pull_back = jax.vjp(lambda *at: self.jump(t, *at), *at)
                direct, *slopes = pull_back(costate)
                jumped = (Crossing(end, later.profit, *slopes), direct)
                later, by_start = select(last == count, jumped, (later, by_start))
            return first, jax.lax.fori_loop(0, last - first, backward, later), by_start

        ending = Crossing(state, jnp.zeros_like(state[0]), costate, jnp.zeros_like(control))
        begun = (jnp.asarray(count, jnp.int32), ending, jnp.zeros_like(state))
        _, found, by_start = (
            jax.lax.while_loop(lambda carry: carry[0] > 0, block, begun)
            if in_blocks
            else block(begun)
        )
        return found._replace(by_state=found.by_state + by_start) if self.has_jump else found

    def forward(
        self, plan: Any, policy: Callable[[Any, Array], Array] | None = None, refinement: Any = 1
    ) -> Point:
        """Sweep the state forward under the controls `plan`, or under `policy(plan[k], state)`."""

        def interval(carry: tuple[Array, Array, Array], inputs: Any) -> tuple[Any, Any]:
            (state, profit, turnover), (t, row) = carry, inputs
            control = widen(row if policy is None else policy(row, state), self.lanes)
            end, earned = self.flow(t, state, control, refinement * self.steps.count)
            end = self.jump(t, state, end, control)
            return (end, profit + earned, turnover + jnp.abs(earned)), (control, end)

        initial, zero = widen(self.problem.initial, self.lanes), jnp.zeros(self.lanes)
        (final, profit, turnover), (control, ends) = jax.lax.scan(
            interval, (initial, zero, zero), (self.times[:-1], plan)
        )
        state, left = jnp.concatenate([initial[None], ends]), self.terminal_value(final)
        slack = self.constraints and self.constraints.slack(state, control)
        return Point(control, state, slack, profit + left, turnover + jnp.abs(left))

    def follow(
        self, point: Point, steps: Array, gains: Array, length: Array, refinement: Any = 1
    ) -> Point:
        """Sweep forward from a point's policy, moved `length` along `steps`, and with feedback on
        how far the state strays from its path. A length of zero leaves the policy as it is."""

        def policy(row: Any, state: Array) -> Array:
            control, expected, step, gain = row
            moved = self.clip(control + length * step + apply(gain, state - expected))
            return jnp.where(length > 0, moved, control)

        return self.forward((point.control, point.state[:-1], steps, gains), policy, refinement)

    def is_free(self, control: Array) -> Array:
        return (control > self.lower) & (control < self.upper)

    def is_blocked(self, control: Array, gradient: Array) -> Array:
        """Whether each control is on the bound toward which its slope leads."""
        return jnp.where(gradient > 0, control >= self.upper, control <= self.lower)

    def backward(
        self, point: Point, lagrangian: AugmentedLagrangian | None, gains: Array | None = None
    ) -> Adjoint:
        """Sweep the costate backward: it is the slope in the state of each Hamiltonian in turn.

        With `gains`, the free controls respond to the state. That leaves the costate of an optimum
        as it is, since their slopes are zero there, but keeps an unstable path from magnifying
        rounding errors.
        """
        control = self.interior(point.control)
        prices = None if lagrangian is None else lagrangian.price(point.slack)

        def interval(costate: Array, inputs: Any) -> tuple[Array, Any]:
            t, state, control, price, gain, is_free = inputs
            found = self.cross_back(t, state, control, costate, self.steps.count)
            by_state, by_control = self.constraint_slopes(t, state, control, lambda _: price)
            earlier, gradient = found.by_state + by_state, found.by_control + by_control
            if gain is not None:
                earlier += apply(transpose(gain), jnp.where(is_free, gradient, 0))
            return earlier, (earlier, gradient)

        final_price = None if prices is None else prices[-1]
        last = self.terminal_slope(point.state[-1], control[-1], lambda _: final_price)
        stages = (
            self.times[:-1],
            point.state[:-1],
            control,
            None if prices is None else prices[:-1],
            gains,
            self.is_free(point.control),
        )
        _, (costate, gradient) = jax.lax.scan(interval, last, stages, reverse=True)
        return Adjoint(jnp.concatenate([costate, last[None]]), gradient)

    def constraint_slopes(
        self, t: Array, state: Array, control: Array, price: Callable[[Array], Any]
    ) -> tuple[Any, Any]:
        """The slopes of price . constraints at one time. `price` is given their values."""
        if (constraints := self.constraints) is None:
            return 0.0, 0.0
        values, pull_back = jax.vjp(lambda x, u: constraints.function(t, x, u), state, control)
        return pull_back(widen(price(values), self.lanes))

    def terminal_slope(self, final: Array, control: Array, price: Callable[[Array], Any]) -> Array:
        """The transversality condition: the costate at the horizon."""
        slope = jax.grad(lambda state: jnp.sum(self.terminal_value(state)))(final)
        return slope + self.constraint_slopes(self.times[-1], final, control, price)[0]

    def control_curvature(self, point: Point, adjoint: Adjoint, direction: Array) -> Array:
        """Each interval's Hessian of the Hamiltonian in the controls, times `direction`."""

        def interval(t: Array, state: Array, control: Array, costate: Array, later: Array) -> Array:
            def hamiltonian(control: Array) -> Array:
                change, profit = self.field(t + self.span / 2, state, control)
                jumped = later * self.jump(t, state, state, control) / self.span
                return jnp.sum(profit) + jnp.sum(costate * change + jumped)

            return jax.jvp(jax.grad(hamiltonian), (control,), (widen(direction, self.lanes),))[1]

        state, costate = ((path[:-1] + path[1:]) / 2 for path in (point.state, adjoint.costate))
        control = self.interior(point.control)
        return self.span * jax.vmap(interval)(
            self.times[:-1], state, control, costate, adjoint.costate[1:]
        )
