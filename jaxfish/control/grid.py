"""The problem on its grid: the forward and backward sweeps that all solvers share. Lane-wise."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.algebra import apply, transpose
from jaxfish.control.constraints import Constraints, row_count
from jaxfish.control.graded import Graded
from jaxfish.control.lagrangian import AugmentedLagrangian
from jaxfish.core.precision import epsilon
from jaxfish.integration.depletion import Depletion, depletion
from jaxfish.integration.fields import discounted_field, discounted_terminal_value, pulse_when_due
from jaxfish.integration.integrators import Integrator, stages_of
from jaxfish.integration.steppers import across_knots, fixed_step
from jaxfish.integration.steps import STABLE, spectral_radius
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import lane_count, select, total, widen
from jaxfish.models.augmented import Augmented
from jaxfish.models.forcing import knots_of
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.scales import ControlScale, control_scale

# From the values of the constraints at one time, their prices.
Price = Callable[[Array], Array]
# A control with no bound has run away once it is this many times its natural size.
_RUNAWAY = 1e12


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

    count: int | Array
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
    """A policy and what follows from it.

    Attributes:
        slack: How far each constraint is from being broken, or None if there are none.
        turnover: The sum of each interval's absolute profit. Gains and losses do not cancel in it,
            so it serves as the scale of money.
    """

    control: Float[Array, "intervals controls lanes"]
    state: Float[Array, "times states lanes"]
    slack: Float[Array, "times rows lanes"] | None
    profit: Float[Array, " lanes"]
    turnover: Float[Array, " lanes"]


class Adjoint(NamedTuple):
    """The derivatives of the merit, in the states and in the controls."""

    costate: Float[Array, "times states lanes"]
    gradient: Float[Array, "intervals controls lanes"]


class Crossing(NamedTuple):
    """An interval's end state and profit, and the slopes of its Hamiltonian in its first state and
    in its control. That Hamiltonian is the profit plus the next costate times the end state."""

    end: Array
    profit: Array
    by_state: Array
    by_control: Array


class _Blocks(NamedTuple):
    """An interval's steps, reversed back to the step `remaining`.

    `by_start` is the slope in the interval's first state by way of the jump alone.
    """

    remaining: Array
    later: Crossing
    by_start: Array


class _Totals(NamedTuple):
    """The state that a forward sweep has reached, and its sums so far."""

    state: Array
    profit: Array
    turnover: Array


def merit(point: Point, lagrangian: AugmentedLagrangian | None) -> Array:
    """What the solvers maximise. Minus infinity for a policy under which the model blows up."""
    value = point.profit
    if lagrangian is not None and point.slack is not None:
        value = value - lagrangian.penalty(point.slack)
    return jnp.where(jnp.isfinite(value + total(point.state[-1])), value, -jnp.inf)


def prices_at(point: Point, lagrangian: AugmentedLagrangian | None) -> Array:
    """The price of each constraint at each time. With no constraints, a zero for each state."""
    if lagrangian is None or point.slack is None:
        return jnp.zeros_like(point.state)
    return lagrangian.price(point.slack)


class Grid:
    """A problem with a constant control on each interval."""

    def __init__(self, problem: Problem, survey: Survey, steps: Steps) -> None:
        self.problem, self.survey, self.steps = problem, survey, steps
        self.emptied, self.scale = survey
        self.lanes = lane_count(problem)
        self.field = discounted_field(problem)
        self.terminal_value = discounted_terminal_value(problem)
        self.constraints = (
            Constraints(problem, *survey) if row_count(problem, self.emptied) else None
        )
        self._pulse, self._remember = pulse_when_due(problem), None
        if isinstance(model := problem.model, Augmented) and model.calls("change"):
            shapes = (), (len(model.states),), (len(model.states),), (len(model.controls),)
            self._remember = kernel(Augmented.remembering, model, *shapes, lanes=self.lanes)
        self.has_jump = self._pulse is not None or self._remember is not None
        self.span = problem.horizon / problem.intervals
        self.times = jnp.arange(problem.intervals + 1.0)[:, None] * self.span
        # Unsigned, so that JAX adds no test for a negative index to each use of one in a loop.
        self.indices = jnp.arange(problem.intervals, dtype=jnp.uint32)
        self.lower, self.upper = problem.lower, problem.upper
        if self.emptied is not None:
            # A stock that is not there, and never will be, cannot be fished.
            is_absent = (problem.initial == 0) & ~self.emptied.has_inflow
            is_void = jnp.any(self.emptied.drained_by & is_absent[:, None], axis=0)
            self.upper = jnp.where(is_void, self.lower, self.upper)
        # Solvers divide each interval's gradient by its discount factor, so that late intervals
        # converge as fast as early ones. So the factor is kept above zero.
        weight = jnp.exp(-problem.discount * self.times[:-1])
        self.feedback = None
        if isinstance(model := problem.model, Graded):
            weight = model.weight(self.times[:-1])
            weight /= jnp.max(weight, axis=0)
            # A control that is held for a long interval must pull more gently, or it overshoots.
            turns = model.pull * model.speed(self.times[1:]) * self.span
            self.feedback = model.gain / jnp.maximum(1, turns)[:, None, None]
        self.weight = jnp.maximum(weight, epsilon())[:, None]
        self.share = self.weight / jnp.sum(self.weight, axis=0)
        # Work is counted in evaluations of the model at one point, and a derivative of one counts
        # as one more. The backward sweep retakes each step, and then evaluates and reverses it.
        self.forward_cost = float(problem.intervals * stages_of(steps.integrator)) * steps.count
        self.backward_cost = 3 * self.forward_cost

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
        """The control, moved a rounding error off its bounds. Derivatives are taken there, since a
        term such as sqrt(u) has none on the bound itself."""
        offset = epsilon() * self.scale.size
        inward = jnp.where(control <= self.lower, offset, (control >= self.upper) * -offset)
        return control + jax.lax.stop_gradient(inward)

    def step(
        self, t: Array, count: int | Array, index: Array, state: Array, control: Array
    ) -> tuple[Array, Array]:
        """Step number `index` of the `count` in the interval from `t`: its end state and profit."""

        def piece(t: Array, span: Array, reached: tuple[Array, Array]) -> tuple[Array, Array]:
            found = fixed_step(self.steps.integrator, self.field, t, span, reached[0], control)
            return found.state, reached[1] + found.integrals

        span, start = self.span / count, (state, jnp.zeros_like(state[0]))
        return across_knots(knots_of(self.problem.model), t + index * span, span, start, piece)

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

        counts = jnp.clip(jnp.ceil(jax.vmap(at)(indices) * self.span / STABLE), 1, 1e9)
        # The first interval of a graded grid is far the shortest, so it says nothing of the rest.
        return counts.at[0].max(counts[1]) if isinstance(self.problem.model, Graded) else counts

    def jump(self, t: Array, start: Array, end: Array, control: Array) -> Array:
        """What the end of the interval from `t` does to the state: a pulse, and the record that a
        constraint on change needs."""
        end = end if self._pulse is None else self._pulse(t + self.span, end, control)
        return end if self._remember is None else self._remember(t, start, end, control)

    def flow(
        self,
        t: Array,
        state: Array,
        control: Array,
        count: int | Array,
        first: int | Array = 0,
        taken: int | Array | None = None,
    ) -> tuple[Array, Array]:
        """The state before any jump, and the profit, after the interval's `count` steps; or after
        `taken` of them, from step number `first`."""

        def step(index: Array, reached: tuple[Array, Array]) -> tuple[Array, Array]:
            end, profit = self.step(t, count, first + index, reached[0], control)
            return end, reached[1] + profit

        length = count if taken is None else taken
        return jax.lax.fori_loop(0, length, step, (state, jnp.zeros_like(state[0])))

    def cross_back(
        self, t: Array, state: Array, control: Array, costate: Array, count: int | Array
    ) -> Crossing:
        """Reverse-mode differentiation of `flow` and `jump`.

        The steps are taken again and not stored. If there is no room for them all, they are taken
        a block at a time, from the last block to the first.
        """
        room, in_blocks = self.steps.room, self.steps.may_overflow

        def block(carry: _Blocks) -> _Blocks:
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
            return _Blocks(first, jax.lax.fori_loop(0, last - first, backward, later), by_start)

        ending = Crossing(state, jnp.zeros_like(state[0]), costate, jnp.zeros_like(control))
        begun = _Blocks(jnp.asarray(count, jnp.int32), ending, jnp.zeros_like(state))
        _, found, by_start = (
            jax.lax.while_loop(lambda carry: carry.remaining > 0, block, begun)
            if in_blocks
            else block(begun)
        )
        return found._replace(by_state=found.by_state + by_start) if self.has_jump else found

    def forward(
        self, plan: Array | Callable[[Array, Array], Array], refinement: int | Array = 1
    ) -> Point:
        """Sweep the state forward, with `refinement` times the usual steps. The plan gives each
        interval's controls, or is a function of the interval's number and its first state."""

        def interval(so_far: _Totals, index: Array) -> tuple[_Totals, tuple[Array, Array]]:
            t, state = self.times[index], so_far.state
            control = widen(plan(index, state) if callable(plan) else plan[index], self.lanes)
            end, earned = self.flow(t, state, control, refinement * self.steps.count)
            end = self.jump(t, state, end, control)
            totals = _Totals(end, so_far.profit + earned, so_far.turnover + abs(earned))
            return totals, (control, end)

        initial, zero = widen(self.problem.initial, self.lanes), jnp.zeros(self.lanes)
        final, rows = jax.lax.scan(interval, _Totals(initial, zero, zero), self.indices)
        control, ends = rows
        state, left = jnp.concatenate([initial[None], ends]), self.terminal_value(final.state)
        slack = None if self.constraints is None else self.constraints.slack(state, control)
        return Point(control, state, slack, final.profit + left, final.turnover + abs(left))

    def follow(
        self, point: Point, steps: Array, gains: Array, length: Array, refinement: int | Array = 1
    ) -> Point:
        """Sweep forward from a point's policy, moved `length` along `steps`, and with feedback on
        how far the state strays from its path. A length of zero leaves the policy as it is."""

        def policy(index: Array, state: Array) -> Array:
            feedback = apply(gains[index], state - point.state[index])
            moved = self.clip(point.control[index] + length * steps[index] + feedback)
            return jnp.where(length > 0, moved, point.control[index])

        return self.forward(policy, refinement)

    def moved(self, point: Point, control: Array) -> Point:
        """The point that a first-order solver reaches, if it steps from `point` to `control`.

        With no end the path may rest for long at a state that is unstable, where the least change
        in an early control would wreck it. So the free controls also respond to the state, and the
        solver in effect chooses what is added to that response (Hauser's projection operator).
        """
        if self.feedback is None:
            return self.forward(control)
        gains = jnp.where(self.is_free(point.control)[:, :, None], self.feedback, 0)
        return self.follow(point, control - point.control, gains, jnp.ones(()))

    def step_between(self, old: Point, new: Point) -> Array:
        """The step by which `moved` leads from one point to another."""
        if self.feedback is None:
            return new.control - old.control
        response = jax.vmap(apply)(self.feedback, (new.state - old.state)[:-1])
        is_free = self.is_free(old.control) & self.is_free(new.control)
        return new.control - old.control - jnp.where(is_free, response, 0)

    def violation(self, point: Point) -> Array:
        """The largest shortfall of any constraint, relative to that constraint's scale."""
        if self.constraints is None or point.slack is None:
            return jnp.zeros(self.lanes)
        return jnp.max(jnp.maximum(-point.slack, 0) / self.constraints.scale, axis=(0, 1))

    def has_run_away(self, control: Array, gradient: Array) -> Array:
        """Whether some control is vast, and still gains by growing where it has no bound."""
        is_open = jnp.where(control > 0, self.upper == jnp.inf, self.lower == -jnp.inf)
        is_vast = jnp.abs(control - self.scale.origin) > _RUNAWAY * self.scale.size
        return jnp.any(is_open & is_vast & (gradient * control > 0), axis=(0, 1))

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
        gains = self.feedback if gains is None else gains
        control, is_free = self.interior(point.control), self.is_free(point.control)
        prices = prices_at(point, lagrangian)

        def interval(costate: Array, index: Array) -> tuple[Array, Adjoint]:
            at = (self.times[index], point.state[index], control[index])
            found = self.cross_back(*at, costate, self.steps.count)
            by_state, by_control = self.constraint_slopes(*at, lambda _: prices[index])
            earlier, gradient = found.by_state + by_state, found.by_control + by_control
            if gains is not None:
                earlier += apply(transpose(gains[index]), jnp.where(is_free[index], gradient, 0))
            return earlier, Adjoint(earlier, gradient)

        last = self.terminal_slope(point.state[-1], control[-1], lambda _: prices[-1])
        _, found = jax.lax.scan(interval, last, self.indices, reverse=True)
        return Adjoint(jnp.concatenate([found.costate, last[None]]), found.gradient)

    def constraint_slopes(
        self, t: Array, state: Array, control: Array, price: Price
    ) -> tuple[Array, Array]:
        """The slopes, in the state and in the control, of the priced constraints at one time."""
        if (constraints := self.constraints) is None:
            return jnp.zeros_like(state), jnp.zeros_like(control)
        values, pull_back = jax.vjp(lambda x, u: constraints.function(t, x, u), state, control)
        return pull_back(widen(price(values), self.lanes))

    def terminal_slope(self, final: Array, control: Array, price: Price) -> Array:
        """The transversality condition: the costate at the horizon."""
        slope = jax.grad(lambda state: jnp.sum(self.terminal_value(state)))(final)
        return slope + self.constraint_slopes(self.times[-1], final, control, price)[0]
