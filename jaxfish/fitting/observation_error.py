"""The likelihood of a model whose dynamics are exact, and whose errors are all in what is seen."""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.core.roots import bisect, implicit_root
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.records import Evaluation, FitData, LikelihoodTerms, Report, in_chunks
from jaxfish.fitting.space import Space

LANES = 32
# Sigma has a floor, since a series that the model passes through exactly would have an infinite
# likelihood. That is easy for a short series among others, so its floor is far higher.
LEAST_SIGMA, LEAST_SIGMA_IF_SHORT = 1e-4, 0.1
# Failing to supply this share of a year's catch costs as much as one standard error of misfit.
SHORTFALL_SCALE = 0.01


class Prediction(NamedTuple):
    """What a process gives for one set of parameters.

    Attributes:
        expected: [series, time], on the scale on which errors are normal, before catchability.
        shortfall: The share of each year's catch that the stock could not supply.
        derived: Positive numbers to report, in the order of the process's `derived_names`.
        paths: Series to report.
    """

    expected: Array
    shortfall: Array
    derived: tuple[Array, ...]
    paths: dict[str, Array]


class Process(eqx.Module):
    """The dynamics behind the observations."""

    derived_names: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def predict(self, values: dict[str, Array]) -> Prediction:
        """The prediction for one value of each parameter."""

    def simplified(self) -> Self | None:
        """A cheaper process that is the same near most optima, to find them with; or None."""
        return None

    @abc.abstractmethod
    def refined(self) -> Self | None:
        """The same with shorter steps, or None if its steps are part of the model."""


