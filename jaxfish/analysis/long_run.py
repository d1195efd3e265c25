"""The problem of the best steady state: its objective, its bounds and its Hamiltonian."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.system import negligible
from jaxfish.models.contract import Model
from jaxfish.models.problem import Problem, signed_mask, state_scale
from jaxfish.models.tracing import differentiable


class LongRunProblem(eqx.Module):
    """max int exp(-discount t) (profit_weight profit + catch_weights . catch) dt, for ever.

    `upper` may be infinite. `scale` and `width` are the usual sizes of each state and control.
    """

    model: Model
    profit_weight: Array
    catch_weights: Array
    discount: Array
    lower: Array
    upper: Array
    floor: Array
    scale: Array
    width: Array

    @classmethod
    def of(cls, problem: Problem, *, is_bounded: bool) -> "LongRunProblem":
        """For the problem's own profit. Every leaf is a float array, so that all compile as one."""
        count = problem.initial.size
        upper = problem.upper if is_bounded else np.full(problem.upper.shape, np.inf)
        floor = np.full(count, -np.inf) if problem.floor is None else problem.floor
        sizes = state_scale(problem.initial), state_scale(problem.upper - problem.lower)
        leaves = (1.0, np.zeros(count), problem.discount, problem.lower, upper, floor, *sizes)
        return cls(problem.model, *(jnp.asarray(leaf, float) for leaf in leaves))

    @property
    def signed(self) -> np.ndarray:
        return signed_mask(self.model)

    @property
    def least(self) -> Array:
        """The floor, or else a negligible stock: a pest may be worth keeping all but extinct."""
        return jnp.where((self.floor > 0) | self.signed, self.floor, negligible() * self.scale)

    def split(self, unknowns: Array) -> list[Array]:
        return jnp.split(unknowns, [self.scale.size, 2 * self.scale.size])

    def rate(self, state: Array, control: Array) -> Array:
        return differentiable(self.model).dynamics(jnp.zeros(()), state, control)

    def reward(self, state: Array, control: Array) -> Array:
        model, at = differentiable(self.model), (jnp.zeros(()), state, control)
        return self.profit_weight * model.profit(*at) + self.catch_weights @ model.catch(*at)

    def hamiltonian(self, state: Array, control: Array, costate: Array) -> Array:
        return self.reward(state, control) + costate @ self.rate(state, control)
