"""One window of an infinite horizon: the finite problem that stands for it, and its optimal path.

Discounting hides the distant future from a solver, which limits a window's length. A path that
needs more time is found by a receding horizon: the early part of each window is kept, and the next
window starts from the state reached there. By Bellman's principle the parts form one optimal path.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.destinations import Destination, Sizes
from jaxfish.control.graded import Graded, TerminalValue
from jaxfish.control.prices import Rows, active_in
from jaxfish.control.verification import Optimum
from jaxfish.integration.fields import discounted_field
from jaxfish.integration.steps import spectral_radius
from jaxfish.kernels.lanes import add_lane, frozen
from jaxfish.models.augmented import Augmented, row_kinds
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.models.tracing import differentiable

# In units of 1 / discount: the longest window, and the part of it that is kept if another follows.
_LONGEST, _KEPT = 12.0, 4.0
_FIRST_LENGTH = 16.0  # In units of the slowest state's turnover time.
_FIRST_GRADING, _DISTANCE_COST, _LIGHT_BARRIER = 5.0, 20.0, 3e-3
# A path has settled if it stays within this share of its target through the window's last quarter.
SETTLED, _LAST_QUARTER = 1e-3, 0.75
_MOST_OFFSET = 0.05


class Window(NamedTuple):
    """The finite problem to solve next.

    Attributes:
        target: The steady state that gives the terminal value.
        sizes: The scales of states, time and money.
        began, initial: The time and the state at its start.
        length, grading: How long it lasts, and how its intervals grow, as in `Graded`.
        homotopy: The weight, from 1 to 0, of a cost on the distance from the target. That cost
            leads the path into the target's basin. At 0 the problem is the true one.
        policy, has_policy: A start for the solver, if there is one.
        is_warm: Whether that start is the optimum of nearly the same problem.
        is_extended: Whether the terminal value has proved too crude for a window of usual length.
    """

    target: Destination
    sizes: Sizes
    began: Array
    initial: Array
    length: Array
    grading: Array
    homotopy: Array
    policy: Array
    has_policy: Array
    is_warm: Array
    is_extended: Array

    def longest(self, discount: Array) -> Array:
        """With a crude terminal value it may be twice as long, to discount that error away."""
        return jnp.where(self.target.is_exact & ~self.is_extended, 1, 2) * _LONGEST / discount

    def distance(self, state: Array, destination: Destination) -> Array:
        """The largest gap in any state, as a share of that state's size."""
        gaps = jnp.max(jnp.abs(destination.state - state) / self.sizes.state, axis=-1)
        return jnp.where(destination.is_found, gaps, jnp.inf)


def first_window(problem: Problem, sizes: Sizes, target: Destination) -> Window:
    """The solver starts from the target's own control."""
    length = jnp.minimum(_FIRST_LENGTH / sizes.slowest, _LONGEST / problem.discount)
    policy = jnp.broadcast_to(target.control, (problem.intervals, target.control.size))
    zero, no = jnp.zeros_like(length), jnp.array(False)
    grid = length, zero + _FIRST_GRADING
    return Window(
        target, sizes, zero, problem.initial, *grid, zero, policy, target.is_exact, no, no
    )


def graded(problem: Problem, window: Window) -> Graded:
    target, sizes = window.target, window.sizes
    level = jax.lax.stop_gradient(jnp.abs(target.state))
    is_present = target.is_found & (level > 1e-6 * sizes.state) & ~signed_mask(problem.model)
    unit = jnp.where(is_present, level, sizes.state)
    penalty = jnp.where(target.is_found, sizes.money, 0)
    # The start is many units away from a small target, so each unit must then cost less.
    cost = _DISTANCE_COST * penalty * sizes.slowest * jnp.mean(jnp.minimum(unit / sizes.state, 1))
    value = target.profit / problem.discount
    return Graded(
        problem.model,
        TerminalValue(target.state, unit, value, target.costate, penalty),
        discount=problem.discount,
        distance_cost=window.homotopy * cost,
        gain=target.gain,
        pull=target.pull,
        barrier=jnp.where(window.is_warm, _LIGHT_BARRIER, 1),
        length=window.length,
        grading=window.grading,
    )


@eqx.filter_jit
def posed(problem: Problem, window: Window) -> tuple[Problem, Array]:
    """The window as a problem for the solvers, and the number of explicit steps that its longest
    interval needs at the target. `problem` must already have the horizon 1."""
    changes, target = (graded(problem, window), window.initial, jnp.zeros(())), window.target
    finite = eqx.tree_at(lambda each: (each.model, each.initial, each.discount), problem, changes)
    # Growth may have no finite slope at a stock of zero.
    state = jnp.where(target.is_found & (target.state != 0), target.state, window.sizes.state / 100)
    point = add_lane((finite.horizon, state, target.control))
    rate = spectral_radius(discounted_field(add_lane(finite)), *point)[0]
    return finite, frozen(2 ** jnp.ceil(jnp.log2(rate / problem.intervals)))


