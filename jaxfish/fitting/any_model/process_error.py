"""The likelihood of any model whose own noise acts between the rows."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.fitting.any_model.laplace import Integral, innovations, integrate
from jaxfish.fitting.any_model.process import ObservedModel, measurement
from jaxfish.fitting.marginal import MarginalLikelihood
from jaxfish.fitting.observation_error import LEAST_SIGMA
from jaxfish.fitting.records import FitData, LikelihoodTerms, Report, copies, take
from jaxfish.fitting.space import Space
from jaxfish.integration.advance import Stepping
from jaxfish.integration.fields import diffusion
from jaxfish.integration.noise import Draws, diffuse
from jaxfish.integration.roll_out import Interval, Policy, cross, start_from
from jaxfish.models.contract import shock_count

_HALF_LOG_TAU = np.log(2 * np.pi) / 2


class ProcessError(MarginalLikelihood):
    """log observed = log (q measured) + a normal error. Every q and sigma is in the space.

    Each edge of the process's timeline begins one step of the chain: a step of the roll-out, and
    then the noise. The last has no length. A total starts from zero in each row.

    Attributes:
        noise_spans: For each step, the time for which the noise after it acts.
        is_log: For each state and total, whether the chain holds its logarithm.
        is_total: For each series, whether it is read at its row's end, and not at its start.
        q_names, sigma_names: For each series. One that is observed directly has no name for q.
    """

    space: Space
    process: ObservedModel
    noise_spans: np.ndarray
    is_log: tuple[bool, ...] = eqx.field(static=True)
    is_total: tuple[bool, ...] = eqx.field(static=True)
    q_names: tuple[str, ...] = eqx.field(static=True)
    sigma_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def noise_counts(self) -> tuple[int, int]:
        """Of a step's standard normal numbers: for the diffusion, and for the pulse's shocks."""
        model = self.process.base.model
        return len(model.states) * model._has("noise"), shock_count(model)

    @property
    def reading(self) -> Array:
        """[series, row]: the step in which each observation is made."""
        first = self.process.timeline.first
        last = jnp.maximum(first[1:] - 1, first[:-1])
        return jnp.where(np.array(self.is_total)[:, None], last, first[:-1])

    def by_step(self, by_row: Array) -> Array:
        """[series, row] as [series, step], with zeros where nothing is read."""
        blank = jnp.zeros((len(by_row), len(self.process.timeline.edges)), by_row.dtype)
        return blank.at[np.arange(len(by_row))[:, None], self.reading].set(by_row)

    def coordinates(self, state: Array | np.ndarray) -> Array:
        is_log = np.array(self.is_log)[:, None]
        return jnp.where(is_log, jnp.log(jnp.where(is_log, state, 1)), state)

    def state(self, coordinates: Array) -> Array:
        is_log = np.array(self.is_log)[:, None]
        return jnp.where(is_log, jnp.exp(jnp.where(is_log, coordinates, 0)), coordinates)

    def _steps(self, values: dict[str, Array], variables: Array) -> tuple[Array, Array, Array]:
        """Lane by lane, each step's first state and its last, and what a series would read."""
        process, timeline = self.process, self.process.timeline
        problem, count = process.problem(take(values, None)), len(process.base.model.states)
        noise, shocks, own = jnp.split(variables, np.cumsum(self.noise_counts))
        start = jnp.where(np.arange(own.shape[1]) == 0, problem.initial, self.state(own))
        draws = Draws(shocks=shocks if len(shocks) else None)
        system, control = process.system(problem, draws), process.controls(problem)[..., 0].T
        edges = jnp.asarray(timeline.edges)
        ends = jnp.append(edges[1:], edges[-1])
        stepping, carry = Stepping(process.integrator, 1), start_from(system, start, control)
        end = cross(system, stepping, Policy(), carry, Interval(edges, ends, None, draws)).state
        state, totals = jnp.split(end, [count])
        if len(noise):
            coefficient, spans = (
                diffusion(problem)(ends, end, control),
                jnp.asarray(self.noise_spans),
            )
            state = diffuse(coefficient[:count], state, system.is_signed[:count], spans, noise)

        row_start = timeline.first[timeline.row]
        at = (
            timeline.edges[row_start],
            jnp.vstack([start[:count], totals]),
            control[:, row_start],
        )
        goes_on = jnp.append(timeline.row[1:] == timeline.row[:-1], False)
        end = jnp.vstack([state, totals * goes_on])
        return start, end, process.on_error_scale(measurement(problem)(*at))

    def _errors_of(self, values: dict[str, Array]) -> tuple[Array, Array]:
        """Each series' log q and sigma."""
        log_q = [jnp.log(values[name]) if name else 0.0 for name in self.q_names]
        return jnp.array(log_q)[:, None], jnp.stack([values[n] for n in self.sigma_names])[:, None]

    def integral(self, position: Array, data: FitData) -> Integral:
        seen, observed = self.by_step(data.seen), self.by_step(data.observed)

        def steps(position: Array, variables: Array) -> tuple[Array, Array]:
            values = self.space.values(position)
            (_, end, expected), (log_q, sigma) = (
                self._steps(values, variables),
                self._errors_of(values),
            )
            return self.coordinates(end), jnp.where(seen, observed - expected - log_q, 0) / sigma

        is_watched = np.array([True] * sum(self.noise_counts) + list(self.is_log))
        return integrate(jax.jit(steps), position, data.states, is_watched, data.normals)

    def __call__(self, position: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """The terms, and the objective's gradient. The paths are those of the draw."""

        def outside_the_integral(position: Array) -> tuple[Array, PyTree]:
            values = self.space.values(position)
            targets = jnp.stack([values[name] for name in self.space.names])
            spread = jnp.sum(data.seen * (jnp.log(self._errors_of(values)[1]) + _HALF_LOG_TAU))
            squares = data.penalties.standardised(targets) ** 2 / 2
            return spread + jnp.sum(squares), (values, targets, spread, squares)

        (rest, (values, targets, spread, squares)), gradient = jax.value_and_grad(
            outside_the_integral, has_aux=True
        )(position)
        found, count = self.integral(position, data), sum(self.noise_counts)
        rows, names = self.process.timeline.first[:-1], self.process.base.model.states
        start, _, expected = self._steps(values, (found.mode.variables + found.deviation).T)
        paths, (log_q, sigma) = start[:, rows], self._errors_of(values)
        errors = jnp.sqrt(jnp.abs(found.variance[rows, count:].T))
        errors *= jnp.where(np.array(self.is_log)[:, None], paths, 1)
        terms = LikelihoodTerms(
            objective=found.value + rest,
            nll=found.value + spread,
            profile_penalty=squares[-1],
            expected=jnp.take_along_axis(expected, self.reading, axis=1) + log_q,
            sd=jnp.broadcast_to(sigma, data.seen.shape),
            shortfall=jnp.zeros(()),
            report=Report(targets, dict(zip(names, paths, strict=False)), found.mode),
            own_errors=Report(0 * targets, dict(zip(names, errors, strict=False))),
            linearised=(found.errors, *found.linearised),
        )
        return terms, gradient + found.by_parameters

    def terms_at(self, positions: np.ndarray, data: FitData, origin: np.ndarray) -> LikelihoodTerms:
        return self.at(positions, data)[0]._replace(linearised=None)

    def one_step_residuals(self, terms: LikelihoodTerms, data: FitData) -> np.ndarray:
        errors, *slopes = terms.linearised
        seen = np.asarray(self.by_step(data.seen)).T
        found = innovations(terms.report.states.variables, errors, tuple(slopes), seen)
        return np.take_along_axis(found.T, np.asarray(self.reading), axis=1)

    def with_drawn_states(
        self, positions: np.ndarray, modes: Report, data: FitData, random: np.random.Generator
    ) -> Report:
        members = copies(data, len(positions))
        normals = random.standard_normal(members.normals.shape)
        found = self.at(positions, members._replace(states=modes.states, normals=normals))[0]
        return found.report._replace(states=None)

    def keeping(self, data: FitData, is_kept: np.ndarray, years: int) -> FitData:
        return data._replace(seen=data.seen & is_kept)

    def freedom(self, seen: np.ndarray) -> np.ndarray:
        return np.where(seen.sum(axis=(-2, -1)) >= len(self.space.names) + 2, np.inf, 0)

    def remarks(self, values: Mapping[str, float]) -> tuple[list[str], list[str]]:
        lost = [
            n for n in self.sigma_names if n in self.space.names and values[n] < 10 * LEAST_SIGMA
        ]
        return [
            f"The noise explains all the misfit, and leaves none to {', '.join(lost)}. That is "
            "common where the start is estimated, since the first row can then be fitted exactly. "
            "Fix each at the error that the survey states, or give it a prior: --prior "
            "sigma=lognormal:0.2,0.5."
        ] * bool(lost), []
