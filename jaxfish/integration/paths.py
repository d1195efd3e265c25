"""A problem's path and profit under a policy: the roll-out on the problem's own grid. Lane-wise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfish.core.errors import InputError
from jaxfish.integration.advance import Carry, Stepping
from jaxfish.integration.fields import discounted_terminal_value
from jaxfish.integration.noise import Draws
from jaxfish.integration.roll_out import NO_DRAWS, Policy, roll_out, schedule, start_from, system_of
from jaxfish.kernels.lanes import lane_count, widen
from jaxfish.models.contract import Model, is_pulsed
from jaxfish.models.problem import Problem

# A rule from time and state to control, written for one member.
RuleFunction = Callable[[Array, Array], ArrayLike]


class Keep(NamedTuple):
    """What to compute and record. A large ensemble is much faster without what it does not need.

    Attributes:
        profit: The objective.
        states: The state at every grid time.
        intervals: Each interval's control and profit.
        extinctions: Whether to follow a stock through its extinction. If not, the path only gets
            the status of a negative stock, and must be followed again.
        lowest: Each state's least value at a grid time, which needs no memory for the path.
    """

    profit: bool = True
    states: bool = True
    intervals: bool = False
    extinctions: bool = True
    lowest: bool = False


class Path(NamedTuple):
    """What `follow` gives. A part that was not kept is None. All money is discounted.

    The status says only what went wrong along the way: the problem's own values are not checked.
    """

    state: Float[Array, "times states lanes"]
    control: Float[Array, "intervals controls lanes"]
    profit: Float[Array, "intervals lanes"]
    final_state: Float[Array, "states lanes"]
    terminal_value: Float[Array, " lanes"]
    objective: Float[Array, " lanes"]
    extinction_time: Float[Array, "states lanes"]
    status: Int[Array, " lanes"]
    lowest_state: Float[Array, "states lanes"] | None


def follow(
    problem: Problem,
    stepping: Stepping,
    keep: Keep,
    policy: Policy | None = None,
    draws: Draws = NO_DRAWS,
    intervals: int | None = None,
) -> Path:
    """The path under `policy`, or else under the problem's own control.

    With fewer `intervals` than the problem's, the path stops early and has no terminal value.
    """
    is_constant = policy is None and problem.control.ndim == 2
    system = system_of(
        problem,
        draws,
        keeps_profit=keep.profit,
        is_constant=is_constant,
        follows_extinction=keep.extinctions,
    )
    policy = policy or (Policy() if is_constant else schedule(problem.control))
    initial, count = widen(problem.initial, lane_count(problem)), intervals or problem.intervals
    start = start_from(system, initial, problem.control[0 if problem.control.ndim == 3 else ...])
    start = start._replace(lowest=initial) if keep.lowest else start
    length = problem.horizon / problem.intervals
    times = length * jnp.arange(count + 1.0)[:, None]

    def save(carry: Carry) -> tuple[Array | None, ...]:
        by_interval = (carry.control, carry.integrals) if keep.intervals else (None, None)
        return carry.state if keep.states else None, *by_interval

    end, (states, controls, earned) = roll_out(
        system, times, policy, start, stepping=stepping, draws=draws, save=save, length=length
    )
    left = jnp.zeros_like(initial[0])
    if keep.profit and count == problem.intervals:
        left += discounted_terminal_value(problem)(end.state)
    return Path(
        state=jax.tree.map(lambda later: jnp.concatenate([initial[None], later]), states),
        control=controls,
        profit=jax.tree.map(lambda total: jnp.diff(total, axis=0, prepend=0), earned),
        final_state=end.state,
        terminal_value=left,
        objective=jax.tree.map(lambda total: total + left, end.integrals),
        extinction_time=jnp.where(end.state > 0, jnp.inf, end.extinction_time),
        status=end.status,
        lowest_state=end.lowest,
    )


def holds(rule: RuleFunction, model: Model) -> bool:
    """Whether a rule decides once an interval. A plain function does so only with pulses."""
    return getattr(rule, "holds", is_pulsed(model))


def feedback_policy(rule: RuleFunction, model: Model) -> Policy:
    """A `Rule`, or any function of time and state, as the policy of a roll-out."""
    for kind in ("states", "controls"):
        if (own := getattr(rule, kind, getattr(model, kind))) != getattr(model, kind):
            raise InputError(f"the rule's {kind} are {', '.join(own)}, and not those of this model")

    def one(t: Array, state: Array) -> Array:
        control = jnp.ravel(jnp.asarray(rule(t, state), float))
        if control.size != len(model.controls):
            raise InputError(f"the rule gives {control.size} controls for {len(model.controls)}")
        return control

    def decide(row: None, t: Array, state: Array, last: Array) -> Array:
        return jax.vmap(one, -1, -1)(widen(t, state.shape[-1]), state)

    return Policy(decide, holds=holds(rule, model))
