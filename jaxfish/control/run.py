"""`optimize`: the door to every solver."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control import driver
from jaxfish.control.constraints import augmented
from jaxfish.control.derivatives import conditions, response
from jaxfish.control.direct import OptaxAscent, QuasiNewton
from jaxfish.control.driver import Settings
from jaxfish.control.grid import Grid, Steps
from jaxfish.control.newton import Newton
from jaxfish.control.prices import Rows
from jaxfish.control.search import SUBSTEPS, Search
from jaxfish.control.solution import Solution
from jaxfish.control.solver import Solver
from jaxfish.control.starts import (
    Start,
    best_start,
    default_start,
    random_starts,
    structured_starts,
)
from jaxfish.control.sweep import Sweep, TextbookSweep
from jaxfish.control.verification import Optimum, verify
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Status, first_status, is_traced
from jaxfish.core.text import elapsed_time
from jaxfish.integration.depletion import depletion
from jaxfish.integration.integrators import as_integrator, is_difference_scheme
from jaxfish.integration.steps import MAX_SUBSTEPS
from jaxfish.kernels.failures import isolating_failure
from jaxfish.kernels.lanes import add_lane, drop_lane, lane_count, over_lanes, widen
from jaxfish.models.problem import Problem, as_policy, is_valid, require_problem

LANES = 32
MAX_STATES = 2000
# With more states and controls than this, last digits and further starts cost minutes.
_LARGE = 200
_MAX_GIGABYTES = 8
# A new method is a subclass of `Solver` in a file of its own, and an entry here.
_SOLVERS: dict[str, Any] = {"newton": Newton, "fbs": Sweep, "direct": QuasiNewton}


def optimize(
    problem: Problem,
    method: str = "newton",
    *,
    start: Any = None,
    starts: int = 1,
    seed: int = 0,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: Any = None,
    integrator: Any = None,
    explore: bool | None = None,
    progress: bool = True,
) -> Solution:
    """Find the policy that maximises the problem's discounted profit within bounds and constraints.

    It works under `jit` and `vmap`. Under `grad`, the objective, policy, states, costates,
    multipliers and prices have the derivatives of the optimum itself, or NaN if the solve failed.

    Args:
        problem: What to solve.
        method: "newton", "fbs" (Pontryagin's sweep) or "direct" (gradient ascent).
        start: A policy or an earlier `Solution` to start from. Default, and in place of a start
            whose path blows up or breaks the constraints: the best of a few constant policies.
        starts: How many starts to run; the best converged result is returned.
        seed: For the starts after the first, which are random.
        tolerance: The residual that counts as converged. Default: 1e-6. Newton goes on to
            1e-8 for as long as it gains; the others stop at 5e-5 once a constraint is in play.
        max_iterations: Default: 500 for newton, else 20,000.
        substeps: Fixed steps in each interval. Default: 4, and more if a finer integration
            disagrees. Inside `jit`, `vmap` or `grad` the status reports that instead.
        relaxation: With "fbs", run the textbook sweep with this fixed weight on the new control.
        optimizer: With "direct", an Optax optimiser in place of the bounded quasi-Newton method.
        integrator: A Diffrax solver or its name, such as `diffrax.Kvaerno5()` for a stiff model.
            Default: RK4.
        explore: Also start closed, at full effort, and by rebuilding first, in case there are
            several local optima. Default: yes, unless `start`, `relaxation` or `optimizer` is
            given, the call is inside `jit`, `vmap` or `grad`, or states and controls pass 200.
        progress: Show the iteration and residual on standard error, once a solve has proved long.
    """
    require_problem(problem)
    posed = augmented(problem)
    states, controls = posed.initial.size, problem.lower.size
    _require_room(states, controls, problem.intervals)
    solver = _solver(method, relaxation, optimizer).suited_to(states, controls)
    is_large, integrator = states + controls > _LARGE, as_integrator(integrator)
    settings = _settings(solver, tolerance, max_iterations, is_large)
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    starts, seed = whole_number("starts", starts, 1, 1024), whole_number("seed", seed, 0, 2**32)
    if start is not None:
        start = _resampled(start, problem) if isinstance(start, Solution) else start
        start = as_policy("start", start, problem)
    is_compiled = is_traced((problem, start, _any_array()))
    if explore is None:
        explore = solver.explores and start is None and not is_compiled and not is_large

    shape = (problem.intervals, controls)
    first = default_start(shape, start)
    named = structured_starts(shape) if explore else {}
    others = [*named.values(), *(random_starts(shape, starts - 1, seed) if starts > 1 else [])]
    is_exact = is_difference_scheme(integrator, substeps)
    profits: Any
    if is_compiled:
        substeps = substeps or SUBSTEPS
        steps = Steps(substeps, substeps, integrator)
        optimum, profits = _best_in_batch(posed, [first, *others], steps, settings, is_exact)
    else:
        with elapsed_time(
            f"Compiling and solving by {solver.name}", progress, lazily=True
        ) as report:
            search = Search(posed, settings, integrator, substeps, report)
            optimum, profits = search.best_of(first, others)
            if _is_infeasible_after_all(search, optimum):
                optimum = optimum._replace(status=np.int32(Status.INFEASIBLE))
        substeps = search.substeps
    return Solution(
        time=problem.horizon * (np.arange(problem.intervals + 1.0) / problem.intervals),
        **_for_user(optimum, problem),
        start_objectives=profits,
        problem=problem,
        method=solver.name,
        substeps=substeps,
        _integrator=integrator,
        _is_exact=is_exact,
    )


def _is_infeasible_after_all(search: Search, optimum: Optimum) -> bool:
    """Straining toward a constraint out of reach can stall a first-order solver on an unstable
    path, where it cannot tell that from its own failure. Newton's method can."""
    if int(optimum.status) != Status.STALLED or optimum.scale is None:
        return False
    problem, violation = search.problem, np.max(-np.asarray(optimum.slack / optimum.scale))
    second = Newton().suited_to(problem.initial.size, problem.lower.size)
    if violation <= driver.LARGE_VIOLATION or second.name == search.settings.solver.name:
        return False
    settings = _settings(second, None, None, is_large=False)
    again = Search(problem, settings, search.integrator, search.substeps, search.report)
    found, _ = again.best_of(default_start((problem.intervals, problem.lower.size)), [])
    return int(found.status) == Status.INFEASIBLE


def _for_user(optimum: Optimum, problem: Problem) -> dict[str, Any]:
    """The fields of a `Solution`: without the added states, and with the constraints apart."""
    fields, count = optimum._asdict(), problem.initial.size
    rows = Rows(optimum.multiplier, fields.pop("slack"), fields.pop("scale"))
    if problem.constraints:
        cut, rows = _cut(optimum.state, optimum.costate, rows, count)
        fields |= cut
    else:
        rows = Rows(*np.zeros((3, problem.intervals + 1, 0)))
    fields["_is_unstable"] = fields.pop("is_unstable")
    return fields | {"_rows": rows}


@functools.partial(jax.jit, static_argnums=3)
def _cut(state: Array, costate: Array, rows: Rows, count: int) -> tuple[dict[str, Array], Rows]:
    paths = {"state": state, "costate": costate, "multiplier": rows.multiplier}
    own = Rows(*(each[:, state.shape[1] :] for each in rows))
    return {name: path[:, :count] for name, path in paths.items()}, own


def _require_room(states: int, controls: int, intervals: int) -> None:
    if max(states, controls) > MAX_STATES:
        raise InputError(
            f"{states:,} states and {controls:,} controls pass the limit of {MAX_STATES:,} of each "
            "for optimize; merge zones or species"
        )
    # A gain matrix or a Hessian for each interval, in a few copies.
    gigabytes = 4 * 8 * intervals * controls * max(states, controls) / 2**30
    if gigabytes > _MAX_GIGABYTES:
        raise InputError(
            f"{states:,} states and {controls:,} controls on {intervals:,} intervals need about "
            f"{gigabytes:.0f} GB, past the limit of {_MAX_GIGABYTES}; use fewer intervals"
        )


def _solver(method: str, relaxation: float | None, optimizer: Any) -> Solver:
    if method not in _SOLVERS:
        raise unknown("method", method, _SOLVERS)
    if relaxation is not None:
        if method != "fbs" or not 0 < relaxation <= 1:
            raise InputError("relaxation must be above 0 and at most 1, and needs the fbs method")
        return TextbookSweep(float(relaxation))
    if optimizer is not None:
        if method != "direct" or not hasattr(optimizer, "update"):
            raise InputError("optimizer must be an Optax optimiser, and needs the direct method")
        return OptaxAscent(optimizer)
    return _SOLVERS[method]()


def _settings(
    solver: Solver, tolerance: float | None, limit: int | None, is_large: bool
) -> Settings:
    require_precision("tolerance", solver.tolerance if tolerance is None else tolerance)
    limit = solver.max_iterations if limit is None else limit
    least = is_large * Solver.tolerance
    return Settings(
        solver=solver,
        tolerance=tolerance or max(solver.tolerance, least),
        constrained_tolerance=tolerance or max(solver.constrained_tolerance, least),
        acceptable=tolerance or Solver.tolerance,
        max_iterations=whole_number("max_iterations", limit, 0, 10**8),
    )


@jax.jit
def _any_array() -> Array:
    """It is a tracer inside `jit`, even where the problem is a constant."""
    return jnp.zeros(())


def _resampled(solution: Solution, problem: Problem) -> Array:
    """A solution's policy on this problem's grid."""
    middles = (np.arange(problem.intervals) + 0.5) / problem.intervals
    return solution.control[(middles * solution.control.shape[0]).astype(int)]


@eqx.filter_jit
def _best_in_batch(problem: Problem, starts: list[Start], *how: Any) -> tuple[Optimum, Array]:
    """The best optimum and the profit from each start, as one program for `vmap` and `grad`."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)
    if len(starts) == 1:
        optima = jax.tree.map(lambda leaf: leaf[None], _optimum(problem, starts[0], *how))
    else:
        optima = jax.vmap(lambda start: _optimum(problem, start, *how))(stacked)
    profits = jax.lax.stop_gradient(jnp.where(optima.status == 0, optima.objective, jnp.nan))
    best = jnp.argmax(jnp.nan_to_num(profits, nan=-jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], optima), profits


def lanes_for(problem: Problem) -> int:
    """How many problems to solve together. Large ones fill the vector units by themselves."""
    return LANES if problem.initial.size + problem.lower.size <= 16 else 1


def _solve(
    problem: Problem, emptied: Any, start: Start, steps: Steps, settings: Settings, is_exact: bool
) -> Optimum:
    """Lane-wise."""
    initial = widen(problem.initial, lane_count((problem, start)))
    grid = Grid(eqx.tree_at(lambda each: each.initial, problem, initial), emptied, steps)
    state = driver.begin(grid, settings.solver, best_start(grid, start)[0])
    return verify(grid, settings.solver, driver.run(grid, settings, state), is_exact)


@eqx.filter_custom_jvp
def _optimum(problem: Problem, start: Start, *how: Any) -> Optimum:
    optimum = over_lanes(_solve, problem, depletion(problem), start, *how, chunk=lanes_for(problem))
    status = first_status((~is_valid(problem), Status.INVALID_INPUT), (True, optimum.status))
    return optimum._replace(status=status)


@_optimum.def_jvp
def _differentiate_optimum(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    problem, _, steps, _, is_exact = primals
    optimum = _optimum(*primals)
    still = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype if eqx.is_inexact_array(leaf) else jax.float0),
        optimum,
    )
    if not jax.tree.leaves(tangents[0]):
        return optimum, still
    emptied, at = add_lane((depletion(problem), optimum))
    count = steps.count * (1 if is_exact else 2)  # as on the path that is reported
    grid = Grid(add_lane(problem), emptied, steps)

    def terms_of(moved: Problem) -> Any:
        return conditions(
            Grid(add_lane(moved), emptied, Steps(count, count, steps.integrator)), grid, at
        )

    def push(direction: Problem) -> Any:
        terms, change = eqx.filter_jvp(terms_of, (problem,), (direction,))
        # Terms that no moving parameter enters come back as None.
        change = jax.tree.map(
            lambda value, slope: jnp.zeros_like(value) if slope is None else slope, terms, change
        )
        return drop_lane(response(change, grid, at))

    changes = isolating_failure(push, tangents[0], optimum.status != 0)
    return optimum, Optimum(*changes, *still[len(changes) :])
