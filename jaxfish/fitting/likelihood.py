"""The likelihood of observed series, and the one compiled program that every analysis runs.

Starts, profiles, peels and bootstrap replicates differ only in their `Sample`, so they share it.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.roots import bisect, implicit_root
from jaxfish.fitting.search import Evaluation, take
from jaxfish.fitting.space import Space
from jaxfish.models.problem import Problem

LANES = 32
# A series that the model can pass through exactly would make the likelihood infinite.
LEAST_SIGMA, LEAST_SIGMA_IF_SHORT = 1e-4, 0.1
# Failing to supply this share of a year's catch costs as much as one standard error of misfit.
SHORTFALL_SCALE = 0.01


class Prediction(NamedTuple):
    """What a process gives for one set of parameters.

    Attributes:
        expected: Series by time, on the scale on which errors are normal, before catchability.
        shortfall: The share of each year's catch that the stock could not supply.
        derived: Positive numbers to report, in the order of the process's `derived_names`.
        paths: Series to report.
    """

    expected: Array
    shortfall: Array
    derived: tuple[Array, ...]
    paths: dict[str, Array]


class Process(eqx.Module):
    """The dynamics that lie behind the observations."""

    derived_names: ClassVar[tuple[str, ...]] = ()

    @property
    def reserved_names(self) -> tuple[str, ...]:
        """Names that mean something else in the model, which no series' q or sigma may take."""
        return ()

    @abc.abstractmethod
    def predict(self, values: dict[str, Array]) -> Prediction:
        """The prediction for one value of each parameter."""

    @abc.abstractmethod
    def refined(self) -> Self | None:
        """The same with shorter steps, or None if it is exact."""

    def simplified(self) -> Self | None:
        """A cheaper process that is the same near most optima, to find them with; or None."""
        return None

    @abc.abstractmethod
    def problem(self, values: dict[str, Any]) -> Problem:
        """The fitted model, given every parameter and derived quantity."""

    @abc.abstractmethod
    def settings(self, values: dict[str, Any]) -> dict[str, Any]:
        """What is uncertain in `problem`, under the names that `Problem.set` takes."""


class Penalties(NamedTuple):
    """Normal penalties on reported quantities: the priors, and last that of a profile."""

    quantity: Any
    on_log: Any
    centre: Any
    precision: Any


class Sample(NamedTuple):
    """One member's data. `observed` is zero where `seen` is not set, and `used` marks times."""

    observed: Any
    seen: Any
    used: Any
    penalties: Penalties


class Report(NamedTuple):
    """`quantities` holds the estimated parameters, the derived ones, each q and each sigma."""

    quantities: Any
    paths: dict[str, Any]


class Terms(NamedTuple):
    """The likelihood at one position. `objective` is `nll` plus the penalties."""

    objective: Any
    nll: Any
    profile_penalty: Any
    expected: Any
    sd: Any
    shortfall: Any
    report: Report


