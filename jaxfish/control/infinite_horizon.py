"""The optimum of a problem with an infinite horizon.

A path is sought to each steady state that is a local optimum, and the most valuable path is kept.
So the start may lie on either side of a Skiba point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.long_run import input_status
from jaxfish.control import rounds
from jaxfish.control.constraints import augmented
from jaxfish.control.destinations import LongRun, sizes_of
from jaxfish.control.driver import RUNNING
from jaxfish.control.graded import intervals_of
from jaxfish.control.refinement import Refinement
from jaxfish.control.rounds import Run
from jaxfish.control.search import SAME_OPTIMUM
from jaxfish.control.starts import Start
from jaxfish.control.traced import with_derivatives
from jaxfish.control.verification import Optimum
from jaxfish.control.windows import WindowPath, posed
from jaxfish.core.status import Status, first_status
from jaxfish.kernels.lanes import frozen, select
from jaxfish.models.features import endless_refusal
from jaxfish.models.problem import Problem, with_settings

Carry = TypeVar("Carry")
# From a finite problem, its starts and its steps: the optimum, and what each start earned.
Solve = Callable[[Problem, list[Start], Refinement], tuple[Optimum, Array | np.ndarray]]
_TOLERANCE = 2e-3  # The most that the estimated error may be, as a share of the value.
_OF_ALL_ROUNDS = ("iterations", "evaluations", "start_replaced")
_PRICES = ("costate", "multiplier", "bound_multiplier")


class InfiniteOptimum(NamedTuple):
    """What `optimize` reports.

    Attributes:
        optimum, time: The path.
        steady_state, error: Where it settles, and the estimated error of its objective.
        values: What the path to each destination earns, or NaN.
        has_doubt: Whether some other destination was not tried, or the search for its path failed.
    """

    optimum: Optimum
    time: Array
    values: Array | np.ndarray
    steady_state: Array
    error: Array
    has_doubt: Array


class _Best(NamedTuple):
    """The best `run` so far and its `slot`, the number of `runs` made, the `values` that they
    found, and how many destinations are `unsolved`: not tried, or tried and failed."""

    run: Run
    slot: Array
    runs: Array
    values: Array
    unsolved: Array


def solve_infinite(
    problem: Problem,
    solve: Solve,
    starts: list[Start],
    refinement: Refinement,
    *,
    explore: bool,
    is_traced: bool,
) -> InfiniteOptimum:
    """The first of the `starts` may hold a policy to begin from. Each round tries the others too.

    Under a trace, where shapes are fixed, only the first window of the path is returned.
    """
    long_run = LongRun.of(problem)
    checked = input_status(problem, long_run.problem)
    if not is_traced and checked:
        raise endless_refusal("a model that changes with time")
    control = problem.control[0] if problem.control.ndim > 1 else problem.control
    unit_grid = augmented(
        with_settings(problem, horizon=1, intervals=intervals_of(problem), control=control)
    )
    searched = unit_grid, long_run, starts[0]
    fixed, steady, start = frozen(searched) if is_traced else searched
    known = steady.destinations()
    sizes = sizes_of(fixed, steady, known)
    begin = functools.partial(rounds.begin, fixed, known, sizes, start, explore, checked)
    loop = jax.lax.while_loop if is_traced else _python_loop
    windows: dict[int, list[tuple[WindowPath, int]]] = {}

    def follow(best: _Best) -> _Best:
        def one_round(run: Run) -> Run:
            finite, substeps = posed(fixed, run.window)
            given = start._replace(given=run.window.policy, has_given=run.window.has_policy)
            optimum, _ = solve(finite, [given, *starts[1:]], refinement.from_at_least(substeps))
            path = WindowPath(fixed, run.window, optimum)
            after, guess, is_elsewhere = rounds.judge(path, known, run)
            if is_traced or is_elsewhere:
                after = rounds.retargeted(path, after, steady.near(guess), is_elsewhere)
            if not is_traced and (kept := int(after.kept)):
                windows.setdefault(int(best.runs), []).append((path, kept))
            return after

        return _compared(best, loop(lambda run: run.status == RUNNING, one_round, begin(best.runs)))

    # With no destination there is still one run, which has no target.
    found = (jnp if is_traced else np).sum(known.is_found, dtype=np.int32)
    count = found if explore else 1
    zero, values, found = jax.device_put((np.int32(0), np.full(len(known.state), np.nan), found))
    nothing = _Best(begin(zero), zero, zero, values, found)
    best = loop(lambda best: (best.runs == 0) | (best.runs < count), follow, nothing)
    if is_traced:
        return _differentiable(unit_grid, long_run, best, refinement)
    return _joined(best, windows[int(best.slot)])


def _python_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """The test is made in NumPy, since each eager JAX operation compiles a program."""
    while goes_on(jax.device_get(carry)):
        carry = body(carry)
    return carry


@eqx.filter_jit
def _compared(best: _Best, run: Run) -> _Best:
    """A run that failed wins only if its policy earns clearly more. The converged run is then not
    the optimum, so it is better to report the failure."""
    margin = SAME_OPTIMUM * jnp.abs(jnp.nan_to_num(run.optimum.objective))
    handicap = margin * (run.status != 0) - margin * (best.run.status != 0)
    is_better = (best.runs == 0) | (run.value > best.run.value + handicap)
    return _Best(
        *select(is_better, (run, best.runs), (best.run, best.slot)),
        runs=best.runs + 1,
        values=best.values.at[best.runs].set(jnp.where(run.status == 0, run.value, jnp.nan)),
        unsolved=best.unsolved - (run.status == 0),
    )


@eqx.filter_jit
def _reported(best: _Best, path: WindowPath) -> InfiniteOptimum:
    """The first window, with the run's status.

    A floor, a constraint or a bound that binds at the steady state goes on binding for ever. Its
    price after the window is extrapolated from the last quarter, and added to the last row.
    """
    run, optimum, time = best.run, path.optimum, path.time
    money = jnp.abs(optimum.objective) + path.window.sizes.money
    status = first_status(
        (run.status != 0, run.status), (~(run.error <= _TOLERANCE * money), Status.INACCURATE)
    )
    factor, rows = jnp.exp(-path.problem.discount * time), np.arange(len(time) - 1)
    first, last = path.row(0.75), path.row(0.9)
    weights = ((rows >= first) & (rows < last)) * factor[-1] / (factor[first] - factor[last])
    optimum = optimum._replace(
        multiplier=optimum.multiplier.at[-1].add(weights @ optimum.multiplier[:-1]),
        bound_multiplier=optimum.bound_multiplier.at[-1].add(weights @ optimum.bound_multiplier),
        **{name: getattr(run.optimum, name) for name in _OF_ALL_ROUNDS},
        status=status,
    )
    rest = jnp.where(run.status == 0, run.steady_state, jnp.nan)
    return InfiniteOptimum(optimum, time, best.values, rest, run.error, best.unsolved > 0)


def _differentiable(
    problem: Problem, long_run: LongRun, best: _Best, refinement: Refinement
) -> InfiniteOptimum:
    """The search has no derivatives. So the best first window is posed again from the problem,
    and its optimum is differentiated by the implicit function theorem."""
    run = best.run
    window = run.first._replace(
        target=long_run.describe(run.first.target.root), initial=problem.initial
    )
    found = run.optimum._replace(status=run.status)
    optimum = with_derivatives(posed(problem, window)[0], found, refinement)
    path = WindowPath(problem, window, optimum)
    # With no target, the last kept state of the first window stands for the steady state.
    late = jnp.where(run.steady_state == 0, 0, optimum.state[path.last_kept])
    rest = jnp.where(
        run.window.target.is_found, long_run.describe(run.window.target.root).state, late
    )
    run = run._replace(steady_state=run.steady_state + (rest - frozen(rest)))
    return _reported(best._replace(run=run), path)


@eqx.filter_jit
def _times(path: WindowPath) -> Array:
    return path.window.began + path.time


def _joined(best: _Best, windows: list[tuple[WindowPath, int]]) -> InfiniteOptimum:
    """The kept parts of the windows as one path, with all prices in the money of time zero."""
    found = _reported(best, windows[0][0])
    if len(windows) == 1 and windows[0][1] == len(found.optimum.control):
        return found
    optima = [path.optimum for path, _ in windows[:-1]] + [_reported(best, windows[-1][0]).optimum]
    began = np.array([path.window.began for path, _ in windows])
    factors = np.exp(-np.asarray(windows[0][0].problem.discount) * began)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        """States and prices have one more row than controls, which the last window keeps."""
        ends = [kept for _, kept in windows]
        ends[-1] += len(parts[0]) - len(found.optimum.control)
        return np.concatenate([part[:end] for part, end in zip(parts, ends, strict=True)])

    fields: dict[str, Any] = {
        name: joined(
            [
                np.asarray(getattr(optimum, name)) * (factor if name in _PRICES else 1)
                for optimum, factor in zip(optima, factors, strict=True)
            ]
        )
        for name in ("control", "state", "slack", "scale", *_PRICES)
        if getattr(found.optimum, name) is not None
    }
    time: Any = joined([np.asarray(_times(path)) for path, _ in windows])
    return found._replace(optimum=found.optimum._replace(**fields), time=time)
