"""`optimize`: it checks its arguments, picks a solver and the starts, and runs the search."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.constraints import augmented
from jaxfish.control.direct import OptaxAscent, QuasiNewton
from jaxfish.control.driver import Settings
from jaxfish.control.graded import intervals_of
from jaxfish.control.newton import Newton
from jaxfish.control.prices import Rows
from jaxfish.control.refinement import Refinement
from jaxfish.control.solution import Solution
from jaxfish.control.solver import Solver
from jaxfish.control.starts import Start, default_start, random_starts, structured_starts
from jaxfish.control.stepwise import Iteration, solve_stepwise
from jaxfish.control.sweep import Sweep, TextbookSweep
from jaxfish.control.traced import solve_traced
from jaxfish.control.verification import Optimum
from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Status, first_status, is_traced
from jaxfish.core.text import elapsed_time
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.steps import MAX_SUBSTEPS
from jaxfish.integration.switches import may_switch, meets_moving_switch, refusing_moving_switches
from jaxfish.models.features import admit
from jaxfish.models.parameters import Numbers
from jaxfish.models.problem import Problem, as_policy, is_endless

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_STATES = 2000
# With more states and controls than this, a solve takes minutes. So by default it then keeps to
# one start, and stops at a residual of 1e-6.
_LARGE = 200
_MAX_GIGABYTES = 8
# A new method is a subclass of `Solver` in a file of its own, and an entry here.
_SOLVERS: dict[str, Callable[[], Solver]] = {"newton": Newton, "fbs": Sweep, "direct": QuasiNewton}


def optimize(
    problem: Problem,
    method: str = "newton",
    *,
    start: Solution | Numbers | Mapping[str, Numbers] | None = None,
    starts: int = 1,
    seed: int = 0,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: "GradientTransformation | None" = None,
    integrator: Integrator | str | None = None,
    explore: bool | None = None,
    progress: bool = True,
    keep_start: bool = False,
    relative_change: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
) -> Solution:
    """Find the policy that maximises the problem's discounted profit within bounds and constraints.

    It finds the same optimum under `jit`, `vmap` and `grad`. The objective, policy, states,
    costates, multipliers and prices have the derivatives of the optimum itself, or NaN if the
    solve failed.

    With `horizon=inf` the objective is the whole present value, and the path runs on a graded grid
    until it has settled at the solution's `steady_state`.

    Args:
        problem: What to solve.
        method: "newton", "fbs" (Pontryagin's sweep) or "direct" (gradient ascent).
        start: A policy or an earlier `Solution` to start from. Default, and in place of a start
            whose path blows up or breaks the constraints: the best of a few constant policies.
            The solution's `start_replaced` says if that happened.
        starts: How many starts to run; the best converged result is returned.
        seed: For the starts after the first, which are random.
        tolerance: The residual that counts as converged. Default: 1e-6. Newton goes on to
            1e-8 for as long as it gains; the others stop at 5e-5 once a constraint is in play.
        max_iterations: Default: 500 for newton, else 20,000.
        substeps: Fixed steps in each interval. Default: 4, and more if a finer integration
            disagrees.
        relaxation: With "fbs", run the textbook sweep with this fixed weight on the new control.
        optimizer: With "direct", an Optax optimiser in place of the bounded quasi-Newton method.
        integrator: A Diffrax solver or its name, such as `diffrax.Kvaerno5()` for a stiff model.
            Default: RK4.
        explore: Also start closed, at full effort, and by rebuilding first, in case there are
            several local optima. Default: yes, unless `start`, `relaxation` or `optimizer` is
            given, or states and controls pass 200. With no end, it aims at each optimal steady
            state in turn instead.
        progress: Show the iteration and residual on standard error, once a solve has proved long.
        keep_start: Begin from `start` however bad it is, and never from another in its place.
        relative_change: With `relaxation`, also stop once no control, state or costate changes by
            this share of its size. That is Lenhart and Workman's rule, which they use with 0.001.
            The status is then `small_change`, since only the residual shows an optimum.
        callback: Called at each iterate of each start with its `iteration`, `objective`,
            `residual`, `evaluations` and `control`, as one record. Not under `jit` or `vmap`.

    Returns:
        A `Solution`. Check its `ok`: a solve that failed returns its last attempt.

    Example:
        >>> best = optimize(load_scenario("clark").problem)
        >>> [arc.kind for arc in best.arcs]
        ['full effort', 'singular', 'full effort']
    """
    admit("optimize", problem)
    posed = augmented(problem)
    states, controls = posed.initial.size, problem.lower.size
    require_room(states, controls, intervals_of(problem))
    solver = choose_solver(method, relaxation, relative_change, optimizer).suited_to(
        states, controls
    )
    integrator = as_integrator(integrator)
    settings = Settings.of(solver, tolerance, max_iterations, is_large(posed))
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    starts, seed = whole_number("starts", starts, 1, 1024), whole_number("seed", seed, 0, 2**32)
    if keep_start and (start is None or is_endless(problem)):
        raise InputError(
            "there is no start to keep: give one"
            if start is None
            else "with an infinite horizon the grid keeps changing, so no start can be kept"
        )
    policy = None if start is None else starting_policy(start, problem, keep_start)
    if explore is None:
        # With no end, to explore is to aim at every steady state, which any solver can do.
        explore = start is None and (
            is_endless(problem) or (solver.explores and not is_large(posed))
        )

    shape = (intervals_of(problem), controls)
    first = default_start(shape, policy)
    tried = [first.alone() if keep_start else first]
    tried += structured_starts(shape) if explore and not is_endless(problem) else []
    tried += random_starts(shape, starts - 1, seed) if starts > 1 else []
    refinement = Refinement.of(posed, integrator, substeps)
    has_tracers = is_traced((problem, policy, solver, _any_array()))
    if has_tracers and callback is not None:
        raise InputError("a callback cannot be called under jit, vmap or grad")
    description, long_run = f"Compiling and solving by {solver.name}", dict[str, Any]()
    with elapsed_time(description, progress, lazily=True) as report:

        def solve(
            finite: Problem, tried: list[Start], steps: Refinement
        ) -> tuple[Optimum, Array | np.ndarray]:
            if has_tracers:
                return solve_traced(finite, tried, settings, steps)
            return solve_stepwise(finite, tried, settings, steps, report, callback)

        if is_endless(problem):
            from jaxfish.control.infinite_horizon import solve_infinite

            if not has_tracers:
                report("")
            optimum, time, profits, *rest = solve_infinite(
                problem, solve, tried, refinement, explore=explore, is_traced=has_tracers
            )
            long_run = dict(
                zip(("steady_state", "objective_error", "_has_doubt"), rest, strict=True)
            )
        else:
            optimum, profits = solve(posed, tried, refinement)
            time = problem.horizon * (np.arange(problem.intervals + 1.0) / problem.intervals)
    solution = Solution(
        time=time,
        **_for_user(optimum, problem),
        **long_run,
        start_objectives=profits,
        problem=problem,
        method=solver.name,
        relaxation=getattr(solver, "relaxation", None),
        _keeps_start=bool(keep_start),
        _integrator=integrator,
        _is_exact=refinement.is_exact,
    )
    return _checked_for_switches(solution) if may_switch(problem.model) else solution


def _checked_for_switches(solution: Solution) -> Solution:
    """The costate takes no account of a jump in the equations whose time moves with the state."""
    path = solution._finite, solution.state, solution.control
    status = first_status(
        (solution.status != 0, solution.status), (meets_moving_switch(*path)[0], Status.STALLED)
    )
    return refusing_moving_switches(*path, eqx.tree_at(lambda each: each.status, solution, status))


def _for_user(optimum: Optimum, problem: Problem) -> dict[str, Any]:
    """The fields of a `Solution`: without the added states, and with the constraints apart."""
    fields, count = optimum._asdict(), problem.initial.size
    rows = Rows(optimum.multiplier, fields.pop("slack"), fields.pop("scale"))
    if problem.constraints:
        cut, rows = _cut(optimum.state, optimum.costate, rows, count)
        fields |= cut
    else:
        rows = Rows(*np.zeros((3, len(optimum.state), 0)))
    if not is_traced(optimum.substeps):
        fields["substeps"] = int(optimum.substeps)
    fields["_is_unstable"] = fields.pop("is_unstable")
    return fields | {"_rows": rows}


@functools.partial(jax.jit, static_argnums=3)
def _cut(state: Array, costate: Array, rows: Rows, count: int) -> tuple[dict[str, Array], Rows]:
    paths = {"state": state, "costate": costate, "multiplier": rows.multiplier}
    own = Rows(*(each[:, state.shape[1] :] for each in rows))
    return {name: path[:, :count] for name, path in paths.items()}, own


def is_large(posed: Problem) -> bool:
    return posed.initial.size + posed.lower.size > _LARGE


def require_room(states: int, controls: int, intervals: int) -> None:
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


def choose_solver(
    method: str,
    relaxation: float | None = None,
    relative_change: float | None = None,
    optimizer: "GradientTransformation | None" = None,
) -> Solver:
    if method not in _SOLVERS:
        raise unknown("method", method, _SOLVERS)
    if relaxation is None and relative_change is not None:
        raise InputError("the relative-change rule is the textbook sweep's: give a relaxation too")
    if relaxation is not None:
        weight = as_floats("relaxation", relaxation)
        least = as_floats("relative_change", 0 if relative_change is None else relative_change)
        if weight.ndim or least.ndim:
            raise InputError(
                "relaxation and relative_change are single numbers: compare takes many"
            )
        if method != "fbs" or optimizer is not None or not (is_traced(weight) or 0 < weight <= 1):
            raise InputError("relaxation must be above 0 and at most 1, and needs the fbs method")
        if not (relative_change is None or is_traced(least) or 0 < least < 1):
            raise InputError(f"relative_change must lie between 0 and 1, not {relative_change!r}")
        return TextbookSweep(weight, least)
    if optimizer is not None:
        if method != "direct" or not hasattr(optimizer, "update"):
            raise InputError("optimizer must be an Optax optimiser, and needs the direct method")
        return OptaxAscent(optimizer)
    return _SOLVERS[method]()


@jax.jit
def _any_array() -> Array:
    """Inside `jit` this is a tracer, which shows that we are there even if the problem is fixed."""
    return jnp.zeros(())


def starting_policy(
    start: Solution | Numbers | Mapping[str, Numbers], problem: Problem, is_kept: bool
) -> Array:
    """The policy that a user's start stands for, on this problem's grid."""
    if is_endless(problem):
        # The grid is not yet known, so only a constant can be placed on it.
        given = start.control[len(start.control) // 2] if isinstance(start, Solution) else start
        if (policy := as_policy("start", given, problem)).ndim > 1:
            raise InputError("with an infinite horizon, start must be one value for each control")
        return policy
    if isinstance(start, Solution) and is_endless(start.problem):
        middles = problem.horizon * (np.arange(problem.intervals) + 0.5) / problem.intervals
        return jnp.asarray(start.control)[jnp.searchsorted(start.time[1:-1], middles)]
    given = resampled(start.control, problem.intervals) if isinstance(start, Solution) else start
    policy, bounds = as_policy("start", given, problem), (problem.lower, problem.upper)
    if is_kept and not is_traced((policy, bounds)) and np.any(np.clip(policy, *bounds) != policy):
        raise InputError("a start that is to be kept must lie within the controls' bounds")
    return policy


def resampled(control: Array | np.ndarray, intervals: int) -> Array | np.ndarray:
    """A policy on another number of intervals."""
    return control[((np.arange(intervals) + 0.5) / intervals * len(control)).astype(int)]
