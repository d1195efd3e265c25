"""What a solution says of its floors and constraints: their prices, and which are in conflict."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.constraints import FEASIBILITY_TOLERANCE, augmented
from jaxfish.core.text import number, table
from jaxfish.models.augmented import Augmented, row_kinds
from jaxfish.models.constraints import rows_of
from jaxfish.models.problem import Problem

# A constraint binds if its whole scale, at its price, is worth this share of the profit.
_BINDING = 1e-5
# In an infeasible problem, some constraints are broken only to ease those that are in conflict.
# Their prices are below this share of the highest, and they are not named.
_IN_CONFLICT = 0.01
_ACTIVE = 1e-4  # A row is active at a time if its slack is below this share of its scale.


class Rows(NamedTuple):
    """For each [grid time, row] of a problem's `constraints`.

    Attributes:
        multiplier: The objective gained for each unit of slack.
        slack: Negative where the row is broken, and infinite where it does not apply.
        scale: What a violation is measured against.
    """

    multiplier: Array
    slack: Array
    scale: Array


def by_constraint(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Two [row, constraint] matrices. The first says which rows each constraint has. The second is
    the same, but with -1 for an equality's second row, which pulls the other way."""
    rows = rows_of(problem.constraints)
    owners = np.array([row.constraint for row in rows], int)
    is_own = owners[:, None] == np.arange(len(problem.constraints))
    is_equality = np.array([row.is_equality for row in rows], bool)
    is_second = is_equality & (np.cumsum(is_equality) % 2 == 0)
    return is_own, is_own * np.where(is_second, -1.0, 1.0)[:, None]


def prices_by_time(problem: Problem, rows: Rows) -> Array:
    """The price of each [time, constraint]. For an equality it is the gain from a rise in the right
    side."""
    return rows.multiplier @ by_constraint(problem)[1]


@eqx.filter_jit
def active_in(posed: Problem, time: Array, state: Array, control: Array, rows: Rows) -> Array:
    """[interval, row, variable]: whether a row is active at the start of the interval, and depends
    there on that variable. The variables are the model's own states, and then the controls."""
    model, count = posed.model, state.shape[1]
    assert isinstance(model, Augmented)

    def slack(variables: Array, t: Array, span: Array) -> Array:
        own = jnp.pad(variables[:count], (0, len(model.states) - count))
        greater, lesser = model.sides(t, own, variables[count:], span)
        return greater - lesser

    points = jnp.hstack([state[:-1], control]), time[:-1], jnp.diff(time)
    is_active = (rows.slack <= _ACTIVE * rows.scale)[:-1, :, None]
    return is_active & (jnp.abs(jax.vmap(jax.jacfwd(slack))(*points)) > 0)


def constrained_controls(
    problem: Problem, time: Array, state: Array, control: Array, rows: Rows
) -> np.ndarray:
    """[interval, control]: whether an active constraint depends on that control."""
    if not problem.constraints:
        return np.zeros(control.shape, bool)
    found = np.asarray(active_in(augmented(problem), time, state, control, rows))
    return np.asarray(found[..., state.shape[1] :].any(axis=1))


def price_table(problem: Problem, rows: Rows, objective: float) -> str:
    is_own = by_constraint(problem)[0]
    money, lines = problem.model.units.get("money") or "in profit", []
    for index, prices in enumerate(np.asarray(prices_by_time(problem, rows)).T):
        own = jax.tree.map(lambda each, i=index: np.asarray(each)[:, is_own[:, i]], rows)
        price, is_single = np.abs(prices).sum(), np.isfinite(own.slack).any(axis=1).sum() == 1
        is_equality = rows_of(problem.constraints)[is_own[:, index].argmax()].is_equality
        if price * own.scale.max() <= _BINDING * abs(objective) and not is_equality:
            price, meaning = 0, "does not bind"
        elif is_equality and is_single:
            direction = "more" if prices.sum() > 0 else "less"
            meaning = f"one unit {direction} on the right side is worth {number(price)} {money}"
        else:
            when = "" if is_single else " at all times"
            meaning = f"one more unit of slack{when} is worth {number(price)} {money}"
        lines.append([str(problem.constraints[index]), price, meaning])
    return table(["constraint", "shadow price", "in present value, at the margin"], lines, 6)


def unmet_at_start(problem: Problem, span: Array, control: Array, rows: Rows) -> list[str]:
    """A constraint on the state alone is not imposed at time 0, where no policy can change it.
    `span` is the length of the first interval."""
    posed = augmented(problem)
    if not isinstance(model := posed.model, Augmented):
        return []
    is_on_state = np.array([kind == "state" for kind, _ in row_kinds(model)])
    if not is_on_state.any():
        return []
    greater, lesser = np.asarray(model.sides(0 * span, posed.initial, control[0], span))
    is_unmet = is_on_state & (lesser - greater > FEASIBILITY_TOLERANCE * np.asarray(rows.scale)[0])
    return [
        f"The initial state misses the constraint {row.source.text} by {number(gap)}; it holds "
        f"from time {number(span)}."
        for row, gap, unmet in zip(model.rows, lesser - greater, is_unmet, strict=True)
        if unmet
    ]


def conflicts(
    problem: Problem, time: np.ndarray, state: np.ndarray, multiplier: np.ndarray, rows: Rows
) -> list[str]:
    """For an infeasible problem: the floors and constraints whose prices have diverged."""
    names, floor, final_floor = problem.model.states, problem.floor, problem.final_floor
    level = np.broadcast_to(-np.inf if floor is None else floor, state.shape).copy()
    if final_floor is not None:
        level[-1] = np.maximum(level[-1], final_floor)
    shortfall = np.maximum(level - state, 0)
    if shortfall[0].any():
        cost, worst = 1.0 * (shortfall[0] > 0), np.zeros(len(names), int)
    else:
        # With no other constraints, a floor is at fault only if it is broken. With them, a floor
        # may hold while a constraint that it conflicts with is broken instead.
        size = np.maximum(level, 0) if problem.constraints else shortfall
        cost, worst = np.sum(multiplier * size, axis=0), (level - state).argmax(axis=0)
    is_own, signs = by_constraint(problem)
    weights = np.abs((rows.multiplier * rows.scale) @ signs).sum(axis=0)
    least = _IN_CONFLICT * max(cost.max(), weights.max(initial=0))
    if not least > 0:
        return _lost_stock(problem, state)
    notes = []
    for index in np.flatnonzero(weights >= least):
        slack = rows.slack[:, is_own[:, index]].min(axis=1)
        is_single, at = np.isfinite(slack).sum() == 1, slack.argmin()
        outcome = f"is missed by {number(-slack[at])}" if slack[at] < 0 else "binds"
        when = "" if is_single else f" at time {number(time[at])}"
        notes.append(f"The constraint {problem.constraints[index]} {outcome}{when}.")
    for index in np.flatnonzero(cost >= least):
        place = worst[index], index
        kind = "floor" if level[place] == level[0, index] else "final floor"
        notes.append(
            f"The {kind} of {number(level[place])} on {names[index]} cannot be met: the stock is "
            f"{number(state[place])} at time {number(time[place[0]])}."
        )
    return ["These are in conflict."] * (len(notes) > 1 and bool(problem.constraints)) + notes


def _lost_stock(problem: Problem, state: np.ndarray) -> list[str]:
    _, lost = np.nonzero((state == 0) & (state[0] > 0))
    return [
        f"Fishing takes {name} to zero."
        if name in problem.model.stocks
        else f"{name} cannot be kept at zero or above."
        for name in np.array(problem.model.states)[lost[:1]]
    ]
