"""`thresholds`: the starts at which the best destination changes (Skiba points)."""

import concurrent.futures
import itertools
import os
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.run import optimize
from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.status import Result, Status, is_traced
from jaxfish.core.text import number, table
from jaxfish.models.contract import labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.problem import Problem, start_range, with_settings

_PRECISION = 1e-4  # Of a threshold, as a share of itself.
_JUMP = 2e-3  # A jump in value below this share of the values' range is put down to their error.
_SAME = 5e-3  # Two destinations are one if no state differs by this share of its size.


class Thresholds(Result):
    """The best path with an infinite horizon, from a range of starts of one state.

    Attributes:
        points: The starts at which the best destination changes, in rising order.
        starts: Every start that was solved. Two of them lie just either side of each threshold.
        value: The present value from each, or NaN if its solve failed.
        control: The best control at each: the optimal policy as a function of the state.
        destination: The steady state to which each leads.
        status: A `Status` code.
        problem: What was solved.
        name: The state that was varied.
    """

    points: np.ndarray
    starts: np.ndarray
    value: np.ndarray
    control: np.ndarray
    destination: np.ndarray
    status: Array
    problem: Problem
    name: str = eqx.field(static=True)

    @property
    def _stretches(self) -> list[np.ndarray]:
        """The rows that were solved, between each threshold and the next."""
        (rows,) = np.nonzero(~np.isnan(self.value))
        return np.split(rows, np.searchsorted(self.starts[rows], self.points)) if rows.size else []

    @property
    def message(self) -> str:
        if int(self.status) == Status.STALLED and not np.isnan(self.value).any():
            return (
                "The value jumps where the destination changes, so on one side a better path was "
                "missed, and that point is no true threshold."
            )
        return super().message

    def _notes(self) -> list[str]:
        notes = notes_on("thresholds", self.problem)
        if (failed := self.starts[np.isnan(self.value)]).size:
            notes.append(
                f"No optimum was found from {failed.size} of the starts, between {self.name} = "
                f"{number(failed[0], 4)} and {number(failed[-1], 4)}; optimize says why."
            )
        return notes

    def _summary(self) -> str:
        model, points = self.problem.model, ", ".join(number(point, 5) for point in self.points)
        edges = [self.starts[0], *self.points, self.starts[-1]]
        rows = [
            [number(low, 5), number(high, 5), *self.destination[own[0]]]
            for own, (low, high) in zip(self._stretches, itertools.pairwise(edges), strict=False)
        ]
        names = [labelled(model, name) for name in model.states]
        headline = (
            f"The best destination changes at {self.name} = {points}."
            if points
            else f"No start of {self.name} was found at which the best destination changes."
        )
        return "\n".join(
            [
                headline,
                *(self._notes() if self.ok else [self.message]),
                "",
                table([f"{self.name} from", "to", f"settles at {names[0]}", *names[1:]], rows),
            ]
        )


class _Sample(NamedTuple):
    start: float
    value: float
    control: np.ndarray
    destination: np.ndarray
    price: float
    status: int


def thresholds(
    problem: Problem, state: str, low: float, high: float, *, samples: int = 25
) -> Thresholds:
    """Find the starts of one state at which the best long-run destination changes.

    The problem is solved with an infinite horizon, whatever its own, from evenly spread starts.
    Trisection then locates each change. It does not run under `jit` or `vmap`.

    Args:
        problem: What to solve. The other states start at its `initial`.
        state: The name of the state to vary.
        low, high: The range of its starts.
        samples: How many starts to begin with. A destination that is best only between two
            neighbours with the same destination is missed.

    Returns:
        A `Thresholds`, with the value and the policy at each start.

    Example:
        >>> fishery = load_scenario("clark").problem.set(discount=0.05)
        >>> thresholds(fishery, "stock", 20, 80, samples=3).points.size
        0
    """
    admit("thresholds", problem)
    if is_traced((problem, low, high)):
        raise InputError("thresholds cannot run under jit, vmap or grad; optimize can")
    index, low, high = start_range(problem, state, (low, high))
    starts = np.linspace(low, high, whole_number("samples", samples, 2, 10_000))
    # From a stock of exactly zero there is often no policy, or none with a finite profit.
    starts[0] += 1e-3 * (high - low) * (low == 0)
    endless = with_settings(problem, horizon=np.inf)

    def solve(start: float) -> _Sample:
        initial = np.where(np.arange(problem.initial.size) == index, start, problem.initial)
        best = optimize(with_settings(endless, initial=initial), progress=False)
        numbers = best.objective, np.asarray(best.control)[0], np.asarray(best.steady_state)
        value, control, rest = (np.where(best.ok, each, np.nan) for each in numbers)
        return _Sample(
            start, float(value), control, rest, np.asarray(best.costate)[0, index], int(best.status)
        )

    def side_by_side(starts: Iterable[float]) -> list[_Sample]:
        with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(solve, starts))

    # The first solve compiles the programs that the others share.
    found = [solve(starts[0]), *side_by_side(starts[1:])]
    solved = [sample for sample in found if not sample.status]
    size = np.abs(np.vstack([problem.initial, *(each.destination for each in solved)])).max(axis=0)

    def differ(one: _Sample, other: _Sample) -> bool:
        return bool(np.any(np.abs(one.destination - other.destination) > _SAME * size))

    points, status = [], 0 if solved else found[0].status
    spread = np.ptp([sample.value for sample in solved] or [0])
    brackets = [pair for pair in itertools.pairwise(solved) if differ(*pair)]
    while brackets:
        left, right = brackets.pop()
        middle, width = (left.start + right.start) / 2, right.start - left.start
        precision = _PRECISION * max(abs(middle), 1e-2 * (high - low))
        if width > precision:
            thirds = side_by_side((middle - width / 6, middle + width / 6))
            if inner := [sample for sample in thirds if not sample.status]:
                found += inner
                parts = itertools.pairwise([left, *inner, right])
                brackets += [pair for pair in parts if differ(*pair)]
                continue
            # From beside an unstable steady state a path may take too long to leave.
            status = status or thirds[0].status * (width > 50 * precision)
        points.append(middle)
        # The value is continuous at a threshold. A jump means that a better path was missed.
        allowed = 3 * width * max(abs(left.price), abs(right.price)) + _JUMP * spread
        status = status or Status.STALLED * (abs(left.value - right.value) > allowed)
    found.sort(key=lambda sample: sample.start)
    # A start below a floor is no fault of the search. Any other failure may hide a threshold.
    status = status or max(each.status * (each.status != Status.INFEASIBLE) for each in found)
    return Thresholds(
        points=np.sort(points),
        starts=np.array([sample.start for sample in found]),
        value=np.array([sample.value for sample in found]),
        control=np.array([sample.control for sample in found]),
        destination=np.array([sample.destination for sample in found]),
        status=jnp.int32(status),
        problem=endless,
        name=problem.model.states[index],
    )
