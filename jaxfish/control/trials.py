"""Running each method from each start and on each grid, and what those runs show of it."""

import dataclasses
import functools
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.constraints import augmented
from jaxfish.control.extrapolation import Extrapolation, extrapolate
from jaxfish.control.grid import Grid, Steps, Survey, merit
from jaxfish.control.run import optimize, resampled
from jaxfish.control.search import SAME_OPTIMUM
from jaxfish.control.solution import Solution
from jaxfish.control.solver import Solver
from jaxfish.control.starts import Start, best_start, empties_a_stock
from jaxfish.control.stepwise import Iteration
from jaxfish.core.precision import epsilon
from jaxfish.core.status import Status, status_of
from jaxfish.integration.integrators import order_of
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import add_lane
from jaxfish.kernels.whole import jit_whole
from jaxfish.models.problem import Problem

HISTORY_COLUMNS = ("iteration", "objective", "residual", "evaluations")
# The keywords of `optimize` that make one method what it is.
Options = Mapping[str, Any]


class SolverTrial(NamedTuple):
    """One solve from one start.

    Attributes:
        start: The start's name.
        solution: What `optimize` returned.
        seconds: How long it took.
    """

    start: str
    solution: Solution
    seconds: float

    @property
    def profit(self) -> float:
        return float(self.solution.objective)

    @property
    def has_stopped(self) -> bool:
        """Whether the method ended by a stopping rule, and so claims to have an answer."""
        return int(self.solution.status) in (Status.CONVERGED, Status.SMALL_CHANGE)

    @property
    def scale(self) -> float:
        """What a gap in profit is a share of. An optimum may earn nothing, as when a target is met
        exactly, and then the scale comes from what the start earned."""
        first = np.nan_to_num(np.asarray(self.solution.history.objective)[0], posinf=0, neginf=0)
        return max(abs(self.profit), 1e-3 * abs(first)) or 1.0

    def reaches(self, best: "SolverTrial") -> bool:
        return self.has_stopped and abs(self.profit - best.profit) <= SAME_OPTIMUM * best.scale

    @property
    def solver_error(self) -> float:
        """An estimate of the profit that was missed by stopping. The residual bounds it, but
        loosely, so the gain of the last quarter of the iterations is taken if that is less."""
        found, history = self.solution, self.solution.history.columns()
        first = np.searchsorted(history["iteration"], 0.75 * int(found.iterations), "right") - 1
        late = np.ptp(history["objective"][first:]) / self.scale
        if np.any(found.multiplier) or np.any(found.price):
            # The residual does not count the error in the constraints' prices.
            bound = max(float(found.residual), Solver.constrained_tolerance)
            return self.scale * float(np.clip(late, 0.1 * Solver.tolerance, bound))
        return self.scale * (min(late, float(found.residual)) + 100 * epsilon())


@dataclasses.dataclass(frozen=True, repr=False)
class MethodTrials:
    """What a comparison found of one method.

    Attributes:
        label: The method's name, with the textbook sweep's weight.
        main: The trial from the first start that led to this method's best optimum.
        history: An array for each of iteration, objective, residual and evaluations, with an entry
            for every iterate of `main`.
        starts: A trial from each start.
        grids: A trial on each of the grids asked for, from the start of `main`.
        compile_seconds: The time spent compiling. Methods that differ only in weight share it.
    """

    label: str
    main: SolverTrial
    history: dict[str, np.ndarray]
    starts: tuple[SolverTrial, ...]
    grids: tuple[SolverTrial, ...]
    compile_seconds: float

    @property
    def solution(self) -> Solution:
        return self.main.solution

    @property
    def order(self) -> float:
        """The observed order of the profit on the three finest grids, or NaN."""
        return self.extrapolation(len(self.grids) - 1).order

    def extrapolation(self, index: int) -> Extrapolation:
        """From the grid with this index and the two before it."""
        if index < 2:
            return Extrapolation(doubt="an order needs three grids")
        trials = self.grids[index - 2 : index + 1]
        found = [each.solution for each in trials]
        if not all(each.has_stopped for each in trials):
            return Extrapolation(doubt="not every grid was solved")
        error = max(each.solver_error for each in trials)
        if len({int(each.substeps) for each in found}) > 1:
            # Then the error of the integration does not shrink in step with the grid.
            worst = max(float(each.solution.integration_error) * each.scale for each in trials)
            error += worst / (2 ** order_of(found[0]._integrator) - 1)
        intervals = [each.problem.intervals for each in found]
        return extrapolate(intervals, [each.profit for each in trials], error)

    def __repr__(self) -> str:
        return f"{self.label}: profit {self.main.profit:.9g}, {status_of(self.solution)}"


def best_of(trials: Sequence[SolverTrial]) -> SolverTrial:
    """The first trial to converge to the highest optimum that any did, or else simply the first."""
    solved = [each for each in trials if each.solution.ok]
    highest = max(solved, key=lambda each: each.profit, default=trials[0])
    return next((each for each in solved if each.reaches(highest)), trials[0])


class Entrant(NamedTuple):
    """A policy to start from, or None for the default one, and whether it must be kept."""

    name: str
    policy: Array | np.ndarray | None
    is_kept: bool


def run_trial(problem: Problem, options: Options, start: Entrant, **more: Any) -> SolverTrial:
    """Its time includes any compiling, so a time that is to be reported needs a second run."""
    policy = start.policy
    if policy is not None and np.ndim(policy) == 2:
        policy = resampled(policy, problem.intervals)
    own = {"start": policy, "keep_start": start.is_kept, "explore": False, "progress": False}
    began = time.perf_counter()
    solution = jax.block_until_ready(optimize(problem, **{**options, **own, **more}))
    return SolverTrial(start.name, solution, time.perf_counter() - began)


def whole_history(problem: Problem, options: Options, start: Entrant) -> dict[str, np.ndarray]:
    """A solve's own history is thinned. Recording every iterate is slow, so it is a run apart."""
    rows: list[tuple[float, ...]] = []

    def record(found: Iteration) -> None:
        # With more integration steps, the solver goes on from its last iterate or begins again.
        del rows[found.iteration :]
        rows.append(tuple(getattr(found, name) for name in HISTORY_COLUMNS))

    last = run_trial(problem, options, start, callback=record)
    # A problem that is infeasible from the outset is never iterated.
    rows = rows or [(0, last.profit, np.nan, round(float(last.solution.evaluations)))]
    return dict(zip(HISTORY_COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True))


def policy_of(start: Start, like: Solution) -> np.ndarray | None:
    """The policy that `optimize` would take from this start, or None if its path blows up or
    empties a stock. It is integrated with the steps of the solution `like`."""
    steps = Steps(jnp.int32(like.substeps), 1, like._integrator)
    control, is_sound = _policy_of(Flat.of(augmented(like.problem)), start, steps)
    return np.clip(control, like.problem.lower, like.problem.upper) if is_sound else None


@functools.partial(jit_whole, lightly=True)
def _policy_of(flat: Flat[Problem], start: Start, steps: Steps) -> tuple[Array, Array]:
    grid = Grid(add_lane(flat.tree), add_lane(Survey.of(flat.tree)), steps)
    point, _ = best_start(grid, add_lane(start))
    is_sound = jnp.isfinite(merit(point, None)) & ~empties_a_stock(grid, point)
    return point.control[..., 0], is_sound[0]
