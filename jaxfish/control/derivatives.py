"""How an optimum moves with its problem: the envelope and implicit function theorems. Lane-wise.

Each interval is perturbed on its own, and a Riccati sweep joins them up. Perturbing a whole
forward pass instead would lose every digit where the stock is unstable under a fixed policy.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control import riccati
from jaxfish.control.algebra import apply, diagonal_matrix, product, solve_free, transpose
from jaxfish.control.grid import Grid, Price
from jaxfish.control.verification import Optimum
from jaxfish.kernels.lanes import any_member, select, total

# As in an interior-point method, each multiplier times its slack is held constant. A constraint is
# active if its slack is below the first of these shares of its width, and is then given the second.
_ACTIVE = 1e-5
_LEAST_SLACK = 1e-9


class Conditions(NamedTuple):
    """The terms of the optimality conditions that the problem enters directly.

    Attributes:
        initial: The state at time zero.
        control: The policy, with each control that is on a bound following it.
        end: Each interval's end state, from its optimal start.
        slopes: The slopes of each interval's Lagrangian in its state and its control.
        terminal_slope: The costate at the horizon.
        slack: The slack of each constraint that has a price.
        lagrangian: The whole problem's Lagrangian, whose change is that of the optimal profit.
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
    def block(index: Array, reached: tuple[Array, Array]) -> tuple[Array, Array]:
        is_needed = index * room < count

        def take() -> tuple[Array, Array]:
            # Under `vmap` a member may take a block that only others need. It then retakes its
            # first steps, which keeps its time within the interval, and discards them.
            end, profit = grid.flow(t, reached[0], control, count, index * room * is_needed, room)
            return select(is_needed, (end, reached[1] + profit), reached)

        return jax.lax.cond(any_member(is_needed), take, lambda: reached)

    end, profit = jax.lax.fori_loop(0, blocks, block, (state, jnp.zeros_like(state[0])))
    return grid.jump(t, state, end, control), profit


class _Costate(NamedTuple):
    """At one time, the costate changes by `shift` plus `hessian` times the state's change."""

    shift: Array
    hessian: Array


class _Stage(NamedTuple):
    """One interval's response. Its control changes by `step` plus `gain` times the change in its
    first state, and `jacobian` carries both changes to its end."""

    step: Array
    gain: Array
    jacobian: Array
    costate: _Costate


def response(change: Conditions, grid: Grid, optimum: Optimum) -> dict[str, Array]:
    """The change in the fields of `Optimum`, by name, that keeps the conditions true."""
    count, control = optimum.state.shape[1], grid.interior(optimum.control)
    is_free = grid.is_free(optimum.control)
    stiffness = _stiffness(grid, optimum)
    least = jnp.full_like(control[0], jnp.finfo(control.dtype).tiny ** 0.25)
    direct = -stiffness * change.slack  # The change in the prices before the path responds.

    def price_at(index: int | Array) -> Price:
        def price(values: Array) -> Array:
            rise = values - jax.lax.stop_gradient(values)
            return optimum.multiplier[index] - stiffness[index] * rise

        return price

    def backward(later: _Costate, index: Array) -> tuple[_Costate, _Stage]:
        at = (grid.times[index], optimum.state[index], control[index])
        derivatives = riccati.exact_derivatives(
            grid, grid.steps.count, *at, optimum.costate[index + 1]
        )
        model = riccati.expand(grid, derivatives, *at, price_at(index), later.hessian)
        identity = diagonal_matrix(jnp.ones_like(least))
        inverse = solve_free(-model.uu, identity, is_free[index], least)
        by_state, by_control = grid.constraint_slopes(*at, lambda _: direct[index])
        later_change = later.shift + apply(later.hessian, change.end[index])
        slopes = change.slopes[index] + apply(model.jacobian, later_change)
        step = apply(inverse, slopes[count:] + by_control)
        gain = product(inverse, transpose(model.xu))
        own = _Costate(slopes[:count] + by_state + apply(model.xu, step), model.value_hessian(gain))
        return own, _Stage(step, gain, transpose(model.jacobian), own)

    def forward(drift: Array, inputs: tuple[_Stage, Array]) -> tuple[Array, tuple[Array, ...]]:
        stage, direct_change = inputs
        control = stage.step + apply(stage.gain, drift)
        end = direct_change + apply(stage.jacobian, jnp.concatenate([drift, control]))
        return end, (control, end, stage.costate.shift + apply(stage.costate.hessian, drift))

    final = (optimum.state[-1], control[-1])
    final_hessian = riccati.terminal_hessian(grid, *final, price_at(-1))
    final_shift = change.terminal_slope
    final_shift += grid.constraint_slopes(grid.times[-1], *final, lambda _: direct[-1])[0]
    _, stages = jax.lax.scan(
        backward, _Costate(final_shift, final_hessian), grid.indices, reverse=True
    )
    last, rows = jax.lax.scan(forward, change.initial, (stages, change.end))
    steps, ends, costate = rows
    states = jnp.concatenate([change.initial[None], ends])
    slack = jax.jvp(
        lambda x, u: _slack(grid, optimum._replace(state=x), u),
        (optimum.state, control),
        (states, steps),
    )[1]
    return {
        "control": change.control + steps,
        "state": states,
        "costate": jnp.concatenate([costate, (final_shift + apply(final_hessian, last))[None]]),
        "multiplier": direct - stiffness * slack,
        "objective": change.lagrangian,
    }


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
