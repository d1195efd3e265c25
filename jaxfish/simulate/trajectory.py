"""The result of a simulation."""

import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.status import Result
from jaxfish.core.text import number, table
from jaxfish.models.contract import Model, labelled
from jaxfish.models.problem import Problem


class Trajectory(Result):
    """A fishery's path under a given policy.

    Attributes:
        time: The grid times.
        state: The state at each grid time.
        control: The policy asked for, on each interval.
        objective: Discounted profit, with the terminal value.
        extinction_time: When each stock was driven to zero; infinite if it never was.
        status: A `Status` code.
        problem: What was simulated.
    """

    time: Float[Array, " times"]
    state: Float[Array, "times states"]
    control: Float[Array, "intervals controls"]
    objective: Float[Array, ""]
    extinction_time: Float[Array, " states"]
    status: Array
    problem: Problem

    def _notes(self) -> list[str]:
        problem, time, notes = self.problem, np.asarray(self.time), []
        for index, name in enumerate(problem.model.states):
            path = np.asarray(self.state)[:, index]
            is_empty = (path < 1e-9 * path[0]) & (name not in problem.model.signed)
            if np.isfinite(extinct := self.extinction_time[index]):
                notes.append(f"{name} is extinct from time {number(extinct)}.")
            elif not self.ok and is_empty.any():
                notes.append(
                    f"The likely cause is that {name} is emptied by time "
                    f"{number(time[is_empty.argmax()])}, where a cost that grows as the stock "
                    "shrinks has no bound: fish less."
                )
            floor = -np.inf if problem.floor is None else float(problem.floor[index])
            if (is_low := path < floor - 1e-6 * abs(floor)).any():
                notes.append(f"{name} is below its floor at time {number(time[is_low.argmax()])}.")
        return notes

    def _summary(self) -> str:
        headline = f"Simulated to time {number(self.time[-1])}."
        notes = " ".join([headline, *self._notes()]) if self.ok else self.message
        return "\n".join(
            [
                notes,
                profit_line(self.problem.model, self.objective),
                "",
                state_table(self.problem.model, self.state),
            ]
        )


def profit_line(model: Model, objective: Array) -> str:
    return f"Discounted profit: {number(objective, 9)} {model.units.get('money', '')}".rstrip()


def state_table(model: Model, state: Array) -> str:
    rows = [
        [labelled(model, name), path[0], path.min(), path[-1]]
        for name, path in zip(model.states, np.asarray(state).T, strict=True)
    ]
    return table(["state", "start", "lowest", "end"], rows)
