"""`simulate`: a problem's path under a given policy."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Status, is_traced
from jaxfish.integration.advance import Stepping
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.member import Plan, member_path
from jaxfish.integration.paths import Keep, RuleFunction, holds
from jaxfish.integration.steps import (
    ACCURATE,
    CONTINUOUS_FEEDBACK,
    MAX_SUBSTEPS,
    Attempt,
    first_substeps,
    refine,
)
from jaxfish.integration.switches import refusing_moving_switches
from jaxfish.integration.trajectory import Trajectory, bound_warnings
from jaxfish.models.contract import is_noisy
from jaxfish.models.features import admit
from jaxfish.models.problem import Problem, with_settings
from jaxfish.models.scales import control_scale

# Under `jit` the model's rates cannot be read, so a path with noise or a rule takes this many
# substeps. A plain call takes no fewer, so that the two give the same numbers for most models.
_LEAST_SUBSTEPS = 16


def simulate(
    problem: Problem,
    control: ArrayLike | RuleFunction | None = None,
    *,
    substeps: int | None = None,
    rtol: float | None = None,
    integrator: Integrator | str | None = None,
    seed: ArrayLike = 0,
    noise: bool = True,
) -> Trajectory:
    """Integrate the problem under a policy that is constant on each interval, or under a rule.

    A stock that a fixed catch drives to zero stays there, and that catch and its revenue stop.
    The result is differentiable in the parameters, the start and the policy.

    Args:
        problem: What to simulate.
        control: One value for each control, or a row for each interval; or a `Rule`, or any JAX
            function of (t, state). Default: the problem's.
        substeps: Fixed steps in each interval: the fast choice for batches, and the one that
            also allows forward-mode derivatives. Default: adaptive steps.
        rtol: The relative tolerance of adaptive steps. Default: 1e-10; 1e-5 in float32, and
            looser for an integrator of order 3 or less.
        integrator: A Diffrax solver or its name, such as `diffrax.Kvaerno5()` for a stiff model.
            Default: Tsit5 for adaptive steps, and RK4 for fixed ones, as noise and rules take.
        seed: A whole number or a JAX key. It names one path of the model's noise and shocks,
            whatever the substeps.
        noise: False leaves the noise and shocks out.

    Returns:
        A `Trajectory`, with the path, the discounted profit, and the time of any extinction.

    Example:
        >>> problem = load_scenario("clark").problem.set(horizon=50)
        >>> path = simulate(problem, control=0)  # With no fishing, the stock grows to K.
        >>> round(float(path.state[-1, 0]), 6)
        80.5
    """
    admit("simulate", problem)
    rule = control if callable(control) else None
    if control is not None and rule is None:
        problem = with_settings(problem, control=control)
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    if rtol is not None:
        require_precision("rtol", rtol)
    if rule is None and not is_traced((problem.control, problem.lower, problem.upper)):
        for text in bound_warnings(problem):
            warnings.warn(text, stacklevel=2)
    solver, key = (
        as_integrator(integrator),
        _as_key(seed) if noise and is_noisy(problem.model) else None,
    )
    takes_fixed_steps = key is not None or rule is not None
    if takes_fixed_steps and rtol is not None:
        raise InputError("noise and rules take fixed steps: give substeps in place of rtol")

    def attempt(substeps: int | None) -> Attempt[Trajectory]:
        path = _simulate(problem, Stepping(solver, substeps, rtol), key, rule)
        is_too_coarse = not is_traced(path) and path.status == int(Status.INACCURATE)
        return Attempt(path, np.inf if is_too_coarse else 0)

    if substeps is None and takes_fixed_steps:
        first = random_path_substeps(problem, solver, rule, _LEAST_SUBSTEPS)
        path = refine(attempt, first, solver, most=16 * first)[0]
    else:
        path = attempt(substeps).answer
    return refusing_moving_switches(problem, path.state, path.control, path)


def random_path_substeps(
    problem: Problem, integrator: Integrator | None, rule: RuleFunction | None, least: int = 1
) -> int:
    """A first number of substeps for paths with noise, or under a rule."""
    if is_traced(problem):
        return least
    if (step := getattr(rule, "step", None)) is not None:
        return first_substeps(problem, integrator, ACCURATE, step=step)
    if rule is None:
        needed = first_substeps(problem, integrator, ACCURATE)
    else:
        longest = ACCURATE if holds(rule, problem.model) else CONTINUOUS_FEEDBACK
        with jax.ensure_compile_time_eval():
            ends = eqx.filter_jit(control_scale)(problem).at(np.array([[0.0], [1.0]]))
        needed = first_substeps(problem, integrator, longest, ends)
    # Powers of two are the steps that lie exactly on one Brownian path.
    return max(least, 1 << (needed - 1).bit_length())


def _as_key(seed: ArrayLike) -> PRNGKeyArray:
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if eqx.is_array(seed) and np.shape(seed) == (2,):
        return jax.random.wrap_key_data(jnp.asarray(seed))
    seed = seed if is_traced(seed) else whole_number("seed", np.asarray(seed).item(), 0, 2**32 - 1)
    return jax.random.key(jnp.asarray(seed, jnp.uint32))


@eqx.filter_jit
def _simulate(
    problem: Problem, stepping: Stepping, key: PRNGKeyArray | None, rule: RuleFunction | None
) -> Trajectory:
    path = member_path(problem, Plan(stepping, Keep(intervals=rule is not None)), key, rule)
    asked = jnp.broadcast_to(problem.control, (problem.intervals, problem.lower.size))
    return Trajectory(
        time=problem.horizon * jnp.arange(problem.intervals + 1.0) / problem.intervals,
        state=path.state,
        control=asked if rule is None else path.control,
        objective=path.objective,
        extinction_time=path.extinction_time,
        status=path.status,
        problem=problem,
        _integrator=stepping.integrator,
        _substeps=stepping.substeps,
        _has_noise=key is not None,
    )