class Likelihood(eqx.Module):
    """log observed = log q + expected + error, with variance sigma^2 + standard error^2.

    Each series' q and sigma are at their own maxima, so the search never sees them; but for those
    that are fixed, bounded or given a prior, which are in `space`. `observation_names` names each
    series' q, or is empty there if it has none, and then each one's sigma.
    """

    process: Process
    space: Space
    has_q: np.ndarray
    standard_errors: np.ndarray | None = None
    observation_names: tuple[str, ...] = eqx.field(static=True, default=())

    def explicit(self, kind: str) -> list[tuple[int, str]]:
        """The series whose "q" or "sigma" is among the parameters, each with its name."""
        count, known = len(self.has_q), {*self.space.names, *self.space.fixed}
        names = self.observation_names[:count] if kind == "q" else self.observation_names[count:]
        return [(row, name) for row, name in enumerate(names) if name in known]

    def __call__(self, position: Array, sample: Sample) -> tuple[Terms, Array]:
        """The terms, and the residuals whose squares make up the objective."""
        values = self.space.values(position)
        prediction = self.process.predict(values)
        given_q = jnp.zeros(len(self.has_q))
        for row, name in self.explicit("q"):
            given_q = given_q.at[row].set(jnp.log(values[name]))
        gap = jnp.where(sample.seen, sample.observed - prediction.expected - given_q[:, None], 0)
        extra = self._extra_variance(gap, sample.seen)
        for row, name in self.explicit("sigma"):
            extra = extra.at[row].set(values[name] ** 2)
        variance = self._variance(extra)
        log_q, error = _centred(gap, sample.seen / variance, self.has_q)
        nll = jnp.sum(sample.seen * (jnp.log(2 * jnp.pi * variance) + error**2 / variance)) / 2

        log_q += given_q
        estimated = [values[name] for name in self.space.names]
        sigma = jnp.where(extra > 0, jnp.sqrt(jnp.where(extra > 0, extra, 1)), 0)
        scalars = jnp.stack([*estimated, *prediction.derived])
        quantity, on_log, centre, precision = sample.penalties
        chosen = scalars[quantity] if quantity.size else jnp.zeros(0)
        logs = jnp.log(jnp.maximum(chosen, 1e-100))
        standardised = (jnp.where(on_log, logs, chosen) - centre) * precision
        shortfall = prediction.shortfall * sample.used[: len(prediction.shortfall)]
        penalties = jnp.concatenate([standardised, shortfall / SHORTFALL_SCALE])

        sd = jnp.broadcast_to(jnp.sqrt(variance), gap.shape)
        misfit = sample.seen * error / jax.lax.stop_gradient(sd)
        terms = Terms(
            objective=nll + jnp.sum(penalties**2) / 2,
            nll=nll,
            profile_penalty=jnp.sum(standardised[-1:] ** 2) / 2,
            expected=prediction.expected + log_q[:, None],
            sd=sd,
            shortfall=jnp.max(shortfall, initial=0),
            report=Report(jnp.concatenate([scalars, jnp.exp(log_q), sigma]), prediction.paths),
        )
        # These are zero, but their slopes give Fisher's information about each sigma searched for.
        spreads = [
            2**0.5 * sample.seen[row] * jnp.log(sd[row] / jax.lax.stop_gradient(sd[row]))
            for row, _ in self.explicit("sigma")
        ]
        return terms, jnp.concatenate([misfit.ravel(), penalties, *spreads])

    def evaluate(self, positions: np.ndarray, samples: Sample, near: Any = None) -> Evaluation:
        """For any number of members, `LANES` at a time, so that nothing compiles twice."""
        count = len(positions)
        chunks = np.minimum(np.arange(count + -count % LANES), count - 1).reshape(-1, LANES)
        parts = [_evaluate_lanes(self, *take((positions, samples), rows)) for rows in chunks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def is_short(self, seen: Any) -> Any:
        """Which of several series have too few points to estimate a variance of their own."""
        return (seen.sum(axis=-1) <= len(self.space.names) + 2) & (seen.shape[-2] > 1)

    def _variance(self, extra: Array) -> Array:
        return extra[:, None] + (0 if self.standard_errors is None else self.standard_errors**2)

    def _extra_variance(self, gap: Array, seen: Array) -> Array:
        """sigma^2 at its maximum likelihood."""
        least = jnp.where(self.is_short(seen), LEAST_SIGMA_IF_SHORT, LEAST_SIGMA) ** 2
        if self.standard_errors is None:
            _, error = _centred(gap, seen * 1.0, self.has_q)
            count = jnp.maximum(jnp.sum(seen, axis=1), 1)
            return jnp.maximum(jnp.sum(seen * error**2, axis=1) / count, least)
        least = jnp.where(jnp.any(self.standard_errors > 0, axis=1), 0, least)

        def maximise(gap: Array, seen: Array, errors: Any, has_q: Any, least: Array) -> Array:
            def slope(extra: Array, gap: Array) -> Array:
                weight = seen / (extra + errors**2)
                error = _centred(gap, weight, has_q)[1]
                return jnp.sum(weight - (weight * error) ** 2)

            held = jax.lax.stop_gradient(gap)
            highest = jnp.sqrt(least + 1e-12 + 4 * jnp.max(held**2))
            root = bisect(lambda sd: slope(sd**2, held), jnp.sqrt(least), highest, 44) ** 2
            is_inside = slope(least, held) < 0
            return jnp.where(
                is_inside, implicit_root(lambda v: slope(v, gap), root, is_inside), least
            )

        return jax.vmap(maximise)(gap, seen, self.standard_errors, self.has_q, least)


def _centred(gap: Array, weight: Array, has_q: Any) -> tuple[Array, Array]:
    """log q at its maximum likelihood, and the errors that remain."""
    total = jnp.sum(weight, axis=-1)
    log_q = has_q * jnp.sum(weight * gap, axis=-1) / jnp.where(total > 0, total, 1)
    return log_q, gap - log_q[..., None]


@eqx.filter_jit
def _evaluate_lanes(likelihood: Likelihood, positions: Array, samples: Sample) -> Evaluation:
    # All members take the same shift, so the derivative axes lie outside the member axis. That
    # keeps the members contiguous in memory, and the time loop vectorises across them.
    def values(shift: Array) -> Any:
        terms, residuals = jax.vmap(likelihood)(positions + shift, samples)
        return (terms.objective, residuals, terms.report), terms

    def gradients(shift: Array) -> Any:
        (gradient, jacobian, slopes), terms = jax.jacfwd(values, has_aux=True)(shift)
        return (gradient, jacobian), (terms, gradient, jacobian, slopes)

    origin = jnp.zeros(positions.shape[1])
    (hessian, second), first = jax.jacfwd(gradients, has_aux=True)(origin)
    terms, gradient, jacobian, slopes = first
    information = jnp.einsum("mri,mrj->mij", jacobian, jacobian)
    christoffel = jnp.einsum("mri,mrjk->mijk", jacobian, second)
    return Evaluation(terms, gradient, hessian, information, christoffel, slopes)
