"""Refits that start close to their optima, as a bootstrap's do.

Gauss and Newton's method, with Levenberg and Marquardt's damping, needs no second derivatives, and
runs here as one compiled loop. Optimistix's version would put the members' axis first, where the
time loop cannot vectorise. A member that does not settle goes on to the full search.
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
from jaxfish.core.status import Status
from jaxfish.fitting.observation_error import LANES, ObservationError
from jaxfish.fitting.records import FitData, LikelihoodTerms, in_chunks, put, take
from jaxfish.fitting.search import FLAT, TOLERANCE, minimize, resume
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import select
from jaxfish.kernels.mesh import traced_for_a_mesh

_CHUNK, _MOST_DEVICES, _MAX_ITERATIONS = 128, 8, 16
# The Gauss-Newton matrix is only part of the Hessian, so its distance is held to a tighter bound.
_TOLERANCE = TOLERANCE / 5
_ROUNDING = 1e-11


class Replicates(NamedTuple):
    """Where each refit ended, with a first axis of members."""

    position: np.ndarray
    terms: LikelihoodTerms
    status: np.ndarray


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


def _gauss_newton(likelihood: ObservationError, starts: Array, data: FitData) -> _Search:
    """`starts` has a last axis of members, and `data` a first one."""
    lower, upper = likelihood.space.lower[:, None], likelihood.space.upper[:, None]
    size, lanes = starts.shape
    is_free, least = jnp.ones((size, lanes), bool), jnp.full((size, lanes), FLAT**2)

    def expanded(position: Array) -> tuple[_Point, LikelihoodTerms]:
        # All members take the same shift, which keeps them contiguous in the time loop.
        def values(shift: Array) -> tuple[PyTree, LikelihoodTerms]:
            terms, residuals = jax.vmap(likelihood)(position.T + shift, data)
            return (terms.objective, residuals.T), terms

        (gradient, jacobian), terms = jax.vmap(
            lambda shift: jax.jvp(values, (jnp.zeros(size),), (shift,), has_aux=True)[1:],
            out_axes=(0, None),
        )(jnp.eye(size))
        information = jnp.sum(jacobian[:, None] * jacobian, 2)
        return _Point(position, terms.objective, gradient, information), terms

    def newton_step(point: _Point, damping: Array | float) -> Array:
        matrix = point.information + diagonal_matrix(damping * diagonal(point.information))
        return -solve_free(matrix, point.gradient[:, None], is_free, least)[:, 0]

    def iterate(search: _Search) -> _Search:
        new, terms = expanded(search.trial)
        is_better = new.objective <= search.best.objective + _ROUNDING
        best = select(is_better, new, search.best)
        damping = jnp.where(is_better, search.damping / 10, jnp.maximum(10 * search.damping, 1e-3))
        distance = jnp.sqrt(jnp.abs(jnp.sum(newton_step(best, 0) * best.gradient, axis=0)))
        is_done = is_better & (distance < _TOLERANCE)
        step = jnp.where(is_done, 0, newton_step(best, damping).clip(-1, 1))
        trial = jnp.clip(best.position + step, lower, upper)
        return _Search(best, trial, terms, damping, is_done, search.iterations + 1)

    zero = jnp.zeros(lanes)
    blank, terms = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(expanded, starts))
    untried = blank._replace(position=starts, objective=zero + jnp.inf)
    return jax.lax.while_loop(
        lambda search: ~jnp.all(search.is_done) & (search.iterations < _MAX_ITERATIONS),
        iterate,
        _Search(untried, starts, terms, zero, zero > 0, 0),
    )


def _in_two_stages(flat: Flat[ObservationError], start: Array, data: FitData) -> PyTree:
    """Each member's position and terms, and whether it converged. Most of the way is covered with
    the simplified process, if there is one."""
    likelihood, starts = flat.tree, jnp.tile(start[:, None], _CHUNK)
    if (process := likelihood.process.simplified()) is not None:
        simple = dataclasses.replace(likelihood, process=process)
        # Without the profile's penalty, a fit with no priors need not work out what it reports.
        priors = data._replace(penalties=take(data.penalties, np.s_[:, :-1]))
        rough = _gauss_newton(simple, starts, priors)
        starts = jnp.where(rough.is_done, rough.best.position, starts)
    found = _gauss_newton(likelihood, starts, data)
    return found.best.position.T, found.terms, found.is_done


@jax.jit
def on_each_device(flat: Flat[ObservationError], start: np.ndarray, data: FitData) -> PyTree:
    """`_in_two_stages`, for `_CHUNK` members on each device."""
    return jax.shard_map(
        traced_for_a_mesh(_in_two_stages, flat, start, take(data, slice(_CHUNK)))[0],
        mesh=Mesh(jax.local_devices()[: len(data.seen) // _CHUNK], ("devices",)),
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec("devices")),
        out_specs=PartitionSpec("devices"),
        check_vma=False,
    )(flat, start, data)


def refit_nearby(likelihood: ObservationError, start: np.ndarray, data: FitData) -> Replicates:
    program = functools.partial(on_each_device, Flat.of(likelihood), start)
    size = _CHUNK * min(jax.local_device_count(), _MOST_DEVICES)
    position, terms, is_done = in_chunks(program, size, data)
    found = Replicates(position, terms, np.full(len(position), Status.CONVERGED))
    rows = np.flatnonzero(~is_done | likelihood.space.on_bound(position).any(axis=1))
    if rows.size:
        optima = minimize(likelihood, position[rows], take(data, rows))
        slow = np.flatnonzero(optima.status == Status.NOT_CONVERGED)
        # A few stragglers cost little. If there are many, the fit itself is the trouble.
        if slow.size <= 2 * LANES:
            resume(likelihood, optima, take(data, rows), slow)
        put(found, rows, Replicates(optima.position, optima.evaluation.terms, optima.status))
    return found