class WindowPath(NamedTuple):
    """A window's optimum. Times count from its start, and a `share` is a share of its length."""

    problem: Problem
    window: Window
    optimum: Optimum

    @property
    def model(self) -> Graded:
        return graded(self.problem, self.window)

    @property
    def time(self) -> Array:
        return self.model.time(np.linspace(0, 1, self.problem.intervals + 1))

    @property
    def is_longest(self) -> Array:
        return self.window.length >= 0.999 * self.window.longest(self.problem.discount)

    @property
    def last_kept(self) -> Array:
        """The row from which the next window would start."""
        return self.row(_KEPT / self.problem.discount / self.window.length)

    def row(self, share: Array | float) -> Array:
        earlier = jnp.sum(self.time < share * self.window.length)
        return jnp.minimum(earlier, self.problem.intervals - 1)

    def point(self, share: float) -> tuple[Array, Array, Array]:
        """The state, the control and the current-value costate."""
        row, optimum = self.row(share), self.optimum
        costate = optimum.costate[row] * jnp.exp(self.problem.discount * self.time[row])
        return optimum.state[row], optimum.control[row], costate

    def _during(self, first: Array | float, last: Array | float) -> Array:
        """The states between two shares, with NaN in the other rows."""
        rows = np.arange(self.problem.intervals + 1)
        is_inside = (rows >= self.row(first)) & (self.time <= last * self.window.length)
        return jnp.where(is_inside[:, None], self.optimum.state, jnp.nan)

    def movement(self, first: Array | float, last: Array | float) -> Array:
        """The range of each state between two shares, relative to that state's size."""
        states = self._during(first, last)
        return (jnp.nanmax(states, axis=0) - jnp.nanmin(states, axis=0)) / self.window.sizes.state

    def gaps(self, first: float, last: float = 2) -> Array:
        """Each state's largest distance from the target between two shares, in the units of the
        terminal value."""
        gaps = jnp.abs(self._during(first, last) - self.window.target.state)
        return jnp.nanmax(gaps / self.model.terminal.unit, axis=0)

    @property
    def has_settled(self) -> Array:
        """A path with no target may still come to rest, as when a stock dies out."""
        share = self.time[self.last_kept] / self.window.length
        is_still = self.is_longest & (self.movement(0.6 * share, share).max() < SETTLED)
        has_arrived = (self.gaps(_LAST_QUARTER).max() < SETTLED) | self.rests_beside_target
        return jnp.where(self.window.target.is_found, has_arrived, is_still)

    @property
    def rests_beside_target(self) -> Array:
        """Whether the path is at rest as near to the target as the grid allows, and no nearer.

        A constraint that ties a control to a state, such as effort to capital, is imposed at the
        start of each interval. The control then follows the state half an interval late, and the
        cost of that wait moves the steady state in proportion to the discount over an interval.
        The terminal value distorts the last quarter of such a path, so the third is judged.
        """
        problem, optimum, count = self.problem, self.optimum, self.problem.initial.size
        if not isinstance(problem.model, Augmented):
            return jnp.array(False)
        assert optimum.slack is not None and optimum.scale is not None
        rows = Rows(*(x[:, count:] for x in (optimum.multiplier, optimum.slack, optimum.scale)))
        row = self.last_undistorted
        active = active_in(problem, self.time, optimum.state, optimum.control, rows)[row]
        is_tied = jnp.any(active[:, :count].any(axis=1) & active[:, count:].any(axis=1))
        wait = problem.discount * (self.time[row + 1] - self.time[row]) / 2
        is_near = self.gaps(0.5, _LAST_QUARTER).max() < jnp.minimum(wait, _MOST_OFFSET)
        return is_tied & is_near & ~self.is_cycling & ~(self.gaps(_LAST_QUARTER).max() < SETTLED)

    @property
    def last_undistorted(self) -> Array:
        return self.row(_LAST_QUARTER)

    @property
    def steady_state(self) -> Array:
        """Where it has settled, if it has."""
        end, (target, sizes, *_) = self.optimum.state[self.last_kept], self.window
        is_gone = jnp.abs(end) < jnp.minimum(10 * SETTLED * sizes.state, abs(self.problem.initial))
        return jnp.where(target.is_found, target.state, jnp.where(is_gone, 0, end))

    @property
    def is_cycling(self) -> Array:
        """Whether some state oscillates through the middle of the window without dying down."""
        early, late = self.movement(0.2, 0.5), self.movement(0.5, 0.8)
        states = self._during(0.2, 0.8)
        offset = states - (jnp.nanmax(states, axis=0) + jnp.nanmin(states, axis=0)) / 2
        crossings = jnp.sum(offset[1:] * offset[:-1] < 0, axis=0)
        return jnp.any((crossings >= 5) & (late > 0.9 * early) & (late > 20 * SETTLED))

    @property
    def homotopy_cost(self) -> Array:
        """The present value of the cost on distance along this path."""
        model, factor = self.model, jnp.exp(-self.problem.discount * self.time)
        distances = jax.vmap(model.terminal.distance)(self.optimum.state)
        return model.distance_cost * jnp.trapezoid(factor * distances, self.time)

    def at_stake(self, share: float) -> Array:
        """Roughly the gap in present value between the rest of the path and resting at the target
        from then on."""
        (state, control, costate), target = self.point(share), self.window.target
        profit = self.problem.model.profit(jnp.zeros(()), state, control)
        gap = jnp.abs(costate - target.costate) @ jnp.abs(state - target.state)
        gap += jnp.abs(profit - target.profit) / self.problem.discount
        return gap * jnp.exp(-self.problem.discount * self.time[self.row(share)])

    @property
    def terminal_error(self) -> Array:
        """The error that the terminal value brings to the objective.

        With an exact target it is of second order in the distance from it. Any other terminal value
        distorts the end of the window, so what is at stake there is extrapolated from the middle.
        """
        window, end, terminal = self.window, self.optimum.state[-1], self.model.terminal
        distance = terminal.distance(self.point(_LAST_QUARTER)[0]) + terminal.distance(end)
        exact = 2 * terminal.penalty * distance * jnp.exp(-self.problem.discount * window.length)
        early, late = self.at_stake(0.4), self.at_stake(0.6)
        return jnp.where(window.target.is_exact, exact, 3 * late * jnp.fmin(late / early, 1) ** 2)

    @property
    def grid_errors(self) -> Array:
        """What a control that varied continuously would gain in each interval, to leading order.

        Within an interval the Hamiltonian's slope in a free control passes through zero. The gain
        is the change in that slope times the control's own change, which the neighbouring intervals
        show. A constraint on the control is held only at the start of each interval, which adds its
        price times the drift of its slack.
        """
        problem, optimum, time = self.problem, self.optimum, self.time
        model, control = differentiable(problem.model), optimum.control

        def hamiltonian(control: Array, t: Array, state: Array, costate: Array) -> Array:
            at = jnp.zeros(()), state, control
            profit = jnp.exp(-problem.discount * t) * model.profit(*at)
            return profit + costate @ model.dynamics(*at)

        slope = jax.vmap(jax.grad(hamiltonian))
        first, last = (
            slope(control, time[at], optimum.state[at], optimum.costate[at])
            for at in (np.s_[:-1], np.s_[1:])
        )
        jumps = jnp.pad(jnp.abs(jnp.diff(control, axis=0)), ((1, 1), (0, 0)))
        gains = jnp.diff(time)[:, None] * jnp.abs(last - first) * (jumps[:-1] + jumps[1:]) / 16
        # A control in which the Hamiltonian is linear may start with an impulse. To move all of the
        # first interval's control to its start gains 8 times the above, and 10 leaves a margin.
        gains = gains.at[0].multiply(jnp.where(optimum.is_linear, 10, 1))
        is_free = (control > problem.lower) & (control < problem.upper)
        error = jnp.sum(jnp.where(is_free, gains, 0), axis=1)
        if isinstance(own := problem.model, Augmented):
            sides = jax.vmap(own.sides, (None, 0, 0, None))
            first, last = (
                sides(time[0], x, control, time[1]) for x in (optimum.state[:-1], optimum.state[1:])
            )
            drift = jnp.abs(jnp.diff(last - first, axis=1))[:, 0]
            is_on_control = np.array([kind == "control" for kind, _ in row_kinds(own)])
            prices = optimum.multiplier[:-1, problem.initial.size :]
            error += jnp.sum(jnp.where(is_on_control, prices * drift, 0), axis=1) / 2
        return error

    def leading_to(self, window: Window) -> Window:
        """The next window, with this policy as the solver's start. The target's own control takes
        over where this path ends, or where its terminal value has distorted it."""
        problem, old, target = self.problem, self.window, window.target
        window = window._replace(length=window.length.clip(max=window.longest(problem.discount)))
        middles = (np.arange(problem.intervals) + 0.5) / problem.intervals
        time = graded(problem, window).time(middles) + window.began - old.began
        last = self.row(jnp.where(old.target.is_exact | (time[-1] < old.length), 1, 0.6))
        rows = jnp.sum(self.time[1:] <= time[:, None], axis=1)
        is_late = ((rows > last) | (window.began > 0))[:, None] & target.is_exact
        policy = jnp.where(is_late, target.control, self.optimum.control[jnp.minimum(rows, last)])
        is_same = (window.length == old.length) & (window.began == old.began)
        is_warm = is_same & (self.optimum.status == 0)
        return window._replace(
            policy=policy, has_policy=jnp.isfinite(policy).all(), is_warm=is_warm
        )
