"""Any problem's model, as the process behind observations of its states."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fitting.observation_error import Prediction, Process
from jaxfish.integration.integrators import Integrator, is_difference_scheme
from jaxfish.integration.roll_out import states_along, system_of
from jaxfish.integration.steps import subdivide
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.problem import Problem


class ObservedModel(Process):
    """A problem run under its own policy, from the first observation to the last.

    Attributes:
        base: The problem, with every fixed value in place.
        names: The estimated parameters.
        states: The state behind each series.
        spread: The unit of each signed series' errors, and zero for the others.
        least: The value below which a series counts as having vanished.
        times: Of the observations, from zero.
        jumps: The times at which the policy changes.
        pulses: The times of the model's pulses.
    """

    base: Problem
    names: tuple[str, ...] = eqx.field(static=True)
    states: tuple[int, ...] = eqx.field(static=True)
    spread: np.ndarray
    least: np.ndarray
    times: tuple[float, ...] = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True)
    pulses: tuple[float, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    integrator: Integrator | None = eqx.field(static=True)

    def predict(self, values: dict[str, Array]) -> Prediction:
        problem = self.problem(values)
        model = problem.model
        longest = self.times[-1] / (len(self.times) - 1) / self.substeps
        grid = subdivide(np.union1d(self.times, self.jumps + self.pulses), longest)
        controls = self.controls(problem, (grid[:-1] + grid[1:]) / 2)
        system = system_of(add_lane(problem), keeps_profit=False)
        path = states_along(system, grid, jnp.asarray(problem.initial), controls, self.integrator)
        path = path[np.searchsorted(grid, self.times)].T

        observed, is_signed = path[np.array(self.states)], self.spread[:, None] > 0
        expected = jnp.where(
            is_signed,
            observed / jnp.where(is_signed, self.spread[:, None], 1),
            jnp.log(jnp.maximum(observed, self.least[:, None])),
        )
        paths = dict(zip(model.states, path, strict=True))
        return Prediction(expected, jnp.zeros(len(self.times)), (), paths)

    def controls(self, problem: Problem, times: np.ndarray) -> Array:
        """The policy at each of `times`."""
        return jnp.atleast_2d(problem.control)[np.searchsorted(self.jumps, times, side="right")]

    def refined(self) -> Self | None:
        if is_difference_scheme(self.integrator, self.substeps):
            return None
        return dataclasses.replace(self, substeps=4 * self.substeps)

    def problem(self, values: dict[str, Array]) -> Problem:
        return self.base.set(**{name: values[name] for name in self.names})
