"""Volterra-Lyapunov certificates of global stability, for x_i' = x_i (b_i + sum_j A_ij x_j)."""

from typing import NamedTuple

import numpy as np

_CUTS = 200
_TOLERANCE = 1e-9


class Certificate(NamedTuple):
    """A proof that every path that starts with all states positive ends at one equilibrium x*.

    V = sum_i w_i (x_i - x*_i - x*_i log(x_i / x*_i)) falls along each such path until it is at x*.

    Attributes:
        slot: Which equilibrium.
        weights: The w_i, the largest being one.
    """

    slot: int
    weights: np.ndarray


def volterra_weights(interactions: np.ndarray, is_present: np.ndarray) -> np.ndarray | None:
    """Weights that prove a locally stable equilibrium globally stable, or None if none is found.

    They make diag(w) A + A' diag(w) negative definite on the self-limited states and zero on the
    others, such as efforts. LaSalle's principle must then pin those others too.
    """
    # Every row is a rate, so scaling the columns removes the units of the states.
    size = np.abs(interactions).max(axis=0)
    size = np.where(size > 0, size, 1)
    matrix = interactions / size
    is_damped = np.diagonal(matrix) < 0
    if np.any(np.diagonal(matrix) > 0) or not _pins_all(matrix, is_damped, is_present):
        return None
    weights = _best_weights(matrix, is_damped)
    return None if weights is None else weights * size / np.max(weights * size)


def _pins_all(matrix: np.ndarray, is_damped: np.ndarray, is_present: np.ndarray) -> bool:
    """LaSalle's condition: whether the equilibrium is the only path on which V stays constant."""
    from scipy.linalg import null_space

    is_pinned = is_damped | ~is_present
    while not is_pinned.all():
        # A state that is constant and positive has zero growth, which is one linear condition on
        # the states that its growth depends on.
        freedom = null_space(np.vstack([matrix[is_pinned & is_present], np.diag(is_pinned)]))
        now_pinned = np.all(np.abs(freedom) < _TOLERANCE, axis=1)
        if now_pinned.sum() == is_pinned.sum():
            return False
        is_pinned = now_pinned
    return True


def _best_weights(matrix: np.ndarray, is_damped: np.ndarray) -> np.ndarray | None:
    """Maximise the margin of definiteness, a concave function, by Kelley's cutting planes."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    count = len(matrix)
    halves = np.eye(count)[:, None, :] * matrix[:, :, None]
    form = halves + halves.transpose(1, 0, 2)  # form @ w = diag(w) A + A' diag(w)
    ties = form[~is_damped].reshape(-1, count)
    ties = ties[ties.any(axis=1)]
    ties /= np.abs(ties).max(axis=1, keepdims=True, initial=0)
    basis = null_space(np.vstack([ties, np.zeros(count)]), rcond=1e-12)
    damped = form[np.ix_(is_damped, is_damped)] @ basis

    # The unknowns are the weights in that basis, and the margin. No weight is below the margin.
    cuts = list(-basis)
    ceiling = np.column_stack([basis, np.zeros(count)])
    for _ in range(_CUTS if basis.size else 0):
        best = linprog(
            np.append(np.zeros(basis.shape[1]), -1),
            np.vstack([ceiling, np.column_stack([cuts, np.ones(len(cuts))])]),
            np.append(np.ones(count), np.zeros(len(cuts))),
            bounds=(None, None),
        )
        if not best.success or best.x[-1] < _TOLERANCE:
            break
        values, vectors = np.linalg.eigh(damped @ best.x[:-1])
        if np.all(values < -best.x[-1] / 2) and np.all(basis @ best.x[:-1] > 0):
            return basis @ best.x[:-1]
        cuts += list(np.einsum("ik,ijw,jk->kw", vectors, damped, vectors))
    return None
