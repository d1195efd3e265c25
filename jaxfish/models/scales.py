"""How large a problem's controls naturally are, whatever their units and however wide their bounds.

A bound is often a large number that is only meant to be out of the way, so it says nothing of the
control's size. The equations do: a catch is large if it rivals the stock's own growth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import is_pulsed, pulse_of
from jaxfish.models.problem import Problem, state_scale, time_span
from jaxfish.models.tracing import differentiable

# Sizes are sought between these two. Their squares are finite even in single precision.
_SMALLEST, _LARGEST = 1e-18, 1e18
_BISECTIONS = 20
# Heavy fishing takes this many times what the stock can replace.
_HEAVY = 4
# Unevenly spread shares of the horizon, so that a closed season cannot hide a fishery.
_TIMES = np.arange(1, 7) * (5**0.5 - 1) / 2 % 1
_MOST_CONTROLS_AT_ONCE = 256


class ControlScale(NamedTuple):
    """The part of each control's range in which to begin looking for a policy.

    Attributes:
        origin: The value within the bounds that is nearest to zero.
        reach: From the origin to a heavy use of the control, or to the bound if that is nearer.
            It is negative for a control that has more room below its origin than above.
        reverse: The same on the other side of the origin. It is zero if the bounds leave no room
            there, or if the equations are undefined there.
    """

    origin: Float[Array, " controls"]
    reach: Float[Array, " controls"]
    reverse: Float[Array, " controls"]

    @property
    def size(self) -> Float[Array, " controls"]:
        """A positive unit for each control. One whose bounds meet gets 1."""
        return jnp.where(self.reach != 0, jnp.abs(self.reach), 1)

    def at(self, share: ArrayLike) -> Array:
        """The controls at this share of their reach. A share from 0 to 1 is within the bounds."""
        return self.origin + share * self.reach


def control_scale(problem: Problem) -> ControlScale:
    """Estimate the natural size of each control. It can be traced, and has no derivative.

    Each control is raised from its origin until it changes some state's rate by as much as that
    state turns over by itself, or until the profit of the moment has passed its peak. The reach is
    a few times that distance. A control that does neither is given the room within its bounds,
    or 1 if it has none.
    """
    problem = frozen(problem)
    origin = jnp.clip(0, problem.lower, problem.upper)
    room = jnp.stack([problem.upper - origin, origin - problem.lower])

    def extents(index: Array) -> Array:
        """How far one control reaches above its origin, and below."""

        def is_unknown(carry: tuple[Array, Array]) -> Array:
            trial, found = carry
            has_room = jnp.any(room[:, index] > 0)
            return (trial < 2 * _TIMES.size) & has_room & jnp.any(jnp.isinf(found))

        def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, _HEAVY * _distances(problem, origin, room, index, carry[0])

        return jax.lax.while_loop(is_unknown, measure, (jnp.int32(0), jnp.full(2, jnp.inf)))[1]

    indices = jnp.arange(origin.size)
    if origin.size <= _MOST_CONTROLS_AT_ONCE:
        found = jax.vmap(extents)(indices)
    else:
        found = jax.lax.map(extents, indices, batch_size=_MOST_CONTROLS_AT_ONCE)
    above, below = jnp.nan_to_num(jnp.minimum(found.T, room), posinf=1)
    is_upward = above >= below
    return ControlScale(
        origin, jnp.where(is_upward, above, -below), jnp.where(is_upward, -below, above)
    )


def _distances(problem: Problem, origin: Array, room: Array, index: Array, trial: Array) -> Array:
    """How far above and below its origin one control begins to weigh heavily, in one trial. The
    distance is infinite if it never does, and zero on a side where the equations are undefined.

    Each trial is at another time. The later ones also open the other controls and fill the empty
    states, for a control that acts only through those.
    """
    model, is_late = differentiable(problem.model), trial >= _TIMES.size
    t = time_span(problem) * jnp.asarray(_TIMES)[trial % _TIMES.size]
    state = jnp.where(is_late & (problem.initial == 0), state_scale(problem.initial), 0)
    state += problem.initial
    # No control is put exactly on its origin, where a logarithm or a root has no slope.
    hardly_open = jnp.finfo(state.dtype).tiny ** 0.45
    opening = jnp.where(is_late, jnp.minimum(jnp.max(room, axis=0), 1) / 3, hardly_open)
    others = origin + jnp.where(room[0] > 0, opening, -opening * (room[1] > 0))
    direction = jnp.where(jnp.arange(origin.size) == index, 1.0, 0.0)

    def respond(move: Array) -> tuple[Array, Array]:
        """The rates and the marginal profit, at the state and at half of it. A stock at its
        capacity does not grow, and one at its break-even level earns nothing, so one state alone
        could mislead."""
        control = jnp.where(direction > 0, origin + move, others)

        def at(share: Array) -> tuple[Array, Array]:
            x = share * state
            rates = jnp.asarray(model.dynamics(t, x, control), float)
            if is_pulsed(model):
                rates += (pulse_of(model, t, x, control) - x) / model.period
            profit, slope = jax.jvp(
                lambda u: jnp.asarray(model.profit(t, x, u), float), (control,), (direction,)
            )
            return rates / share, jnp.where(jnp.isnan(profit), jnp.nan, jnp.sign(move) * slope)

        return jax.vmap(at)(jnp.array([1, 0.5]))

    rates, slopes = jax.vmap(respond)(jnp.array([_SMALLEST, -_SMALLEST, _LARGEST, -_LARGEST]))
    is_defined = ~jnp.isnan(slopes[:2, 0] + jnp.sum(rates[:2, 0], axis=1))
    is_defined |= ~jnp.any(is_defined & (room[:, index] > 0))
    side = jnp.where(is_defined[0] & (room[0, index] > 0), 0, 1)
    idle = rates[side]
    turnover = jnp.max(jnp.where(jnp.isfinite(idle), jnp.abs(idle), 0), axis=0)
    turnover = jnp.maximum(turnover, jnp.abs(state) * (1 / time_span(problem) + problem.discount))

    def effect(rates: Array) -> Array:
        is_measured = (state != 0) & jnp.isfinite(idle[0])
        return jnp.max(jnp.where(is_measured, jnp.abs(rates[0] - idle[0]) / turnover, 0))

    # A control whose effect saturates weighs heavily once it has half of all that it can have.
    enough = jnp.fmin(1, effect(rates[2 + side]) / 2)
    pays_at_first = jnp.all(slopes[side] > 0)

    def is_heavy(distance: Array) -> Array:
        rates, slopes = respond((1 - 2 * side) * distance)
        return ((enough > 0) & ~(effect(rates) < enough)) | (pays_at_first & jnp.all(slopes < 0))

    return jnp.where(is_defined, _threshold(is_heavy), 0)


def _threshold(holds: Callable[[Array], Array]) -> Array:
    """The size from which a condition holds, or infinity, by bisection of the logarithm.

    Optimistix's bisection needs a function that changes sign, and this condition may never hold.
    """
    least, most = np.log(_SMALLEST), np.log(_LARGEST)

    def halve(step: Array, high: Array) -> Array:
        middle = high - (most - least) * 0.5 ** (step + 1)
        return jnp.where(holds(jnp.exp(middle)), middle, high)

    found = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.asarray(most, float))
    # An effect that shows only at the very end of the range is too faint to count.
    return jnp.where(found < 0.9 * most, jnp.exp(found), jnp.inf)
