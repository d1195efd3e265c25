"""Draws from a fit's posterior by BlackJAX's No-U-Turn sampler, with their diagnostics."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy.linalg import block_diag
from scipy.special import logit

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.text import progress_bar
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.marginal import moved_states
from jaxfish.fitting.records import FitData, Report, joined
from jaxfish.kernels.lanes import select

if TYPE_CHECKING:
    from types import ModuleType

# Without a prior of its own, a log parameter gets a normal one with this deviation. A likelihood
# often levels off toward a vast K or a vanishing noise, and a flat prior would then leave the
# posterior to the search's arbitrary bounds.
DEFAULT_DEVIATION = 2.0
_WIDE = 2 * DEFAULT_DEVIATION  # The same for each q and sigma, about its maximum.
_TRANSITIONS, _MOST_DOUBLINGS, _ACCEPTANCE = 10, 8, 0.9
# The shares of the warm-up after which the chains' covariance becomes the new metric.
_WINDOW_ENDS = (0.2, 0.45, 0.8)
_BATCH = 512


def require_blackjax() -> "ModuleType":
    try:
        import blackjax
    except ImportError:
        raise InputError(
            'posterior draws need BlackJAX; install it with: pip install "blackjax>=1.7"'
        ) from None
    return blackjax


class Target(eqx.Module):
    """The posterior in the sampler's coordinates.

    These are the logits of the position within its bounds, so that no chain meets a wall; and then,
    for each q and sigma that the likelihood sets to its maximum, its logarithm less that maximum's.

    Attributes:
        bounds: The lower and the upper ones.
        origin, slopes: The estimate, and the slopes there of any unobserved states.
        centre, precision: Of the default priors. Zero precision leaves a parameter without one.
        tilt: The slope in the position of the log Jacobian that a prior on a value needs.
    """

    likelihood: Likelihood
    data: FitData
    bounds: np.ndarray
    origin: np.ndarray
    slopes: PyTree
    centre: np.ndarray
    precision: np.ndarray
    tilt: np.ndarray

    def split(self, point: Array) -> tuple[Array, FitData]:
        (lower, upper), size = self.bounds, len(self.origin)
        position = lower + (upper - lower) * jax.nn.sigmoid(point[:size])
        shift = jax.lax.stop_gradient(position) - self.origin
        data = self.data._replace(states=moved_states(self.data.states, self.slopes, shift))
        return position, data._replace(normals=point[size:]) if point.size > size else data

    def __call__(self, point: Array) -> Array:
        (position, data), size = self.split(point), len(self.origin)
        density = self.tilt @ position - self.likelihood.objective(position, data)
        density -= jnp.sum(((position - self.centre) * self.precision) ** 2) / 2
        density -= jnp.sum((point[size:] / _WIDE) ** 2) / 2
        density += jnp.sum(jax.nn.log_sigmoid(point[:size]) + jax.nn.log_sigmoid(-point[:size]))
        return jnp.where(jnp.isfinite(density), density, -jnp.inf)


class Chains(NamedTuple):
    """Arrays of [chain, draw], and each draw's report in one batch, a chain after another."""

    report: Report
    statistics: dict[str, np.ndarray]
    default_priors: tuple[str, ...]


