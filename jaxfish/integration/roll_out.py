"""The one loop over time: any system, under any policy, on any grid. Lane-wise.

An interval is crossed in steps, and ends with the pulse if one is due. With noise, each step is
Strang's splitting of the Ito equation: half a step of the drift, the diffusion, and the other half.
Nothing here has a custom derivative, so a roll-out can be differentiated in either mode, and twice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.integration.advance import Carry, Stepping, advance, holds_in_any_state
from jaxfish.integration.extinction import Exhaustion, advance_to_extinction, exhaustion_of
from jaxfish.integration.fields import Field, diffusion, discounted_field, pulse_when_due
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.noise import Draws, diffuse
from jaxfish.integration.steppers import across_knots, takes_rows
from jaxfish.kernels.kernel import Kernel
from jaxfish.kernels.lanes import add_lane, drop_lane, widen
from jaxfish.kernels.one_pass import in_one_pass, one_pass_pays
from jaxfish.models.forcing import Knots, knots_of
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.signs import behaviour_at_zero

NO_DRAWS = Draws()
# XLA fuses this many steps of a small model into one kernel, or half as many with profit.
_UNROLL = 8


class System(NamedTuple):
    """The equations that a roll-out follows.

    Attributes:
        field: The drift, and whatever is integrated beside it.
        is_signed: Whether each state may be negative.
        error_scale: The size below which each state's error is measured absolutely, or None.
        pulse, diffusion: From `fields`, or None.
        exhaustion: For states that can be driven to zero, or None if there are none.
        flags_zero: In place of that, merely flag a lane in which a stock goes below zero.
        knots: Those of any series that the parameters follow.
    """

    field: Field
    is_signed: Bool[np.ndarray, "#states 1"] = np.ones((1, 1), bool)
    error_scale: Float[Array, "states lanes"] | None = None
    pulse: Kernel | None = None
    diffusion: Kernel | None = None
    exhaustion: Exhaustion | None = None
    flags_zero: bool = False
    knots: Knots | None = None


def system_of(
    problem: Problem,
    draws: Draws = NO_DRAWS,
    *,
    keeps_profit: bool = True,
    is_constant: bool = False,
    follows_extinction: bool = True,
) -> System:
    """A problem's equations, with noise and shocks if there are `draws` for them.

    `is_constant` promises that the policy is the problem's own constant control, which is faster.
    """
    at_zero = behaviour_at_zero(drop_lane(problem.model))
    may_cross = any(at_zero.is_exhaustible)
    is_exhaustible = may_cross and follows_extinction
    field = discounted_field(
        problem, keeps_profit=keeps_profit, is_constant=is_constant and not is_exhaustible
    )
    # A state that cannot reach zero matters however small it is, since it may recover.
    reaches_zero = ~np.array(at_zero.is_multiplicative)[:, None]
    return System(
        field=field,
        is_signed=signed_mask(problem.model)[:, None],
        error_scale=reaches_zero * state_scale(problem.initial) if reaches_zero.any() else None,
        pulse=pulse_when_due(problem, has_shocks=draws.shocks is not None),
        diffusion=None if draws.noise is None else diffusion(problem),
        exhaustion=exhaustion_of(problem, field, keeps_profit) if is_exhaustible else None,
        flags_zero=may_cross and not follows_extinction,
        knots=knots_of(problem.model),
    )


class Policy(NamedTuple):
    """How the control is chosen. The default keeps the control with which the roll-out starts.

    Attributes:
        decide: Maps (the interval's row, t, state, the last control) to the control.
        rows: A pytree whose arrays have a row for each interval, such as a schedule.
        holds: Whether a decision stands for a whole interval. If not, one is taken at each step.
    """

    decide: Callable[[PyTree, Array, Array, Array], Array] | None = None
    rows: PyTree[Array] = None
    holds: bool = True


def schedule(controls: Float[Array, "intervals controls lanes"]) -> Policy:
    """A schedule is a rule that ignores the state."""
    return Policy(lambda row, *_: row, controls)


class Interval(NamedTuple):
    """One interval's share of a roll-out's inputs."""

    start: Array
    end: Array
    row: PyTree[Array]
    draws: Draws


def start_from(system: System, state: Array, control: Array) -> Carry:
    """The carry at the beginning of a roll-out. `state` must have every lane."""
    lanes = state.shape[-1]
    integrands = jax.eval_shape(system.field, jnp.zeros(1), state, control)[1]
    integrals = jax.tree.map(lambda like: jnp.zeros((*like.shape[:-1], lanes)), integrands)
    no = jnp.zeros(lanes, bool)
    return Carry(state, widen(control, lanes), integrals, jnp.full_like(state, jnp.inf), no, no, no)


def roll_out(
    system: System,
    times: Float[Array, "times lanes"],
    policy: Policy,
    carry: Carry,
    *,
    stepping: Stepping,
    draws: Draws = NO_DRAWS,
    save: Callable[[Carry], PyTree] = lambda carry: None,
    length: Array | None = None,
) -> tuple[Carry, PyTree]:
    """The carry at the last of `times`, and what `save` takes from it at each one after the first.

    The times may be unequal, and may differ by lane. They must include those of the pulses. If
    they are equally spaced, to give that `length` takes some work out of the loop.
    """
    is_simple = stepping.substeps and stepping.integrator is None and system.exhaustion is None
    if stepping.in_one_pass:
        pays = (
            is_simple
            and not system.knots
            and one_pass_pays(system.field, carry.state, carry.control)
        )
        stepping = stepping._replace(in_one_pass=bool(pays))
    stepping = stepping._replace(unroll=_steps_in_a_turn(stepping, carry) if is_simple else 1)

    def interval(carry: Carry, interval: Interval) -> tuple[Carry, PyTree]:
        carry = cross(system, stepping, policy, carry, interval, length)
        return carry, save(carry)

    intervals = Interval(times[:-1], times[1:], policy.rows, draws)
    unroll = max((stepping.unroll or 1) // (stepping.substeps or 1), 1)
    return _scan(interval, carry, intervals, stepping, unroll)


def _steps_in_a_turn(stepping: Stepping, carry: Carry) -> int:
    """How far to unroll the loop over simple steps."""
    if stepping.in_one_pass:
        return 2  # The second step writes where the first one read, which saves a copy.
    if not takes_rows(carry.state):
        return 1
    # A GPU reads and writes every member's state once for each kernel.
    return stepping.unroll or (_UNROLL // 2 if jax.tree.leaves(carry.integrals) else _UNROLL)


def _scan(
    body: Callable[[Carry, Any], tuple[Carry, PyTree]],
    carry: Carry,
    inputs: PyTree,
    stepping: Stepping,
    unroll: int,
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan`. Where a step works on each state's row by itself, the loop holds the rows
    apart too."""
    if not (stepping.in_one_pass or takes_rows(carry.state)):
        return jax.lax.scan(body, carry, inputs)

    def regrouped(how: Callable[[Any], Any], carry: Carry) -> Carry:
        lowest = None if carry.lowest is None else how(carry.lowest)
        return carry._replace(state=how(carry.state), lowest=lowest)

    def by_rows(carry: Carry, own: PyTree) -> tuple[Carry, PyTree]:
        carry, saved = body(regrouped(jnp.stack, carry), own)
        return regrouped(jnp.unstack, carry), saved

    end, saved = jax.lax.scan(by_rows, regrouped(jnp.unstack, carry), inputs, unroll=unroll)
    return regrouped(jnp.stack, end), saved


def states_along(
    system: System,
    times: np.ndarray,
    initial: Array,
    controls: Array,
    integrator: Integrator | None = None,
) -> Float[Array, "times states"]:
    """One member's state at each of `times`, by one step under one row of `controls` for each
    gap."""
    grid, state, rows = add_lane((jnp.asarray(times), initial, controls))
    start, stepping = start_from(system, state, rows[0]), Stepping(integrator, 1)
    later = roll_out(
        system, grid, schedule(rows), start, stepping=stepping, save=lambda carry: carry.state
    )[1]
    return drop_lane(jnp.concatenate([state[None], later]))


def cross(
    system: System,
    stepping: Stepping,
    policy: Policy,
    carry: Carry,
    interval: Interval,
    length: Array | None = None,
) -> Carry:
    """One interval: its steps, with their noise and extinctions, and then the pulse."""
    substeps = stepping.substeps or 1
    span = (interval.end - interval.start if length is None else length) / substeps

    def decided(t: Array, carry: Carry) -> Carry:
        if policy.decide is None:
            return carry
        control = policy.decide(interval.row, t, carry.state, carry.control)
        return carry._replace(control=widen(control, carry.state.shape[-1]))

    # Reverse mode takes a step again from its start, which is cheaper than storing its stages.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def substep(carry: Carry, inputs: tuple[Array, Array | None]) -> tuple[Carry, Array | None]:
        index, normal = inputs
        t = interval.start + index * span
        carry = step(
            system, stepping, t, span, carry if policy.holds else decided(t, carry), normal
        )
        return carry, None if policy.holds else carry.control

    carry = decided(interval.start, carry) if policy.holds else carry
    inputs = jnp.arange(float(substeps)), interval.draws.noise
    carry, controls = _scan(substep, carry, inputs, stepping, stepping.unroll or 1)
    carry = _pulsed(system, interval, carry)
    if carry.lowest is not None and (stepping.in_one_pass or takes_rows(carry.state)):
        rows = map(jnp.minimum, jnp.unstack(carry.lowest), jnp.unstack(carry.state))
        carry = carry._replace(lowest=jnp.stack(list(rows)))
    elif carry.lowest is not None:
        carry = carry._replace(lowest=jnp.minimum(carry.lowest, carry.state))
    return carry if controls is None else carry._replace(control=controls.mean(axis=0))


def step(
    system: System, stepping: Stepping, t: Array, span: Array, carry: Carry, normal: Array | None
) -> Carry:
    """One step under the carry's control. `normal` drives the diffusion, if there is one."""
    checked = functools.partial(advance, stepping, system.error_scale)

    def drift(t: Array, span: Array, carry: Carry) -> Carry:
        return across_knots(system.knots, t, span, carry, smooth_drift)

    def smooth_drift(t: Array, span: Array, carry: Carry) -> Carry:
        if system.exhaustion is not None:
            return advance_to_extinction(checked, system.exhaustion, t, span, carry)
        carry = checked(system.field, t, span, carry)
        if system.flags_zero:
            is_negative = holds_in_any_state(
                lambda x, is_signed: (x < 0) & ~is_signed, carry.state, system.is_signed
            )
            carry = carry._replace(has_fallen=carry.has_fallen | is_negative)
        return _from_one_pass(system, carry) if stepping.in_one_pass else carry

    if system.diffusion is None or normal is None:
        return drift(t, span, carry)
    middle, carry = t + span / 2, drift(t, span / 2, carry)
    coefficient = system.diffusion(middle, carry.state, carry.control)
    state = diffuse(coefficient, carry.state, system.is_signed, span, normal)
    return drift(middle, span / 2, carry._replace(state=state))


def _from_one_pass(system: System, carry: Carry) -> Carry:
    """The same carry, with all that a step changes computed in one loop."""
    flags = {"is_inaccurate": carry.is_inaccurate}
    if system.flags_zero:
        flags["has_fallen"] = carry.has_fallen
    rows, integrals, flags = in_one_pass((jnp.unstack(carry.state), carry.integrals, flags))
    return carry._replace(state=jnp.stack(rows), integrals=integrals, **flags)


def _pulsed(system: System, interval: Interval, carry: Carry) -> Carry:
    """A pulse that takes all of a stock empties it. Taking more than that is a fault in the model,
    unless a shock did it, since a normal shock has no bound."""
    if system.pulse is None:
        return carry
    shocks = [] if interval.draws.shocks is None else [interval.draws.shocks.astype(float)]
    state = system.pulse(interval.end, carry.state, carry.control, *shocks)
    is_negative = (state < 0) & ~system.is_signed
    is_emptied = (state <= 0) & (carry.state > 0) & ~system.is_signed
    return carry._replace(
        state=jnp.where(is_negative, 0, state),
        extinction_time=jnp.where(is_emptied, interval.end, carry.extinction_time),
        has_fallen=carry.has_fallen | (jnp.any(is_negative, axis=0) & (not shocks)),
    )
