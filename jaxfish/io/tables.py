"""Results as rows and columns."""

from typing import Any

import numpy as np

from jaxfish.control.solution import Solution
from jaxfish.integration.trajectory import Trajectory, caught_stocks
from jaxfish.models.contract import labelled
from jaxfish.models.zones import zones_of

Table = tuple[list[str], list[list[Any]]]


def path_table(result: Trajectory | Solution) -> Table:
    """A row for each grid time. A row's control holds until the next row, so the last has none."""
    model = result.problem.model
    headers = [labelled(model, name) for name in ("time", *model.states, *model.controls)]
    control = np.vstack([result.control, np.full(len(model.controls), np.nan)])
    columns: list[Any] = [result.time, result.state, control]
    if (zones := zones_of(model)) is not None:
        headers += [f"{labelled(zones.model, name)}, all zones" for name in zones.model.states]
        columns.append(zones.totals(np.asarray(result.state)))
    if isinstance(result, Solution):
        headers += [f"{name} shadow price" for name in model.states]
        columns.append(result.costate)
        if np.any(result.multiplier):
            headers += [f"{name} floor multiplier" for name in model.states]
            columns.append(result.multiplier)
    catches = caught_stocks(model, result.catch)
    headers += [f"{name} catch" for name in catches]
    return headers, np.column_stack([*columns, *catches.values()]).tolist()


def history_table(solution: Solution) -> Table:
    columns = solution.history.columns()
    return list(columns), np.column_stack(list(columns.values())).tolist()
