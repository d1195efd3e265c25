"""The result of every solver."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.arcs import Arc, find_arcs
from jaxfish.core.errors import InputError
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.models.problem import Problem
from jaxfish.simulate.trajectory import profit_line, state_table

_MAX_PRINTED_ARCS = 24


class History(NamedTuple):
    """The course of a solve, thinned after about a hundred iterations and padded with NaN."""

    iteration: Array
    objective: Array
    residual: Array


class Solution(Result):
    """An optimal policy, if `status` says so; otherwise the solver's last attempt.

    Attributes:
        time: The grid times.
        control: The policy on each interval.
        state: The state at each grid time.
        costate: The present-value shadow prices: d objective / d state at each grid time.
        multiplier: The objective lost per unit rise of each floor at each grid time.
        objective: Discounted profit, from an integration finer than the solver's own.
        residual: The gain still offered by the Hamiltonian's slope, as a share of the profit.
        iterations: How many the solver took.
        integration_error: The relative change in profit when the integration step is halved.
        is_linear: Whether the Hamiltonian is linear in each control.
        history: Profit and residual by iteration.
        status: A `Status` code.
        problem: What was solved.
        method: The solver's name.
        substeps: The solver's RK4 steps in each interval.
    """

    time: Float[Array, " times"]
    control: Float[Array, "intervals controls"]
    state: Float[Array, "times states"]
    costate: Float[Array, "times states"]
    multiplier: Float[Array, "times states"]
    objective: Float[Array, ""]
    residual: Float[Array, ""]
    iterations: Array
    integration_error: Float[Array, ""]
    is_linear: Array
    history: History
    status: Array
    problem: Problem
    method: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @property
    def arcs(self) -> list[Arc]:
        """Each control's arcs in order of time, with switches placed inside their intervals."""
        if np.ndim(self.status):
            raise InputError("arcs belong to one solution: pick a member with jax.tree.map")
        return find_arcs(self.problem, *map(np.asarray, (self.time, self.control, self.is_linear)))

    def _notes(self) -> list[str]:
        if int(self.status) == Status.INFEASIBLE:
            return self._unmet_floors()
        if not self.ok:
            return []
        state, time = np.asarray(self.state), np.asarray(self.time)
        is_spent = (np.asarray(self.multiplier) > 0) & (state < 1e-5 * state[0])
        notes = [
            f"{name} is fished to the brink of extinction by time {number(time[spent.argmax()])}; "
            "set a floor to keep it."
            for name, spent in zip(self.problem.model.states, is_spent.T, strict=True)
            if spent.any()
        ]
        visible = -np.log(max(float(self.residual), 1e-15) * 100)
        if float(self.problem.discount) * time[-1] > visible > 0:
            notes.append(
                f"After time {number(visible / self.problem.discount, 3)} discounting leaves so "
                "little at stake that the policy there is only loosely determined."
            )
        return notes

    def _unmet_floors(self) -> list[str]:
        state, time, notes = np.asarray(self.state), np.asarray(self.time), []
        for kind, floor, first in (
            ("floor", self.problem.floor, 0),
            ("final floor", self.problem.final_floor, time.size - 1),
            ("survival floor", 0 * state[0], 0),
        ):
            for index, name in enumerate(self.problem.model.states if floor is not None else ()):
                level, path = np.asarray(floor)[index], state[first:, index]
                is_unmet = path < level - 1e-6 * abs(level)
                if is_unmet.any() and not (level == 0 and name in self.problem.model.signed):
                    at = 0 if is_unmet[0] else np.nanargmin(path)
                    notes.append(
                        f"The {kind} of {number(level)} on {name} cannot be met: the stock is "
                        f"{number(path[at])} at time {number(time[first + at])}."
                    )
            if notes and int(self.iterations) == 0:
                return [note for note in notes if note.endswith("at time 0.")] or notes
        return notes

    def _summary(self) -> str:
        model = self.problem.model
        lines = [
            f"{self.method}: {self.message}",
            profit_line(model, self.objective) + ("" if self.ok else " (not an optimum)"),
            f"Residual {number(self.residual, 2)} after {int(self.iterations)} iterations",
            "",
            state_table(model, self.state),
        ]
        if self.ok:
            arcs = self.arcs
            lines += ["", table(["control", "arc", "from", "to"], arcs[:_MAX_PRINTED_ARCS], 5)]
            if len(arcs) > _MAX_PRINTED_ARCS:
                lines.append(f"and {len(arcs) - _MAX_PRINTED_ARCS} more arcs")
        return "\n".join(lines)
