"""One member's path, such that `vmap` fills the lanes and `grad` keeps each failure to itself."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.core.status import Status, first_status
from jaxfish.integration.advance import Stepping
from jaxfish.integration.noise import draw
from jaxfish.integration.paths import Keep, Path, RuleFunction, feedback_policy, follow
from jaxfish.integration.roll_out import NO_DRAWS
from jaxfish.kernels.failures import isolating_failure
from jaxfish.kernels.lanes import add_lane, drop_lane, frozen, lane_count, over_lanes, widen
from jaxfish.models.problem import Problem, is_valid, signed_mask

LANES = 128


class Plan(NamedTuple):
    """How to integrate, and what to keep. For `is_nested`, see `noise.draw`."""

    stepping: Stepping
    keep: Keep = Keep()
    is_nested: bool = True


def member_path(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None = None, rule: RuleFunction | None = None
) -> Path:
    """The checked path: with the model's noise if there is a `key`, and under `rule` if given."""
    if key is not None or rule is not None:
        # A rule may close over traced values, which a custom derivative or batching cannot follow.
        path = _in_one_lane(problem, plan, key, rule)
        return path._replace(status=_checked(problem, path))
    if plan.stepping.substeps is not None:
        return _integrate(problem, plan)
    # Adaptive steps have reverse-mode derivatives alone, which `vmap` must be told.
    return _integrate_reversibly(*eqx.partition(problem, eqx.is_inexact_array), plan)


def _in_one_lane(
    problem: Problem, plan: Plan, key: PRNGKeyArray | None = None, rule: RuleFunction | None = None
) -> Path:
    model, draws = problem.model, NO_DRAWS
    if key is not None:
        substeps = plan.stepping.substeps or 1
        draws = draw(model, key, problem.intervals, substeps, 1, is_nested=plan.is_nested)
    policy = None if rule is None else feedback_policy(rule, model)
    return drop_lane(follow(add_lane(problem), plan.stepping, plan.keep, policy, draws))


def _checked(problem: Problem, path: Path) -> Array:
    is_finite = jnp.all(jnp.isfinite(path.final_state))
    if path.objective is not None:
        is_finite &= jnp.isfinite(path.objective)
    lowest = path.final_state if path.state is None else jnp.min(path.state, axis=0)
    lowest = lowest if path.lowest_state is None else path.lowest_state
    return first_status(
        (~is_valid(problem), Status.INVALID_INPUT),
        (~is_finite, Status.NON_FINITE),
        (path.status != 0, path.status),
        (jnp.any((lowest < 0) & ~signed_mask(problem.model)), Status.NEGATIVE_STOCK),
    )


@eqx.filter_custom_vjp
def _integrate_reversibly(reals: Problem, rest: Problem, plan: Plan) -> Path:
    return _integrate(eqx.combine(reals, rest), plan)


@_integrate_reversibly.def_fwd
def _forward(perturbed: Problem, reals: Problem, rest: Problem, plan: Plan) -> tuple[Path, tuple]:
    path, pull_back = jax.vjp(lambda reals: _integrate(eqx.combine(reals, rest), plan), reals)
    return path, (pull_back, path)


@_integrate_reversibly.def_bwd
def _backward(saved: tuple, weights: Path, *_: object) -> Problem:
    pull_back, path = saved
    blank = jax.tree.map(jnp.zeros_like, path)._replace(status=np.zeros((), jax.float0))
    return pull_back(eqx.combine(weights, blank))[0]


@eqx.filter_custom_jvp
def _integrate(problem: Problem, plan: Plan) -> Path:
    if plan.stepping.substeps is None:
        path = _in_one_lane(problem, plan)
    else:
        stepping = plan.stepping._replace(in_one_pass=True)
        path = over_lanes(follow, problem, stepping, plan.keep, chunk=LANES)
    return path._replace(status=_checked(problem, path))


@_integrate.def_jvp
def _differentiate(
    primals: tuple[Problem, Plan], tangents: tuple[Problem, None]
) -> tuple[Path, Path]:
    # JAX cannot reverse a custom batching rule, so derivatives take one lane and a plain `vmap`.
    # The profit's gradient has a faster road. If no other is used, the compiler drops the rest.
    (problem, plan), paths = primals, []
    is_varied = jax.tree.map(lambda _, change: change is not None, problem, tangents[0])
    is_fixed = plan.stepping.substeps is not None
    if is_fixed and plan.keep.profit:
        slopes, end = _profit_gradient(*eqx.partition(problem, is_varied), plan.stepping)
        status = _checked(problem, end)
    else:
        slopes, status = None, _integrate(frozen(problem), plan).status

    def push(direction: Problem) -> Path:
        path, change = eqx.filter_jvp(lambda p: _in_one_lane(p, plan), (problem,), (direction,))
        paths.append(path._replace(status=status))
        if slopes is None:
            return change
        paths[0] = paths[0]._replace(objective=end.objective)
        terms = jax.tree.map(lambda slope, step: jnp.sum(slope * step), slopes, direction)
        return change._replace(objective=sum(jax.tree.leaves(terms)))

    # Fixed steps that are too long still have a derivative. Adaptive ones that gave up have none.
    has_failed = (status != 0) & ((status != int(Status.INACCURATE)) | (not is_fixed))
    change = isolating_failure(push, tangents[0], has_failed)
    return paths[0], change


def _gradient_in_lanes(varied: Problem, still: Problem, stepping: Stepping) -> tuple[Problem, Path]:
    def total(varied: Problem) -> tuple[Array, Path]:
        # A reversed step is so long that XLA cannot fuse several of them for a GPU.
        path = follow(eqx.combine(varied, still), stepping._replace(unroll=1), Keep(states=False))
        return jnp.sum(path.objective), path

    return jax.grad(total, has_aux=True)(widen(varied, lane_count((varied, still))))


@eqx.filter_custom_jvp
def _profit_gradient(varied: Problem, still: Problem, stepping: Stepping) -> tuple[Problem, Path]:
    """The profit's gradient in `varied`, by reverse mode inside the lanes, and the path's end."""
    return over_lanes(_gradient_in_lanes, varied, still, stepping, chunk=LANES)


@_profit_gradient.def_jvp
def _differentiate_gradient(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    *parts, stepping = primals

    def in_one_lane(varied: Problem, still: Problem) -> tuple[Problem, Path]:
        return drop_lane(_gradient_in_lanes(add_lane(varied), add_lane(still), stepping))

    return eqx.filter_jvp(in_one_lane, tuple(parts), tuple(tangents[:2]))
