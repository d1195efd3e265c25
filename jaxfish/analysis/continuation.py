"""`continuation`: how the equilibria move, and change their nature, as one parameter varies."""

import collections
import itertools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.arclength import lies_on
from jaxfish.analysis.bifurcations import Bifurcation, Branch, Family
from jaxfish.analysis.cycle_branches import ENDINGS, CycleBranch, cycles_from
from jaxfish.analysis.equilibria import equilibria
from jaxfish.analysis.hopf import NormalForm
from jaxfish.analysis.shooting import MOST_STATES, Ends
from jaxfish.analysis.system import FixedControl, negligible, system_of
from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.status import Result, Status, is_traced
from jaxfish.core.text import number, table
from jaxfish.models.contract import labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.parameters import with_shape
from jaxfish.models.problem import Problem, elements, position

# How far to each side of an extinction point to look for the branch that ends there.
_NUDGE = 1e-4


class Continuation(Result):
    """The branches of equilibria over a range of one parameter.

    Attributes:
        branches: Each curve of equilibria: its `value`, `state` and `stable` at each point.
        bifurcations: The Hopf, fold and extinction points, in order of the parameter.
        cycles: The curve of periodic orbits from each Hopf point: its `value`, `period`, `stable`,
            `lowest`, `highest` and `mean_catch` at each orbit, and its `ending`.
        status: A `Status` code.
        problem: What was analysed.
        parameter: The parameter's name.
        low, high: Its range.
    """

    branches: tuple[Branch, ...]
    bifurcations: tuple[Bifurcation, ...]
    cycles: tuple[CycleBranch, ...]
    status: Array
    problem: Problem
    parameter: str = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    @property
    def message(self) -> str:
        if self.ok:
            return super().message
        return (
            "A branch could not be followed to its end, or changes its stability by a jump, so "
            "points may be missing. Check that the model is smooth and its equilibria isolated, or "
            "narrow the range."
        )

    def _notes(self) -> list[str]:
        return notes_on("continuation", self.problem)

    def _summary(self) -> str:
        model = self.problem.model
        lines = [
            f"Branches of equilibria for {self.parameter} from {number(self.low)} to "
            f"{number(self.high)}: {len(self.branches)}. Bifurcations: {len(self.bifurcations)}.",
            *(self._notes() if self.ok else [self.message]),
        ]
        headers = [self.parameter, "point", *(labelled(model, name) for name in model.states)]
        for title, is_seen in (("At a stable state", True), ("Between unstable states", False)):
            rows = [
                [number(point.value, 8), _title(point), *point.state]
                for point in self.bifurcations
                if point.stable == is_seen
            ]
            lines += ["", f"{title}:", table(headers, rows)] if rows else []
        for branch in self.cycles:
            lines += ["", *_described(branch, self.parameter)]
        return "\n".join(lines)


def _described(branch: CycleBranch, parameter: str) -> list[str]:
    """Where a branch of cycles ends, and its stretches of stable and unstable orbits."""
    edges = [0, *(np.flatnonzero(np.diff(branch.stable)) + 1), len(branch.value) - 1]
    rows = [
        [
            "stable" if branch.stable[a] else "unstable",
            *branch.value[[a, b]],
            *branch.period[[a, b]],
        ]
        for a, b in itertools.pairwise(edges)
    ]
    return [
        f"The cycles from {parameter} = {number(branch.value[0], 8)} {ENDINGS[branch.ending]}:",
        table(["cycles", f"{parameter} from", "to about", "period from", "to about"], rows, 4),
    ]


def _title(point: Bifurcation) -> str:
    if point.kind == "hopf":
        kind = {True: "supercritical ", False: "subcritical ", None: ""}[point.supercritical]
        return f"{kind}Hopf, period {number(point.period, 4)}"
    return f"extinction of {', '.join(point.species)}" if point.species else point.kind


