"""One step of the drift, with a check of its error. Lane-wise."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.core.status import Status, first_status
from jaxfish.integration.fields import Field
from jaxfish.integration.integrators import Integrator, is_difference_scheme, step_error_limit
from jaxfish.integration.steppers import adaptive_span, default_tolerance, fixed_step

_FEW_STATES = 16  # Up to this many, XLA is faster on each row than on a reduction.


class Stepping(NamedTuple):
    """How an interval is integrated: in a fixed number of `substeps`, or else adaptively to `rtol`.

    The default integrator is RK4 for fixed steps, and Tsit5 for adaptive ones. `unroll` replaces
    the usual number of steps in each of a GPU's kernels. `in_one_pass` lets a CPU compile a whole
    step as one loop over the lanes, where that pays. Such a step cannot be differentiated.
    """

    integrator: Integrator | None = None
    substeps: int | None = None
    rtol: float | None = None
    unroll: int | None = None
    in_one_pass: bool = False


class Carry(NamedTuple):
    """All that one step hands to the next. A roll-out can be restarted from it.

    Attributes:
        state: The present state.
        control: The latest control. At the end of an interval it is that interval's mean.
        integrals: The field's integrands, such as discounted profit, integrated from the start.
        extinction_time: When each empty state reached zero. It is infinite for the others.
        is_inaccurate: Whether any step's estimated error was too large.
        has_fallen: Whether a pulse took more of a stock than there was.
        has_unknown_catch: Whether an empty stock went on being taken while profit was earned.
        lowest: Each state's least value at the ends of the intervals, if that is kept.
    """

    state: Float[Array, "states lanes"]
    control: Float[Array, "controls lanes"]
    integrals: PyTree[Array]
    extinction_time: Float[Array, "states lanes"]
    is_inaccurate: Bool[Array, " lanes"]
    has_fallen: Bool[Array, " lanes"]
    has_unknown_catch: Bool[Array, " lanes"]
    lowest: Float[Array, "states lanes"] | None = None

    @property
    def status(self) -> Array:
        return first_status(
            (self.has_unknown_catch, Status.UNKNOWN_CATCH),
            (self.has_fallen, Status.NEGATIVE_STOCK),
            (self.is_inaccurate, Status.INACCURATE),
        )


def advance(
    stepping: Stepping, error_scale: Array | None, field: Field, t: Array, span: Array, carry: Carry
) -> Carry:
    """Integrate from `t` over `span`: in one fixed step, or in as many adaptive ones as it takes.

    Each state's error is measured against the state's own size plus its `error_scale`.
    """
    integrator, state = stepping.integrator, carry.state
    if stepping.substeps is None:
        rtol = stepping.rtol or default_tolerance(integrator)
        scale = jnp.zeros_like(state) if error_scale is None else error_scale
        end, integrals, is_inaccurate = adaptive_span(
            integrator, field, t, span, state, carry.control, rtol, scale
        )
    else:
        end, integrals, error = fixed_step(
            integrator, field, t, span, state, carry.control, in_one_pass=stepping.in_one_pass
        )
        is_inaccurate = jnp.zeros_like(carry.is_inaccurate)
        if error is not None and not is_difference_scheme(integrator, stepping.substeps):

            def is_too_large(error: Array, state: Array, *scale: Array) -> Array:
                size = jnp.abs(state) + scale[0] if scale else state
                return jnp.abs(error) > step_error_limit(integrator) * size

            rows = (error, state) if error_scale is None else (error, state, error_scale)
            is_inaccurate = holds_in_any_state(is_too_large, *rows)
    return carry._replace(
        state=end,
        integrals=jax.tree.map(jnp.add, carry.integrals, integrals),
        is_inaccurate=carry.is_inaccurate | is_inaccurate,
    )


def in_any_state(holds: Bool[Array, "states ..."]) -> Bool[Array, "..."]:
    if len(holds) > _FEW_STATES:
        return holds.any(axis=0)
    return functools.reduce(jnp.logical_or, jnp.unstack(holds))


def holds_in_any_state(test: Callable[..., Array], state: Array, *others: ArrayLike) -> Array:
    """`in_any_state` of an elementwise test. A few states are tested a row at a time, since XLA
    fuses nothing across the stacking of rows."""
    if len(state) > _FEW_STATES:
        return test(state, *others).any(axis=0)
    whole = [jnp.broadcast_to(each, (len(state), jnp.shape(each)[-1])) for each in others]
    return functools.reduce(jnp.logical_or, map(test, *map(jnp.unstack, (state, *whole))))
