"""The state-space model's objective, and the one compiled program that every analysis runs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.fitting.likelihood import Penalties, Report
from jaxfish.fitting.search import Evaluation, take
from jaxfish.fitting.space import Space
from jaxfish.fitting.state_space.density import (
    NODES_A_YEAR,
    Density,
    Design,
    Observations,
    Parameters,
    States,
    normal_nll,
)
from jaxfish.fitting.state_space.laplace import draw_states, marginal
from jaxfish.models.ecology import exprel

# SPiCT's prior on a parameter that it does not use. It is kept, so that objectives compare.
_CONSTANT = 3.2239259
_DIFFERENCE = 1e-5


class Sample(NamedTuple):
    """One member's data, its priors, and the states from which to look for their mode."""

    data: Observations
    penalties: Penalties
    start: States


class Terms(NamedTuple):
    """The objective at one position.

    Attributes:
        report: The logarithms of `quantities`; and as paths the states "x" and "f", and the log
            observations that they lead one to expect.
        variance: Given the parameters: of x, f and each year's log catch.
        by_observed: The objective's slope in each log observation.
    """

    objective: Any
    profile_penalty: Any
    report: Report
    variance: Any
    by_observed: Any


def quantities(given: dict[str, Array], suffixes: tuple[str, ...]) -> dict[str, Array]:
    """All that follows from the parameters alone. `given` may hold r, alpha or beta, if they are
    fixed, in place of m, sdi or sdc."""
    capacity, n, sdb, sdf = (given[name] for name in ("K", "shape", "sdb", "sdf"))
    peak = capacity * jnp.exp(-1 / exprel(jnp.log(n)))  # K n^(1 / (1 - n)), also at n = 1
    m = given["m"] if "m" in given else given["r"] / n * peak
    sdc, rate = given["sdc"] if "sdc" in given else given["beta"] * sdf, m / peak
    found = {"m": m, "r": n * rate, "K": capacity, "shape": n, "sdb": sdb, "sdf": sdf, "sdc": sdc}
    for each in suffixes:
        sdi = given[f"sdi{each}"] if f"sdi{each}" in given else given[f"alpha{each}"] * sdb
        found |= {f"q{each}": given[f"q{each}"], f"sdi{each}": sdi, f"alpha{each}": sdi / sdb}
    # Bordet and Rivest's (2014) reference points under process noise.
    return found | {
        "beta": sdc / sdf,
        "msy": m * (1 - n * sdb**2 / (2 * rate * (2 - rate))),
        "bmsy": peak * (1 - sdb**2 * (1 + rate * (n - 2) / 2) / (rate * (2 - rate) ** 2)),
        "fmsy": rate - sdb**2 * (n - 1) * (1 - rate) / (2 - rate) ** 2,
        "msy_deterministic": m,
        "bmsy_deterministic": peak,
        "fmsy_deterministic": rate,
    }


def quantity_names(suffixes: tuple[str, ...]) -> tuple[str, ...]:
    """In the order of `quantities`."""
    own = (f"{kind}{each}" for each in suffixes for kind in ("q", "sdi", "alpha"))
    points = (
        f"{name}{kind}" for kind in ("", "_deterministic") for name in ("msy", "bmsy", "fmsy")
    )
    return ("m", "r", "K", "shape", "sdb", "sdf", "sdc", *own, "beta", *points)


