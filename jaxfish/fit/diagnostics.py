"""Checks of a fit, and the warnings that they give in plain sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb, stdtr

from jaxfish.core.status import Status
from jaxfish.fit.estimate import Estimate, cannot_supply_catches
from jaxfish.fit.likelihood import LEAST_SIGMA_IF_SHORT

_SAME_OPTIMUM = 1e-3
# An optimum this close to the best is inside the best one's 95% likelihood region.
_RIVAL = 1.92
# An interval whose ends differ by this factor says little.
WIDE = 10.0
_SIGNIFICANCE = 0.05
_ILL_CONDITIONED = 1000
_ROUNDING = 1e-9


class ResidualCheck(NamedTuple):
    """One series' residuals.

    Attributes:
        points: The number of observations.
        rmse: The root mean square error, on the log scale.
        autocorrelation: Between each residual and the next.
        runs_p: The chance of so few runs of one sign among independent errors.
        outliers: The times of residuals that are too large for normal errors.
    """

    points: int
    rmse: float
    autocorrelation: float
    runs_p: float
    outliers: tuple[float, ...]


def residual_checks(estimate: Estimate) -> dict[str, ResidualCheck]:
    study, checks = estimate.study, {}
    for name, row, sd, seen in zip(
        study.series, estimate.residuals, estimate.terms.sd, study.sample.seen, strict=True
    ):
        errors, count = row[seen], int(seen.sum())
        with np.errstate(all="ignore"):
            squares = np.sum(errors**2)
            # Each against the spread of the others, with Bonferroni's correction.
            others = np.sqrt((squares - errors**2) / (count - 2))
            chance = 2 * count * stdtr(count - 2, -np.abs(errors) / others)
            checks[name] = ResidualCheck(
                points=count,
                rmse=float(np.sqrt(np.sum((errors * sd[seen]) ** 2) / count)),
                autocorrelation=float(errors[1:] @ errors[:-1] / squares),
                runs_p=runs_test(errors > 0),
                outliers=tuple(study.times[seen][(chance < 0.01) & (np.abs(errors) > 2)].tolist()),
            )
    return checks


def runs_test(signs: np.ndarray) -> float:
    """Wald and Wolfowitz's exact one-sided test: the chance of this many runs or fewer."""
    ups, downs = int(signs.sum()), int((~signs).sum())
    if not ups or not downs:
        return min(1.0, 2.0 ** (1 - len(signs)))
    runs = np.arange(2, 2 + np.count_nonzero(signs[1:] != signs[:-1]))
    fewer, more = runs // 2 - 1, (runs - 1) // 2
    ways = comb(ups - 1, fewer) * comb(downs - 1, more) + comb(ups - 1, more) * comb(
        downs - 1, fewer
    )
    return float(ways.sum() / comb(ups + downs, ups))


def agreeing_starts(estimate: Estimate) -> int:
    """How many starts reached the best objective."""
    rise = estimate.optima.evaluation.terms.objective - estimate.terms.objective
    return int(np.sum(rise < _SAME_OPTIMUM))


def warnings(estimate: Estimate) -> tuple[str, ...]:
    """The gravest come first."""
    if cannot_supply_catches(estimate.best):
        return ("No stock within the bounds and fixed values could have supplied these catches.",)
    if estimate.best.status != Status.CONVERGED:
        failure = "The fit did not converge, so none of its numbers can be trusted."
        return (failure, *_ill_conditioning(estimate))
    checks = (_identification, _ill_conditioning, _starts, _residuals)
    return tuple(text for check in checks for text in check(estimate))


def _ill_conditioning(estimate: Estimate) -> Iterator[str]:
    weight = np.sum(estimate.study.sample.seen / estimate.terms.sd**2)
    magnification = np.sqrt(np.trace(estimate.best.evaluation.information) / weight)
    if magnification > _ILL_CONDITIONED and estimate.terms.shortfall < _ROUNDING:
        yield (
            "The fit is ill-conditioned: its path magnifies a change in the parameters "
            f"{magnification:,.0f} times, so small errors in the data can move it far. Bound the "
            "growth rate, give it a prior, or drive the fit by effort."
        )


