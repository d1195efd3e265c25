"""The one choice of how many fixed steps an interval takes.

`first_substeps` makes a first guess from the model's fastest rate. `refine` then raises it until an
error is small enough. Each caller says how that error is measured, since only the caller knows what
its answer is used for.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.core.status import Status, is_traced
from jaxfish.core.text import rounded
from jaxfish.integration.fields import Field, diffusion, discounted_field
from jaxfish.integration.integrators import Integrator, is_implicit, order_of
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.problem import Problem, signed_mask, state_scale, with_settings

Answer = TypeVar("Answer")
MAX_SUBSTEPS = 4096  # The most that a user may ask for.
MOST_EXPLICIT_SUBSTEPS = 256  # A model that needs more to be stable is called stiff.
STEP_FAILURES = (Status.INACCURATE, Status.NON_FINITE, Status.NEGATIVE_STOCK)
# The longest step, times the model's fastest rate, for each purpose. RK4 and its like are stable up
# to about 2.8. A rule that is asked at every step is followed only to first order in the step.
STABLE, ACCURATE, CONTINUOUS_FEEDBACK = 2.5, 0.25, 0.08
# The largest relative variance that noise may add to a state in one step.
_MOST_VARIANCE = 0.01
_MOST_IMPLICIT_SUBSTEPS = 8
_POWER_ITERATIONS = 48


class Attempt(NamedTuple, Generic[Answer]):
    """What some number of substeps gave.

    Attributes:
        answer: Whatever the caller computed.
        excess: Its error over the tolerance, so that up to 1 will do. Infinite if it failed.
        least: The fewest substeps that are worth trying next, where that is known.
    """

    answer: Answer
    excess: float
    least: int = 1


def refine(
    attempt: Callable[[int], Attempt[Answer]],
    substeps: int,
    integrator: Integrator | None = None,
    *,
    most: int = MOST_EXPLICIT_SUBSTEPS,
    trusted_excess: float = 1,
) -> tuple[Answer, int]:
    """The first answer that is accurate enough, or else the last, and its number of substeps.

    From an excess of up to `trusted_excess`, the substeps that the integrator's order predicts are
    returned untried, beside the coarser answer. That saves compiling the attempt again.
    """
    while (found := attempt(substeps)).excess > 1 and max(substeps + 1, found.least) <= most:
        factor = 4.0
        if np.isfinite(found.excess):
            factor = (1.5 * found.excess) ** (1 / order_of(integrator))
        # Powers of two, so that few different programs are compiled.
        factor = 2 ** int(np.ceil(np.log2(np.clip(factor, 2, 16))))
        substeps = min(max(factor * substeps, found.least), most)
        if found.excess <= trusted_excess:
            break
    return found.answer, substeps


def excess_of(status: ArrayLike) -> float:
    """For an attempt whose only measure is its status: infinite if finer steps might mend it."""
    return np.inf if np.isin(status, STEP_FAILURES).any() else 0.0


def first_substeps(
    problem: Problem,
    integrator: Integrator | None,
    longest: float,
    controls: ArrayLike | None = None,
    step: float | None = None,
) -> int:
    """Enough for the noise, and for the fastest rate at the start and at a depleted stock.

    Args:
        problem: One member. If it is traced its rates cannot be read, and the answer is 1.
        integrator: An implicit one is stable at any step, so it takes few.
        longest: `STABLE`, `ACCURATE` or `CONTINUOUS_FEEDBACK`.
        controls: A row for each control to try. Default: the problem's own.
        step: The step of a trained rule, which is kept so that the rule earns what it did.
    """
    if is_traced(problem):
        return 1
    if step is not None:
        return substeps_for_rate(float(problem.horizon) / problem.intervals, step, MAX_SUBSTEPS)
    rows = np.atleast_2d(np.asarray(problem.control if controls is None else controls))
    ends = np.stack([rows.min(axis=0), rows.max(axis=0)] * 2)
    states = np.outer([1, 1, 0.3, 0.3], problem.initial)
    with jax.ensure_compile_time_eval():
        rate, variance = map(float, _rates(problem, np.zeros(4), states, ends))
    most = _MOST_IMPLICIT_SUBSTEPS if is_implicit(integrator) else MOST_EXPLICIT_SUBSTEPS
    return max(substeps_for_rate(rate, longest, most), substeps_for_rate(variance, _MOST_VARIANCE))


def substeps_for_rate(rate: float, longest: float, most: int = MOST_EXPLICIT_SUBSTEPS) -> int:
    """For a caller that knows its rate, in units of one interval: enough that no step times the
    rate exceeds `longest`."""
    return int(np.clip(np.ceil(rate / longest - 1e-9), 1, most))


def stable_substeps(problem: Problem, path: ArrayLike | None = None) -> int:
    """The explicit steps that stability needs: at the start, and where `path` breaks down."""
    t, state = 0.0, np.asarray(problem.initial)
    if path is not None:
        path = np.asarray(path)
        scale = np.abs(path[0]) + (path[0] == 0) * np.abs(path[0]).max()
        is_sound = np.abs(path[1:]) <= 10 * np.maximum(np.abs(path[:-1]), scale)
        is_sound &= (path[1:] >= 0) | signed_mask(problem.model)
        last = int(np.argmin(np.append(is_sound.all(axis=1), False)))
        t, state = last * float(problem.horizon) / problem.intervals, path[last]
    own = np.atleast_2d(problem.control)
    states, controls = (
        np.stack([problem.initial, state] * 2),
        np.stack([own[0], own[-1], *[np.nan_to_num(problem.lower, neginf=0)] * 2]),
    )
    rate = float(_rates(problem, np.array([0, t] * 2), states, controls)[0])
    return substeps_for_rate(rate, STABLE, 10**9)


def fastest_rate(problem: Problem, state: np.ndarray) -> float:
    """At one state, under the problem's constant control."""
    one = with_settings(problem, horizon=1, intervals=1)
    return float(_rates(one, np.zeros(1), state[None], np.asarray(problem.control)[None])[0])


