"""The augmented Lagrangian that holds every constraint, for every solver. Lane-wise.

It is the penalty-barrier method of multipliers of Ben-Tal and Zibulevsky (1997): logarithmic
where an inequality holds, and quadratic past it. A plain quadratic penalty sees a floor only once
it is broken, and by then an overfished stock is collapsing, where no solver can work.

A constraint's *slack* is positive where it holds, and infinite where it does not apply.
Optimistix has no constrained methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.kernels.lanes import total


class AugmentedLagrangian(NamedTuple):
    """What stays fixed while the solver maximises profit less `penalty`.

    Attributes:
        multiplier: The estimate of each constraint's shadow price. Zero leaves it out.
        width: The slack over which each barrier acts, before `smoothing`.
        smoothing: The penalty parameter: a smaller one makes every barrier sharper.
        last_error: How far from optimal the multipliers were at their last update.
        depth, guard: A violation that goes past `depth` meets a further quadratic penalty, which
            is `guard` / 2 at twice that depth. The multipliers begin as guesses, and without it a
            solver could find it cheap to let a stock collapse for a while, and never get back.
    """

    multiplier: Array
    width: Array
    smoothing: Array
    last_error: Array
    depth: Array
    guard: Array

    @classmethod
    def starting_from(cls, multiplier: Array, width: Array) -> "AugmentedLagrangian":
        one = jnp.ones(multiplier.shape[-1])
        width = jnp.broadcast_to(width, multiplier.shape)
        return cls(multiplier, width, one, jnp.inf * one, depth=width, guard=0 * one)

    def at(self, time: int | Array) -> "AugmentedLagrangian":
        """For the constraints at one grid time."""
        return self._replace(
            multiplier=self.multiplier[time], width=self.width[time], depth=self.depth[time]
        )

    def _violation(self, slack: Array) -> tuple[Array, Array]:
        """The violation in units of the barrier's width, and a copy that is capped where the
        logarithm ends, so that the branch which is not taken stays finite."""
        violation = -jnp.where(self.multiplier != 0, slack, 0) / (self.smoothing * self.width)
        return violation, jnp.minimum(violation, -0.5)

    def _excess(self, slack: Array) -> Array:
        """How far each constraint is broken past its `depth`, in units of that depth."""
        return jnp.maximum(-jnp.where(self.multiplier != 0, slack, 0) / self.depth - 1, 0)

    def penalty(self, slack: Array) -> Array:
        v, inside = self._violation(slack)
        shape = jnp.where(v > -0.5, v + v**2 / 2, -jnp.log(-2 * inside) / 4 - 3 / 8)
        guarded = self.guard * total(self._excess(slack) ** 2) / 2
        return self.smoothing * total(self.multiplier * self.width * shape) + guarded

    def price(self, slack: Array) -> Array:
        """The penalty's fall for each unit of slack: the next estimate of the multipliers."""
        v, inside = self._violation(slack)
        guarded = self.guard * self._excess(slack) / self.depth
        return self.multiplier * jnp.where(v >= -0.5, 1 + v, -1 / (4 * inside)) + guarded

    def stakes(self, slack: Array) -> Array:
        """Price times slack. The sum of these bounds the profit that is still at stake."""
        return jnp.abs(self.price(slack) * jnp.where(self.multiplier != 0, slack, 0))

    def complementarity(self, slack: Array) -> Array:
        return total(self.stakes(slack))

    def updated(self, slack: Array, error: Array, least_smoothing: float) -> "AugmentedLagrangian":
        """Update the multipliers. None falls more than fivefold, so that its constraint is still
        felt. The barriers are sharpened down to `least_smoothing`, and past it if the error has
        not halved."""
        should_sharpen = (self.smoothing > least_smoothing) | (error > 0.5 * self.last_error)
        return self._replace(
            multiplier=jnp.maximum(self.price(slack), self.multiplier / 5),
            smoothing=jnp.where(should_sharpen, 0.5, 1) * self.smoothing,
            last_error=error,
        )
