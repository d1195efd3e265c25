"""The steady states in which an optimal path with an infinite horizon may settle.

They are those of the problem as it is posed. A tax, for one, is held within its bounds, which
`steady_state` does not do.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.analysis.long_run import LongRunProblem, long_run_problem
from jaxfish.analysis.pontryagin import (
    STARTS,
    Guess,
    Stationary,
    no_optima,
    search,
    with_derivatives,
)
from jaxfish.analysis.roots import most_searched
from jaxfish.analysis.system import FixedControl, negligible, trace_share
from jaxfish.control.constraints import SURVIVAL_MARGIN
from jaxfish.core.precision import epsilon
from jaxfish.integration.depletion import depletion
from jaxfish.kernels.lanes import frozen
from jaxfish.models.problem import Problem, state_scale

_PULL = 3.0


class Destination(NamedTuple):
    """A steady state that is a local optimum. Unless it `is_found`, it holds placeholders.

    Attributes:
        root: The solution of Pontryagin's conditions, from which the rest follows.
        state, control, costate, profit: As in `SteadyState`.
        is_exhausted: The stocks that a catch holds at the brink of extinction. Each is given as
            zero, with no price.
        gain, pull: As in `Graded`. They are zero if a constant control holds the state.
    """

    root: Stationary
    state: Array
    control: Array
    costate: Array
    profit: Array
    is_exhausted: Array
    gain: Array
    pull: Array

    @property
    def is_found(self) -> Array:
        return self.root.is_found

    @property
    def is_exact(self) -> Array:
        """Whether its value and shadow prices give the value of nearby states to first order."""
        return self.is_found & ~self.is_exhausted.any()


class LongRun(NamedTuple):
    """The problem of the steady states.

    If a stock could be fished through zero, the solvers hold it a small `margin` above zero. That
    margin is a floor here too, which makes an exhausted stock a steady state like any other.
    """

    problem: LongRunProblem
    margin: Array

    @classmethod
    def of(cls, problem: Problem) -> "LongRun":
        return _with_margin(problem, long_run_problem(problem, keeps_fleet=True))

    def destinations(self) -> Destination:
        """A fixed number of them, the most profitable first. In a large model none is sought, since
        random starts seldom find one; the path itself shows where to look."""
        model = self.problem.model
        is_small = len(model.stocks) <= most_searched(model)
        roots = search(self.problem, STARTS).ranked if is_small else no_optima(self.problem)
        return _described(self, roots)

    def near(self, guess: Guess) -> Destination:
        return self.describe(search(self.problem, guess).best)

    @eqx.filter_jit
    def describe(self, root: Stationary) -> Destination:
        """The destination at this root, with derivatives in the problem's parameters."""
        problem = self.problem
        state, control, costate = with_derivatives(problem, root)[:3]
        # A signed state that rests at zero has rounding error, which must not set its size.
        is_rounding = problem.signed & (jnp.abs(state) < negligible() * problem.scale)
        state -= frozen(jnp.where(is_rounding, state, 0))
        present = jnp.where((state == 0) & ~problem.signed, trace_share() * problem.scale, state)
        is_exhausted = root.is_found & (self.margin > 0) & (state <= 2 * self.margin)
        is_present = root.is_found & ~is_exhausted & ((state != 0) | problem.signed)
        linear = _Linearised.at(*frozen((problem, present, control)), is_present)
        root = root._replace(is_found=root.is_found & linear.can_be_held)
        profit = jnp.where(root.is_found, problem.reward(present, control), 0)
        is_priced = root.is_found & ~is_exhausted & jnp.isfinite(costate)
        state, costate = jnp.where(is_exhausted, 0, state), jnp.where(is_priced, costate, 0)
        return Destination(root, state, control, costate, profit, is_exhausted, *linear.feedback())


@eqx.filter_jit
def _described(long_run: LongRun, roots: Stationary) -> Destination:
    found = jax.vmap(long_run.describe)(roots)
    order = jnp.argsort(~found.is_found, stable=True)
    return jax.tree.map(lambda leaf: leaf[order], found)


