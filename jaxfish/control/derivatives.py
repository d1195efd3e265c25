"""How an optimum moves with its problem: the envelope and implicit function theorems. Lane-wise.

Each interval is perturbed on its own, and a Riccati sweep joins them up. Perturbing a whole
forward pass instead would lose every digit where the stock is unstable under a fixed policy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control import riccati
from jaxfish.control.algebra import apply, diagonal_matrix, product, solve_free, transpose
from jaxfish.control.grid import Grid
from jaxfish.control.verification import Optimum
from jaxfish.kernels.lanes import any_member, select, total

# Multiplier times slack stays constant. An active constraint is given a slack that is all but zero.
_ACTIVE = 1e-5
_LEAST_SLACK = 1e-9


class Conditions(NamedTuple):
    """The terms of the optimality conditions that the problem enters directly.

    Attributes:
        initial: The state at time zero.
        control: The policy, with each control that is on a bound following it.
        end: Each interval's end state, from its optimal start.
        slopes: Of each interval's Lagrangian, in its state and control.
        terminal_slope: The costate at the horizon.
        slack: Of the constraints that have a price.
        lagrangian: Of the whole problem.
    """

    initial: Array
    control: Array
    end: Array
    slopes: Array
    terminal_slope: Array
    slack: Array
    lagrangian: Array


def conditions(moved: Grid, grid: Grid, optimum: Optimum, blocks: int) -> Conditions:
    """Those terms for the problem `moved`, at the optimum of the problem on `grid`.

    The steps of `moved` must fill a whole number of blocks of its `room`, and at most `blocks`.
    """
    is_high = optimum.control >= grid.upper
    # Where the bounds meet, a control follows the one that it presses on.
    is_low = (optimum.control <= grid.lower) & ~(is_high & (optimum.bound_multiplier > 0))
    control = jnp.where(is_low, moved.lower, jnp.where(is_high, moved.upper, optimum.control))
    price, later, final = optimum.multiplier, optimum.costate[1:], optimum.state[-1]

    def interval(
        t: Array, state: Array, control: Array, costate: Array, price: Array
    ) -> tuple[Array, ...]:
        (end, profit), pull_back = jax.vjp(
            functools.partial(_cross, moved, blocks, t), state, control
        )
        slopes = pull_back((costate, jnp.ones_like(profit)))
        by_price = moved.constraint_slopes(t, state, control, lambda _: price)
        return end, profit, jnp.concatenate([slopes[0] + by_price[0], slopes[1] + by_price[1]])

    stages = (moved.times[:-1], optimum.state[:-1], moved.interior(control), later, price[:-1])
    end, profit, slopes = jax.vmap(interval)(*stages)
    slack = _slack(moved, optimum, control)
    lagrangian = total(profit) + moved.terminal_value(final) + total(later * end)
    lagrangian += total(optimum.costate[0] * moved.problem.initial) + total(price * slack)
    terminal_slope = moved.terminal_slope(final, control[-1], lambda _: price[-1])
    return Conditions(
        moved.problem.initial, control, end, slopes, terminal_slope, slack, lagrangian
    )


def _cross(grid: Grid, blocks: int, t: Array, state: Array, control: Array) -> tuple[Array, Array]:
    """An interval's end state and profit, as `Grid.flow` and `Grid.jump` give them.

    The number of steps is known only once the solver has run, and JAX cannot reverse a loop of
    unknown length. So this loop is as long as it could need to be, and skips its spare blocks.
    """
    count, room = grid.steps.count, grid.steps.room

    @jax.checkpoint
    def block(first: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            end, profit = grid.step(t, count, (first + index) % count, carry[0], control)
            return end, carry[1] + profit

        def take() -> tuple[Array, Array]:
            return select(first < count, jax.lax.fori_loop(0, room, step, carry), carry)

        return jax.lax.cond(any_member(first < count), take, lambda: carry)

    begun = (state, jnp.zeros_like(state[0]))
    end, profit = jax.lax.fori_loop(0, blocks, lambda i, carry: block(i * room, carry), begun)
    return grid.jump(t, state, end, control), profit


def response(change: Conditions, grid: Grid, optimum: Optimum) -> tuple[Array, ...]:
    """The change in the first five fields of `Optimum` that keeps the conditions true."""
    count, control = optimum.state.shape[1], grid.interior(optimum.control)
    is_free = grid.is_free(optimum.control)
    stiffness = _stiffness(grid, optimum)
    least = jnp.full_like(control[0], jnp.finfo(control.dtype).tiny ** 0.25)
    direct = -stiffness * change.slack  # in the prices, before the path responds

    def price_at(index: Any) -> riccati.Price:
        def price(values: Array) -> Array:
            rise = values - jax.lax.stop_gradient(values)
            return optimum.multiplier[index] - stiffness[index] * rise

        return price

    # At each time, the costate changes by shift + value_hessian @ (the state's change).
    def backward(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        shift, value_hessian = carry
        index, t, state, control, costate, is_free, direct, defect, slopes = inputs
        derivatives = riccati.exact_derivatives(grid, grid.steps.count, t, state, control, costate)
        model = riccati.expand(grid, derivatives, t, state, control, price_at(index), value_hessian)
        inverse = solve_free(-model.uu, diagonal_matrix(jnp.ones_like(control)), is_free, least)
        by_state, by_control = grid.constraint_slopes(t, state, control, lambda _: direct)
        slopes += apply(model.jacobian, shift + apply(value_hessian, defect))
        step, gain = (
            apply(inverse, slopes[count:] + by_control),
            product(inverse, transpose(model.xu)),
        )
        carry = (slopes[:count] + by_state + apply(model.xu, step), model.value_hessian(gain))
        return carry, (step, gain, transpose(model.jacobian), defect, *carry)

    def forward(drift: Array, inputs: Any) -> tuple[Array, Any]:
        step, gain, jacobian, defect, shift, value_hessian = inputs
        control = step + apply(gain, drift)
        end = defect + apply(jacobian, jnp.concatenate([drift, control]))
        return end, (control, end, shift + apply(value_hessian, drift))

    final = (optimum.state[-1], control[-1])
    final_hessian = riccati.terminal_hessian(grid, *final, price_at(-1))
    final_shift = change.terminal_slope
    final_shift += grid.constraint_slopes(grid.times[-1], *final, lambda _: direct[-1])[0]
    along = (jnp.arange(len(control)), grid.times[:-1], optimum.state[:-1], control)
    _, stages = jax.lax.scan(
        backward,
        (final_shift, final_hessian),
        (*along, optimum.costate[1:], is_free, direct[:-1], change.end, change.slopes),
        reverse=True,
    )
    last, (steps, ends, costate) = jax.lax.scan(forward, change.initial, stages)
    states = jnp.concatenate([change.initial[None], ends])
    slack = jax.jvp(
        lambda x, u: _slack(grid, optimum._replace(state=x), u),
        (optimum.state, control),
        (states, steps),
    )[1]
    return (
        change.control + steps,
        states,
        jnp.concatenate([costate, (final_shift + apply(final_hessian, last))[None]]),
        direct - stiffness * slack,
        change.lagrangian,
    )


def _slack(grid: Grid, optimum: Optimum, control: Array) -> Array:
    if grid.constraints is None:
        return jnp.zeros_like(optimum.multiplier)
    return jnp.where(optimum.multiplier != 0, grid.constraints.slack(optimum.state, control), 0)


def _stiffness(grid: Grid, optimum: Optimum) -> Array:
    """How much each constraint's price rises for each unit of slack that is lost."""
    if grid.constraints is None:
        return jnp.zeros_like(optimum.multiplier)
    slack, width = _slack(grid, optimum, optimum.control), grid.constraints.width
    return jnp.abs(optimum.multiplier) / jnp.where(
        slack > _ACTIVE * width, slack, _LEAST_SLACK * width
    )
