"""Every non-negative root of a system, found separately for each set of surviving states.

Such a set is a face of the non-negative orthant, as in `FixedControl`.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.attractors import settled_states
from jaxfish.analysis.period_map import has_map
from jaxfish.analysis.structure import coefficients, is_lotka_volterra
from jaxfish.analysis.system import FixedControl, negligible
from jaxfish.core.precision import epsilon
from jaxfish.core.roots import newton
from jaxfish.models.contract import Model

# Up to this many states, every set of survivors is tried.
MAX_STATES = 12
# Above this many, each set gets so few starts that the dynamics are also followed to their ends.
_FEW_STATES = 4
_NEWTON_STEPS = 40
# The search ends after this many rounds in a row have found nothing new.
_QUIET_ROUNDS, _MAX_ROUNDS = 4, 24
_STARTS_IN_A_ROUND = 1024


class Roots(NamedTuple):
    """The roots in order of face, in a fixed number of slots.

    Attributes:
        state, face: Each root, and the states present in it. An unused slot holds the usual sizes.
        is_found: Whether each slot is used.
        has_overflowed: Whether there may be more roots than slots.
        has_continuum: Whether a Lotka-Volterra system has a whole line of roots.
        interactions: The matrix A of a Lotka-Volterra system, or NaN for any other.
    """

    state: Array
    face: Array
    is_found: Array
    has_overflowed: Array
    has_continuum: Array
    interactions: Array


class _Search(NamedTuple):
    known: Array  # The roots as [face, slot, state], padded with NaN.
    rounds: Array
    quiet_rounds: Array  # How many rounds in a row have found nothing new.


class Balance(NamedTuple):
    """A factor for each row of a matrix, and one for each column."""

    rows: Array
    columns: Array


def most_searched(model: Model) -> int:
    """The most states for which every face is searched. A map costs far more to evaluate."""
    return _FEW_STATES if has_map(model) else MAX_STATES


def is_only_followed(model: Model) -> bool:
    """Whether it has too many faces to search, so that only its attractors are found."""
    return len(model.states) - len(model.signed) > most_searched(model)


def default_slots(model: Model) -> int:
    return 16 + (0 if is_only_followed(model) else 2 ** (len(model.states) - len(model.signed)))


def find_roots(system: FixedControl, slots: int, starts_empty: Array) -> Roots:
    """Solve each face exactly if the system is Lotka-Volterra, and else search it.

    A system with too many faces is only followed to its attractors. `starts_empty` marks the states
    whose scale is only a guess, because the problem starts them at zero.
    """
    count = np.count_nonzero(~system.signed)
    followed = _roots_by_following(system) if count > _FEW_STATES else None
    if followed is not None and is_only_followed(system.model):
        found, size = jnp.sum(~jnp.isnan(followed[:, 0])), system.scale.size
        is_found = jnp.arange(slots) < found
        state = jnp.where(is_found[:, None], jnp.resize(followed, (slots, size)), system.scale)
        face, unknown = (state != 0) | system.signed, jnp.full((size, size), jnp.nan)
        return Roots(state, face, is_found, found > slots, jnp.array(False), unknown)
    faces = jnp.asarray(_faces(system.signed))
    is_linear = is_lotka_volterra(system)
    growth, interactions = (jnp.where(is_linear, part, 0) for part in coefficients(system))
    exact, is_loose = jax.vmap(lambda face: _solve(growth, interactions, system.scale, face))(faces)
    is_root = is_linear & jax.vmap(_is_inside, (None, 0, 0))(system, exact, faces)

    depth = min(slots, max(4, 2 * _STARTS_IN_A_ROUND // len(faces))) + 1
    known = jnp.full((len(faces), depth, faces.shape[1]), jnp.nan)
    known = known.at[:, 0].set(jnp.where(is_root[:, None], exact, jnp.nan))
    if followed is not None:
        is_on = jnp.all(((followed != 0) | system.signed) == faces[:, None], axis=-1) & ~is_linear
        known = jnp.concatenate([known, jnp.where(is_on[..., None], followed, jnp.nan)], axis=1)
        known = jax.vmap(lambda own: _distinct(own, system.scale, system.signed))(known)[:, :depth]
    known = _search(system, faces, known, starts_empty, jnp.where(is_linear, 0, _MAX_ROUNDS))

    is_known = ~jnp.isnan(known[..., 0])
    (chosen,) = jnp.nonzero(is_known.ravel(), size=slots)
    is_found = jnp.arange(slots) < jnp.sum(is_known)
    return Roots(
        state=jnp.where(is_found[:, None], known[chosen // depth, chosen % depth], system.scale),
        face=faces[chosen // depth] | ~is_found[:, None],
        is_found=is_found,
        has_overflowed=jnp.any(is_known[:, -1]) | (jnp.sum(is_known) > slots),
        has_continuum=is_linear & jnp.any(is_loose),
        interactions=jnp.where(is_linear, interactions, jnp.nan),
    )


def _roots_by_following(system: FixedControl) -> Array:
    """The distinct roots to which the dynamics lead, and the empty state if that is one."""
    ends = jnp.concatenate([settled_states(system), jnp.zeros_like(system.scale)[None]])
    roots = jax.lax.map(lambda end: _root_from(system, (end != 0) | system.signed, end), ends)
    return _distinct(roots, system.scale, system.signed)


def _faces(signed: np.ndarray) -> np.ndarray:
    """Every set of states that can be present together, smallest first."""
    choices = [(True,) if is_signed else (True, False) for is_signed in signed]
    return np.array(sorted(itertools.product(*choices), key=sum))


def balancing(matrix: Array) -> Balance:
    """Row and column factors that bring the largest entry of each to about one (Ruiz)."""

    def improve(_: int, factors: Balance) -> Balance:
        rows, columns = factors
        size = jnp.abs(rows[:, None] * matrix * columns)
        across, down = (jnp.where(s > 0, s, 1) for s in (size.max(axis=1), size.max(axis=0)))
        return Balance(rows / jnp.sqrt(across), columns / jnp.sqrt(down))

    return jax.lax.fori_loop(0, 8, improve, Balance(*jnp.ones((2, len(matrix)))))


def _solve(growth: Array, interactions: Array, scale: Array, face: Array) -> tuple[Array, Array]:
    """The one root of b + A x on a face, or NaN; and whether it has a whole line of them."""
    matrix = jnp.where(face[:, None] & face, interactions * scale, jnp.diag(~face))
    rows, columns = balancing(matrix)
    left, values, right = jnp.linalg.svd(rows[:, None] * matrix * columns)
    target = left.T @ jnp.where(face, -rows * growth, 0)
    is_null = values <= negligible()
    is_solvable = jnp.all(~is_null | (jnp.abs(target) <= epsilon() ** 0.5 * jnp.abs(target).max()))
    root = jnp.where(face, scale * columns * (right.T @ (target / values)), 0)
    return jnp.where(is_null.any(), jnp.nan, root), is_null.any() & is_solvable


def _is_inside(system: FixedControl, state: Array, face: Array) -> Array:
    """Whether each stock of the face is there, and is not a zero blurred by rounding."""
    is_there = (state > negligible() * system.scale) | system.signed | ~face
    return jnp.all(is_there & jnp.isfinite(state))


def _search(
    system: FixedControl, faces: Array, known: Array, starts_empty: Array, rounds: Array
) -> Array:
    """Add to the roots `known` on each face, by rounds of Newton's method from many starts."""
    count = int(np.clip(_STARTS_IN_A_ROUND // len(faces), 2, 64))
    shares = jnp.asarray(_start_shares(count, system.signed))
    blind = jnp.where(starts_empty, blind_factors(np.random.default_rng(1), shares.shape), 1)

    def on_face(face: Array, old: Array, starts: Array, size: Array) -> Array:
        new = jax.vmap(lambda start: _root_from(system, face, start))(starts)
        return _distinct(jnp.concatenate([old, new]), size, system.signed)[: len(old)]

    def one_round(search: _Search) -> _Search:
        known, index, quiet = search
        # The roots so far tell the size of each stock better than the user's start does.
        largest = jnp.nanmax(jnp.abs(known), axis=(0, 1))
        is_seen = largest > negligible() * system.scale
        size = jnp.where(is_seen, largest, system.scale)
        starts = shares[index] * jnp.where(is_seen, size, size * blind[index])
        more = jax.vmap(on_face, (0, 0, None, None))(faces, known, starts, size)
        is_quiet = jnp.sum(jnp.isnan(more)) == jnp.sum(jnp.isnan(known))
        return _Search(more, index + 1, jnp.where(is_quiet, quiet + 1, 0))

    def goes_on(search: _Search) -> Array:
        # A state that is in no root yet may be of quite another size, so look for longer.
        has_seen_all = jnp.all(jnp.any(jnp.abs(search.known) > 0, axis=(0, 1)))
        patience = jnp.where(has_seen_all, 1, 2) * _QUIET_ROUNDS
        return (search.rounds < rounds) & (search.quiet_rounds < patience)

    return jax.lax.while_loop(goes_on, one_round, _Search(known, jnp.array(0), jnp.array(0))).known


def _start_shares(count: int, signed: np.ndarray) -> np.ndarray:
    """Starts as [round, start, state], in shares of each state's usual size.

    They mix plentiful and rare stocks. A quarter are far off scale, in case the usual size is.
    """
    random, shape = np.random.default_rng(0), (_MAX_ROUNDS, count, signed.size)
    plentiful, rare = random.uniform(0.05, 1.3, shape), 10 ** random.uniform(-3, 0, shape)
    shares = np.where(random.random(shape) < 0.55, plentiful, rare)
    shares[:, 3::4] *= 10 ** random.uniform(-4, 7, (*shares[:, 3::4].shape[:2], 1))
    return np.where(signed, random.choice([-2, 2], shape) * shares, shares)


def blind_factors(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Factors on the size of a state that starts at zero, and so borrows another state's size.

    Its unit may be quite different, so half of the factors range over many orders of magnitude.
    """
    return np.where(random.random(shape) < 0.5, 1, 10 ** random.uniform(-10, 10, shape))


def _root_from(system: FixedControl, face: Array, start: Array) -> Array:
    """A root inside the face, or NaN."""
    is_positive = face & ~system.signed
    state, is_found = newton(
        lambda x: system.residual(x, face), face * start, is_positive, system.scale, _NEWTON_STEPS
    )
    state = jnp.where(face, state, 0)
    stays_absent = system.flux_at_zero(state, face) == 0
    is_root = is_found & jnp.all(stays_absent) & _is_inside(system, state, face)
    return jnp.where(is_root, state, jnp.nan)


def _distinct(roots: Array, size: Array, signed: np.ndarray) -> Array:
    """One of each root, in order of size, with NaN after them."""
    reach = epsilon() ** 0.4 * (jnp.abs(roots) + signed * size)
    is_same = jnp.all(jnp.abs(roots[:, None] - roots) <= reach, axis=-1)
    roots = jnp.where(jnp.tril(is_same, -1).any(axis=1)[:, None], jnp.nan, roots)
    return roots[jnp.argsort(jnp.sum(roots / size, axis=1))]