def run_chains(estimate: Estimate, draws: int, chains: int, warmup: int, seed: int) -> Chains:
    blackjax = require_blackjax()
    draws = whole_number("draws", draws, 10, 100_000)
    chains, warmup = (
        whole_number("chains", chains, 1, 64),
        whole_number("warmup", warmup, 50, 100_000),
    )
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    target, centre, covariance = _target(estimate)
    spread = random.multivariate_normal(0 * centre, covariance, chains, method="eigh")
    for share in (1, 0.3, 0):  # Chains begin apart, unless the model fails there.
        states = _begin(target, centre + share * spread)
        if np.isfinite(states.logdensity).all():
            break
    restart, _, final = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)

    def tuned_from(step: float) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf), restart(step))

    tuning, key, kept = tuned_from(0.3), jax.random.key(seed), []
    warming, total = (
        -(-warmup // _TRANSITIONS),
        -(-warmup // _TRANSITIONS) - (-draws // _TRANSITIONS),
    )
    with progress_bar(total * _TRANSITIONS, "Sampling", "draw") as bar:
        for turn in range(1, total + 1):
            own = jax.random.fold_in(key, turn), np.asarray(turn <= warming)
            states, tuning, found = jax.device_get(
                _advance(target, states, tuning, covariance, *own)
            )
            kept.append(found)
            if turn in {round(end * warming) for end in _WINDOW_ENDS}:
                points = joined(kept)["point"].reshape(-1, len(centre))
                # Shrinkage toward the last metric steadies one that rests on few draws.
                weight = len(points) / (len(points) + 10 * len(centre))
                covariance = weight * np.atleast_2d(np.cov(points.T)) + (1 - weight) * covariance
                tuning, kept = tuned_from(float(final(tuning))), []
            kept = [] if turn == warming else kept
            bar.update(_TRANSITIONS)
    statistics = {name: each[:draws].swapaxes(0, 1) for name, each in joined(kept).items()}
    points = statistics.pop("point").reshape(-1, len(centre))
    reports = []
    for batch in np.split(points, range(_BATCH, len(points), _BATCH)):
        positions, data = jax.device_get(_split(target, batch))
        reports.append(target.likelihood.drawn_reports(positions, data, random))
    names = np.array(target.likelihood.space.names)[target.precision > 0]
    return Chains(joined(reports), statistics, tuple(names.tolist()))


def _target(estimate: Estimate) -> tuple[Target, np.ndarray, np.ndarray]:
    """Also the centre and the covariance of the normal approximation to it."""
    study, space, position = estimate.study, estimate.study.likelihood.space, estimate.best.position
    is_sharp = (np.diag(estimate.covariance) < 1) & ~space.on_bound(position)
    # A vague estimate may have run off to a bound, which is no place for the centre of a prior.
    guess = study.starts[0] if study.guess is None else study.guess
    centre = np.where(is_sharp | np.isnan(guess), position, guess)
    deviation = DEFAULT_DEVIATION * np.where(space.is_log, 1, 2 * np.maximum(1, np.abs(centre)))
    precision = ~(np.isin(space.names, list(study.priors)) | np.isnan(guess)) / deviation
    slopes = estimate.best.evaluation.slopes.states
    bounds = study.likelihood.plausible_bounds(position)
    priors = centre, precision, study.tilt
    target = Target(study.likelihood, estimate.data, bounds, position, slopes, *priors)

    width = bounds[1] - bounds[0]
    share = np.clip((position - bounds[0]) / width, 1e-3, 1 - 1e-3)
    stretch = width * share * (1 - share)
    information = np.linalg.inv(estimate.covariance) + np.diag(precision**2)
    information = stretch[:, None] * information * stretch + np.eye(len(share)) / 2
    extra = study.likelihood.maximised_variances(estimate.terms, estimate.data).clip(0, _WIDE**2)
    covariance = block_diag(np.linalg.inv(information), np.diag(extra))
    return target, np.concatenate([logit(share), 0 * extra]), (covariance + covariance.T) / 2


@eqx.filter_jit
def _begin(target: Target, points: np.ndarray) -> Any:
    return jax.vmap(lambda point: require_blackjax().nuts.init(point, target))(points)


@eqx.filter_jit
def _split(target: Target, points: np.ndarray) -> tuple[Array, FitData]:
    return jax.vmap(target.split)(points)  # type: ignore[arg-type]


@eqx.filter_jit
def _advance(
    target: Target,
    states: PyTree,
    tuning: PyTree,
    covariance: np.ndarray,
    key: PRNGKeyArray,
    adapts: np.ndarray,
) -> tuple[PyTree, PyTree, dict[str, Array]]:
    """A few transitions of every chain. The chains share one step size and one metric.

    BlackJAX's own warm-up is a single call, which could show no progress, and would compile the
    likelihood once more.
    """
    blackjax = require_blackjax()
    _, update, final = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)

    def transition(carry: tuple[PyTree, PyTree], key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        states, tuning = carry
        step = jnp.where(adapts, jnp.exp(tuning.log_step_size), final(tuning))
        sampler = blackjax.nuts(target, step, covariance, max_num_doublings=_MOST_DOUBLINGS)
        states, info = jax.vmap(sampler.step)(jax.random.split(key, len(states.position)), states)
        tuning = select(
            jnp.asarray(adapts), update(tuning, jnp.nan_to_num(info.acceptance_rate).mean()), tuning
        )
        return (states, tuning), {
            "point": states.position,
            "lp": states.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "acceptance_rate": info.acceptance_rate,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "step_size": step + 0 * states.logdensity,
        }

    carry, found = jax.lax.scan(transition, (states, tuning), jax.random.split(key, _TRANSITIONS))
    return *carry, found
