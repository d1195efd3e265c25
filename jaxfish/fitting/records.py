"""What a likelihood takes and gives, and how batches of those are cut and joined.

A batch has a first axis of members on every array. The same records hold JAX arrays inside a
compiled program and NumPy arrays outside it, which is why their fields have no narrower type.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.core.status import Status

Tree = TypeVar("Tree")
Rows = np.ndarray | int | slice | tuple[slice | int, ...] | None


class Penalties(NamedTuple):
    """Normal penalties on reported quantities: one for each prior, and last one for a profile.

    Attributes:
        quantity: The place of each penalised quantity in `Report.quantities`.
        on_log: Whether the penalty is on its logarithm.
        precision: One over the standard deviation. Zero switches a penalty off.
    """

    quantity: Any
    on_log: Any
    centre: Any
    precision: Any

    def standardised(self, quantities: Array) -> Array:
        """How many standard deviations each penalised quantity is from its centre."""
        chosen = quantities[self.quantity] if self.quantity.size else jnp.zeros(0)
        logs = jnp.log(jnp.maximum(chosen, 1e-100))
        return (jnp.where(self.on_log, logs, chosen) - self.centre) * self.precision


class FitData(NamedTuple):
    """One member's data. Starts, profiles, peels and replicates differ only in these, so they all
    run the same compiled program.

    Attributes:
        observed: [series, time], on the scale on which errors are normal. It is zero in the gaps.
        seen: [series, time]: which observations count.
        steps: The dynamics are followed for this many of the likelihood's own time steps.
        states: With process error, the states from which to look for their mode.
        jump: With process error, a step at which a forecast changes log F, and by how much.
        normals: For a draw: the standard normal numbers that take the states away from their mode;
            or without process error, how far each log q and log sigma is from its maximum.
    """

    observed: Any
    seen: Any
    steps: Any
    penalties: Penalties
    states: Any = None
    jump: Any = None
    normals: Any = None


class Report(NamedTuple):
    """What a fit reports, at one value of the parameters.

    Attributes:
        quantities: A vector, whose entries the study's `columns` name.
        paths: Series through time, by name.
        states: With process error, the unobserved states behind those.
    """

    quantities: Any
    paths: dict[str, Any]
    states: Any = None


class LikelihoodTerms(NamedTuple):
    """A likelihood at one position.

    Attributes:
        objective: What the search minimises: `nll`, the priors and any other penalty.
        profile_penalty: The part of the objective that holds a profile at its target.
        expected, sd: [series, time]: the mean and the standard deviation of each observation.
        shortfall: The largest share of a year's catch that the stock could not supply.
        own_errors: With process error, the report's standard errors if the parameters were known.
        by_observed: With process error, the objective's slope in each observation.
        linearised: Or else each step's errors, and the slopes that Kalman's filter needs.
    """

    objective: Any
    nll: Any
    profile_penalty: Any
    expected: Any
    sd: Any
    shortfall: Any
    report: Report
    own_errors: Any = None
    by_observed: Any = None
    linearised: Any = None


class Evaluation(NamedTuple):
    """A likelihood's terms, with derivatives in the position. Below, e is the vector of residuals.

    Attributes:
        information: The sum of e_i e_j, which is the Gauss-Newton part of the Hessian.
        christoffel: The sum of e_i e_jk, which says how the objective's valleys curve. It is
            None where it is not known, and steps are then straight.
        slopes: The derivatives of the report, along a last axis.
    """

    terms: LikelihoodTerms
    gradient: Any
    hessian: Any
    information: Any
    christoffel: Any
    slopes: Report

    def bend(self, step: np.ndarray) -> np.ndarray | float:
        """For a batch, how the Hessian changes with the residuals that a step leads to."""
        return (
            0.0 if self.christoffel is None else np.einsum("mi,mijk->mjk", step, self.christoffel)
        )


class Optima(NamedTuple):
    """Where each member's search ended. `residual` is the distance left, in standard errors."""

    position: np.ndarray
    evaluation: Evaluation
    residual: np.ndarray
    status: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def best(self, groups: int = 1) -> "Optima":
        """The best member of each of several equal, consecutive groups.

        An unfinished search wins if it is clearly better, since the rest are then not the optimum.
        """
        objective = self.evaluation.terms.objective
        score = np.where(self.status == Status.NON_FINITE, np.inf, objective + 1e-3 * ~self.ok)
        score = score.reshape(groups, -1)
        return take(self, np.argmin(score, axis=1) + np.arange(groups) * score.shape[1])


def take(batch: Tree, rows: Rows) -> Tree:
    """Some members of a batch. With None, a batch of one is made from a single member."""
    return jax.tree.map(lambda leaf: leaf[rows], batch)


def put(batch: Tree, rows: np.ndarray, members: Tree) -> None:
    """Overwrite some members of a batch."""
    for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(members), strict=True):
        whole[rows] = part


def copies(member: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), member)


def joined(batches: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def in_chunks(program: Callable[..., Tree], size: int, *batches: PyTree) -> Tree:
    """Run a compiled program on `size` members at a time, so that it compiles for one shape only.

    The last chunk is filled up with copies of the last member.
    """
    count = len(jax.tree.leaves(batches)[0])
    if count % size:
        batches = take(batches, np.minimum(np.arange(count + -count % size), count - 1))
    parts = [program(*take(batches, slice(at, at + size))) for at in range(0, count, size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
