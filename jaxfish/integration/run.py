"""`simulate`: a problem's path under a given policy."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Status, first_status, is_traced
from jaxfish.integration.advance import Plan, signs_of
from jaxfish.integration.extinction import depletion
from jaxfish.integration.integrators import as_integrator
from jaxfish.integration.paths import Path, march
from jaxfish.integration.stochastic import (
    Rollout,
    draw_normals,
    feedback_of,
    noisy_substeps,
    roll_out,
)
from jaxfish.integration.trajectory import Trajectory, bound_warnings
from jaxfish.kernels.failures import isolating_failure
from jaxfish.kernels.lanes import add_lane, drop_lane, frozen, lane_count, over_lanes, widen
from jaxfish.models.contract import is_noisy
from jaxfish.models.problem import Problem, is_valid, require_problem, signed_mask, with_settings

MAX_SUBSTEPS = 4096
LANES = 128


def simulate(
    problem: Problem,
    control: Any = None,
    *,
    substeps: int | None = None,
    rtol: float | None = None,
    integrator: Any = None,
    seed: Any = 0,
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
        seed: For the model's noise and shocks: a whole number, or a JAX key.
        noise: False leaves them out.
    """
    require_problem(problem)
    policy = control if callable(control) else None
    if control is not None and policy is None:
        problem = with_settings(problem, control=control)
    if substeps is not None:
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
    if rtol is not None:
        require_precision("rtol", rtol)
    if policy is None and not is_traced((problem.control, problem.lower, problem.upper)):
        for text in bound_warnings(problem):
            warnings.warn(text, stacklevel=2)
    plan = Plan(as_integrator(integrator), substeps, rtol)
    key = _as_key(seed) if noise and is_noisy(problem.model) else None
    if key is None and policy is None:
        return _simulate(problem, plan, None, None)
    if rtol is not None:
        raise InputError("noise and rules take fixed steps: give substeps in place of rtol")
    plan = plan._replace(substeps=substeps or noisy_substeps(problem, plan.integrator, policy))
    path = _simulate(problem, plan, key, policy)
    if substeps is None and not is_traced(path) and path.status == int(Status.INACCURATE):
        return _simulate(problem, plan._replace(substeps=8 * (plan.substeps or 1)), key, policy)
    return path


def _as_key(seed: Any) -> Array:
    if eqx.is_array(seed) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if eqx.is_array(seed) and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    seed = seed if is_traced(seed) else whole_number("seed", np.asarray(seed).item(), 0, 2**32 - 1)
    return jax.random.key(jnp.asarray(seed, jnp.uint32))


def random_path(problem: Problem, plan: Plan, key: Any, policy: Any) -> tuple[Path, Array]:
    """One member's path and its mean control on each interval: with noise if there is a `key`, and
    under `policy` if there is one."""
    own, substeps = add_lane(problem), plan.substeps or 1
    normals = None if key is None else draw_normals(own, key, substeps, problem.intervals)
    act, holds = feedback_of(own, policy)
    emptied, signs = add_lane(depletion(problem)), signs_of(problem.model)
    found: Rollout = drop_lane(roll_out(own, emptied, signs, plan, normals, act, holds))
    objective = found.profit.sum() + found.terminal_value
    status = first_status(
        (~is_valid(problem), Status.INVALID_INPUT),
        (~jnp.isfinite(objective + found.state[-1].sum()), Status.NON_FINITE),
        (True, found.status),
    )
    path = Path(found.state, found.state[-1], objective, found.extinction_time, status)
    return path, found.control


@eqx.filter_jit
def _simulate(problem: Problem, plan: Plan, key: Any, policy: Any) -> Trajectory:
    if key is None and policy is None:
        path = integrate(problem, plan)
        control = jnp.broadcast_to(problem.control, (problem.intervals, problem.lower.size))
    else:
        path, control = random_path(problem, plan, key, policy)
    return Trajectory(
        time=grid_times(problem),
        state=path.state,
        control=control,
        objective=path.objective,
        extinction_time=path.extinction_time,
        status=path.status,
        problem=problem,
        _integrator=plan.integrator,
        _substeps=plan.substeps,
        _has_noise=key is not None,
    )


def grid_times(problem: Problem) -> Array:
    return problem.horizon * jnp.arange(problem.intervals + 1.0) / problem.intervals


def integrate(problem: Problem, plan: Plan) -> Path:
    """`simulate` without its checks, able to skip the outputs that a large ensemble leaves out."""
    if plan.substeps is not None:
        return _integrate(problem, plan)
    # Adaptive steps have reverse-mode derivatives alone, which `vmap` must be told.
    reals, rest = eqx.partition(problem, eqx.is_inexact_array)
    return _integrate_reversibly(reals, rest, plan)


@eqx.filter_custom_vjp
def _integrate_reversibly(reals: Problem, rest: Problem, plan: Plan) -> Path:
    return _integrate(eqx.combine(reals, rest), plan)


