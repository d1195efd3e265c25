"""A problem's constraints at its grid times, as function(t, state, control) >= level. Lane-wise.

There is a row for the floor on each state, which includes zero where the equations do not keep it
so, and then the rows of the problem's `constraints`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.graded import Graded
from jaxfish.core.status import is_traced
from jaxfish.integration.depletion import Depletion
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import frozen, lane_count, widen
from jaxfish.models.augmented import Augmented, row_kinds
from jaxfish.models.constraints import rows_of
from jaxfish.models.contract import is_pulsed
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.scales import ControlScale

# A stock that could be fished through zero is kept at this share of its start, or above.
SURVIVAL_MARGIN = 1e-6
FEASIBILITY_TOLERANCE = 2e-7
_NEAR = _DEEP = 0.1
# The grid times at which each kind of row holds.
_TIMES = {"state": np.s_[1:], "control": np.s_[:-1], "change": np.s_[1:-1], "horizon": np.s_[-1:]}


def augmented(problem: Problem) -> Problem:
    """The problem that the solvers work on: with the states that its constraints need."""
    if not problem.constraints:
        return problem
    model = Augmented(problem.model, problem.limits, problem.constraints)
    added = len(model.states) - problem.initial.size

    def extended(values: Array | None, fill: float) -> Array | np.ndarray | None:
        # NumPy is used where it can be, since each eager JAX operation compiles a program.
        append = jnp.append if is_traced(values) else np.append
        return None if values is None else append(values, np.full(added, fill))

    return eqx.tree_at(
        lambda each: (each.model, each.limits, each.initial, each.floor, each.final_floor),
        problem,
        (
            model,
            {},
            extended(problem.initial, 0),
            *(extended(f, -np.inf) for f in (problem.floor, problem.final_floor)),
        ),
        is_leaf=lambda node: node is None,
    )


def floor_levels(problem: Problem) -> Array:
    """The user's floor on each state at each grid time after the first, or minus infinity."""
    level = jnp.full((problem.intervals, *problem.initial.shape), -jnp.inf)
    if problem.floor is not None:
        level = jnp.maximum(level, problem.floor)
    if problem.final_floor is not None:
        is_last = (jnp.arange(problem.intervals) == problem.intervals - 1)[:, None, None]
        level = jnp.maximum(level, jnp.where(is_last, problem.final_floor, -jnp.inf))
    return level


def floor_scale(problem: Problem, level: Array) -> Array:
    """What a violation is measured against: the floor itself, unless that is next to nothing."""
    scale = state_scale(problem.initial)
    return jnp.where(jnp.isfinite(level) & (jnp.abs(level) > 1e-2 * scale), jnp.abs(level), scale)


def row_count(problem: Problem, emptied: Depletion | None) -> int | None:
    """How many rows the problem has at each time, or None if nothing constrains it."""
    has_floors = problem.floor is not None or problem.final_floor is not None
    if has_floors or emptied is not None or is_pulsed(problem.model) or problem.constraints:
        return len(problem.initial) + len(rows_of(problem.constraints))
    return None


