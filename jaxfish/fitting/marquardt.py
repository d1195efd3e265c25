"""Levenberg and Marquardt's method, for a batch of fits in one compiled loop.

It needs no second derivatives, so it serves to explore many starts and to refit a bootstrap's
replicates. Optimistix's version would put the members' axis first, where the time loop cannot
vectorise.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxfish.control.algebra import diagonal, diagonal_matrix, solve_free
from jaxfish.fitting.observation_error import ObservationError
from jaxfish.fitting.records import FitData, LikelihoodTerms, in_chunks, take
from jaxfish.fitting.search import FLAT
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import select
from jaxfish.kernels.mesh import traced_for_a_mesh
from jaxfish.kernels.xla_flags import options_for_short_sums

_MOST_LANES, _MOST_DEVICES = 128, 8
_MOST_DERIVATIVES = 2**23  # Of the residuals, on a device at one time.
_MOST_WRITTEN_OUT = 6  # With more parameters, a matrix product is faster than a fused sum.
_NEAR = 0.3  # A step of this many standard errors is short enough for a secant to hold.
_ROUNDING = 1e-11


class Budget(NamedTuple):
    """How the search begins and ends.

    Attributes:
        iterations: The most that it takes.
        damping: At first, as a share of the mean curvature.
        tolerance: The distance from its optimum, in standard errors, at which a member is done.
        share: It also ends once the best member, and this share of all, are done.
    """

    iterations: int
    damping: float
    tolerance: float
    share: float


class Explored(NamedTuple):
    """Where each member ended, with a first axis of members. `terms` are those of its last trial,
    which is `position` if it `is_done`."""

    position: np.ndarray
    objective: np.ndarray
    terms: LikelihoodTerms
    is_done: np.ndarray


class _Point(NamedTuple):
    """With a last axis of members. `information` is the Gauss-Newton part of the Hessian."""

    position: Array
    objective: Array
    gradient: Array
    information: Array


class _Search(NamedTuple):
    """The loop's state. `trial` is the next position to try, and `terms` are the last one's."""

    best: _Point
    trial: Array
    terms: LikelihoodTerms
    damping: Array
    is_done: Array
    iterations: Array | int


def _with_secant(new: _Point, old: _Point) -> _Point:
    """The new point, with its curvature along the last step taken from the change in the gradient.

    Gauss and Newton's matrix leaves out the residuals' own curvature, so its convergence is only
    linear. Near the optimum, this update of Broyden, Fletcher, Goldfarb and Shanno mends that.
    """
    step, change = new.position - old.position, new.gradient - old.gradient
    expected = jnp.sum(new.information * step, axis=1)
    seen, assumed = jnp.sum(step * change, axis=0), jnp.sum(step * expected, axis=0)
    is_near = (assumed < _NEAR**2) & (seen > assumed / 10) & (assumed > 1e-16)
    update = change[:, None] * change / seen - expected[:, None] * expected / assumed
    return new._replace(information=new.information + jnp.where(is_near, update, 0))


def _descend(
    likelihood: ObservationError,
    starts: Array,
    data: FitData,
    budget: Budget,
    optimal: Array | None = None,
) -> _Search:
    """`starts` has a last axis of members, and `data` a first one.

    `optimal` holds each start's objective under a simpler likelihood, if the start is optimal under
    that one, and otherwise NaN. If this likelihood gives the same for all, no step is taken.
    """
    lower, upper = likelihood.space.lower[:, None], likelihood.space.upper[:, None]
    size, lanes = starts.shape

    # It is jitted so that it is traced once, though its shape is asked for too.
    @jax.jit
    def expanded(position: Array) -> tuple[_Point, LikelihoodTerms]:
        # All members take the same shift, which keeps them contiguous in the time loop.
        def values(shift: Array) -> tuple[PyTree, LikelihoodTerms]:
            terms, residuals = likelihood.many(position.T + shift, data)
            return (terms.objective, residuals.T), terms

        (gradient, jacobian), terms = jax.vmap(
            lambda shift: jax.jvp(values, (jnp.zeros(size),), (shift,), has_aux=True)[1:],
            out_axes=(0, None),
        )(jnp.eye(size))
        if size <= _MOST_WRITTEN_OUT:
            information = jnp.sum(jacobian[:, None] * jacobian, 2)
        else:
            information = jnp.einsum("irm,jrm->ijm", jacobian, jacobian)
        is_finite = jnp.isfinite(terms.objective + diagonal(information).sum(axis=0))
        objective = jnp.where(is_finite, terms.objective, jnp.inf)
        return _Point(position, objective, gradient, information), terms

    def newton_step(point: _Point, damping: Array) -> Array:
        is_held = jnp.where(point.gradient > 0, point.position <= lower, point.position >= upper)
        added = jnp.broadcast_to(FLAT + damping, point.gradient.shape)
        matrix = point.information + diagonal_matrix(added)
        return -solve_free(matrix, point.gradient[:, None], ~is_held, added)[:, 0]

    def iterate(search: _Search) -> _Search:
        new, terms = expanded(search.trial)
        is_better = (new.objective <= search.best.objective + _ROUNDING) & (new.objective < jnp.inf)
        best = select(is_better, _with_secant(new, search.best), search.best)
        # After a failure, the damping is at least the curvature along that step, which halves it.
        moved = search.trial - best.position
        along = jnp.abs(jnp.sum(moved * best.gradient, axis=0)) / (
            jnp.sum(moved**2, axis=0) + 1e-300
        )
        damping = jnp.where(is_better, search.damping / 5, jnp.maximum(4 * search.damping, along))
        first = budget.damping * diagonal(best.information).mean(axis=0)
        damping = jnp.where(search.iterations == 0, first, damping)
        whole, step = jax.vmap(newton_step, (None, 0))(best, jnp.stack([0 * damping, damping]))
        distance = jnp.sqrt(jnp.abs(jnp.sum(whole * best.gradient, axis=0)))
        is_done = is_better & (distance < budget.tolerance)
        step = jnp.where(is_done, 0, step / jnp.maximum(jnp.abs(step).max(axis=0), 1))
        trial = jnp.clip(best.position + step, lower, upper)
        return _Search(best, trial, terms, damping, is_done, search.iterations + 1)

    def goes_on(search: _Search) -> Array:
        is_done, objective = search.is_done, search.best.objective
        leads = jnp.min(objective, where=is_done, initial=jnp.inf) < objective.min() + 1e-3
        return ~(leads & (is_done.mean() >= budget.share)) & (search.iterations < budget.iterations)

    zero = jnp.zeros(lanes)
    blank, terms = jax.tree.map(lambda x: jnp.zeros(x.shape), expanded.eval_shape(starts))
    untried = blank._replace(position=starts, objective=zero + jnp.inf)
    is_done = zero > 0
    if optimal is not None:
        terms = likelihood.many(starts.T, data)[0]
        is_done |= jnp.all(jnp.abs(terms.objective - optimal) <= _ROUNDING)
        untried = untried._replace(objective=jnp.where(is_done, terms.objective, jnp.inf))
    first = _Search(untried, starts, terms, zero, is_done, 0)
    return jax.lax.while_loop(goes_on, iterate, first)


def _in_two_stages(
    flat: Flat[ObservationError], budget: Budget, starts: Array, data: FitData
) -> Explored:
    """Most of the way is covered with the simplified process, if there is one."""
    likelihood, starts, optimal = flat.tree, starts.T, None
    if (process := likelihood.process.simplified()) is not None:
        simple = dataclasses.replace(likelihood, process=process)
        # Without the profile's penalty, a fit with no priors need not work out what it reports.
        priors = data._replace(penalties=take(data.penalties, np.s_[:, :-1]))
        rough = _descend(simple, starts, priors, budget)
        starts = jnp.where(rough.is_done, rough.best.position, starts)
        optimal = jnp.where(rough.is_done, rough.best.objective, jnp.nan)
    found = _descend(likelihood, starts, data, budget, optimal)
    return Explored(found.best.position.T, found.best.objective, found.terms, found.is_done)  # type: ignore[arg-type]


@jax.jit(static_argnums=0, compiler_options=options_for_short_sums())
def on_each_device(
    devices: int, flat: Flat[ObservationError], budget: Budget, starts: Array, data: FitData
) -> Explored:
    one_share = take((starts, data), slice(len(starts) // devices))
    shared, each = PartitionSpec(), PartitionSpec("devices")
    return jax.shard_map(
        traced_for_a_mesh(_in_two_stages, flat, budget, *one_share)[0],
        mesh=Mesh(jax.local_devices()[:devices], ("devices",)),
        in_specs=(shared, shared, each, each),
        out_specs=each,
        check_vma=False,
    )(flat, budget, starts, data)


def marquardt(
    likelihood: ObservationError,
    starts: np.ndarray,
    data: FitData,
    budget: Budget,
    lanes: int = _MOST_LANES,
) -> Explored:
    """Each member from its own start, up to `lanes` of them at a time on each device."""
    devices = min(jax.local_device_count(), _MOST_DEVICES)
    lanes = min(
        lanes, _MOST_LANES, max(_MOST_DERIVATIVES // (starts[0].size * data.seen[0].size), 1)
    )
    budget = Budget(*np.array(budget, float))
    program = functools.partial(on_each_device, devices, Flat.of(likelihood), budget)
    return in_chunks(program, devices * lanes, starts, data)
