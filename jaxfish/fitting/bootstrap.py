"""Draws of a fit: by the residual bootstrap, or under process error from the posterior."""

import dataclasses

import numpy as np

from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Status, count_statuses
from jaxfish.core.text import progress_bar, table
from jaxfish.fitting.estimate import Estimate, PathBand, cannot_supply_catches, tails
from jaxfish.fitting.observation_error import ObservationError
from jaxfish.fitting.records import FitData, Report, copies, joined, take
from jaxfish.fitting.replicates import refit_nearby
from jaxfish.fitting.resampling import posterior_draws
from jaxfish.fitting.study import Study

_Columns = dict[str, np.ndarray]
MAX_REPLICATES = 100_000
_BATCH = 1024
_LEAST_EFFECTIVE_SIZE, _USELESS_EFFECTIVE_SIZE = 100, 20


@dataclasses.dataclass(frozen=True, repr=False)
class Bootstrap:
    """Refits to resampled data. Every column holds the converged replicates alone.

    For a state-space fit they are draws from the posterior of the parameters and states, and `nll`
    is NaN.

    Attributes:
        draws: The columns that `Fit.problem.set`, `Scenario.draws` and `ensemble` take.
        values: Every estimated and derived quantity.
        paths: Each path, replicate by time.
        nll: Each replicate's negative log-likelihood.
        status: How each replicate ended, the failed ones included.
        on_bound: How many converged replicates have a parameter on a bound.
        effective_size: For a state-space fit, how many independent draws of the parameters would be
            as informative as these.
    """

    draws: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    nll: np.ndarray
    status: np.ndarray
    on_bound: int
    _estimate: Estimate
    effective_size: float | None

    @property
    def replicates(self) -> int:
        return len(self.status)

    @property
    def _is_resampled(self) -> bool:
        return self.effective_size is None

    @property
    def failures(self) -> int:
        return self.replicates - len(self.nll)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the draws may not be a fair picture of the uncertainty."""
        found = []
        if self.failures > 0.02 * self.replicates:
            found.append(
                f"{self.failures:,} of {self.replicates:,} bootstrap replicates did not converge "
                "and are left out, so the rest may understate the uncertainty."
            )
        if self.on_bound > 0.05 * self.replicates:
            found.append(
                f"{self.on_bound:,} of {self.replicates:,} bootstrap replicates ended on a bound, "
                "so the bounds shape the intervals."
            )
        if self.effective_size is not None and self.effective_size < _LEAST_EFFECTIVE_SIZE:
            verdict = (
                "may be far too narrow: do not use them, but take draws by NUTS with sample"
                if self.effective_size < _USELESS_EFFECTIVE_SIZE
                else "may understate the uncertainty"
            )
            found.append(
                "The likelihood is far from its normal approximation, and the draws of the "
                f"parameters are worth only {self.effective_size:.0f} independent ones, so they "
                f"{verdict}. {self._estimate.study.remedy}"
            )
        return tuple(found)

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The percentile interval of a quantity."""
        if name not in self.values:
            raise unknown("quantity", name, self.values)
        low, high = _percentiles(self.values[name], level)
        return float(low), float(high)

    def band(self, name: str, level: float = 0.95) -> PathBand:
        """The fitted path, with a percentile interval at each time."""
        if name not in self.paths:
            raise unknown("path", name, self.paths)
        low, high = _percentiles(self.paths[name], level)
        return self._estimate.band(name, level)._replace(low=low, high=high)

    def __repr__(self) -> str:
        counts = ", ".join(f"{n:,} {label}" for label, n in count_statuses(self.status).items())
        rows = [
            [name, _percentiles(self.values[name], 1e-9)[0], *self.interval(name)]
            for name in self._estimate.study.targets
            if name not in self._estimate.study.unlisted
        ]
        heading = f"Bootstrap of {self.replicates:,} replicates: {counts}"
        if not self._is_resampled:
            heading = f"{self.replicates:,} draws of the parameters and states"
        body = table(["", "median", "2.5%", "97.5%"], rows, digits=5)
        return "\n".join([heading, body, *(f"Warning: {text}" for text in self.warnings)])


def _percentiles(columns: np.ndarray, level: float) -> np.ndarray:
    if not len(columns):
        raise InputError("no bootstrap replicate converged, so there is no interval")
    return np.quantile(columns, tails(level), axis=0)


def bootstrap(estimate: Estimate, replicates: int, seed: int, block: int) -> Bootstrap:
    study, likelihood = estimate.study, estimate.study.likelihood
    replicates = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    if isinstance(likelihood, ObservationError):
        block = whole_number("block", block, 1, max(study.times.shape[1] // 2, 1))
        parts = []
        with progress_bar(replicates, "Bootstrap", "fit") as bar:
            for done in range(0, replicates, _BATCH):
                count = min(_BATCH, replicates - done)
                data = resample(estimate, count, random, block)
                found = refit_nearby(likelihood, estimate.best.position, data)
                status = np.where(
                    cannot_supply_catches(found.terms), Status.NOT_FOUND, found.status
                )
                parts.append((status, (found.position, found.terms.nll, found.terms.report)))
                bar.update(count)
        status, columns = joined(parts)
        position, nll, report = take(columns, status == Status.CONVERGED)
        on_bound, worth = int(likelihood.space.on_bound(position).any(axis=1).sum()), None
    elif block == 1:
        report, worth = posterior_draws(estimate, replicates, random)
        nll, status, on_bound = np.full(replicates, np.nan), np.zeros(replicates, int), 0
    else:
        raise InputError("block is for resampled residuals; a state-space fit draws its states")
    return Bootstrap(*as_columns(study, report), nll, status, on_bound, estimate, worth)


def as_columns(study: Study, report: Report) -> tuple[_Columns, _Columns, _Columns]:
    """From a batch of reports: the fitted problem's settings, every quantity, and the paths."""
    values, paths = study.named(report)
    count = len(report.quantities)
    values = {name: np.broadcast_to(value, count).copy() for name, value in values.items()}
    return study.settings_from(values, paths), values, paths


def resample(estimate: Estimate, count: int, random: np.random.Generator, block: int) -> FitData:
    """New data: the fitted series, plus each one's own residuals drawn in circular blocks. A series
    with too few residuals to draw from gets normal errors."""
    likelihood, terms, data = (
        estimate.study.likelihood,
        estimate.terms,
        copies(estimate.data, count),
    )
    assert isinstance(likelihood, ObservationError)
    is_short = likelihood.is_short(estimate.data.seen)
    for row, seen in enumerate(estimate.data.seen):
        pool, size = estimate.residuals[row, seen], seen.sum()
        if is_short[row] or size < 2:
            noise = random.standard_normal((count, size))
        else:
            pool = (pool - pool.mean()) / (pool.std() or 1)
            firsts = random.integers(size, size=(count, -(-size // block), 1))
            noise = pool[(firsts + np.arange(block)).reshape(count, -1)[:, :size] % size]
        spread = np.sqrt(estimate.inflation) * terms.sd[row, seen]
        data.observed[:, row, seen] = terms.expected[row, seen] + spread * noise
    # A prior is data too. Left in place, it would pull every replicate to the same point.
    centre, precision = data.penalties.centre[:, :-1], data.penalties.precision[:, :-1]
    centre += random.standard_normal(centre.shape) / precision
    return data