def stiffness_notes(problem: Problem, path: ArrayLike | None = None) -> list[str]:
    """For the message of a run that failed with explicit steps."""
    if (needed := stable_substeps(problem, path)) <= MOST_EXPLICIT_SUBSTEPS:
        return []
    return [
        f"But the model is stiff: it needs about {rounded(needed, 2)} explicit steps in each "
        "interval. Use integrator=diffrax.Kvaerno5(), or --integrator kvaerno5."
    ]


@eqx.filter_jit
def _rates(
    problem: Problem, t: np.ndarray, states: np.ndarray, controls: np.ndarray
) -> tuple[Array, Array]:
    """Over some points, the fastest rate and the largest relative variance, for one interval."""
    own, point = add_lane(problem), [jnp.asarray(each).T for each in (t, states, controls)]
    rate = spectral_radius(discounted_field(own), *point).max()
    relative = diffusion(own)(*point)[:, :2] / state_scale(own.initial)
    span = problem.horizon / problem.intervals
    return span * rate, span * jnp.nan_to_num(relative**2, posinf=0).max()


def spectral_radius(field: Field, t: Array, state: Array, control: Array) -> Array:
    """Of the field's Jacobian, by the power method, or zero where it is not finite. Lane-wise."""
    scale = state_scale(state)

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        image = jax.jvp(lambda x: field(t, x, control)[0], (state,), (scale * vector,))[1] / scale
        size = jnp.sqrt(jnp.sum(image**2, axis=0))
        return image / size, jnp.log(size)

    start = jnp.ones_like(state) * np.random.default_rng(0).normal(size=(len(state), 1))
    growth = jax.lax.scan(multiply, start, length=_POWER_ITERATIONS)[1]
    return jnp.nan_to_num(jnp.exp(jnp.mean(growth[_POWER_ITERATIONS // 2 :], axis=0)), posinf=0)


def subdivide(marks: np.ndarray, longest: float) -> np.ndarray:
    """The rising times `marks`, with enough put between them that no step exceeds `longest`.

    Marks that differ only by rounding count as one, so that they do not share a pulse twice.
    """
    marks = marks[np.diff(marks, append=np.inf) > 1e-8 * np.abs(marks)]
    counts = np.ceil(np.diff(marks) / longest - 1e-9).clip(1).astype(int)
    ends = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(ends[-1] + 1), ends, marks)
