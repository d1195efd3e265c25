"""Sensitivity measures from one sample, whose columns may be correlated.

The usual estimator for given data averages within bins. Once a factor explains most of the
variance, its bias is larger than its standard error, so its intervals miss.
"""

from typing import NamedTuple

import numpy as np

LEAST_ROWS = 32
_NORMAL_QUANTILE = 1.959964  # For 95% intervals.
_RESAMPLES, _MOST_RESAMPLED_ROWS = 200, 10_000
# It keeps a matrix of correlations invertible where one column fixes another.
_RIDGE = 1e-10
# A bin is cut only if that lowers the deviance by this much, and leaves this many rows each side.
_LEAST_GAIN, _LEAST_PART = 25, 4
_NEGLIGIBLE = 1e-4  # A bin's sum of squared errors, in units of the output's variance.


def given_data_measures(
    columns: np.ndarray, output: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """The measures "first" and "prcc" of each column of a [row, factor] sample, with intervals.
    All are NaN if there are too few rows to judge by."""
    rows, weights = _different_rows(np.column_stack([columns, output]))
    first = prcc = np.full((3, columns.shape[1]), np.nan)
    if len(rows) >= LEAST_ROWS:
        first = np.stack([_first_order(x, rows[:, -1], weights) for x in rows.T[:-1]], axis=1)
        prcc = _partial_rank_correlations(rows, weights, seed)
    names = (name + end for name in ("first", "prcc") for end in ("", "_low", "_high"))
    return dict(zip(names, [*first, *prcc], strict=True))


def _different_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their weights, which have a mean of 1.

    Draws that were resampled repeat whole rows, and a copy is no new evidence. But where every
    column has only a few levels, rows repeat by chance, and each of them counts.
    """
    different, counts = np.unique(rows, axis=0, return_counts=True)
    if max(np.unique(column).size for column in different.T[:-1]) < LEAST_ROWS:
        return rows, np.ones(len(rows))
    return different, counts * len(counts) / len(rows)


def _first_order(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Var E[y | x] / Var y, and the ends of its interval.

    E[y | x] is fitted by a quadratic in each of about n^(1/3) bins of equal counts.
    """
    order, count = np.argsort(x, kind="stable"), len(x)
    x, y, weights = x[order], (y[order] - np.average(y, weights=weights)) / y.std(), weights[order]
    edges = np.linspace(0, count, round(count ** (1 / 3)), endpoint=False).astype(int)
    # Equal values of x must share a bin.
    edges = np.unique(np.searchsorted(x, x[edges]))[1:]
    fits = [fit for rows in np.split(np.c_[x, y, weights], edges) for fit in _fits_of_bin(rows)]
    unexplained = np.concatenate([fit.unexplained for fit in fits])
    freedom = sum(fit.freedom for fit in fits)
    spread = weights * y**2 / (1 - weights / count)
    share = unexplained.mean() / spread.mean()
    # The delta method, on the logarithm of the share that is unexplained. The last term is the
    # noise of the fit itself, which is all there is when x explains nothing.
    influence = unexplained / (unexplained.mean() or 1) - spread / spread.mean()
    error = np.sqrt(influence.var() / count + 2 * freedom / count**2 * (share < 1))
    return np.clip(1 - share * np.exp(_NORMAL_QUANTILE * error * np.array([0, 1, -1])), 0, 1)


class _Quadratic(NamedTuple):
    """A least-squares fit.

    Attributes:
        unexplained: Each row's weighted squared residual.
        press: The sum of the squared errors in predicting each row from the others.
        freedom: The number of terms.
    """

    unexplained: np.ndarray
    press: float
    freedom: int


def _quadratic(rows: np.ndarray) -> _Quadratic:
    """A fit follows some of the noise too, and dividing each squared residual by one less its
    leverage undoes that. The rows hold x, y and a weight."""
    x, y, root = rows[:, 0], rows[:, 1], np.sqrt(rows[:, 2])
    powers = np.vander((x - x.mean()) / (np.ptp(x) or 1), 3)
    basis, sizes, _ = np.linalg.svd(root[:, None] * powers, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    residual = root * y - basis @ (basis.T @ (root * y))
    free = np.maximum(1 - np.sum(basis**2, axis=1), 1e-8)
    return _Quadratic(residual**2 / free, np.sum((residual / free) ** 2), basis.shape[1])


def _fits_of_bin(rows: np.ndarray) -> list[_Quadratic]:
    """No quadratic can follow a threshold, such as the one past which a stock falls below its
    floor. So a bin is cut at its greatest step, if its two parts then predict far better."""
    whole, count = _quadratic(rows), len(rows)
    cuts = np.flatnonzero(np.diff(rows[:, 0])) + 1
    cuts = cuts[np.minimum(cuts, count - cuts) >= _LEAST_PART]
    if not cuts.size or whole.press < _NEGLIGIBLE:
        return [whole]
    explained = np.cumsum(rows[:, 1] - rows[:, 1].mean())[cuts - 1] ** 2 / (cuts * (count - cuts))
    parts = np.split(rows, [cuts[np.argmax(explained)]])
    if sum(_quadratic(part).press for part in parts) > np.exp(-_LEAST_GAIN / count) * whole.press:
        return [whole]
    return [fit for part in parts for fit in _fits_of_bin(part)]


def _partial_rank_correlations(rows: np.ndarray, weights: np.ndarray, seed: int) -> np.ndarray:
    """[3, factor]: each column's correlation in rank with the last, once the other columns are
    regressed out of both, and the ends of its interval. NaN if the others fix the column."""
    rng, count = np.random.default_rng(seed), len(rows)
    estimate = _prcc(_levels(rows), weights)
    # The bootstrap's spread on a part of a large sample scales to the whole by the square root.
    part = rng.permutation(count)[:_MOST_RESAMPLED_ROWS]
    levels, size = _levels(rows[part]), len(part)
    resampled = [
        _prcc(levels, weights[part] * np.bincount(rng.integers(size, size=size), minlength=size))
        for _ in range(_RESAMPLES)
    ]
    # Fisher's transform keeps the interval within -1 and 1. The noise in the ranks pulls a strong
    # correlation toward zero, so the interval is moved by the bias that the bootstrap shows.
    moves = np.ma.masked_invalid(np.arctanh(resampled) - np.arctanh(_prcc(levels, weights[part])))
    bias, spread = (each.filled(np.nan) for each in (moves.mean(axis=0), moves.std(axis=0)))
    bias, spread, side = bias * size / count, spread * np.sqrt(size / count), np.sign(estimate)
    reach = _NORMAL_QUANTILE * np.outer([-1, 1], spread)
    # Among columns that all but fix each other, the bias passes the spread and the bootstrap shows
    # only a part of it. The estimate is then merely a least size, with no limit on the far side.
    is_weakened = -side * bias > np.maximum(spread, 1e-3)
    one_sided = np.where(side * reach > 0, np.copysign(np.inf, side), reach)
    low, high = np.tanh(np.arctanh(estimate) + np.where(is_weakened, one_sided, reach - bias))
    return np.stack([estimate, np.minimum(low, estimate), np.maximum(high, estimate)])


def _levels(rows: np.ndarray) -> list[np.ndarray]:
    """For each column, the place of each value among that column's different values."""
    return [np.unique(column, return_inverse=True)[1] for column in rows.T]


def _prcc(levels: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    counts = (np.bincount(level, weights) for level in levels)
    ranks = [(np.cumsum(n) - n / 2)[level] for n, level in zip(counts, levels, strict=True)]
    covariance = np.cov(ranks, aweights=weights)
    size = np.sqrt(np.diag(covariance))
    is_constant = size < 1e-6
    size[is_constant] = np.inf
    correlation = covariance / np.outer(size, size) + np.diag(_RIDGE + is_constant)
    precision = np.linalg.inv(correlation)
    partial = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])
    is_fixed = np.diag(np.linalg.inv(correlation[:-1, :-1])) > 1e-3 / _RIDGE
    is_known = ~(is_fixed | is_constant[:-1] | is_constant[-1])
    return np.where(is_known, np.clip(partial, _RIDGE - 1, 1 - _RIDGE), np.nan)
