"""Distributions of uncertain parameters. SciPy's, with a `ppf` or an `icdf` method, work too."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError

# One probability, or an array of them.
Probability = float | np.ndarray


class Distribution(Protocol):
    def ppf(self, q: Probability, /) -> Any:
        """The value below which the share `q` of draws falls."""


class Multivariate(Protocol):
    """A joint distribution of several numbers, such as `scipy.stats.multivariate_normal`."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        """A row for each of `size` draws."""


def is_multivariate(source: object) -> bool:
    return callable(getattr(source, "rvs", None)) and as_distribution(source) is None


def as_distribution(source: object) -> Distribution | None:
    """`source` as something with a `ppf` method, or None if it is not a distribution.

    SciPy's newer distributions, such as `scipy.stats.Normal`, call that method `icdf`.
    """
    if callable(getattr(source, "ppf", None)):
        return cast(Distribution, source)
    inverse = getattr(source, "icdf", None)
    return _Quantiles(inverse) if callable(inverse) else None


@dataclasses.dataclass(frozen=True)
class _Quantiles:
    ppf: Callable[[Probability], Any]


@dataclasses.dataclass(frozen=True)
class _Family:
    """With `relative=True` a draw multiplies the problem's own value instead of replacing it."""

    relative: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "relative":
                if not isinstance(value, bool):
                    raise InputError(f"relative must be true or false, not {value!r}")
            elif as_floats(name, value).ndim or not np.isfinite(value):
                raise InputError(f"{name} must be one finite number, not {value!r}")
        self._check()

    def _check(self) -> None:
        raise NotImplementedError


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise InputError(complaint)


def _normal_quantile(q: Probability) -> Any:
    from scipy.special import ndtri  # SciPy is slow to import, and most commands draw nothing.

    return ndtri(q)


@dataclasses.dataclass(frozen=True)
class Uniform(_Family):
    """Every value from `low` to `high` is equally likely."""

    low: float
    high: float

    def _check(self) -> None:
        _require(self.low < self.high, "low must be below high")

    def ppf(self, q: Probability) -> Any:
        return self.low + (self.high - self.low) * q


@dataclasses.dataclass(frozen=True)
class Normal(_Family):
    """The normal distribution."""

    mean: float
    sd: float

    def _check(self) -> None:
        _require(self.sd > 0, "sd must be positive")

    def ppf(self, q: Probability) -> Any:
        return self.mean + self.sd * _normal_quantile(q)


@dataclasses.dataclass(frozen=True)
class LogNormal(_Family):
    """The logarithm is normal about log(`median`), with standard deviation `sigma`."""

    median: float
    sigma: float

    def _check(self) -> None:
        _require(self.median > 0 and self.sigma > 0, "median and sigma must be positive")

    def ppf(self, q: Probability) -> Any:
        return self.median * np.exp(self.sigma * _normal_quantile(q))


@dataclasses.dataclass(frozen=True)
class Triangular(_Family):
    """The density rises from `low` to a peak at `mode`, and falls to zero at `high`."""

    low: float
    mode: float
    high: float

    def _check(self) -> None:
        is_ordered = self.low <= self.mode <= self.high and self.low < self.high
        _require(is_ordered, "low, mode and high must be in rising order")

    def ppf(self, q: Probability) -> Any:
        width = self.high - self.low
        rising = self.low + np.sqrt(q * width * (self.mode - self.low))
        falling = self.high - np.sqrt((1 - q) * width * (self.high - self.mode))
        return np.where(q * width < self.mode - self.low, rising, falling)


FAMILIES: dict[str, Any] = {
    family.__name__.lower(): family for family in (Uniform, Normal, LogNormal, Triangular)
}
