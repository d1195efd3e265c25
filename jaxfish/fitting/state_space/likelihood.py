"""The state-space model's objective, and what it reports."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fitting.marginal import MarginalLikelihood
from jaxfish.fitting.records import FitData, LikelihoodTerms, Report, in_chunks
from jaxfish.fitting.space import Space
from jaxfish.fitting.state_space.density import (
    HALF_LOG_TAU,
    NODES_A_YEAR,
    Density,
    Design,
    Parameters,
    States,
)
from jaxfish.fitting.state_space.laplace import draw_states, marginal
from jaxfish.models.ecology import exprel

POINTS = ("msy", "bmsy", "fmsy")
_DETERMINISTIC = tuple(f"{name}_deterministic" for name in POINTS)
# A report has these after its targets. They depend on the states, so they cannot take a prior.
STATUS = ("depletion", "b_bmsy", "f_fmsy")
DERIVED = (*POINTS, "b_bmsy", "f_fmsy", *_DETERMINISTIC)
# SPiCT's prior on a parameter that it does not use. It is kept, so that objectives compare.
_CONSTANT = 3.2239259
_LEAST_POINTS, _DRAWS_AT_A_TIME = 4, 256
# The shapes at which Bmsy / K is 0.1 and 0.9. No real stock lies outside them.
_SHAPES = (0.137, 35.0)
_LARGE_CORRECTION = 0.25


class Unobserved(NamedTuple):
    """x = log B and f = log F at each node, and the logarithm of each year's true catch."""

    x: Any
    f: Any
    log_catch: Any


def quantities(given: Mapping[str, Array], suffixes: tuple[str, ...]) -> dict[str, Array]:
    """All that follows from the parameters alone, in the order of `target_names`.

    If the user fixed or bounded r, alpha or beta, `given` holds it in place of m, sdi or sdc.
    """
    capacity, n, sdb, sdf = (given[name] for name in ("K", "shape", "sdb", "sdf"))
    peak = capacity * jnp.exp(-1 / exprel(jnp.log(n)))  # K n^(1 / (1 - n)), also at n = 1
    m = given["m"] if "m" in given else given["r"] / n * peak
    sdc, rate = given["sdc"] if "sdc" in given else given["beta"] * sdf, m / peak
    found = {"m": m, "r": n * rate, "K": capacity, "shape": n, "sdb": sdb, "sdf": sdf, "sdc": sdc}
    for each in suffixes:
        sdi = given[f"sdi{each}"] if f"sdi{each}" in given else given[f"alpha{each}"] * sdb
        found |= {f"q{each}": given[f"q{each}"], f"sdi{each}": sdi, f"alpha{each}": sdi / sdb}
    # Bordet and Rivest's (2014) corrections for process noise break down as Fmsy nears 0 or 2.
    # If one leaves its point at zero or below, or doubles it, none is applied.
    corrections = jnp.stack(
        [
            1 - n * sdb**2 / (2 * rate * (2 - rate)),
            1 - sdb**2 * (1 + rate * (n - 2) / 2) / (rate * (2 - rate) ** 2),
            1 - sdb**2 * (n - 1) * (1 - rate) / (rate * (2 - rate) ** 2),
        ]
    )
    is_sound = jnp.all((corrections > np.exp(-20)) & (corrections < np.exp(0.7)))
    plain = jnp.stack([m, peak, rate])
    points = [*(plain * jnp.where(is_sound, corrections, 1)), *plain]
    return found | {"beta": sdc / sdf} | dict(zip(POINTS + _DETERMINISTIC, points, strict=True))


def target_names(suffixes: tuple[str, ...]) -> tuple[str, ...]:
    own = (f"{kind}{each}" for each in suffixes for kind in ("q", "sdi", "alpha"))
    return ("m", "r", "K", "shape", "sdb", "sdf", "sdc", *own, "beta", *POINTS, *_DETERMINISTIC)


