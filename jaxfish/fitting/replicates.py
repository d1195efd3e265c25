"""Refits that start close to their optima, as a bootstrap's do: Gauss and Newton's method, with
Levenberg and Marquardt's damping, in one compiled loop over the members' axis.

It needs no second derivatives. A member that it does not settle goes to `search.minimize`.
Optimistix's version would put the members first, where the time loop cannot vectorise.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxfish.control.algebra import diagonal, diagonal_matrix, solve_free
from jaxfish.core.status import Status
from jaxfish.fitting.likelihood import LANES, Likelihood, Sample, Terms
from jaxfish.fitting.search import FLAT, TOLERANCE, minimize, put, resume, take
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.lanes import select
from jaxfish.kernels.mesh import for_a_mesh

_CHUNK, _MOST_DEVICES, _MAX_ITERATIONS = 128, 8, 16
# Its curvature is only part of the Hessian, so its distance is held to a tighter bound.
_TOLERANCE = TOLERANCE / 5
_ROUNDING = 1e-11


class Refits(NamedTuple):
    position: np.ndarray
    terms: Terms
    status: np.ndarray


class _Point(NamedTuple):
    """Lane-wise. `information` is the Gauss-Newton part of the Hessian."""

    position: Array
    objective: Array
    gradient: Array
    information: Array


def gauss_newton(
    likelihood: Likelihood, starts: Any, samples: Sample
) -> tuple[Array, Terms, Array]:
    """Each member's position and terms, and whether it converged inside the bounds."""
    lower, upper = likelihood.space.lower[:, None], likelihood.space.upper[:, None]
    lanes, size = starts.shape
    is_free, least = jnp.ones((size, lanes), bool), jnp.full((size, lanes), FLAT**2)

    def expanded(position: Array) -> tuple[_Point, Terms]:
        def values(shift: Array) -> Any:  # As in `Likelihood.evaluate`, all take the same shift.
            terms, residuals = jax.vmap(likelihood)(position.T + shift, samples)
            return (terms.objective, residuals.T), terms

        along = jax.vmap(
            lambda shift: jax.jvp(values, (jnp.zeros(size),), (shift,), has_aux=True)[1:],
            0,
            (0, None),
        )
        (gradient, jacobian), terms = along(jnp.eye(size))
        return _Point(
            position, terms.objective, gradient, jnp.sum(jacobian[:, None] * jacobian, 2)
        ), terms

    def newton_step(point: _Point, damping: Any) -> Array:
        matrix = point.information + diagonal_matrix(damping * diagonal(point.information))
        return -solve_free(matrix, point.gradient[:, None], is_free, least)[:, 0]

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, trial, _, damping, _, count = carry
        new, terms = expanded(trial)
        is_better = new.objective <= best.objective + _ROUNDING
        best = select(is_better, new, best)
        damping = jnp.where(is_better, damping / 10, jnp.maximum(10 * damping, 1e-3))
        distance = jnp.sqrt(jnp.abs(jnp.sum(newton_step(best, 0) * best.gradient, axis=0)))
        is_done = is_better & (distance < _TOLERANCE)
        step = jnp.where(is_done, 0, newton_step(best, damping).clip(-1, 1))
        return (
            best,
            jnp.clip(best.position + step, lower, upper),
            terms,
            damping,
            is_done,
            count + 1,
        )

    first, zero = starts.T, jnp.zeros(lanes)
    blank, terms = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(expanded, first))
    best, _, terms, _, is_done, _ = jax.lax.while_loop(
        lambda carry: ~jnp.all(carry[4]) & (carry[5] < _MAX_ITERATIONS),
        iterate,
        (blank._replace(position=first, objective=zero + jnp.inf), first, terms, zero, zero > 0, 0),
    )
    return best.position.T, terms, is_done


def _in_two_stages(likelihood: Likelihood, start: Array, samples: Sample) -> Any:
    starts = jnp.tile(start, (_CHUNK, 1))
    if (process := likelihood.process.simplified()) is not None:
        simple = dataclasses.replace(likelihood, process=process)
        # Without the profile's penalty, a fit with no priors need not work out what it reports.
        priors = samples._replace(penalties=take(samples.penalties, np.s_[:, :-1]))
        position, _, is_done = gauss_newton(simple, starts, priors)
        starts = jnp.where(is_done[:, None], position, starts)
    return gauss_newton(likelihood, starts, samples)


@jax.jit
def on_each_device(flat: Flat[Likelihood], start: Any, samples: Sample) -> Any:
    """For `_CHUNK` members on each."""
    # Traced here, since Lineax's checks of shape fail under a mesh.
    traced, shapes = jax.make_jaxpr(
        lambda flat, *rest: _in_two_stages(flat.tree, *rest), return_shape=True
    )(flat, start, take(samples, slice(_CHUNK)))
    run = jax.shard_map(
        lambda *own: for_a_mesh(traced)(*jax.tree.leaves(own)),
        mesh=Mesh(jax.local_devices()[: len(samples.seen) // _CHUNK], ("devices",)),
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec("devices")),
        out_specs=PartitionSpec("devices"),
        check_vma=False,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), run(flat, start, samples))


def refit(likelihood: Likelihood, start: np.ndarray, samples: Sample) -> Refits:
    count, flat = len(samples.seen), Flat.of(likelihood)
    size = _CHUNK * min(jax.local_device_count(), _MOST_DEVICES)
    batches = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    parts = jax.device_get([on_each_device(flat, start, take(samples, rows)) for rows in batches])
    position, terms, is_done = jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
    found = Refits(position, terms, np.full(count, Status.CONVERGED))
    rows = np.flatnonzero(~is_done | likelihood.space.on_bound(position).any(axis=1))
    if rows.size:
        own = take(samples, rows)
        optima = minimize(likelihood, position[rows], own)
        slow = np.flatnonzero(optima.status == Status.NOT_CONVERGED)
        # A few stragglers cost little. If there are many, the fit itself is the trouble.
        if 0 < slow.size <= 2 * LANES:
            put(optima, slow, resume(likelihood, optima, own, slow))
        put(found, rows, Refits(optima.position, optima.evaluation.terms, optima.status))
    return found
