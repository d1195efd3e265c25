"""The result of an ensemble."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxfish.core.status import Result, Status, count_statuses
from jaxfish.core.text import table
from jaxfish.integration.integrators import Integrator
from jaxfish.integration.trajectory import step_notes
from jaxfish.models.parameters import element_names
from jaxfish.models.problem import Problem, position
from jaxfish.studies.bands import Band
from jaxfish.studies.design import in_lanes
from jaxfish.studies.tasks import as_columns, task_notes

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 40


class Ensemble(Result):
    """Many members' results, in NumPy arrays whose first axis is the member.

    Attributes:
        parameters: The values that each member was given.
        outputs: Each member's small outputs; NaN where it failed, but for an optimum's
            iterations and residual.
        bands: The `mean` and `quantiles` of each path, over the members that converged.
        levels: The quantiles' levels.
        status: A `Status` code for each member.
        problem: What the members vary from.
        task, design, seed: As asked for.
        distributions: Those that were drawn from, as (name, distribution) pairs.
        substeps: Fixed steps in each interval; doubtful members were given more.
    """

    parameters: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    bands: dict[str, Band]
    status: Any
    problem: Problem
    levels: tuple[float, ...] = eqx.field(static=True)
    task: str = eqx.field(static=True)
    design: str = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    distributions: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    _integrator: Integrator | None = eqx.field(static=True, default=None)
    _has_noise: bool = eqx.field(static=True, default=False)

    @property
    def risk(self) -> dict[str, float]:
        """The share of members in which each stock, or "any", falls below the problem's floors.

        A failed member counts as having fallen.
        """
        return {name: float(fell.mean()) for name, fell in falls(self).items()}

    @property
    def message(self) -> str:
        failed = int(np.count_nonzero(self.status))
        notes = []
        if self.substeps is not None:
            notes = step_notes(self.problem, self._integrator, self.substeps, worst_status(self))
        notes += task_notes(self.task, self.problem, self._has_noise)
        if not failed:
            return " ".join([f"All {self.status.size:,} members converged.", *notes])
        causes = " ".join(
            f"{count:,} {label}: {Status[label.upper()].message}"
            for label, count in count_statuses(self.status[~self.ok]).items()
        )
        return (
            f"{failed:,} of {self.status.size:,} members failed. They are left out of means and "
            f"quantiles, and count as falling below a floor. {' '.join([causes, *notes])}"
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each member: its status, parameters and outputs."""
        import pandas

        labels = [status.label for status in Status]
        columns = {"status": pandas.Categorical.from_codes(self.status, labels)}
        for name, values in self.parameters.items():
            flat = values.reshape(len(values), -1).T
            columns.update(zip(element_names(name, values.shape[1:]), flat, strict=True))
        for name, values in as_columns(self.problem, self.outputs).items():
            columns[f"{name} (output)" if name in columns else name] = values
        return pandas.DataFrame(columns).rename_axis("member")

    def _summary(self) -> str:
        headers, rows = statistics(self)
        rows = [[name, f"{size:,}", *rest] for name, size, *rest in rows]
        lines = [f"{self.task}: {self.message}", "", table(headers, rows[:_MOST_ROWS], digits=5)]
        lines += [f"and {len(rows) - _MOST_ROWS} more outputs"] * (len(rows) > _MOST_ROWS)
        if risk := self.risk:
            lines += ["", table(["stock", "risk of falling below the floor"], risk.items(), 4)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self._summary()


def worst_status(result: Ensemble) -> Status:
    """Converged if every member did, or else the commonest failure."""
    failures = result.status[result.status != 0]
    return Status(int(np.bincount(failures, minlength=1).argmax()))


def falls(result: Ensemble) -> dict[str, np.ndarray]:
    """For each stock with a floor, and for "any", whether each member fell below it."""
    fell: dict[str, np.ndarray] = {}
    for setting, output in (("floor", "lowest_state"), ("final_floor", "final_state")):
        if (floor := _floors(result, setting)) is None:
            continue
        if output not in result.outputs:
            return {}
        # The solvers hold a floor to this share of it.
        level = floor - (1e-6 * np.abs(floor) if result.task == "optimize" else 0)
        for name, least, values in zip(
            result.problem.model.states, level, result.outputs[output].T, strict=True
        ):
            if np.isfinite(least).any():
                fell[name] = fell.get(name, False) | ~(values >= least)
    return fell | ({"any": np.any(list(fell.values()), axis=0)} if fell else {})


def _floors(result: Ensemble, setting: str) -> np.ndarray | None:
    """[state, member]: the floors or the final floors, which may be among what varies."""
    problem = result.problem
    varied = {
        name: values
        for name, values in result.parameters.items()
        if position(problem, name)[0] == (setting,)
    }
    own = in_lanes(problem, varied) if varied else problem
    floor = getattr(own, setting)
    return None if floor is None else np.reshape(floor, (problem.initial.size, -1))


def statistics(result: Ensemble) -> tuple[list[str], list[list[Any]]]:
    """A row for each output, over the members that have a value for it."""
    rows = []
    for name, values in as_columns(result.problem, result.outputs).items():
        values = values[np.isfinite(values) & result.ok].astype(float)
        if values.size:
            spread = [values.mean(), values.std(), *np.quantile(values, result.levels)]
            rows.append([name, values.size, *spread])
    levels = [f"{100 * level:g}%" for level in result.levels]
    return ["output", "members", "mean", "sd", *levels], rows