def _identification(estimate: Estimate) -> Iterator[str]:
    study, space = estimate.study, estimate.study.likelihood.space
    position = estimate.best.position
    for index in np.flatnonzero(space.on_bound(position)):
        name = space.names[index]
        is_low = position[index] - space.lower[index] < space.upper[index] - position[index]
        yield (
            f"{name} is on its {'lower' if is_low else 'upper'} bound, "
            f"{estimate.values[name]:.4g}: the bound sets it, not the data, and the intervals do "
            "not hold."
        )
    vague = []
    for name in (*space.names, *{"msy"}.intersection(study.targets)):
        low, high = estimate.interval(name, 0.95)
        if study.is_positive(name):
            is_vague = high > WIDE * low
        else:
            is_vague = high - low > 4 * max(
                abs(low + high) / 2, space.size[space.names.index(name)]
            )
        vague += [name] * bool(is_vague)
    if vague:
        remedy = "Fix a parameter, or give it a prior."
        if "depletion" not in space.names and estimate.values.get("depletion") == 1:
            remedy = (
                "If the stock was fished before the first year, fit with a free depletion. "
                "Otherwise fix a parameter, or give it a prior."
            )
        yield (
            f"The data do not identify {', '.join(vague)}: very different values fit almost "
            f"equally well. {remedy}"
        )
    if estimate.terms.shortfall >= _ROUNDING:
        yield "The fitted stock can barely supply the catches: it is close to empty in some year."


def _starts(estimate: Estimate) -> Iterator[str]:
    optima = estimate.optima
    rise = optima.evaluation.terms.objective - estimate.terms.objective
    is_apart = np.abs(optima.position - estimate.best.position).max(axis=1) > 0.1
    is_rival = optima.ok & is_apart & (rise > _SAME_OPTIMUM) & (rise < _RIVAL)
    if is_rival.any():
        rival = np.flatnonzero(is_rival)[np.argmin(rise[is_rival])]
        values = estimate.study.named(optima.evaluation.terms.report.quantities[rival])
        names = estimate.study.likelihood.space.names
        where = ", ".join(f"{name} = {values[name]:.4g}" for name in names)
        yield (
            f"The starts disagree: another optimum ({where}) fits almost as well, only "
            f"{rise[rival]:.2g} lower in log-likelihood, and the intervals may leave it out."
        )
    if agreeing_starts(estimate) == 1 and len(rise) > 1:
        yield f"Only one of {len(rise)} starts found this optimum, so a better one may exist."


def _residuals(estimate: Estimate) -> Iterator[str]:
    study, checks = estimate.study, residual_checks(estimate)
    patterned = [name for name, check in checks.items() if check.runs_p < _SIGNIFICANCE]
    if patterned:
        yield (
            f"The residuals of {', '.join(map(repr, patterned))} stay on one side for years at a "
            "time: the model misses a pattern in the data, and the intervals are probably too "
            "narrow."
        )
    errors, is_short = (
        study.likelihood.standard_errors,
        study.likelihood.is_short(study.sample.seen),
    )
    for row, (name, check) in enumerate(checks.items()):
        if check.outliers:
            times = ", ".join(f"{time:g}" for time in check.outliers)
            yield f"The fit is far from {name!r} in {times}; check the data there."
        if check.rmse > 0.5:
            yield f"The model fits {name!r} poorly: its log-scale error is {check.rmse:.2g}."
        if is_short[row] and (errors is None or not errors[row].any()):
            yield (
                f"{name!r} has too few points to estimate its error, which is held to "
                f"{LEAST_SIGMA_IF_SHORT:g} or more."
            )
