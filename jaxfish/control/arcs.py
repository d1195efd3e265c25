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
    problem: Problem,
    time: np.ndarray,
    control: np.ndarray,
    is_linear: np.ndarray,
    is_constrained: np.ndarray,
) -> list[Arc]:
    """`is_constrained` says, for each [interval, control], whether a constraint on it binds."""
    arcs = []
    for index, name in enumerate(problem.model.controls):
        low, high = float(problem.lower[index]), float(problem.upper[index])
        kinds = {
            -1: bound_name(problem.model, False, low),
            0: "singular" if is_linear[index] else "interior",
            1: bound_name(problem.model, True, low),
        }
        sides, switches = _switches(control[:, index], (low, high), bool(is_linear[index]))
        times = np.interp(switches, np.arange(time.size), time)
        for side, (start, end) in zip(sides, itertools.pairwise(times), strict=True):
            arc = Arc(name, kinds[side], float(start), float(end))
            arcs += [arc] if side else _split(arc, time, is_constrained[:, index])
    return arcs


def _split(arc: Arc, time: np.ndarray, is_constrained: np.ndarray) -> list[Arc]:
    """An arc between the bounds, cut wherever a constraint takes over from the Hamiltonian."""
    cuts = time[1:-1][np.diff(is_constrained)]
    edges = np.array([arc.start, *cuts[(cuts > arc.start) & (cuts < arc.end)], arc.end])
    intervals = np.searchsorted(time[1:-1], edges[:-1], "right")
    kinds = np.where(is_constrained[intervals], "constrained", arc.kind).tolist()
    return [
        Arc(arc.control, kind, *ends)
        for kind, ends in zip(kinds, itertools.pairwise(edges.tolist()), strict=True)
    ]


def impulse_notes(problem: Problem, control: np.ndarray, is_linear: np.ndarray) -> list[str]:
    """With no bound, the most rapid approach to a singular arc is a jump in the state."""
    if len(control) < 16:
        return []
    first, later, _ = np.split(control, [len(control) // 16, len(control) // 2])
    is_unbounded = np.isinf(np.where(first.sum(axis=0) > 0, problem.upper, problem.lower))
    is_spike = np.abs(first).max(axis=0) > 5 * np.abs(later).max(axis=0)
    return [
        f"{name} has no bound and enters linearly, so the best policy starts with an impulse. The "
        "first intervals stand for it: their total matters, and not their rate."
        for name in np.array(problem.model.controls)[is_unbounded & is_spike & is_linear]
    ]


def _switches(
    control: np.ndarray, bounds: tuple[float, float], jumps: bool
) -> tuple[list[int], list[float]]:
    """The side of each arc (-1, 0 or 1) and the arcs' edges, counted in intervals."""
    low, high = bounds
    near = _ON_BOUND * min(high - low, np.abs(control).max())
    side = np.where(control <= low + near, -1, control >= high - near)
    cuts = [0, *(np.flatnonzero(np.diff(side)) + 1), control.size]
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
        values = control[first:last]
        if before and after and before[0] != after[0] and values.size <= 2:
            sides.append(after[0])
            edges.append(
                first + np.sum(values - low if before[0] == 1 else high - values) / (high - low)
            )
            continue
        if before:
            sides.append(0)
            edges.append(first + _time_on_bound(values, bounds[before[0] == 1]))
        if after:
            sides.append(after[0])
            edges.append(last - _time_on_bound(values[::-1], bounds[after[0] == 1]))
    return sides, [*edges, control.size]


def _time_on_bound(values: np.ndarray, bound: float) -> float:
    """How many of a singular arc's first intervals really belong to the arc on the bound before it.

    The switch is placed so that the total of the control over those intervals stays the same.
    """
    if values.size < 8:
        return 0.0
    singular = (values[3] + 2 * values[4] + values[5]) / 4
    return float(np.clip(np.sum(values[:3] - singular) / (bound - singular), 0, 3))