class _Linearised(NamedTuple):
    """x' = a x + b u near a steady state, for the states that are present. Each state is over its
    `unit`, and each control over its `width`. `is_free` marks the controls between their bounds."""

    a: Array
    b: Array
    unit: Array
    width: Array
    is_free: Array

    @classmethod
    def at(
        cls, problem: LongRunProblem, state: Array, control: Array, is_present: Array
    ) -> "_Linearised":
        own = ~problem.is_multiplier
        lower, upper, width = problem.lower[own], problem.upper[own], problem.width[own]
        unit = jnp.abs(state) + problem.signed * problem.scale
        by_state, by_control = jax.jacfwd(problem.rate, (0, 1))(state, control)
        a = jnp.where(is_present & is_present[:, None], by_state * unit / unit[:, None], 0)
        b = jnp.where((lower < upper) & is_present[:, None], by_control * width / unit[:, None], 0)
        a, b = (jnp.nan_to_num(each, posinf=0, neginf=0) for each in (a, b))
        return cls(a, b, unit, width, (control > lower) & (control < upper))

    @property
    def can_be_held(self) -> Array:
        """Whether some control acts on each shock that would grow: Hautus's test. No path settles
        at a state that fails it, such as the Allee threshold of a stock that is not fished."""
        values, left = jnp.linalg.eig(self.a.T)
        least = epsilon() ** 0.5 * jnp.abs(self.a).max()
        return jnp.all((values.real <= least) | (jnp.abs(left.T @ self.b).max(axis=1) > least))

    def feedback(self) -> tuple[Array, Array]:
        """A feedback gain on the free controls, and the rate at which it damps a shock: a few times
        the rate at which that shock would grow. Both are zero if the feedback does not help."""
        b, growth = self.b * self.is_free, jnp.linalg.eigvals(self.a).real.max()
        gain = -_PULL * growth * jnp.linalg.pinv(b, rtol=1e-6)
        helps = (growth > 0) & (jnp.linalg.eigvals(self.a + b @ gain).real.max() < growth / 2)
        return jnp.where(helps, self.width[:, None] * gain / self.unit, 0), helps * _PULL * growth


@eqx.filter_jit
def _with_margin(problem: Problem, long_run: LongRunProblem) -> LongRun:
    if (emptied := depletion(problem)) is None:
        return LongRun(long_run, jnp.zeros_like(long_run.scale))
    least = frozen(SURVIVAL_MARGIN * problem.initial)
    rare = jnp.where(jnp.eye(least.size, dtype=bool), least, long_run.scale)
    growth = jnp.diagonal(jax.vmap(long_run.rate, (0, None))(rare, long_run.origin))
    # A stock that cannot grow when it is rare dies out by itself, and needs no floor.
    is_held = jnp.any(emptied.drained_by, axis=1) & (growth > 0) & (long_run.floor < least)
    floor = jnp.where(is_held, least, long_run.floor)
    return LongRun(dataclasses.replace(long_run, floor=floor), jnp.where(is_held, least, 0))


class Sizes(NamedTuple):
    """The scales of the problem, judged from the start and the destinations.

    Attributes:
        state: The largest magnitude of each state.
        slowest: The least rate at which a state turns over, or the discount rate if that is more.
        money: The worth of the states at their shadow prices; or if it is more, the gap in profit
            between the destinations over one turnover time.
    """

    state: Array
    slowest: Array
    money: Array


@eqx.filter_jit
def sizes_of(problem: Problem, long_run: LongRun, known: Destination) -> Sizes:
    own, is_found = long_run.problem, known.is_found[:, None]
    largest = jnp.max(jnp.abs(known.state) * is_found, axis=0)
    state = state_scale(jnp.maximum(largest, jnp.abs(problem.initial)))
    light = (own.origin + own.reach / 16)[~own.is_multiplier]
    control = jnp.where(known.is_found[0], known.control[0], light)
    rates = jnp.fmax(FixedControl(own.model, control, state).typical_rate() / state, own.discount)
    profits = jnp.where(known.is_found & ~known.is_exhausted.any(axis=1), known.profit, jnp.nan)
    choice = jnp.nan_to_num(jnp.nanmax(profits) - jnp.nanmin(profits)) / rates.min()
    capital = jnp.abs(known.costate) * jnp.where(known.state == 0, state, jnp.abs(known.state))
    return Sizes(state, rates.min(), jnp.maximum(capital.sum(axis=1).max(), choice))
