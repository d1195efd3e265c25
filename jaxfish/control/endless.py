"""The optimum of a problem with no end.

Each steady state that is a local optimum is aimed at in turn, and the best path wins. That settles
the choice among them for this start, on whichever side of a Skiba point it lies.
"""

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
from jaxfish.control.destinations import LongRun, Sizes, sizes_of
from jaxfish.control.driver import RUNNING
from jaxfish.control.graded import intervals_of
from jaxfish.control.legs import Path, posed
from jaxfish.control.refinement import Refinement
from jaxfish.control.rounds import Outlook, Run
from jaxfish.control.search import SAME_OPTIMUM
from jaxfish.control.starts import Start
from jaxfish.control.traced import with_derivatives
from jaxfish.control.verification import Optimum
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


class Endless(NamedTuple):
    """What `optimize` reports.

    Attributes:
        optimum, time: The path.
        steady_state, error: Where it settles, and the estimated error of its objective.
        values: What the path to each destination earns, or NaN.
        has_doubt: Whether the search for the path to some other destination failed.
    """

    optimum: Optimum
    time: Array
    values: Array | np.ndarray
    steady_state: Array
    error: Array
    has_doubt: Array


class _Best(NamedTuple):
    """The best of so many `runs`, and its `slot`. `failures` counts those that failed."""

    run: Run
    slot: Array
    runs: Array
    values: Array
    failures: Array


def solve_endless(
    problem: Problem,
    solve: Solve,
    starts: list[Start],
    refinement: Refinement,
    *,
    explore: bool,
    is_traced: bool,
) -> Endless:
    """The first of the `starts` may hold a policy to begin from. Each round tries the others too.

    Under a trace, where shapes are fixed, only the first leg of the path is returned.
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
    outlook = Outlook(fixed, known, sizes := sizes_of(fixed, steady, known))
    loop = jax.lax.while_loop if is_traced else _python_loop
    legs: dict[int, list[tuple[Path, int]]] = {}

    def follow(best: _Best) -> _Best:
        def one_round(run: Run) -> Run:
            finite, substeps = posed(fixed, sizes, run.leg)
            given = start._replace(given=run.leg.policy, has_given=run.leg.has_policy)
            optimum, _ = solve(finite, [given, *starts[1:]], refinement.from_at_least(substeps))
            after, guess, is_lost = rounds.judge(outlook, run, optimum)
            if is_traced or is_lost:
                found = steady.near(guess)
                after = rounds.redirected(outlook, run, optimum, after, found, is_lost)
            if not is_traced and (kept := int(after.kept)):
                path = Path(fixed, sizes, run.leg, optimum)
                legs.setdefault(int(best.runs), []).append((path, kept))
            return after

        run = rounds.begin(outlook, best.runs, start, explore, checked)
        return _compared(best, loop(lambda run: run.status == RUNNING, one_round, run))

    # With no destination there is still one run, which has no aim.
    count = (jnp if is_traced else np).sum(known.is_found) if explore else 1
    zero, values = jax.device_put((np.int32(0), np.full(known.is_found.shape, np.nan)))
    nothing = _Best(rounds.begin(outlook, zero, start, explore, checked), zero, zero, values, zero)
    best = loop(lambda best: (best.runs == 0) | (best.runs < count), follow, nothing)
    if is_traced:
        return _differentiable(unit_grid, long_run, sizes, best, refinement)
    return _joined(best, legs[int(best.slot)])


def _python_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """The test is made in NumPy, since each eager JAX operation compiles a program."""
    while goes_on(jax.device_get(carry)):
        carry = body(carry)
    return carry


@eqx.filter_jit
def _compared(best: _Best, run: Run) -> _Best:
    """A run that failed wins only if its policy earns clearly more, since the other is then not the
    answer. Its status says what went wrong."""
    margin = SAME_OPTIMUM * jnp.abs(jnp.nan_to_num(run.optimum.objective))
    handicap = margin * (run.status != 0) - margin * (best.run.status != 0)
    is_better = (best.runs == 0) | (run.value > best.run.value + handicap)
    return _Best(
        *select(is_better, (run, best.runs), (best.run, best.slot)),
        runs=best.runs + 1,
        values=best.values.at[best.runs].set(jnp.where(run.status == 0, run.value, jnp.nan)),
        failures=best.failures + (run.status != 0),
    )


@eqx.filter_jit
def _reported(best: _Best, path: Path) -> Endless:
    """The first leg, with the run's status.

    A floor, a constraint or a bound that binds at the steady state goes on doing so after the leg.
    Its price for all that time is added to the last row, at the pace of the last quarter.
    """
    run, optimum, time = best.run, path.optimum, path.time
    money = jnp.abs(optimum.objective) + path.sizes.money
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
    rest = jnp.where(run.status == 0, run.rest, jnp.nan)
    return Endless(optimum, time, best.values, rest, run.error, best.failures > 0)


def _differentiable(
    problem: Problem, long_run: LongRun, sizes: Sizes, best: _Best, refinement: Refinement
) -> Endless:
    """The search has no derivatives. The winning leg is posed again from the problem itself, and
    the optimum is given those that keep its conditions true."""
    run = best.run
    leg = run.first._replace(aim=long_run.describe(run.first.aim.root), initial=problem.initial)
    found = run.optimum._replace(status=run.status)
    optimum = with_derivatives(posed(problem, sizes, leg)[0], found, refinement)
    path = Path(problem, sizes, leg, optimum)
    # A path that came to rest with no aim is all but at rest where its first leg is last trusted.
    late = jnp.where(run.rest == 0, 0, optimum.state[path.last_kept])
    rest = jnp.where(run.leg.aim.is_found, long_run.describe(run.leg.aim.root).state, late)
    run = run._replace(rest=run.rest + (rest - frozen(rest)))
    return _reported(best._replace(run=run), path)


@eqx.filter_jit
def _times(path: Path) -> Array:
    return path.leg.began + path.time


def _joined(best: _Best, legs: list[tuple[Path, int]]) -> Endless:
    """The kept parts of the legs as one path, with all prices in the money of time zero."""
    found = _reported(best, legs[0][0])
    if len(legs) == 1 and legs[0][1] == len(found.optimum.control):
        return found
    optima = [path.optimum for path, _ in legs[:-1]] + [_reported(best, legs[-1][0]).optimum]
    began = np.array([path.leg.began for path, _ in legs])
    factors = np.exp(-np.asarray(legs[0][0].problem.discount) * began)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        """An array with a row for each grid time has one more, at the very end."""
        ends = [kept for _, kept in legs]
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
    time: Any = joined([np.asarray(_times(path)) for path, _ in legs])
    return found._replace(optimum=found.optimum._replace(**fields), time=time)
