"""Any problem's model, run under a table's inputs, as the process behind its observations."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.fitting.any_model.measured import Address, Measured
from jaxfish.fitting.observation_error import ObservationError, Prediction, Process
from jaxfish.fitting.records import FitData, LikelihoodTerms, take
from jaxfish.integration.advance import Stepping
from jaxfish.integration.fields import point_shapes
from jaxfish.integration.integrators import Integrator, is_difference_scheme
from jaxfish.integration.noise import Draws
from jaxfish.integration.roll_out import NO_DRAWS, System, roll_out, schedule, start_from, system_of
from jaxfish.kernels.kernel import Kernel, kernel
from jaxfish.kernels.lanes import lane_count, widen
from jaxfish.models.problem import Problem
from jaxfish.models.syntax import Expression
from jaxfish.studies.design import in_lanes

# With more parameters than this, second derivatives of every residual cost more than they save.
MOST_FOR_GEODESICS = 12


class Timeline(NamedTuple):
    """The intervals in which the model is run. Every row, pulse and knot is on an edge.

    Attributes:
        edges: Their times, counted from the first row's.
        row, policy_row: For each edge: the row of the table, and of the problem's schedule of
            controls, that is in force from there on.
        first: The edge at which each row begins, and then the one at which the last row ends.
    """

    edges: np.ndarray
    row: np.ndarray
    policy_row: np.ndarray
    first: np.ndarray


class ObservedModel(Process):
    """A problem run from the first row to the last. Its arrays have a last axis of lanes.

    Attributes:
        base: The problem, with every fixed value in place.
        names: Its estimated parameters.
        observations: What each series measures.
        scales: The observations' own parameters.
        factors: Those that only multiply a series, which the likelihood supplies.
        driven: The parameters that columns drive.
        inputs: [row, input]: for each control and then each of `driven`, its column, or else NaN.
        spread: The unit of each signed series' errors, and zero for the others.
        least: The value below which a series counts as having vanished.
        follows_extinction: If not, a stock that goes below zero only counts against the fit.
    """

    base: Problem
    names: tuple[str, ...] = eqx.field(static=True)
    observations: tuple[Expression, ...] = eqx.field(static=True)
    scales: tuple[str, ...] = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True)
    driven: tuple[Address, ...] = eqx.field(static=True)
    inputs: np.ndarray
    timeline: Timeline
    spread: np.ndarray
    least: np.ndarray
    substeps: int = eqx.field(static=True)
    integrator: Integrator | None = eqx.field(static=True)
    follows_extinction: bool = eqx.field(static=True, default=False)

    def problem(self, values: dict[str, Array]) -> Problem:
        """The measured model, with a lane for each entry of the values."""
        estimated: dict[str, Any] = {name: values[name] for name in self.names}
        own = in_lanes(self.base, estimated)
        scales = {name: values[name] for name in self.scales}
        scales |= dict.fromkeys(self.factors, jnp.ones(1))
        model = Measured(own.model, scales, self.observations, self.driven)
        # The bounds only say at what control to look for what drains a stock.
        typical = jnp.nan_to_num(jnp.nanmax(self.inputs, axis=0), nan=1)[:, None]
        parts = model, jnp.pad(own.initial, ((0, len(model.totals)), (0, 0))), 0 * typical, typical
        return eqx.tree_at(lambda p: (p.model, p.initial, p.lower, p.upper), own, parts)

    @property
    def unscaled(self) -> Measured:
        """The measured model at the problem's own values, with every scale at 1. It has no
        lanes."""
        scales: dict[str, Any] = dict.fromkeys((*self.scales, *self.factors), np.ones(()))
        return Measured(self.base.model, scales, self.observations, self.driven)

    def system(self, problem: Problem, draws: Draws = NO_DRAWS) -> System:
        options = {"keeps_profit": False, "follows_extinction": self.follows_extinction}
        return system_of(problem, draws, **options)._replace(knots=None)

    def controls(self, problem: Problem) -> Float[Array, "edges controls lanes"]:
        """From each edge on: a column's value where there is one, and else the problem's own."""
        own = problem.control if problem.control.ndim == 3 else problem.control[None]
        own = jnp.pad(own[self.timeline.policy_row], ((0, 0), (0, len(self.driven)), (0, 0)))
        given = jnp.asarray(self.inputs)[self.timeline.row][..., None]
        return jnp.where(jnp.isnan(given), own, given)

    def path(self, problem: Problem) -> tuple[Float[Array, "edges states lanes"], Array]:
        """The state at each edge, and whether a stock has gone below zero by then."""
        system, controls = self.system(problem), self.controls(problem)
        start = start_from(system, widen(problem.initial, lane_count(problem)), controls[0])
        later = roll_out(
            system,
            jnp.asarray(self.timeline.edges)[:, None],
            schedule(controls[:-1]),
            start,
            stepping=Stepping(self.integrator, self.substeps),
            save=lambda carry: (carry.state, carry.has_fallen),
        )[1]
        first = start.state, start.has_fallen
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)

    def on_error_scale(self, measured: Float[Array, "... series lanes"]) -> Array:
        """A series that has vanished, or that the model cannot give, is put at its least."""
        spread, least = self.spread[:, None], self.least[:, None]
        is_sound = jnp.isfinite(measured) & ((measured > least) | (spread > 0))
        measured = jnp.where(is_sound, measured, least)
        logs = jnp.log(jnp.where(spread > 0, 1, measured))
        return jnp.where(spread > 0, measured / jnp.where(spread > 0, spread, 1), logs)

    def predict_many(self, values: dict[str, Array]) -> Prediction:
        """With a first axis of members, on the values and on the prediction."""
        problem, first, states = self.problem(values), self.timeline.first, self.base.model.states
        path, has_fallen = self.path(problem)
        begun, ended = path[first[:-1]], path[first[1:]]
        rows = jnp.hstack([begun[:, : len(states)], (ended - begun)[:, len(states) :]])
        at = (
            jnp.asarray(self.timeline.edges)[first[:-1], None],
            rows,
            self.controls(problem)[first[:-1]],
        )
        expected = self.on_error_scale(jax.vmap(measurement(problem))(*at))
        is_lost = has_fallen[first[1:]] | ~jnp.isfinite(ended).all(axis=1)
        paths = {name: begun[:, index].T for index, name in enumerate(states)}
        return Prediction(expected.T, 1.0 * is_lost.T, (), paths)

    def predict(self, values: dict[str, Array]) -> Prediction:
        return take(self.predict_many(take(values, None)), 0)

    def refined(self) -> Self | None:
        if is_difference_scheme(self.integrator, self.substeps):
            return None
        return dataclasses.replace(self, substeps=4 * self.substeps)


def measurement(problem: Problem) -> Kernel:
    """The lane-wise `Measured.measure`."""
    shapes = point_shapes(problem.model)
    return kernel(Measured.measure, problem.model, *shapes, lanes=lane_count(problem))


class ModelObservationError(ObservationError):
    """Its members fill the lanes of one roll-out. Few of them ever need second derivatives, since
    the search begins without."""

    process: ObservedModel
    refit_starts: ClassVar[int] = 2

    @property
    def lanes(self) -> int:
        return 4 if self.has_geodesics else 1

    @property
    def has_geodesics(self) -> bool:
        return len(self.space.names) <= MOST_FOR_GEODESICS

    def many(self, positions: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        values = jax.vmap(self.space.values)(positions)
        return jax.vmap(self.terms)(values, self.process.predict_many(values), data)
