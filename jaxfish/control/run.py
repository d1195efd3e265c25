"""`optimize`: the door to every solver."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.derivatives import conditions, response
from jaxfish.control.direct import OptaxAscent, QuasiNewton
from jaxfish.control.driver import INTEGRATION_TOLERANCE, Optimum, Settings, solve
from jaxfish.control.newton import Newton
from jaxfish.control.solution import Solution
from jaxfish.control.solver import Solver
from jaxfish.control.sweep import Sweep, TextbookSweep
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.lanes import add_lane, drop_lane, over_lanes
from jaxfish.core.runtime import require_precision
from jaxfish.core.status import Status, first_status, is_traced
from jaxfish.models.problem import Problem, as_policy, is_valid, require_problem
from jaxfish.simulate.extinction import drains, exhaustible
from jaxfish.simulate.run import MAX_SUBSTEPS, grid_times

LANES = 32
SUBSTEPS = 4
_SOLVERS: dict[str, Any] = {"newton": Newton, "fbs": Sweep, "direct": QuasiNewton}
# The constant policies tried as a start, as shares of each control's range.
START_SHARES = np.array([0.001, 0.02, 0.1, 0.3, 0.6])
_MAX_STEPS_IN_ALL = 2_000_000
_STUCK = (Status.NOT_CONVERGED, Status.STALLED)
# Newton's curvature takes longer steps than the profit does, and can be spoiled well before it.
_CURVATURE_ERROR = 1e4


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
) -> Solution:
    """Find the policy that maximises the problem's discounted profit within bounds and floors.

    It works under `jit` and `vmap`. Under `grad`, the objective, policy, states, costates and
    multipliers have the derivatives of the optimum itself, or NaN if the solve failed.

    Args:
        problem: What to solve.
        method: "newton", "fbs" (Pontryagin's sweep) or "direct" (gradient ascent).
        start: A policy or an earlier `Solution` to start from. Default: the best of a few
            constant policies.
        starts: How many starts to run as one batch; the best converged result is returned.
        seed: For the starts after the first, which are random.
        tolerance: The residual that counts as converged. Default: 1e-6. Newton goes on to
            1e-8 for as long as it gains; the others stop at 5e-5 once a stock is near a floor.
        max_iterations: Default: 500 for newton, else 20,000.
        substeps: RK4 steps in each interval. Default: 4, and more if a finer integration
            disagrees. Inside `jit`, `vmap` or `grad` the status reports that instead.
        relaxation: With "fbs", run the textbook sweep with this fixed weight on the new control.
        optimizer: With "direct", an Optax optimiser in place of the bounded quasi-Newton method.
    """
    require_problem(problem)
    settings = _settings(
        _solver(method, relaxation, optimizer), tolerance, max_iterations, substeps
    )
    starts, seed = whole_number("starts", starts, 1, 1024), whole_number("seed", seed, 0, 2**32)
    if start is not None:
        start = _resampled(start, problem) if isinstance(start, Solution) else start
        start = as_policy("start", start, problem)
    solution = _optimize(problem, start, settings, starts, seed)
    while substeps is None and not is_traced(solution):
        error = float(solution.integration_error)
        if method == "newton" and max_iterations is None and int(solution.status) in _STUCK:
            error *= _CURVATURE_ERROR
        finer = _finer(settings.substeps, error)
        is_affordable = settings.substeps < 256 and finer * problem.intervals <= _MAX_STEPS_IN_ALL
        if not (is_affordable and may_be_too_coarse(solution.status, error)):
            break
        settings = settings._replace(substeps=finer)
        solution = _optimize(problem, start, settings, starts, seed)
    return solution


def may_be_too_coarse(status: Any, error: Any = np.inf) -> Any:
    """Whether a step that was too long may be what spoiled each member."""
    is_suspect = np.isin(status, [Status.INACCURATE, Status.NON_FINITE, Status.NEGATIVE_STOCK])
    return is_suspect | (np.isin(status, _STUCK) & (np.asarray(error) > 1e-3))


def _finer(substeps: int, error: float) -> int:
    factor = (2 * error / INTEGRATION_TOLERANCE) ** 0.25 if np.isfinite(error) else 8
    return substeps * int(2 ** np.ceil(np.log2(np.clip(factor, 2, 8))))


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
    solver: Solver, tolerance: float | None, limit: int | None, substeps: int | None
) -> Settings:
    require_precision("tolerance", solver.tolerance if tolerance is None else tolerance)
    limit = solver.max_iterations if limit is None else limit
    substeps = SUBSTEPS if substeps is None else substeps
    return Settings(
        solver=solver,
        substeps=whole_number("substeps", substeps, 1, MAX_SUBSTEPS),
        tolerance=tolerance or solver.tolerance,
        tolerance_at_floors=tolerance or solver.tolerance_at_floors,
        last_tolerance=tolerance or Solver.tolerance,
        max_iterations=whole_number("max_iterations", limit, 0, 10**8),
    )


def _resampled(solution: Solution, problem: Problem) -> Array:
    """A solution's policy on this problem's grid."""
    middles = (np.arange(problem.intervals) + 0.5) / problem.intervals
    return solution.control[(middles * solution.control.shape[0]).astype(int)]


@eqx.filter_jit
def _optimize(problem: Problem, start: Any, settings: Settings, starts: int, seed: int) -> Solution:
    drained, posed = None, problem
    if any(fragile := exhaustible(problem)):
        drained_by = drains(problem) & np.array(fragile)[:, None]
        is_absent = problem.initial == 0
        drained = jnp.any(drained_by, axis=1) & ~is_absent
        # A stock that is not there cannot be fished.
        is_void = jnp.any(drained_by & is_absent[:, None], axis=0)
        posed = eqx.tree_at(
            lambda p: p.upper, problem, jnp.where(is_void, problem.lower, problem.upper)
        )

    candidates = _candidates(posed, start, starts, seed)
    if starts == 1:
        optimum = _optimum(posed, candidates[0], drained, settings)
    else:
        optima = jax.vmap(lambda own: _optimum(posed, own, drained, settings))(candidates)
        best = jnp.argmax(jnp.where(optima.status == 0, optima.objective, -jnp.inf))
        optimum = jax.tree.map(lambda leaf: leaf[best], optima)
    status = first_status((~is_valid(problem), Status.INVALID_INPUT), (True, optimum.status))
    return Solution(
        time=grid_times(problem),
        **optimum._replace(status=status)._asdict(),
        problem=problem,
        method=settings.solver.name,
        substeps=settings.substeps,
    )


def _candidates(problem: Problem, start: Any, starts: int, seed: int) -> Array:
    """[start, candidate, interval, control]: each start is the best of its candidates."""
    shape = (problem.intervals, problem.lower.size)
    # Later starts switch between random levels a few times, scaled down as far as they need.
    blocks = np.random.default_rng(seed).uniform(0, 1.6, (starts, 1, 5, shape[1]))
    patterns = blocks[:, :, np.arange(shape[0]) * 5 // shape[0]]
    patterns[0] = 1
    shares = jnp.asarray(patterns) * START_SHARES[:, None, None]
    candidates = problem.lower + shares * (problem.upper - problem.lower)
    if start is None:
        return candidates
    given = jnp.broadcast_to(start, shape)
    return given[None, None] if starts == 1 else candidates.at[0].set(given)


@eqx.filter_custom_jvp
def _optimum(problem: Problem, candidates: Array, drained: Any, settings: Settings) -> Optimum:
    run = functools.partial(solve, settings=settings)
    return over_lanes(run, problem, candidates, drained, chunk=LANES)


@_optimum.def_jvp
def _differentiate_optimum(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    problem, _, drained, settings = primals
    optimum = _optimum(*primals)
    still = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype if eqx.is_inexact_array(leaf) else jax.float0),
        optimum,
    )
    if not jax.tree.leaves(tangents[0]):
        return optimum, still

    at = (*add_lane((problem, drained, optimum)), settings.substeps)
    terms, change = eqx.filter_jvp(
        lambda moved: conditions(add_lane(moved), *at), (problem,), (tangents[0],)
    )
    # Terms that no moving parameter enters come back as None.
    change = jax.tree.map(
        lambda value, slope: jnp.zeros_like(value) if slope is None else slope, terms, change
    )
    trust = jnp.where(optimum.status == 0, 1, jnp.nan)
    changes = [trust * field for field in drop_lane(response(change, *at))]
    return optimum, Optimum(*changes, *still[len(changes) :])
