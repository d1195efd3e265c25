"""Paths under noise, shocks and feedback. Lane-wise, and differentiable in reverse mode.

Each step is Strang's splitting of the Ito equation: half a step of the drift, by any integrator,
then the diffusion, and then the other half. The diffusion takes Diffrax's Euler-Maruyama step in
the logarithm of each state that may not be negative. That keeps it positive and keeps its mean, and
is exact for noise in proportion to the state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status, first_status, is_traced
from jaxfish.integration.advance import Plan, advancer
from jaxfish.integration.extinction import Depletion
from jaxfish.integration.fields import discounted_field, discounted_terminal_value
from jaxfish.integration.integrators import Integrator, is_implicit
from jaxfish.integration.stiffness import STABILITY_LIMIT, steps_for_stability
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import add_lane, lane_count, widen
from jaxfish.models.contract import Model, is_on_period, is_pulsed, pulse_of, shock_count
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.tracing import differentiable

# (interval, t, state, the last control) -> control
Act = Callable[[Array, Array, Array, Array], Array]
# The most that one step may be, times the fastest rate: of the drift, and of the noise's variance.
_LONGEST_STEP, _LONGEST_FEEDBACK_STEP, _LONGEST_NOISY_STEP = 0.25, 0.08, 0.01
_MOST_SUBSTEPS, _TRACED_SUBSTEPS = 256, 8


class Normals(NamedTuple):
    """Standard normals: [interval, step, state, lane] and [interval, shock, lane], or None."""

    noise: Any
    shocks: Any


class Rollout(NamedTuple):
    """`control` is each interval's mean, and `profit` what each earns. Money is discounted."""

    state: Array
    control: Array
    profit: Array
    terminal_value: Array
    extinction_time: Array
    status: Array


def draw_normals(problem: Problem, key: Array, substeps: int, intervals: int) -> Normals:
    """In single precision, which is faster, and gives the same paths in either."""
    model, lanes = problem.model, lane_count(problem)
    shapes = (
        (intervals, substeps, len(model.states), lanes) if model._has("noise") else None,
        (intervals, shock_count(model), lanes) if shock_count(model) else None,
    )
    keys = jax.random.split(key)
    return Normals(
        *(
            shape and jax.random.normal(k, shape, jnp.float32)
            for k, shape in zip(keys, shapes, strict=True)
        )
    )


def feedback_of(problem: Problem, policy: Any) -> tuple[Act, bool]:
    """How a policy acts, or with None the problem's own; and whether it holds for an interval."""
    if policy is None:
        control = jnp.broadcast_to(
            problem.control, (problem.intervals, *problem.control.shape[-2:])
        )
        return lambda index, *_: control[index], True
    model = problem.model
    for kind in ("states", "controls"):
        if (own := getattr(policy, kind, getattr(model, kind))) != getattr(model, kind):
            raise InputError(f"the rule's {kind} are {', '.join(own)}, and not those of this model")

    def one(t: Array, state: Array) -> Array:
        control = jnp.ravel(jnp.asarray(policy(t, state), float))
        if control.size != len(model.controls):
            raise InputError(f"the rule gives {control.size} controls for {len(model.controls)}")
        return control

    def act(index: Array, t: Array, state: Array, last: Array) -> Array:
        return jax.vmap(one, -1, -1)(widen(t, state.shape[-1]), state)

    return act, getattr(policy, "holds", is_pulsed(model))


class _Increments(diffrax.AbstractTerm):
    """drift dt + diffusion dW, given the increments: lanes have their own clocks and noise."""

    coefficients: tuple[Array, Array]
    increments: tuple[Array, Array]

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.coefficients

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.increments

    def prod(self, vf: Any, control: Any) -> Array:
        return vf[0] * control[0] + vf[1] * control[1]


def _diffuse(diffusion: Array, state: Array, is_signed: Any, span: Array, normal: Array) -> Array:
    is_alive = state > jnp.finfo(state.dtype).tiny ** 0.25
    relative = jnp.where(is_alive, diffusion / jnp.where(is_alive, state, 1), 0)
    coefficients = (
        jnp.where(is_signed, 0, -(relative**2) / 2),
        jnp.where(is_signed, diffusion, relative),
    )
    term = _Increments(coefficients, (span, jnp.sqrt(span) * normal))
    change = diffrax.Euler().step(term, 0.0, 1.0, jnp.zeros_like(state), None, None, False)[0]
    return jnp.where(is_signed, state + change, state * jnp.exp(jnp.where(is_signed, 0, change)))