@_integrate_reversibly.def_fwd
def _forward(_: Any, reals: Problem, rest: Problem, plan: Plan) -> tuple[Path, Any]:
    path, pull_back = jax.vjp(lambda reals: _integrate(eqx.combine(reals, rest), plan), reals)
    return path, (pull_back, path)


@_integrate_reversibly.def_bwd
def _backward(saved: Any, weights: Path, *_: Any) -> Problem:
    pull_back, path = saved
    blank = jax.tree.map(jnp.zeros_like, path)._replace(status=np.zeros((), jax.float0))
    return pull_back(eqx.combine(weights, blank))[0]


@eqx.filter_custom_jvp
def _integrate(problem: Problem, plan: Plan) -> Path:
    if plan.substeps is None:
        path = _in_one_lane(problem, plan)
    else:
        in_lanes = functools.partial(march, plan=plan, signs=signs_of(problem.model))
        path = over_lanes(in_lanes, problem, depletion(problem), chunk=LANES)
    return path._replace(status=_checked(problem, plan, path))


def _checked(problem: Problem, plan: Plan, path: Path) -> Array:
    is_finite = jnp.all(jnp.isfinite(path.final_state))
    if plan.keep_profit:
        is_finite &= jnp.isfinite(path.objective)
    lowest = path.final_state if path.state is None else jnp.min(path.state, axis=0)
    return first_status(
        (~is_valid(problem), Status.INVALID_INPUT),
        (~is_finite, Status.NON_FINITE),
        (path.status != 0, path.status),
        (jnp.any((lowest < 0) & ~signed_mask(problem.model)), Status.NEGATIVE_STOCK),
    )


@_integrate.def_jvp
def _differentiate(primals: Any, tangents: Any) -> tuple[Path, Path]:
    # JAX cannot reverse a custom batching rule, so derivatives take the plain route. The profit's
    # have a faster one, and if no other is asked for, the compiler drops the rest.
    (problem, plan), paths = primals, []
    is_varied = jax.tree.map(lambda _, change: change is not None, problem, tangents[0])
    if plan.substeps is not None and plan.keep_profit and depletion(problem) is None:
        profit, slopes, end = _profit_gradient(*eqx.partition(problem, is_varied), plan)
        status = _checked(problem, plan, end)
    else:
        profit, slopes, status = None, None, _integrate(frozen(problem), plan).status

    def push(direction: Problem) -> Path:
        path, change = eqx.filter_jvp(lambda p: _in_one_lane(p, plan), (problem,), (direction,))
        paths.append(
            path._replace(status=status, objective=path.objective if profit is None else profit)
        )
        if slopes is None:
            return change
        terms = jax.tree.map(lambda slope, step: jnp.sum(slope * step), slopes, direction)
        return change._replace(objective=sum(jax.tree.leaves(terms)))

    # Fixed steps that are too long still have a derivative. Adaptive ones that gave up have none.
    has_failed = (status != 0) & ((status != int(Status.INACCURATE)) | (plan.substeps is None))
    change = isolating_failure(push, tangents[0], has_failed)
    return paths[0], change


def _gradient_in_lanes(varied: Problem, still: Problem, plan: Plan, signs: Any) -> tuple[Any, ...]:
    def total(varied: Problem) -> tuple[Array, Path]:
        path = march(eqx.combine(varied, still), None, plan._replace(keep_state=False), signs)
        return jnp.sum(path.objective), path

    slopes, path = jax.grad(total, has_aux=True)(widen(varied, lane_count((varied, still))))
    return path.objective, slopes, path


@eqx.filter_custom_jvp
def _profit_gradient(varied: Problem, still: Problem, plan: Plan) -> tuple[Any, ...]:
    """The profit, its gradient by an adjoint sweep, and the path's end."""
    signs = signs_of(eqx.combine(varied, still).model)
    sweep = functools.partial(_gradient_in_lanes, plan=plan, signs=signs)
    return over_lanes(sweep, varied, still, chunk=LANES)


@_profit_gradient.def_jvp
def _differentiate_gradient(primals: Any, tangents: Any) -> tuple[Any, Any]:
    *problem, plan = primals
    signs = signs_of(eqx.combine(*problem).model)

    def plainly(varied: Problem, still: Problem) -> Any:
        return drop_lane(_gradient_in_lanes(*add_lane((varied, still)), plan, signs))

    return eqx.filter_jvp(plainly, tuple(problem), tuple(tangents[:2]))


def integrate_lanes(nominal: Problem, members: Problem, plan: Plan) -> Path:
    """Lane-wise and differentiable: the paths of `members`, which vary from `nominal`. Their
    status says only whether the steps were too long."""
    return march(members, add_lane(depletion(nominal)), plan, signs_of(nominal.model))


def _in_one_lane(problem: Problem, plan: Plan) -> Path:
    return drop_lane(integrate_lanes(problem, add_lane(problem), plan))