class Likelihood(eqx.Module):
    """`suffixes` tell the indices' parameters apart."""

    space: Space
    design: Design
    suffixes: tuple[str, ...] = eqx.field(static=True)

    def parameters(self, position: Any) -> tuple[Parameters, Array]:
        found = quantities(self.space.values(position), self.suffixes)
        q, sdi = ([found[kind + each] for each in self.suffixes] for kind in ("q", "sdi"))
        shared = (found[name] for name in ("r", "K", "shape", "sdb", "sdf"))
        parameters = Parameters(*shared, q=jnp.stack(q), sd=jnp.stack([found["sdc"], *sdi]))  # type: ignore[misc]
        return parameters, jnp.stack(list(found.values()))

    def __call__(self, position: Array, sample: Sample) -> tuple[Terms, Array]:
        """The terms, and the objective's gradient."""

        def with_priors(position: Array) -> tuple[tuple[Parameters, Array], tuple[Array, Array]]:
            parameters, values = self.parameters(position)
            quantity, on_log, centre, precision = sample.penalties
            logs = jnp.log(jnp.maximum(values, 1e-100))
            errors = jnp.where(on_log, logs[quantity], values[quantity]) - centre
            profile = (errors[-1] * precision[-1]) ** 2 / 2
            priors = jnp.sum(normal_nll(errors[:-1], 1 / precision[:-1]))
            return (parameters, priors + profile + _CONSTANT), (logs, profile)

        (parameters, priors), pull_back, (logs, profile) = jax.vjp(
            with_priors, position, has_aux=True
        )
        density = Density(parameters, self.design, sample.data)
        found = marginal(density, sample.start)
        x, f = found.states
        report = Report(logs, {"x": x, "f": f, "expected": density.expected(found.states)})
        terms = Terms(found.value + priors, profile, report, found.variance, found.gradient[1])
        return terms, pull_back((found.gradient[0], jnp.ones(())))[0]

    @property
    def lanes(self) -> int:
        return len(self.space.names) + 1

    def at(self, positions: np.ndarray, samples: Sample) -> tuple[Terms, np.ndarray]:
        """For any number of members, a program's worth at a time."""
        count = len(positions)
        chunks = np.minimum(np.arange(count + -count % self.lanes), count - 1)
        parts = [
            _in_lanes(self, *take((positions, samples), rows))
            for rows in chunks.reshape(-1, self.lanes)
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def evaluate(
        self,
        positions: np.ndarray,
        samples: Sample,
        near: tuple[np.ndarray, Evaluation] | None = None,
        difference: float = _DIFFERENCE,
    ) -> Evaluation:
        """Second derivatives are differences of the exact gradient, taken side by side as lanes.
        The states start from those at the positions `near`, moved along their slopes."""
        count, size = positions.shape
        if near is not None:
            paths, slopes = near[1].terms.report.paths, near[1].slopes.paths
            shift = (positions - near[0])[:, :, None]
            x, f = (paths[name] + (slopes[name] @ shift)[..., 0].clip(-2, 2) for name in "xf")
            samples = samples._replace(start=(x, f))
        shifted = positions[:, None] + difference * np.eye(size + 1, size, -1)
        found = self.at(shifted.reshape(-1, size), take(samples, np.arange(count).repeat(size + 1)))
        terms, gradient = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), found)

        def slope(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf[:, 1:] - leaf[:, :1], 1, -1) / difference

        with np.errstate(invalid="ignore", over="ignore"):
            slopes, hessian = jax.tree.map(slope, (terms.report, gradient))
            hessian = (hessian + hessian.mT) / 2
        is_lost = ~np.isfinite(terms.objective).all(axis=1)
        hessian[is_lost] = np.nan
        flat = np.zeros((count, size, size, size))
        own = take((terms, gradient), np.s_[:, 0])
        return Evaluation(own[0], own[1], hessian, hessian.copy(), flat, slopes)


def yearly(nodes: np.ndarray) -> np.ndarray:
    """[year, node of the year, ...]."""
    return nodes.reshape(-1, NODES_A_YEAR, *nodes.shape[1:])


@eqx.filter_jit
def drawn_states(
    likelihood: Likelihood, positions: Any, data: Observations, modes: Any, normals: Any
) -> States:
    """One draw of the states for each position."""

    def draw(position: Array, mode: States, normals: Array) -> States:
        density = Density(likelihood.parameters(position)[0], likelihood.design, data)
        return draw_states(density, mode, normals)

    return jax.vmap(draw)(positions, modes, normals)


@eqx.filter_jit
def _in_lanes(likelihood: Likelihood, positions: Array, samples: Sample) -> tuple[Terms, Array]:
    return jax.vmap(likelihood)(positions, samples)
