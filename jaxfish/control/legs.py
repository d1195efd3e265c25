"""One leg of a path with no end: the finite problem that stands for it, and what its optimum shows.

A leg is no longer than the discount rate lets a solver see. A path that needs more time goes on in
further legs, each from a state of the last and with the clock set back, by Bellman's principle.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.destinations import Destination, Sizes
from jaxfish.control.graded import Closure, Graded
from jaxfish.control.verification import Optimum
from jaxfish.integration.fields import discounted_field
from jaxfish.integration.steps import spectral_radius
from jaxfish.kernels.lanes import add_lane, frozen
from jaxfish.models.augmented import Augmented, row_kinds
from jaxfish.models.problem import Problem, signed_mask
from jaxfish.models.tracing import differentiable

# Times the discount rate: the longest leg, and the part of it that is kept if another follows. A
# leg whose closure is not exact may be twice as long.
_LONGEST, _KEPT = 12.0, 4.0
_FIRST_LENGTH = 16.0  # Times the slowest rate of turnover.
_FIRST_GRADING, _STEERING, _LIGHT_BARRIER = 5.0, 20.0, 3e-3
# A path has settled if it is within this share of its destination for the last quarter of the leg.
SETTLED, _LAST_QUARTER = 1e-3, 0.75


class Leg(NamedTuple):
    """What to solve next.

    Attributes:
        aim: The destination that closes it.
        began, initial: The time and the state at its beginning.
        length, grading: How long it lasts, and how its intervals grow, as in `Graded`.
        steering: How strongly the profit is altered to lead to the aim, from 1 to 0. That only
            gives a start for the true problem, in the right basin.
        policy, has_policy: A start for the solver, if there is one.
        is_warm: Whether that is the optimum of much the same problem.
    """

    aim: Destination
    began: Array
    initial: Array
    length: Array
    grading: Array
    steering: Array
    policy: Array
    has_policy: Array
    is_warm: Array

    def longest(self, discount: Array) -> Array:
        return jnp.where(self.aim.is_exact, 1, 2) * _LONGEST / discount

    def unit(self, sizes: Sizes) -> Array:
        """What the distance from the aim is measured against, in each state."""
        size = jax.lax.stop_gradient(jnp.abs(self.aim.state))
        return jnp.where(self.aim.is_found & (size > 1e-6 * sizes.state), size, sizes.state)


def first_leg(problem: Problem, sizes: Sizes, aim: Destination) -> Leg:
    """It starts from the aim's own control."""
    length = jnp.minimum(_FIRST_LENGTH / sizes.slowest, _LONGEST / problem.discount)
    policy = jnp.broadcast_to(aim.control, (problem.intervals, aim.control.size))
    zero = jnp.zeros_like(length)
    grading, no = zero + _FIRST_GRADING, jnp.array(False)
    return Leg(aim, zero, problem.initial, length, grading, zero, policy, aim.is_exact, no)


def graded(problem: Problem, sizes: Sizes, leg: Leg) -> Graded:
    aim = leg.aim
    unit = jnp.where(signed_mask(problem.model), sizes.state, leg.unit(sizes))
    penalty = jnp.where(aim.is_found, sizes.money, 0)
    # The start is many units away from an aim that is small, so each unit must cost less.
    steering = _STEERING * penalty * sizes.slowest * jnp.mean(jnp.minimum(unit / sizes.state, 1))
    return Graded(
        problem.model,
        Closure(aim.state, unit, aim.profit / problem.discount, aim.costate, penalty),
        discount=problem.discount,
        steering=leg.steering * steering,
        gain=aim.gain,
        pull=aim.pull,
        barrier=jnp.where(leg.is_warm, _LIGHT_BARRIER, 1),
        length=leg.length,
        grading=leg.grading,
    )


