"""Status codes, and the base of every result that carries them."""

import abc
import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


class Status(enum.IntEnum):
    """How a computation ended. Results hold one code for each batch member."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    CYCLING = 2
    STALLED = 3
    INFEASIBLE = 4
    INACCURATE = 5
    NON_FINITE = 6
    NEGATIVE_STOCK = 7
    INVALID_INPUT = 8
    NOT_FOUND = 9
    UNKNOWN_CATCH = 10
    SMALL_CHANGE = 11
    UNBOUNDED = 12
    UNSETTLED = 13

    @property
    def label(self) -> str:
        """The name used in JSON, tables and summaries."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MOST_NOTES = 8
_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.NOT_CONVERGED: "Not converged within the iteration limit. Raise it, or change method.",
    Status.CYCLING: (
        "Not converged: the sweep cycles between policies. Drop the fixed relaxation, so that "
        "it can safeguard itself, or use the newton method."
    ),
    Status.STALLED: (
        "Not converged: no step improves the profit, yet the residual is large. Check that the "
        "model is smooth; try another method, more intervals or more starts."
    ),
    Status.INFEASIBLE: (
        "No policy was found that holds every floor and constraint. Relax one, or widen the bounds."
    ),
    Status.INACCURATE: "The integration is too coarse to trust. Raise substeps or intervals.",
    Status.NON_FINITE: (
        "The model gave NaN or infinity. Check that the equations and the profit stay finite "
        "along the path; with fixed steps, raise substeps."
    ),
    Status.NEGATIVE_STOCK: "A stock went below zero. Raise substeps, or set a floor.",
    Status.INVALID_INPUT: "A parameter is NaN or outside its range. Check this member's values.",
    Status.NOT_FOUND: "No solution was found. Check the parameters and the bounds.",
    Status.UNKNOWN_CATCH: (
        "A stock died out, yet the equations go on taking from it, so the profit may count fish "
        "that were never caught. Give that catch a control or a parameter of its own, and use the "
        "same name in the profit. If the state is not a fish stock, leave it out of stocks."
    ),
    Status.SMALL_CHANGE: (
        "Stopped by the relative-change rule, which does not show that the policy is optimal. "
        "Judge it by the residual, or drop the rule."
    ),
    Status.UNBOUNDED: (
        "The profit is unbounded, or never reaches its highest: it keeps rising as a control or a "
        "state grows without limit, so there is no optimum. Add a bound or a cost, or with no "
        "final time, raise the discount."
    ),
    Status.UNSETTLED: (
        "The best path was not seen to settle at a steady state, as it must with no final time. "
        "Give a long finite horizon."
    ),
}


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (condition, status) pair that holds, or else CONVERGED."""
    status = jnp.int32(Status.CONVERGED)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def count_statuses(status: ArrayLike) -> dict[str, int]:
    """How many members ended in each way."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(int(code)).label: int(count) for code, count in zip(codes, counts, strict=True)}


def abridged(notes: list[str]) -> list[str]:
    """A large model may have the same to say of hundreds of states."""
    if len(notes) <= _MOST_NOTES:
        return notes
    return [*notes[: _MOST_NOTES - 1], f"And {len(notes) - _MOST_NOTES + 1} more notes like these."]


def is_traced(tree: PyTree) -> bool:
    """Whether `tree` is inside jit, vmap or grad, where its values cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def status_of(result: "Result") -> str:
    """The label of an unbatched result's status."""
    return Status(int(result.status)).label


class Result(eqx.Module):
    """A pytree with a status for each batch member, which prints as a short summary."""

    status: eqx.AbstractVar[Array]

    @property
    def ok(self) -> Array:
        """True for each member that converged."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened, and the remedy for each kind of failure."""
        if np.ndim(self.status) == 0:
            return " ".join([Status(int(self.status)).message, *abridged(self._notes())])
        return " ".join(
            f"{count} of {np.size(self.status)}: {Status[label.upper()].message}"
            for label, count in count_statuses(self.status).items()
        )

    def _notes(self) -> list[str]:
        """Sentences to add to the message of an unbatched result."""
        return []

    @abc.abstractmethod
    def _summary(self) -> str:
        """The printed form of an unbatched result."""

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status):
            return eqx.tree_pformat(self)
        if np.ndim(self.status) == 0:
            return self._summary()
        return f"{type(self).__name__} batch of shape {np.shape(self.status)}. {self.message}"