def roll_out(
    problem: Problem,
    emptied: Depletion | None,
    signs: Any,
    plan: Plan,
    normals: Normals | None,
    act: Act,
    holds: bool,
    intervals: int | None = None,
) -> Rollout:
    """`act` is asked at each step, or if it `holds` at each interval. With fewer `intervals` than
    the problem's, the path stops early."""
    model, lanes, substeps = problem.model, lane_count(problem), plan.substeps or 1
    advance, is_signed = advancer(problem, emptied, plan, signs), signed_mask(model)[:, None]
    normals, span = normals or Normals(None, None), problem.horizon / (problem.intervals * substeps)
    shapes = (), (len(model.states),), (len(model.controls),)
    noise = None if normals.noise is None else kernel(_noise, model, *shapes, lanes=lanes)
    shock_shape = (max(shock_count(model), 1),)
    pulse = kernel(_pulse, model, *shapes, shock_shape, lanes=lanes) if is_pulsed(model) else None

    def interval(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (state, control, status, extinct_at), (index, own) = carry, inputs

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(carry: Any, inputs: Any) -> tuple[Any, None]:
            (state, control, applied, earned, untrusted, extinct_at), (offset, normal) = (
                carry,
                inputs,
            )
            t = (index * substeps + offset) * span
            control = control if holds else widen(act(index, t, state, control), lanes)
            for half in (0, 1) if noise is not None else (None,):
                if half and noise is not None:
                    t += span / 2
                    state = _diffuse(noise(t, state, control), state, is_signed, span, normal)
                length = span if half is None else span / 2
                state, profit, rough, extinct_at = advance(t, length, state, control, extinct_at)
                earned, untrusted = earned + profit, untrusted | rough
            return (
                state,
                control,
                applied + control / substeps,
                earned,
                untrusted,
                extinct_at,
            ), None

        if holds:
            control = widen(act(index, index * substeps * span, state, control), lanes)
        start = (state, control, jnp.zeros_like(control), zero, zero > 0, extinct_at)
        (state, control, applied, earned, untrusted, extinct_at), _ = jax.lax.scan(
            step, start, (jnp.arange(float(substeps)), own.noise)
        )
        if pulse is not None:
            shock = jnp.zeros((*shock_shape, 1)) if own.shocks is None else own.shocks.astype(float)
            state = pulse((index + 1) * substeps * span, state, control, shock)
        # A shock may take more than there is. Anything else that does is a fault.
        has_fallen = jnp.any((state < 0) & ~is_signed, axis=0) & (own.shocks is None)
        status = first_status(
            (status != 0, status),
            (untrusted, Status.INACCURATE),
            (has_fallen, Status.NEGATIVE_STOCK),
        )
        state = jnp.where((state < 0) & ~is_signed, 0, state)
        ended = (state == 0) & ~is_signed & (initial > 0)
        extinct_at = jnp.where(
            ended, jnp.minimum(extinct_at, (index + 1) * substeps * span), extinct_at
        )
        return (state, control, status, extinct_at), (state, control if holds else applied, earned)

    initial, zero = widen(problem.initial, lanes), jnp.zeros(lanes)
    before = problem.control if problem.control.ndim == 2 else problem.control[0]
    (final, _, status, extinct_at), (states, controls, profits) = jax.lax.scan(
        interval,
        (initial, widen(before, lanes), zero.astype(jnp.int32), jnp.full_like(initial, jnp.inf)),
        (jnp.arange(intervals or problem.intervals), normals),
    )
    is_whole = intervals in (None, problem.intervals)
    return Rollout(
        state=jnp.concatenate([initial[None], states]),
        control=controls,
        profit=profits,
        terminal_value=discounted_terminal_value(problem)(final) + zero if is_whole else zero,
        extinction_time=jnp.where(final > 0, jnp.inf, extinct_at),
        status=status,
    )


def _noise(model: Model, t: Array, state: Array, control: Array) -> Array:
    return jnp.asarray(differentiable(model).noise(t, state, control), float)


def _pulse(model: Model, t: Array, state: Array, control: Array, shock: Array) -> Array:
    pulsed = pulse_of(differentiable(model), t, state, control, shock)
    return jnp.where(is_on_period(t, model.period), pulsed, state)


def noisy_substeps(problem: Problem, integrator: Integrator | None, policy: Any = None) -> int:
    """Enough for the fastest rate at the start, at either bound of the controls. A rule that acts
    at every step needs more, and one that was trained has its own step."""
    if is_traced(problem):
        return _TRACED_SUBSTEPS
    span = float(problem.horizon) / problem.intervals
    if (step := getattr(policy, "step", None)) is not None:
        return int(np.ceil(span / step - 1e-9))
    is_continuous = policy is not None and not getattr(policy, "holds", is_pulsed(problem.model))
    return substeps_for(problem, integrator, is_continuous)


def substeps_for(problem: Problem, integrator: Integrator | None, is_continuous: bool) -> int:
    with jax.ensure_compile_time_eval():
        longest = np.asarray(_LONGEST_FEEDBACK_STEP if is_continuous else _LONGEST_STEP)
        for_drift, for_noise = map(float, _steps_needed(problem, longest))
    most = 8 if is_implicit(integrator) else _MOST_SUBSTEPS
    return int(np.clip(max(min(for_drift, most), for_noise), 1, _MOST_SUBSTEPS))


@eqx.filter_jit
def _steps_needed(problem: Problem, longest: Any) -> tuple[Array, Array]:
    span, own = problem.horizon / problem.intervals, add_lane(problem)
    states = jnp.outer(problem.initial, jnp.array([1, 1, 0.3, 0.3]))
    controls = jnp.stack([problem.lower, problem.upper] * 2, axis=1)
    length = span * STABILITY_LIMIT / longest
    for_drift = steps_for_stability(discounted_field(own), jnp.zeros(1), length, states, controls)
    noise = _noise(problem.model, jnp.zeros(()), problem.initial, problem.upper)
    variance = jnp.max((noise / state_scale(problem.initial)) ** 2)
    return for_drift.max(), jnp.ceil(jnp.nan_to_num(variance) * span / _LONGEST_NOISY_STEP - 1e-9)
