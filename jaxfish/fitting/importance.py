"""Adaptive importance sampling, for a posterior that its normal approximation may not resemble.

Each round draws from a mixture of Student's t distributions, and the next round's mixture is fitted
to all the weighted draws so far (Cornuet and others' adaptive multiple importance sampling). It
needs no gradient and no chains, so the draws of a round are evaluated as one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

_ROUNDS = (300, 300, 300, 400, 500, 1200)
_COMPONENTS, _DEGREES_OF_FREEDOM, _EM_STEPS = 6, 8, 15
# A mixture is fitted to at least this effective number of draws for each dimension.
_LEAST_DRAWS = 10


class _Mixture(NamedTuple):
    """Of Student's t distributions. `roots` are the Cholesky factors of their scale matrices.

    SciPy's multivariate t is not batched, and refuses the nearly singular scales of a flat ridge.
    """

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        which = random.choice(len(self.shares), count, p=self.shares)
        normals = random.standard_normal((count, self.centres.shape[1], 1))
        widths = np.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.centres[which] + widths * (self.roots[which] @ normals)[..., 0]

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        """[component, position], each times its share, up to a constant that all mixtures share."""
        scaled = (positions - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        power = (_DEGREES_OF_FREEDOM + positions.shape[1]) / 2
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - power * np.log1p(np.sum(scaled**2, 2) / _DEGREES_OF_FREEDOM)


def effective_size(weights: np.ndarray) -> float:
    """The number of independent draws that would be as informative."""
    return float(1 / np.sum(weights**2))


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    covariance: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Positions, a row each, and weights that sum to one. It starts from the normal approximation.

    `log_density` takes a row for each position, and gives minus infinity for any that is ruled out.
    """
    mixtures = [_Mixture(np.ones(1), centre[None], np.linalg.cholesky(covariance)[None])]
    positions, densities = centre[None], log_density(centre[None])
    for count in _ROUNDS:
        drawn = mixtures[-1].draw(count, random)
        positions = np.vstack([positions, drawn])
        densities = np.append(densities, log_density(drawn))
        # Weigh each draw as if it came from all the rounds together, which bounds its weight.
        proposals = [
            np.log(size) + each.log_densities(positions)
            for size, each in zip(_ROUNDS, mixtures, strict=False)
        ]
        log_weights = densities - logsumexp(np.vstack(proposals), axis=0)
        mixtures.append(_fitted(positions, _evened(log_weights, len(centre)), covariance, random))
    weights = softmax(log_weights)
    # Ionides's truncation keeps one lucky draw from standing for the whole of a tail.
    weights = np.minimum(weights, len(weights) ** -0.5)
    return positions, weights / weights.sum()


def _evened(log_weights: np.ndarray, dimensions: int) -> np.ndarray:
    """Weights raised to the highest power, up to one, that leaves enough draws to learn from."""
    for power in 0.8 ** np.arange(30):
        weights = softmax(power * log_weights)
        if effective_size(weights) >= _LEAST_DRAWS * dimensions:
            break
    return weights


def _fitted(
    positions: np.ndarray, weights: np.ndarray, covariance: np.ndarray, random: np.random.Generator
) -> _Mixture:
    """By expectation and maximisation. Each component's scale is shrunk toward that of all the
    draws, so that one with few draws stays wide."""
    gaps = positions - weights @ positions
    overall = (weights * gaps.T) @ gaps + 1e-6 * covariance
    prior = positions.shape[1] / effective_size(weights)
    centres = positions[random.choice(len(weights), _COMPONENTS, p=weights)]
    roots = np.tile(np.linalg.cholesky(overall), (_COMPONENTS, 1, 1))
    mixture = _Mixture(np.full(_COMPONENTS, 1 / _COMPONENTS), centres, roots)
    for _ in range(_EM_STEPS):
        held = softmax(mixture.log_densities(positions), axis=0) * weights + 1e-300
        shares = held.sum(axis=1)
        centres = held @ positions / shares[:, None]
        gaps = positions - centres[:, None]
        scales = ((held[..., None] * gaps).mT @ gaps + prior * overall) / (shares + prior)[
            :, None, None
        ]
        mixture = _Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
    return mixture
