"""Checks of a fit, and the warnings that they give in plain sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb, stdtr

from jaxfish.fitting.estimate import Estimate, cannot_supply_catches
from jaxfish.fitting.identifiability import confounded

SAME_OPTIMUM = 1e-3
# An optimum this close to the best is inside the best one's 95% likelihood region.
RIVAL = 1.92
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


def _residual_check(times: np.ndarray, residuals: np.ndarray, misfit: np.ndarray) -> ResidualCheck:
    """`residuals` are in standard deviations, and `misfit` on the scale of the errors."""
    seen = np.isfinite(residuals)
    errors, count = residuals[seen], int(seen.sum())
    with np.errstate(all="ignore"):
        squares = np.sum(errors**2)
        # Each against the spread of the others, with Bonferroni's correction.
        others = np.sqrt((squares - errors**2) / (count - 2))
        chance = 2 * count * stdtr(count - 2, -np.abs(errors) / others)
        return ResidualCheck(
            points=count,
            rmse=float(np.sqrt(np.sum(misfit[seen] ** 2) / count)),
            autocorrelation=float(errors[1:] @ errors[:-1] / squares),
            runs_p=runs_test(errors > 0),
            outliers=tuple(times[seen][(chance < 0.01) & (np.abs(errors) > 2)].tolist()),
        )


def residual_checks(estimate: Estimate) -> dict[str, ResidualCheck]:
    study, misfit = estimate.study, estimate.data.observed - estimate.terms.expected
    return dict(
        zip(
            study.series, map(_residual_check, study.times, estimate.residuals, misfit), strict=True
        )
    )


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


def rises(estimate: Estimate) -> np.ndarray:
    """How far above the fit's objective each start ended."""
    return estimate.optima.evaluation.terms.objective - estimate.terms.objective


def agreeing_starts(estimate: Estimate) -> int:
    return int(np.sum(np.abs(rises(estimate)) < SAME_OPTIMUM))


def warnings(estimate: Estimate, tries_all_starts: bool = True) -> tuple[str, ...]:
    """The gravest come first. Rival optima are looked for only among starts that are tried."""
    study = estimate.study
    if cannot_supply_catches(estimate.terms):
        return ("No stock within the bounds and fixed values could have supplied these catches.",)
    if not estimate.best.ok:
        failure = "The fit did not converge, so none of its numbers can be trusted."
        return (failure, *_ill_conditioning(estimate), *study.warnings)
    return (
        *_identification(estimate),
        *_ill_conditioning(estimate),
        *study.likelihood.remarks(estimate.values)[0],
        *(_rival_optima(estimate) if tries_all_starts or estimate.searched else ()),
        # A state-space stock's one-step-ahead residuals are costly, so they wait for the checklist.
        *(_residuals(estimate) if study.problem or not study.likelihood.has_process_error else ()),
        *study.warnings,
    )


def _ill_conditioning(estimate: Estimate) -> Iterator[str]:
    """With no process error to absorb it, an unstable stock magnifies a small change for years."""
    if estimate.study.likelihood.has_process_error:
        return
    weight = np.sum(estimate.data.seen / estimate.terms.sd**2)
    magnification = np.sqrt(np.trace(estimate.best.evaluation.information) / weight)
    if magnification > _ILL_CONDITIONED and estimate.terms.shortfall < _ROUNDING:
        yield (
            "The fit is ill-conditioned: its path magnifies a change in the parameters "
            f"{magnification:,.0f} times, so small errors in the data can move it far. Bound the "
            "growth rate, give it a prior, or drive the fit by effort."
        )


def _identification(estimate: Estimate) -> Iterator[str]:
    space, position = estimate.study.likelihood.space, estimate.best.position
    for index in np.flatnonzero(space.on_bound(position)):
        name = space.names[index]
        is_low = position[index] - space.lower[index] < space.upper[index] - position[index]
        yield (
            f"{name} is on its {'lower' if is_low else 'upper'} bound, "
            f"{estimate.values[name]:.4g}: the bound sets it, not the data, and the intervals do "
            "not hold."
        )
    study = estimate.study
    if vague := [name for name in study.key_names if _is_vague(estimate, name)]:
        yield (
            f"The data do not identify {', '.join(vague)}: very different values fit almost "
            "equally well. Intervals so wide can also hold values that the data rule out, which "
            f"a profile would show. {study.remedy}"
        )
        yield from confounded(estimate, vague) if study.problem is not None else ()
    if estimate.terms.shortfall >= _ROUNDING:
        yield "The fitted stock can barely supply the catches: it is close to empty in some year."


def _is_vague(estimate: Estimate, name: str) -> bool:
    (low, high), space = estimate.interval(name, 0.95), estimate.study.likelihood.space
    if estimate.study.is_positive(name):
        return high > WIDE * low
    return high - low > 4 * max(abs(low + high) / 2, space.size[space.names.index(name)])


def _rival_optima(estimate: Estimate) -> Iterator[str]:
    optima, space, rise = estimate.optima, estimate.study.likelihood.space, rises(estimate)
    is_apart = np.abs(optima.position - estimate.best.position).max(axis=1) > 0.1
    is_rival = optima.ok & is_apart & (np.abs(rise) > SAME_OPTIMUM) & (rise < RIVAL)
    # A network has many optima that give nearly the same function.
    if is_rival.any() and not estimate.study.unlisted:
        rival = np.flatnonzero(is_rival)[np.argmin(rise[is_rival])]
        values = optima.evaluation.terms.report.quantities[rival]
        where = ", ".join(
            f"{name} = {values[estimate.study.columns[name]]:.4g}" for name in space.names
        )
        outcome = (
            f"fits almost as well, only {rise[rival]:.2g} lower in log-likelihood, and the "
            "intervals may leave it out"
            if rise[rival] > 0
            else f"is better by {-rise[rival]:.2g} in log-likelihood; refit with starts={len(rise)}"
        )
        yield f"The starts disagree: another optimum ({where}) {outcome}."
    if agreeing_starts(estimate) == 1 and len(rise) > 1 and not estimate.study.unlisted:
        yield f"Only one of {len(rise)} starts found this optimum, so a better one may exist."


def _residuals(estimate: Estimate) -> Iterator[str]:
    checks = residual_checks(estimate)
    patterned = [name for name, check in checks.items() if check.runs_p < _SIGNIFICANCE]
    if patterned:
        yield (
            f"The residuals of {', '.join(map(repr, patterned))} stay on one side for years at a "
            "time: the model misses a pattern in the data, and the intervals are probably too "
            "narrow."
        )
    for name, check in checks.items():
        if check.outliers:
            times = ", ".join(f"{time:g}" for time in check.outliers)
            yield f"The fit is far from {name!r} in {times}; check the data there."
        if check.rmse > 0.5:
            yield f"The model fits {name!r} poorly: its log-scale error is {check.rmse:.2g}."
