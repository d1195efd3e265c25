"""Reading a policy as arcs: closed, singular, full effort."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem

_ON_BOUND = 1e-7


class Arc(NamedTuple):
    """A stretch of time over which one control keeps its kind."""

    control: str
    kind: str
    start: float
    end: float


def bound_name(model: Model, is_upper: bool, lower: float) -> str:
    name = model.bound_names[int(is_upper)]
    return "minimum" if name == "closed" and lower != 0 else name


def find_arcs(
    problem: Problem, time: np.ndarray, control: np.ndarray, is_linear: np.ndarray
) -> list[Arc]:
    arcs = []
    for index, name in enumerate(problem.model.controls):
        low, high = float(problem.lower[index]), float(problem.upper[index])
        kinds = {
            -1: bound_name(problem.model, False, low),
            0: "singular" if is_linear[index] else "interior",
            1: bound_name(problem.model, True, low),
        }
        share = (control[:, index] - low) / ((high - low) or 1)
        sides, switches = _switches(share, bool(is_linear[index]))
        times = np.interp(switches, np.arange(time.size), time)
        arcs += [
            Arc(name, kinds[side], float(start), float(end))
            for side, (start, end) in zip(sides, itertools.pairwise(times), strict=True)
        ]
    return arcs


def _switches(share: np.ndarray, jumps: bool) -> tuple[list[int], list[float]]:
    """The side of each arc (-1, 0 or 1) and the arcs' edges, counted in intervals."""
    side = (share > 1 - _ON_BOUND).astype(int) - (share < _ON_BOUND)
    cuts = [0, *(np.flatnonzero(np.diff(side)) + 1), share.size]
    runs = [(int(side[first]), first, last) for first, last in itertools.pairwise(cuts)]
    sides, edges = [runs[0][0]], [0.0]
    for before, (kind, first, last), after in zip(
        [None, *runs[:-1]], runs, [*runs[1:], None], strict=True
    ):
        if not jumps or kind != 0:
            if kind != sides[-1]:
                sides.append(kind)
                edges.append(first)
            continue
        # A jump inside an interval shows there as a blend of the values on its two sides.
        values = share[first:last]
        if before and after and before[0] != after[0] and values.size <= 2:
            sides.append(after[0])
            edges.append(first + np.sum(values if before[0] == 1 else 1 - values))
            continue
        if before:
            sides.append(0)
            edges.append(first + _time_on_bound(values, before[0]))
        if after:
            sides.append(after[0])
            edges.append(last - _time_on_bound(values[::-1], after[0]))
    return sides, [*edges, share.size]


def _time_on_bound(values: np.ndarray, side: int) -> float:
    """How much of a singular run's opening was spent on the bound, for the same total effort."""
    if values.size < 8:
        return 0.0
    singular = (values[3] + 2 * values[4] + values[5]) / 4
    return float(np.clip(np.sum(values[:3] - singular) / ((side + 1) / 2 - singular), 0, 3))