class Constraints:
    """Arrays here are [grid time, row, lane].

    Attributes:
        level: The least that a row may be, or minus infinity where it does not apply.
        scale: What a violation is measured against.
        width: The slack over which the barrier first acts.
        near: The slack at which the constraints, ignored until then, are brought in.
        is_survival: Whether a row only keeps a stock from being fished through zero.
        depth: The violation past which the Lagrangian's guard acts. It is infinite for a limit on
            the controls, which can always be met again later, as a floor on a stock cannot.
    """

    def __init__(self, problem: Problem, emptied: Depletion | None, controls: ControlScale) -> None:
        self.span = problem.horizon / problem.intervals
        self.times = np.arange(problem.intervals + 1.0)[:, None] * self.span
        self._sides, rows = None, rows_of(problem.constraints)
        self._is_total, self._is_final = (
            np.array([False] * len(problem.initial) + [bool(r.calls(form)) for r in rows])[:, None]
            for form in ("total", "final")
        )
        parts = _floor_rows(problem, emptied)
        model = problem.model.model if isinstance(problem.model, Graded) else problem.model
        if isinstance(model, Augmented):
            shapes = (), (len(model.states),), (len(model.controls),), ()
            self._sides = kernel(Augmented.sides, model, *shapes, lanes=lane_count(problem))
            own = self._own_rows(problem, model, controls)
            pairs = zip(*widen((parts, own), lane_count(problem)), strict=True)
            parts = tuple(jnp.concatenate(pair, axis=1) for pair in pairs)
        self.level, self.scale, self.width, self.near, self.is_survival, self.depth = parts

    def _own_rows(
        self, problem: Problem, model: Augmented, controls: ControlScale
    ) -> tuple[Array, ...]:
        """A row is measured against its constant side, or else against its constant term, as in
        x - Q >= 0. If both are next to nothing, it is measured against the size of its terms."""
        assert self._sides is not None
        kinds = row_kinds(jax.tree.map(lambda x: x[..., 0] if eqx.is_array(x) else x, model))
        count, totals = len(model.model.states), len(model.calls("total"))
        state = widen(state_scale(problem.initial), lane_count(problem))
        control = widen(controls.at(1 / 3), lane_count(problem))
        shapes = (), (len(state),), (len(control),)
        rates = kernel(Augmented.dynamics, model, *shapes)(problem.horizon / 2, state, control)
        added = (problem.horizon * rates[count : count + totals], 0 * state[count + totals :])
        state = jnp.concatenate([state[:count], *added])
        usual, sides = jnp.concatenate([state, control]), self._sides

        def at(shares: Array) -> Array:
            x, u = jnp.split(shares[:, None] * usual, [len(state)])
            return sides(problem.horizon / 2, x, u, problem.horizon)

        # Terms may cancel, but halving one variable at a time shows the size of each.
        ones = np.ones((1, len(usual)))
        found = frozen(jax.vmap(at)(jnp.vstack([ones, 0 * ones, 1 - np.eye(len(usual)) / 2])))
        found = jnp.where(jnp.isfinite(found), found, 0)
        terms = jnp.max(jnp.abs(jnp.concatenate([found[:1], 2 * (found[2:] - found[0])])), (0, 1))
        side = jnp.stack([found[0, side, i] * (side >= 0) for i, (_, side) in enumerate(kinds)])
        scale = jnp.where(terms > 0, terms / 10, 1)
        for constant in map(jnp.abs, (found[1, 0] - found[1, 1], side)):
            scale = jnp.where(constant > 1e-4 * terms, constant, scale)
        level = np.full((problem.intervals + 1, len(kinds), 1), -np.inf)
        for index, (kind, _) in enumerate(kinds):
            level[_TIMES[kind], index] = 0
        scale = scale + np.zeros_like(level)
        depth = np.array([[_DEEP if kind in ("state", "horizon") else np.inf] for kind, _ in kinds])
        never = jnp.zeros(level.shape, bool)
        return jnp.asarray(level), scale, scale, _NEAR * scale, never, depth * scale

    def function(self, t: Array, state: Array, control: Array) -> Array:
        """The value of every row at one time."""
        if self._sides is None:
            return state
        greater, lesser = self._sides(t, state, control, self.span)
        return jnp.concatenate([state, greater - lesser])

    def slack(self, state: Array, control: Array) -> Array:
        """Each row's value less its level, along a path. No control applies at the horizon, so the
        last one is repeated there."""
        control = jnp.concatenate([control, control[-1:]])
        values = jax.vmap(self.function)(self.times, state, control)
        return jnp.where(jnp.isfinite(self.level), values - self.level, jnp.inf)

    def shares(self, share: Array) -> Array:
        """A first guess at the share of the profit that rests on each row at each time, from each
        interval's share of the discount factors."""
        last_quarter = jnp.sum(share[-1 - len(share) // 4 :], axis=0)
        share = jnp.concatenate([share[:1], share])
        share = jnp.where(self._is_total, 0.3, jnp.where(self._is_final, last_quarter, share))
        return jnp.where(jnp.isfinite(self.level), share, 0)

    def are_near(self, slack: Array) -> Array:
        return jnp.any(~(slack > self.near), axis=(0, 1))


def _floor_rows(problem: Problem, emptied: Depletion | None) -> tuple[Array, ...]:
    """The attributes of `Constraints`, in their order, for the floor on each state."""
    level = floor_levels(problem)
    # A path can fall fast toward these rows, so they are brought in before they are broken.
    is_steep, is_survival = jnp.isfinite(level), jnp.zeros(level.shape, bool)
    if emptied is not None:
        is_drained = jnp.any(emptied.drained_by, axis=1) & (problem.initial > 0)
        least = jnp.where(is_drained, SURVIVAL_MARGIN * problem.initial, 0)
        is_survival = is_drained & (level <= least)
        level = jnp.maximum(level, jnp.where(emptied.may_cross, least, -jnp.inf))
        is_steep |= is_drained
    if is_pulsed(problem.model):
        level = jnp.maximum(level, np.where(signed_mask(problem.model), -np.inf, 0)[:, None])
    level = jnp.concatenate([jnp.full_like(level[:1], -jnp.inf), level])
    scale = floor_scale(problem, level)
    width = jnp.maximum(state_scale(problem.initial), scale)
    is_steep = jnp.concatenate([is_steep[:1], is_steep])
    near = jnp.where(is_steep, _NEAR * width, -FEASIBILITY_TOLERANCE * scale)
    is_survival = jnp.concatenate([is_survival[:1] & False, is_survival])
    return level, scale, width, near, is_survival, _DEEP * scale