class ObservationError(Likelihood):
    """log observed = log q + expected + a normal error, of variance sigma^2 + standard error^2.

    Each series' q and sigma are set to their maxima given the other parameters, so the search
    never sees them. The exceptions are those that the user fixed, bounded or gave a prior.

    It reports the parameters in `space`, the process's derived numbers, each q and each sigma.

    Attributes:
        has_q: Whether each series has a q that is set to its maximum.
        q_names, sigma_names: For each series. One that is observed directly has no name for q.
    """

    space: Space
    process: Process
    has_q: np.ndarray
    standard_errors: np.ndarray | None
    q_names: tuple[str, ...] = eqx.field(static=True)
    sigma_names: tuple[str, ...] = eqx.field(static=True)

    def in_space(self, names: tuple[str, ...]) -> list[tuple[int, str]]:
        """The row and the name of each q or sigma among `names` that is searched for or fixed."""
        known = {*self.space.names, *self.space.fixed}
        return [(row, name) for row, name in enumerate(names) if name in known]

    def __call__(self, position: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """The terms, and the residuals whose squares make up the objective."""
        values = self.space.values(position)
        return self.terms(values, self.process.predict(values), data)

    def many(self, positions: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """The same for a batch of members."""
        return jax.vmap(self)(positions, data)

    @property
    def lanes(self) -> int:
        """How many members get their second derivatives at a time."""
        return LANES

    @property
    def has_geodesics(self) -> bool:
        """Whether those include the second derivatives of every residual."""
        return True

    def terms(
        self, values: dict[str, Array], prediction: Prediction, data: FitData
    ) -> tuple[LikelihoodTerms, Array]:
        given_q = jnp.zeros(len(self.has_q))
        for row, name in self.in_space(self.q_names):
            given_q = given_q.at[row].set(jnp.log(values[name]))
        gap = jnp.where(data.seen, data.observed - prediction.expected - given_q[:, None], 0)
        extra = self._best_variance(gap, data.seen)
        if data.normals is not None:
            extra *= jnp.exp(2 * data.normals[len(extra) :])
        for row, name in self.in_space(self.sigma_names):
            extra = extra.at[row].set(values[name] ** 2)
        variance = extra[:, None] + (0 if self.standard_errors is None else self.standard_errors**2)
        log_q, error = _centred(gap, data.seen / variance, self.has_q)
        if data.normals is not None:
            moved = self.has_q * data.normals[: len(extra)]
            log_q, error = log_q + moved, error - moved[:, None]
        nll = jnp.sum(data.seen * (jnp.log(2 * jnp.pi * variance) + error**2 / variance)) / 2

        log_q += given_q
        sigma = jnp.where(extra > 0, jnp.sqrt(jnp.where(extra > 0, extra, 1)), 0)
        targets = jnp.stack([*(values[name] for name in self.space.names), *prediction.derived])
        standardised = data.penalties.standardised(targets)
        shortfall = prediction.shortfall * (np.arange(len(prediction.shortfall)) < data.steps)
        penalties = jnp.concatenate([standardised, shortfall / SHORTFALL_SCALE])

        sd = jnp.broadcast_to(jnp.sqrt(variance), gap.shape)
        misfit = data.seen * error / jax.lax.stop_gradient(sd)
        terms = LikelihoodTerms(
            objective=nll + jnp.sum(penalties**2) / 2,
            nll=nll,
            profile_penalty=jnp.sum(standardised[-1:] ** 2) / 2,
            expected=prediction.expected + log_q[:, None],
            sd=sd,
            shortfall=jnp.max(shortfall, initial=0),
            report=Report(jnp.concatenate([targets, jnp.exp(log_q), sigma]), prediction.paths),
        )
        # These residuals are zero. They are here for their slopes, which add Fisher's information
        # about each sigma that is searched for to the Gauss-Newton matrix.
        spreads = [
            2**0.5 * data.seen[row] * jnp.log(sd[row] / jax.lax.stop_gradient(sd[row]))
            for row, _ in self.in_space(self.sigma_names)
        ]
        return terms, jnp.concatenate([misfit.ravel(), penalties, *spreads])

    def _best_variance(self, gap: Array, seen: Array) -> Array:
        """Each series' sigma^2 at its maximum likelihood."""
        least = jnp.where(self.is_short(seen), LEAST_SIGMA_IF_SHORT, LEAST_SIGMA) ** 2
        if self.standard_errors is None:
            _, error = _centred(gap, seen * 1.0, self.has_q)
            count = jnp.maximum(jnp.sum(seen, axis=1), 1)
            return jnp.maximum(jnp.sum(seen * error**2, axis=1) / count, least)
        least = jnp.where(jnp.any(self.standard_errors > 0, axis=1), 0, least)

        # With stated errors the maximum has no closed form. Bisect for the zero of the slope, and
        # differentiate that root implicitly.
        def maximise(gap: Array, seen: Array, errors: Array, has_q: Array, least: Array) -> Array:
            def slope(extra: Array, gap: Array) -> Array:
                weight = seen / (extra + errors**2)
                return jnp.sum(weight - (weight * _centred(gap, weight, has_q)[1]) ** 2)

            held = jax.lax.stop_gradient(gap)
            highest = jnp.sqrt(least + 1e-12 + 4 * jnp.max(held**2))
            root = bisect(lambda sd: slope(sd**2, held), jnp.sqrt(least), highest, 44) ** 2
            is_inside = slope(least, held) < 0
            return jnp.where(
                is_inside, implicit_root(lambda v: slope(v, gap), root, is_inside), least
            )

        return jax.vmap(maximise)(gap, seen, self.standard_errors, self.has_q, least)  # type: ignore[arg-type]

    def is_short(self, seen: np.ndarray | Array) -> np.ndarray | Array:
        """Which of several series have too few points to estimate a variance of their own."""
        return (seen.sum(axis=-1) <= len(self.space.names) + 2) & (seen.shape[-2] > 1)

    def evaluate(
        self,
        positions: np.ndarray,
        data: FitData,
        near: tuple[np.ndarray, Evaluation] | None = None,
    ) -> Evaluation:
        return in_chunks(functools.partial(_evaluate_lanes, self), self.lanes, positions, data)

    def maximised_variances(self, terms: LikelihoodTerms, data: FitData) -> np.ndarray:
        count, names = 2 * len(self.has_q), self.q_names + self.sigma_names
        errors, values = (
            each.quantities[-count:] for each in (self.own_errors(terms, data), terms.report)
        )
        is_used = np.array([bool(name) for name in names]) & (values > 0)
        is_used[[row for row, _ in self.in_space(names)]] = False
        return np.where(is_used, errors / np.where(is_used, values, 1), np.inf) ** 2

    def drawn_reports(
        self, positions: np.ndarray, data: FitData, random: np.random.Generator
    ) -> Report:
        return in_chunks(functools.partial(_reports, self), LANES, positions, data)

    def refined(self) -> Self | None:
        process = self.process.refined()
        return None if process is None else dataclasses.replace(self, process=process)

    def keeping(self, data: FitData, is_kept: np.ndarray, years: int) -> FitData:
        # The later catches go too, so a peel need not keep a stock that could supply them.
        return data._replace(seen=data.seen & is_kept, steps=np.asarray(years))

    def freedom(self, seen: np.ndarray) -> np.ndarray:
        count = sum(name not in self.sigma_names for name in self.space.names)
        return seen.sum(axis=(-2, -1)) - count - (self.has_q & seen.any(axis=-1)).sum(axis=-1)

    def parameter_count(self, seen: np.ndarray) -> int:
        sigmas = sum(name not in self.space.fixed for name in self.sigma_names)
        return int(seen.sum() - self.freedom(seen)) + sigmas

    def own_errors(self, terms: LikelihoodTerms, data: FitData) -> Report:
        """Those of each q and sigma, from their expected information."""
        q, sigma = np.split(terms.report.quantities[-2 * len(self.has_q) :], 2)
        weight = data.seen / terms.sd**2 * self.freedom(data.seen) / data.seen.sum()
        with np.errstate(divide="ignore"):
            own = [q**2 / weight.sum(axis=1), 1 / (2 * sigma**2 * (weight**2).sum(axis=1))]
        others = np.zeros(len(terms.report.quantities) - 2 * len(q))
        return Report(np.sqrt(np.concatenate([others, *own])), {})


def _centred(gap: Array, weight: Array, has_q: ArrayLike) -> tuple[Array, Array]:
    """log q at its maximum likelihood, and the errors that remain."""
    total = jnp.sum(weight, axis=-1)
    log_q = has_q * jnp.sum(weight * gap, axis=-1) / jnp.where(total > 0, total, 1)
    return log_q, gap - log_q[..., None]


@eqx.filter_jit
def _evaluate_lanes(likelihood: ObservationError, positions: Array, data: FitData) -> Evaluation:
    # Differentiating in one shift that all members share puts the derivatives' axes outside the
    # members' axis. The members then stay contiguous, and the time loop vectorises across them.
    def values(shift: Array) -> tuple[PyTree, LikelihoodTerms]:
        terms, residuals = likelihood.many(positions + shift, data)
        return (terms.objective, residuals, terms.report), terms

    def gradients(shift: Array) -> tuple[PyTree, PyTree]:
        (gradient, jacobian, slopes), terms = jax.jacfwd(values, has_aux=True)(shift)
        return (gradient, jacobian), (terms, gradient, jacobian, slopes)

    origin = jnp.zeros(positions.shape[1])
    if likelihood.has_geodesics:
        (hessian, second), first = jax.jacfwd(gradients, has_aux=True)(origin)
        christoffel = jnp.einsum("mri,mrjk->mijk", first[2], second)
    else:
        first, christoffel = gradients(origin)[1], None
        hessian = jax.jacfwd(jax.jacrev(lambda shift: values(shift)[0][0]))(origin)
    terms, gradient, jacobian, slopes = first
    information = jnp.einsum("mri,mrj->mij", jacobian, jacobian)
    return Evaluation(terms, gradient, hessian, information, christoffel, slopes)


@eqx.filter_jit
def _reports(likelihood: ObservationError, positions: Array, data: FitData) -> Report:
    return likelihood.many(positions, data)[0].report
