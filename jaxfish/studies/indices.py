"""Sobol indices and Morris's elementary effects: their designs and their estimators."""

import numpy as np

from jaxfish.studies.design import unit_sample

_RESAMPLES = 200
_CONFIDENCE = (0.025, 0.975)
_MORRIS_LEVELS = 8


def sobol_design(size: int, factors: int, seed: int) -> np.ndarray:
    """[group, member, factor]: a point A, then A with each factor from B in turn, then B."""
    first, second = np.split(unit_sample("sobol", size, 2 * factors, seed)[:, None], 2, axis=2)
    is_swapped = np.vstack([np.zeros(factors), np.eye(factors), np.ones(factors)]) > 0
    return np.where(is_swapped, second, first)


def sobol_indices(values: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Saltelli's first-order and Jansen's total estimators, from [group, member] outputs.

    SciPy's `sobol_indices` has the same estimators, but needs a power of two of groups. Here the
    user chooses their number, and those with a failed member are left out.
    """
    values = values - values.mean()
    a, mixed, b = values[:, :1], values[:, 1:-1], values[:, -1:]
    terms = np.hstack([(a + b) / 2, (a**2 + b**2) / 2, b * (mixed - a), (mixed - a) ** 2 / 2])

    def indices(means: np.ndarray) -> np.ndarray:
        variance = means[..., 1:2] - means[..., :1] ** 2
        return means[..., 2:] / np.where(variance > 0, variance, np.nan)

    estimates = indices(terms.mean(axis=0)), *_interval(indices(_resampled_means(terms, seed)))
    first, total = np.split(np.stack(estimates), 2, axis=1)
    return _named("first", first) | _named("total", total)


def morris_design(size: int, factors: int, seed: int) -> np.ndarray:
    """[group, member, factor]: paths that move each factor once, by half its probability."""
    rng = np.random.default_rng(seed)
    start = (rng.integers(_MORRIS_LEVELS, size=(size, 1, factors)) + 0.5) / _MORRIS_LEVELS
    turn = rng.permuted(np.tile(np.arange(factors), (size, 1, 1)), axis=2)
    return np.where(np.arange(factors + 1)[:, None] > turn, (start + 0.5) % 1, start)


def morris_effects(values: np.ndarray, design: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """The effects' mean, mean size and spread, in the output's units over a factor's range."""
    steps = np.diff(design, axis=1)
    effects = np.einsum("gm,gmf->gf", np.diff(values, axis=1), np.sign(steps)) / 0.5
    size = np.abs(effects)
    mu_star = np.stack([size.mean(axis=0), *_interval(_resampled_means(size, seed))])
    spread = {"mu": effects.mean(axis=0), "sigma": effects.std(axis=0, ddof=1)}
    return _named("mu_star", mu_star) | spread


def _resampled_means(terms: np.ndarray, seed: int) -> np.ndarray:
    rng, size = np.random.default_rng(seed), len(terms)
    weights = (
        np.bincount(rng.integers(size, size=size), minlength=size) for _ in range(_RESAMPLES)
    )
    return np.stack([weight @ terms for weight in weights]) / size


def _interval(resampled: np.ndarray) -> np.ndarray:
    return np.quantile(resampled, _CONFIDENCE, axis=0)


def _named(name: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), rows, strict=True))
