"""A window of an infinite horizon, as a problem on the equal grid from 0 to 1.

The time variable is changed, so that equal steps in the new one are short at first and grow
geometrically. Every solver then works on it as on any other problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.models.contract import Model, Wrapper
from jaxfish.models.parameters import positive
from jaxfish.models.problem import Problem, is_endless

_LEAST_INTERVALS = 256


def intervals_of(problem: Problem) -> int:
    """The number of intervals on which the problem is solved."""
    return max(problem.intervals, _LEAST_INTERVALS * is_endless(problem))


class TerminalValue(NamedTuple):
    """What the state at the end of the window is worth, in the money of that time.

    To first order it is the steady state's `value` and shadow prices. A concave `penalty` on the
    distance from that state is added, which changes nothing for a path that has settled. Without
    it, a path could gain by leaving at the last moment, wherever the true value is concave.

    Attributes:
        state, unit: The steady state, and the distance from it that counts as 1 in each state.
        value, price: Its present value, and that value's slope in each state.
        penalty: The cost of a unit of distance, once the distance is large.
    """

    state: Array
    unit: Array
    value: Array
    price: Array
    penalty: Array

    def distance(self, state: Array) -> Array:
        """Quadratic when it is small, and linear when it is large."""
        squared = ((state - self.state) / self.unit) ** 2
        return jnp.sum(squared / (1 + jnp.sqrt(1 + squared)))

    def worth(self, state: Array) -> Array:
        return self.value + self.price @ (state - self.state) - self.penalty * self.distance(state)


class Graded(Wrapper):
    """The model in the variable s, where t = length (exp(grading s) - 1) / (exp(grading) - 1).

    Its profit is already discounted.

    Attributes:
        terminal: The value of the final state, which is taken about a steady state.
        distance_cost: A charge per unit time on the distance from that steady state, to lead a path
            there from any start. It is zero in the true problem.
        gain, pull: A feedback from state to control that makes the steady state stable, and the
            rate at which it draws a path in. Solvers step under it (see `Grid.moved`), but it is
            no part of the equations.
        barrier: A factor on the first weight of the constraints' barriers. At full weight they
            could push a nearly optimal start out of its basin.
    """

    model: Model
    terminal: TerminalValue
    discount: Array
    distance_cost: Array
    gain: Array
    pull: Array
    barrier: Array
    length: Array = positive()
    grading: Array = positive()

    def time(self, s: Array | np.ndarray) -> Array:
        return self.length * jnp.expm1(self.grading * s) / jnp.expm1(self.grading)

    def speed(self, s: Array) -> Array:
        """dt/ds."""
        first = self.length * self.grading / jnp.expm1(self.grading)
        return jnp.exp(self.grading * s + jnp.log(first))

    def weight(self, s: Array) -> Array:
        """The discount factor times dt/ds."""
        return self.speed(s) * jnp.exp(-self.discount * self.time(s))

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return self.speed(t) * self.model.dynamics(jnp.zeros(()), state, control)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        own = self.model.profit(jnp.zeros(()), state, control)
        return self.weight(t) * (own - self.distance_cost * self.terminal.distance(state))

    def terminal_value(self, state: Array) -> Array:
        return jnp.exp(-self.discount * self.length) * self.terminal.worth(state)