class StateSpace(MarginalLikelihood):
    """Its reference points are the stochastic ones. `suffixes` tell the indices' names apart."""

    space: Space
    design: Design
    suffixes: tuple[str, ...] = eqx.field(static=True)

    def _parameters(self, position: Array) -> tuple[Parameters, Array]:
        """Those of the density, and the value of each of `target_names`."""
        found = quantities(self.space.values(position), self.suffixes)
        q, sdi = ([found[kind + each] for each in self.suffixes] for kind in ("q", "sdi"))
        shared = {name: found[name] for name in ("r", "K", "shape", "sdb", "sdf")}
        parameters = Parameters(**shared, q=jnp.stack(q), sd=jnp.stack([found["sdc"], *sdi]))
        return parameters, jnp.stack(list(found.values()))

    def _scales(self, targets: Array) -> list[Array]:
        """K, Bmsy and Fmsy."""
        return [targets[target_names(self.suffixes).index(name)] for name in ("K", "bmsy", "fmsy")]

    def _report(self, targets: Array, states: States) -> Report:
        """The paths are of biomass at the start of each year, and of F in its middle."""
        (x, f), design, half = states, self.design, NODES_A_YEAR // 2
        capacity, bmsy, fmsy = self._scales(targets)
        biomass, now = jnp.exp(x[::NODES_A_YEAR]), design.status_node
        fishing = jnp.exp(f[half::NODES_A_YEAR]) * design.is_open
        status = [
            jnp.exp(x[design.first_node]) / capacity,
            jnp.exp(x[now]) / bmsy,
            jnp.exp(f[now]) * design.is_open[now // NODES_A_YEAR] / fmsy,
        ]
        paths = {"biomass": biomass, "b_bmsy": biomass / bmsy, "f_fmsy": fishing[:-1] / fmsy}
        return Report(jnp.concatenate([targets, jnp.stack(status)]), paths)

    def __call__(self, position: Array, data: FitData) -> tuple[LikelihoodTerms, Array]:
        """The terms, and the objective's gradient."""

        def with_priors(position: Array) -> tuple[tuple[Parameters, Array], tuple[Array, Array]]:
            parameters, targets = self._parameters(position)
            squares = data.penalties.standardised(targets) ** 2 / 2
            constants = jnp.sum(HALF_LOG_TAU - jnp.log(data.penalties.precision[:-1])) + _CONSTANT
            return (parameters, jnp.sum(squares) + constants), (targets, squares[-1])

        (parameters, priors), pull_back, (targets, profile_penalty) = jax.vjp(
            with_priors, position, has_aux=True
        )
        density = Density(parameters, self.design, data)
        found = marginal(density, data.states[:2])
        # Each reported value depends on at most one state, so moving all the states by their
        # standard errors at once moves each value by its own.
        x_error, f_error, catch_error = map(jnp.sqrt, found.variance)
        report, own_errors = jax.jvp(
            functools.partial(self._report, targets), (found.states,), ((x_error, f_error),)
        )
        expected = density.expected(found.states)
        terms = LikelihoodTerms(
            objective=found.value + priors,
            nll=found.value + priors,
            profile_penalty=profile_penalty,
            expected=expected.at[0].set(jnp.where(self.design.is_open, expected[0], -jnp.inf)),
            sd=density.sd,
            shortfall=jnp.zeros(()),
            report=report._replace(states=Unobserved(*found.states, expected[0])),
            own_errors=own_errors._replace(states=Unobserved(None, None, catch_error)),
            by_observed=found.by_observed,
        )
        return terms, pull_back((found.by_parameters, jnp.ones(())))[0]

    def terms_at(self, positions: np.ndarray, data: FitData, origin: np.ndarray) -> LikelihoodTerms:
        # The indices fix q B and the catches fix F B, so the states' mode moves with q.
        is_q = np.char.startswith(self.space.names, "q")
        shift = np.sum((positions - origin)[:, is_q], 1, keepdims=True) / max(is_q.sum(), 1)
        states = data.states._replace(x=data.states.x - shift, f=data.states.f + shift)
        return self.at(positions, data._replace(states=states))[0]

    def keeping(self, data: FitData, is_kept: np.ndarray, years: int) -> FitData:
        seen, index_node = data.seen & is_kept, self.design.index_node
        catch_node = NODES_A_YEAR * np.arange(1, seen.shape[1] + 1) - 1
        last = np.vstack([catch_node, index_node])[seen].max(initial=NODES_A_YEAR * years)
        return data._replace(seen=seen, steps=np.asarray(last))

    def freedom(self, seen: np.ndarray) -> np.ndarray:
        fewest = np.minimum(seen[..., 0, :].sum(axis=-1), seen[..., 1:, :].sum(axis=(-2, -1)))
        return np.where(fewest >= _LEAST_POINTS, np.inf, 0)

    def with_drawn_states(
        self, positions: np.ndarray, modes: Report, data: FitData, random: np.random.Generator
    ) -> Report:
        def draw(positions: np.ndarray, modes: Unobserved) -> Report:
            normals = random.standard_normal((len(positions), 2, modes.x.shape[1]))
            return _drawn_reports(self, positions, data, modes, normals)

        return in_chunks(draw, _DRAWS_AT_A_TIME, positions, modes.states)

    def plausible_bounds(self, estimate: np.ndarray) -> np.ndarray:
        bounds, (low, high) = super().plausible_bounds(estimate), np.log(_SHAPES)
        is_shape = (np.array(self.space.names) == "shape") & (low < estimate) & (estimate < high)
        return np.where(is_shape, bounds.clip(low, high), bounds)

    def yearly_paths(self, report: Report) -> dict[str, np.ndarray]:
        """Means over each year."""
        with np.errstate(all="ignore"):  # A peel that failed may hold anything.
            biomass, fishing = np.exp(report.states[:2]).reshape(2, -1, NODES_A_YEAR).mean(axis=2)
            _, bmsy, fmsy = self._scales(report.quantities)
            f_fmsy = fishing * self.design.is_open / fmsy
            return {"biomass": biomass, "b_bmsy": biomass / bmsy, "f_fmsy": f_fmsy}

    def remarks(self, values: Mapping[str, float]) -> tuple[list[str], list[str]]:
        shift = max(abs(values[name] / values[f"{name}_deterministic"] - 1) for name in POINTS)
        # A correction that is applied moves the points a little, unless the noise is next to none.
        if shift == 0 and values["sdb"] > 1e-6:
            return [
                "The process error is too large for stochastic reference points at this Fmsy, so "
                "the deterministic ones are used. They overstate what the stock can yield."
            ], []
        rough = (
            f"Process error moves the reference points by up to {shift:.0%}. Their formulas are "
            "for small noise, so they are rough here."
        )
        low_shape = (
            "The shape is below 1, and the stochastic reference points are derived for shapes "
            "above it. They are used all the same, as in SPiCT: compare the deterministic ones."
        )
        return [rough] * (shift > _LARGE_CORRECTION), [low_shape] * (values["shape"] < 1)


@eqx.filter_jit
def _drawn_reports(
    likelihood: StateSpace,
    positions: np.ndarray,
    data: FitData,
    modes: Unobserved,
    normals: np.ndarray,
) -> Report:
    def draw(position: Array, mode: Unobserved, normals: Array) -> Report:
        parameters, targets = likelihood._parameters(position)
        density = Density(parameters, likelihood.design, data)
        return likelihood._report(targets, draw_states(density, mode[:2], normals))

    return jax.vmap(draw)(positions, modes, normals)  # type: ignore[arg-type]