@eqx.filter_jit
def posed(problem: Problem, sizes: Sizes, leg: Leg) -> tuple[Problem, Array]:
    """The leg as a problem for the solvers, and the explicit steps that its last and longest
    interval needs at the aim. `problem` must already have the horizon 1."""
    changes = graded(problem, sizes, leg), leg.initial, jnp.zeros(())
    finite = eqx.tree_at(lambda each: (each.model, each.initial, each.discount), problem, changes)
    # Growth may have no finite slope at a stock of zero.
    state = jnp.where(leg.aim.is_found & (leg.aim.state != 0), leg.aim.state, 0.01 * sizes.state)
    point = add_lane((finite.horizon, state, leg.aim.control))
    rate = spectral_radius(discounted_field(add_lane(finite)), *point)[0]
    return finite, frozen(2 ** jnp.ceil(jnp.log2(rate / problem.intervals)))


class Path(NamedTuple):
    """A leg's optimum, with its times from the beginning of the leg."""

    problem: Problem
    sizes: Sizes
    leg: Leg
    optimum: Optimum

    @property
    def model(self) -> Graded:
        return graded(self.problem, self.sizes, self.leg)

    @property
    def time(self) -> Array:
        return self.model.time(np.linspace(0, 1, self.problem.intervals + 1))

    @property
    def is_longest(self) -> Array:
        return self.leg.length >= 0.999 * self.leg.longest(self.problem.discount)

    @property
    def last_kept(self) -> Array:
        """The row from which a further leg would begin."""
        return self.row(_KEPT / self.problem.discount / self.leg.length)

    def row(self, share: Array | float) -> Array:
        return jnp.minimum(jnp.sum(self.time < share * self.leg.length), self.problem.intervals - 1)

    def point(self, share: float) -> tuple[Array, Array, Array]:
        """The state, the control and the current-value costate, this far through the leg."""
        row, optimum = self.row(share), self.optimum
        costate = optimum.costate[row] * jnp.exp(self.problem.discount * self.time[row])
        return optimum.state[row], optimum.control[row], costate

    def _during(self, first: Array | float, last: Array | float) -> Array:
        rows = np.arange(self.problem.intervals + 1)[:, None]
        is_inside = (rows >= self.row(first)) & (self.time <= last * self.leg.length)[:, None]
        return jnp.where(is_inside, self.optimum.state, jnp.nan)

    def movement(self, first: Array | float, last: Array | float) -> Array:
        """The range of each state between these shares of the leg, as a share of its size."""
        states = self._during(first, last)
        return (jnp.nanmax(states, axis=0) - jnp.nanmin(states, axis=0)) / self.sizes.state

    @property
    def has_settled(self) -> Array:
        """With no steady state to aim at, a path may still come to rest, as when a stock dies."""
        gaps = jnp.abs(self._during(_LAST_QUARTER, 2) - self.leg.aim.state)
        has_arrived = jnp.nanmax(gaps / self.model.closure.unit) < SETTLED
        share = self.time[self.last_kept] / self.leg.length
        is_still = self.is_longest & (self.movement(0.6 * share, share).max() < SETTLED)
        return jnp.where(self.leg.aim.is_found, has_arrived, is_still)

    @property
    def rest(self) -> Array:
        """Where it has settled, if it has."""
        end = self.optimum.state[self.last_kept]
        is_gone = jnp.abs(end) < jnp.minimum(
            10 * SETTLED * self.sizes.state, abs(self.problem.initial)
        )
        return jnp.where(self.leg.aim.is_found, self.leg.aim.state, jnp.where(is_gone, 0, end))

    @property
    def is_cycling(self) -> Array:
        """Whether some state swings to and fro through the middle of the leg, and no less widely
        as time goes on."""
        early, late, states = (
            self.movement(0.2, 0.5),
            self.movement(0.5, 0.8),
            self._during(0.2, 0.8),
        )
        offset = states - (jnp.nanmax(states, axis=0) + jnp.nanmin(states, axis=0)) / 2
        crossings = jnp.sum(offset[1:] * offset[:-1] < 0, axis=0)
        return jnp.any((crossings >= 5) & (late > 0.9 * early) & (late > 20 * SETTLED))

    @property
    def steering_cost(self) -> Array:
        """The present value of what the steering charges along this path."""
        model, factor = self.model, jnp.exp(-self.problem.discount * self.time)
        distances = jax.vmap(model.closure.distance)(self.optimum.state)
        return model.steering * jnp.trapezoid(factor * distances, self.time)

    def at_stake(self, share: float) -> Array:
        """Roughly how far the present value of all that comes later is from that at the aim."""
        (state, control, costate), aim = self.point(share), self.leg.aim
        profit = self.problem.model.profit(jnp.zeros(()), state, control)
        gap = jnp.abs(costate - aim.costate) @ jnp.abs(state - aim.state)
        gap += jnp.abs(profit - aim.profit) / self.problem.discount
        return gap * jnp.exp(-self.problem.discount * self.time[self.row(share)])

    @property
    def closure_error(self) -> Array:
        """An exact closure is wrong to second order in the distance from the aim. Any other spoils
        the end of the leg, so what is at stake there is extrapolated from the middle."""
        leg, end, closure = self.leg, self.optimum.state[-1], self.model.closure
        distance = closure.distance(self.point(_LAST_QUARTER)[0]) + closure.distance(end)
        exact = 2 * closure.penalty * distance * jnp.exp(-self.problem.discount * leg.length)
        early, late = self.at_stake(0.4), self.at_stake(0.6)
        return jnp.where(leg.aim.is_exact, exact, 3 * late * jnp.fmin(late / early, 1) ** 2)

    @property
    def grid_errors(self) -> Array:
        """What a control that varied continuously would gain in each interval, to leading order.

        Within an interval the Hamiltonian's slope in a free control passes through zero, and the
        best control would move with it, at the pace that the neighbouring intervals show. A
        constraint on the control is held only at the start of each interval, which is worth its
        price times the drift of its slack.
        """
        problem, optimum, time = self.problem, self.optimum, self.time
        model, control = differentiable(problem.model), optimum.control

        def hamiltonian(control: Array, t: Array, state: Array, costate: Array) -> Array:
            at = jnp.zeros(()), state, control
            return jnp.exp(-problem.discount * t) * model.profit(*at) + costate @ model.dynamics(
                *at
            )

        first, last = (
            jax.vmap(jax.grad(hamiltonian))(
                control, time[at], optimum.state[at], optimum.costate[at]
            )
            for at in (np.s_[:-1], np.s_[1:])
        )
        jumps = jnp.pad(jnp.abs(jnp.diff(control, axis=0)), ((1, 1), (0, 0)))
        gains = jnp.diff(time)[:, None] * jnp.abs(last - first) * (jumps[:-1] + jumps[1:]) / 16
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

    def leading_to(self, leg: Leg) -> Leg:
        """The next leg, starting from this policy, and from the aim's own control after the closure
        began to tell."""
        problem = self.problem
        leg = leg._replace(length=jnp.minimum(leg.length, leg.longest(problem.discount)))
        middles = (np.arange(problem.intervals) + 0.5) / problem.intervals
        time = graded(problem, self.sizes, leg).time(middles) + leg.began - self.leg.began
        is_sound = self.leg.aim.is_exact | (time[-1] < self.leg.length)
        last = self.row(jnp.where(is_sound, 1, 0.6))
        rows = jnp.sum(self.time[1:] <= time[:, None], axis=1)
        is_late = ((rows > last) | (leg.began > 0))[:, None] & leg.aim.is_exact
        policy = jnp.where(is_late, leg.aim.control, self.optimum.control[jnp.minimum(rows, last)])
        is_warm = (
            (self.optimum.status == 0)
            & (leg.length == self.leg.length)
            & (leg.began == self.leg.began)
        )
        return leg._replace(policy=policy, has_policy=jnp.isfinite(policy).all(), is_warm=is_warm)
