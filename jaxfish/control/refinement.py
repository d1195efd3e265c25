"""How many integration steps an optimum takes in each interval. Lane-wise.

`integration.steps.refine` makes the same kind of choice in Python. This one is made inside the
compiled search, so that each member of a batch gets the steps that it would get alone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.driver import Settings
from jaxfish.control.graded import intervals_of
from jaxfish.control.grid import Grid, Steps
from jaxfish.control.verification import INTEGRATION_TOLERANCE, Optimum
from jaxfish.core.status import Status, is_traced
from jaxfish.integration.integrators import Integrator, is_difference_scheme, is_implicit, order_of
from jaxfish.integration.steps import MOST_EXPLICIT_SUBSTEPS, STEP_FAILURES
from jaxfish.models.problem import Problem, is_endless

SUBSTEPS = 4
_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL = 512, 2_000_000
_STUCK = (Status.NOT_CONVERGED, Status.STALLED)
# A solver that is still stuck with this many steps is stuck for some other reason.
_MOST_SUBSTEPS_WHEN_STUCK = 32


def lanes_for(problem: Problem) -> int:
    """How many problems to solve together. A large one fills the vector units by itself."""
    return 32 if len(problem.initial) + len(problem.lower) <= 16 else 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Refinement:
    """The steps that the search may take.

    Attributes:
        first: Those to begin with.
        most: The limit on their count. It equals the first count if the user chose that.
        is_exact: The steps themselves are the model, as with Euler's scheme, so they have no error.
        least: A higher count to begin with, where the caller knows that it is needed.
    """

    first: Steps
    most: int
    is_exact: bool = dataclasses.field(metadata={"static": True})
    least: int | Array = 0

    @classmethod
    def of(
        cls, problem: Problem, integrator: Integrator | None, substeps: int | None
    ) -> "Refinement":
        count = substeps or SUBSTEPS
        most = substeps or min(_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL // intervals_of(problem))
        # The last intervals of a graded grid are long.
        room = max(count, 128 if lanes_for(problem) == 1 else 64 if is_endless(problem) else 16)
        first = Steps(count, room, integrator, may_overflow=most > room)
        return cls(first, most, is_difference_scheme(integrator, substeps))

    def from_at_least(self, count: Array) -> "Refinement":
        """For a caller that knows how many explicit steps are needed."""
        return (
            self if is_implicit(self.first.integrator) else dataclasses.replace(self, least=count)
        )

    @property
    def first_count(self) -> Array | np.ndarray:
        xp: Any = jnp if is_traced(self.least) else np
        most = min(self.most, MOST_EXPLICIT_SUBSTEPS)
        return xp.maximum(self.first.count, xp.fmin(self.least, most)).astype(np.int32)

    def steps(self, count: int | Array) -> Steps:
        return dataclasses.replace(self.first, count=count)

    def with_room_for(self, count: int) -> "Refinement":
        """For a caller that can read the count, and can compile again if it outgrows the room."""
        room = self.first.room if count <= self.first.room else max(count, self.most)
        return dataclasses.replace(self, first=Steps(self.first.count, room, self.first.integrator))

    def finer(self, grid: Grid, settings: Settings, found: Optimum, stable: Array) -> Array:
        """The count to try after `found`, or zero if more steps would not help. `stable` is the
        least count with which the steps are stable."""
        count, solver = grid.steps.count, settings.solver
        is_stuck = found.has_status(*_STUCK)
        # A solver that stopped at the user's own limit on iterations may only have needed more.
        is_sensitive = is_stuck & (settings.max_iterations == solver.max_iterations)
        error = found.integration_error * jnp.where(is_sensitive, solver.step_sensitivity, 1)
        may_help = is_stuck & ~(error <= 1e-3) & (count < _MOST_SUBSTEPS_WHEN_STUCK)
        may_help |= found.has_status(*STEP_FAILURES) & (count < MOST_EXPLICIT_SUBSTEPS)
        may_help |= found.has_status(Status.INACCURATE)
        order = order_of(grid.steps.integrator)
        factor = jnp.nan_to_num((2 * error / INTEGRATION_TOLERANCE) ** (1 / order), nan=8)
        # With powers of two, the members of a batch need few different counts, and so few rounds.
        stable = _power_of_two(stable) if lanes_for(grid.problem) > 1 else stable
        is_unstable = found.has_status(Status.NON_FINITE) & (stable > count)
        finer = jnp.where(is_unstable, stable, count * _power_of_two(jnp.clip(factor, 2, 8)))
        return jnp.where(may_help, jnp.minimum(finer, self.most), 0).astype(jnp.int32)


def _power_of_two(value: Array) -> Array:
    return jnp.round(2 ** jnp.ceil(jnp.log2(value) - 1e-6))