def continuation(
    problem: Problem,
    parameter: str,
    low: float,
    high: float,
    *,
    samples: int = 17,
    cycles: bool = True,
) -> Continuation:
    """Follow every branch of equilibria, round its folds, and locate where stability changes.

    The number of branches is not known beforehand, so this does not run under `jit` or `vmap`.

    Args:
        problem: What to analyse, at its constant `control`.
        parameter: One number of the model or of the control, such as "w", "K2" or "E3".
        low, high: The range of that parameter.
        samples: At how many values `equilibria` looks for branches to follow.
        cycles: Also follow the periodic orbits from each Hopf point, for up to 24 states.

    Returns:
        A `Continuation`.

    Example:
        >>> lake = load_scenario("lake-victoria-two-prey").problem.set(w=0.35)
        >>> [point.kind for point in continuation(lake, "E3", 1, 1.2).bifurcations if point.stable]
        ['hopf', 'extinction']
    """
    admit("continuation", problem)
    if is_traced((problem, low, high)):
        raise InputError("continuation cannot run under jit, vmap or grad; equilibria can")
    low, high = _checked_range(problem, parameter, low, high)
    shares = np.linspace(0, 1, whole_number("samples", samples, 2, 10_000))
    # Round values are where special points tend to lie, so the inner samples avoid them.
    shares[1:-1] += shares[1] / (10 * np.pi)
    extremes = [problem.set(**{parameter: value}) for value in (low, high)]
    statuses: list[int] = []

    def seeds_at(share: float) -> list[tuple[np.ndarray, float]]:
        found = equilibria(problem.set(**{parameter: (1 - share) * low + share * high}))
        # An end of the range is often degenerate, as when a rate is zero, so it is allowed to fail.
        statuses.append(int(found.status) if 0 < share < 1 else 0)
        return [(state, share) for state in np.asarray(found.state)[: int(found.count)]]

    seeds = collections.deque(seed for share in np.roll(shares, -1) for seed in seeds_at(share))
    scale = _usual_sizes(seeds, np.asarray(system_of(problem).scale))
    first, last = (_on_device(end, scale) for end in extremes)

    traced: dict[bytes, list[np.ndarray]] = collections.defaultdict(list)
    branches, bifurcations, hopf_points = [], [], []
    while seeds:
        state, share = seeds.popleft()
        family = Family((first, last), (low, high), (state != 0) | first.signed)
        # A stock of zero is at rest under a fixed catch of zero, and under no other.
        other_end, face = first if share else last, jnp.asarray(family.face)
        if share in (0, 1) and other_end.flux_at_zero(jnp.asarray(state), face).any():
            continue
        seed, known = family.point(state, share), traced[family.face.tobytes()]
        if any(lies_on(points, seed) for points in known):
            continue
        points, is_whole = family.curve.through(seed)
        known.append(points)
        branch, found = family.examine(points)
        is_whole &= not family.has_doubtful_point
        statuses.append(Status.CONVERGED if is_whole else Status.STALLED)
        branches.append(branch)
        bifurcations += found
        hopf_points += family.hopf_points if cycles and scale.size <= MOST_STATES else []
        # A branch may be so short that it lies between two samples.
        for point in found:
            nearby = (point.value - low) / (high - low) + np.array([-_NUDGE, _NUDGE])
            for share in nearby[(nearby > 0) & (nearby < 1)] if point.kind != "hopf" else ():
                seeds.extend(seeds_at(share))
    bifurcations.sort(key=lambda point: point.value)
    return Continuation(
        branches=tuple(branches),
        bifurcations=tuple(bifurcations),
        cycles=_cycle_branches((first, last), (low, high), hopf_points),
        status=jnp.asarray(max(statuses), jnp.int32),
        problem=problem,
        parameter=parameter,
        low=low,
        high=high,
    )


def _cycle_branches(
    ends: Ends, span: tuple[float, float], hopf_points: list[tuple[float, NormalForm]]
) -> tuple[CycleBranch, ...]:
    """A branch that joins two Hopf points is followed from one of them alone."""
    branches, left = [], sorted(hopf_points, key=lambda point: point[0])
    while left:
        if (branch := cycles_from(ends, span, *left.pop(0))) is None:
            continue
        branches.append(branch)
        middle = (branch.lowest[-1] + branch.highest[-1]) / 2
        gaps = [
            abs(value - branch.value[-1]) / (span[1] - span[0])
            + np.abs((form.state - middle) / np.asarray(ends[0].scale)).max()
            for value, form in left
        ]
        if branch.ending == "hopf" and min(gaps, default=1) < 0.1:
            del left[np.argmin(gaps)]
    return tuple(branches)


def _usual_sizes(seeds: Iterable[tuple[np.ndarray, float]], default: np.ndarray) -> np.ndarray:
    """The median, over the samples, of each state's largest equilibrium.

    The largest of all would mislead, since a branch may run off to infinity.
    """
    peaks: dict[float, np.ndarray] = collections.defaultdict(lambda: 0 * default)
    for state, share in seeds:
        # A signed state that rests at zero is found only to within rounding.
        size = np.where(np.abs(state) > negligible() * default, np.abs(state), 0)
        peaks[share] = np.maximum(peaks[share], size)
    columns = np.reshape(list(peaks.values()), (-1, default.size)).T
    sizes = np.array([np.median(column[column > 0]) if column.any() else 0 for column in columns])
    return np.where(sizes > 0, sizes, default)


def _on_device(problem: Problem, scale: np.ndarray) -> FixedControl:
    """The system with its arrays moved once, rather than at each of thousands of calls."""
    system = FixedControl(problem.model, problem.control, jnp.asarray(scale))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, system)


def _checked_range(problem: Problem, name: str, low: float, high: float) -> tuple[float, float]:
    if np.size(problem.get(name)) != 1:
        choices = ", ".join(elements(problem, name)[:9])
        raise InputError(f"{name} holds several numbers; vary one of them: {choices}")
    if position(problem, name)[0][0] not in ("model", "control"):
        raise InputError(f"{name} does not move the equilibria; vary a parameter or a control")
    low, high = (float(with_shape(f"the range of {name}", end, ())) for end in (low, high))
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the range of {name} must be finite and rise, not {low:g} to {high:g}")
    return low, high
