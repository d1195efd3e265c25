"""The checks that an assessment must pass to be accepted, after SPiCT's guidelines."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, stdtr

from jaxfish.core.text import number, table
from jaxfish.fitting.diagnostics import SAME_OPTIMUM, WIDE, rises
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.retrospective import Retrospective
from jaxfish.fitting.search import FLAT

_SIGNIFICANCE, _LAGS = 0.05, 4
_LARGEST_SD = 1.0
_RATIOS = {"b_bmsy": "B/Bmsy", "f_fmsy": "F/Fmsy"}


class ChecklistItem(NamedTuple):
    """One item: what was found, and what to try if it failed."""

    name: str
    passed: bool
    finding: str
    remedy: str


@dataclasses.dataclass(frozen=True, repr=False)
class Checklist:
    """`items` holds the seven checks in order, or only the first if the fit did not converge.
    `residual_tests` holds each series' p-values."""

    items: tuple[ChecklistItem, ...]
    residual_tests: dict[str, dict[str, float]]

    @property
    def passed(self) -> bool:
        return all(item.passed for item in self.items)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"The fit fails check {count}, {item.name}: {item.finding}. {item.remedy}"
            for count, item in enumerate(self.items, 1)
            if not item.passed
        )

    def __repr__(self) -> str:
        numbered = list(enumerate(self.items, 1))
        rows = [
            [f"{count}. {item.name}", "pass" if item.passed else "FAIL", item.finding]
            for count, item in numbered
        ]
        remedies = [f"For {count}: {item.remedy}" for count, item in numbered if not item.passed]
        heading = f"Checklist: {'passed' if self.passed else 'failed'}"
        return "\n".join([heading, table(["check", "", "finding"], rows), *remedies])


def residual_tests(residuals: np.ndarray) -> dict[str, float]:
    """P-values of Student's t, Shapiro and Wilk's test, and Box and Pierce's on four lags."""
    from scipy.stats import shapiro  # It is slow to import.

    errors = residuals[np.isfinite(residuals)]
    count = len(errors)
    if count <= _LAGS or not errors.std():
        return {}
    centred = errors - errors.mean()
    lagged = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, _LAGS + 1)])
    t = errors.mean() / errors.std(ddof=1) * np.sqrt(count)
    return {
        "bias": float(2 * stdtr(count - 1, -abs(t))),
        "normality": float(shapiro(errors).pvalue),
        "autocorrelation": float(
            chdtrc(_LAGS - 1, count * np.sum((lagged / (centred @ centred)) ** 2))
        ),
    }


def checklist(
    estimate: Estimate, peels: int, retrospective: Callable[[int], Retrospective]
) -> Checklist:
    if not estimate.best.ok:
        return Checklist((convergence(estimate),), {})
    tests = dict(zip(estimate.study.series, map(residual_tests, estimate.residuals), strict=True))
    items = (
        convergence(estimate), standard_errors(estimate), _residuals(tests),
        _peels(estimate, retrospective(peels) if peels else None), production_curve(estimate),
        uncertainty(estimate), _starts(estimate),
    )  # fmt: skip
    return Checklist(items, tests)


def convergence(estimate: Estimate) -> ChecklistItem:
    is_ok = bool(estimate.best.ok)
    finding = "the optimiser converged" if is_ok else "the optimiser did not converge"
    return ChecklistItem("convergence", is_ok, finding, "Fix the shape at 2, or give r a prior.")


def standard_errors(estimate: Estimate) -> ChecklistItem:
    space = estimate.study.likelihood.space
    is_open = space.on_bound(estimate.best.position) | ~(np.diag(estimate.covariance) < 0.1 / FLAT)
    names = ", ".join(np.array(space.names)[is_open])
    finding = f"{names}: on a bound, or with no finite error" if names else "all are finite"
    return ChecklistItem("standard errors", not names, finding, "Fix those, or give them priors.")


def _residuals(tests: dict[str, dict[str, float]]) -> ChecklistItem:
    failed = [
        f"{name} {kind} (p = {number(p, 2)})"
        for name, own in tests.items()
        for kind, p in own.items()
        if p <= _SIGNIFICANCE
    ]
    finding = ", ".join(failed) or "no test finds bias, autocorrelation or non-normality"
    if untested := [name for name, own in tests.items() if not own]:
        finding += f"; too few residuals of {', '.join(untested)} to test"
    remedy = (
        "Look for outlying years, and check each index's timing. A slight failure may be borne."
    )
    return ChecklistItem("residuals", not failed, finding, remedy)


def _peels(estimate: Estimate, analysis: Retrospective | None) -> ChecklistItem:
    name, remedy = (
        "retrospective",
        "Fix the shape or add priors, and look for a change in the data.",
    )
    if analysis is None:
        return ChecklistItem(name, False, "not run", "Ask for some peels.")
    failed, sound, strays = len(analysis.left_out), len(analysis.peels), []
    if sound < failed:
        return ChecklistItem(name, False, f"{failed} of {sound + failed} peels failed", remedy)
    for path, label in _RATIOS.items():
        band, full = estimate.band(path, 0.95), analysis.full[path]
        with np.errstate(all="ignore"):  # A year without fishing has no interval to leave.
            low, high = (full * (end / band.value)[: len(full)] for end in (band.low, band.high))
        peeled = [peel[path] for peel in analysis.peels.values()]
        strays += [label] * any(np.any((y < low[: len(y)]) | (y > high[: len(y)])) for y in peeled)
    rho = " and ".join(f"{analysis.rho[path]:.2f} for {label}" for path, label in _RATIOS.items())
    where = f"leave the interval of {' and '.join(strays)}" if strays else "stay in the intervals"
    return ChecklistItem(name, not strays, f"peels {where}; Mohn's rho is {rho}", remedy)


def production_curve(estimate: Estimate) -> ChecklistItem:
    values = estimate.values
    peak = values.get("bmsy_deterministic", values["bmsy"]) / values["K"]
    finding, remedy = f"Bmsy/K is {peak:.2f}", "Fix the shape at 2, or narrow its prior."
    return ChecklistItem("production curve", 0.1 <= peak <= 0.9, finding, remedy)


def uncertainty(estimate: Estimate) -> ChecklistItem:
    # A state-space model's sdc and sdi multiply the stated errors, so their product is judged.
    names = [name for name in estimate.values if name.startswith(("sdc", "sdi"))]
    rows = zip(names, estimate.terms.sd, estimate.data.seen, strict=False)
    typical = estimate.values | {name: np.median(sd[seen]) for name, sd, seen in rows}
    faults = [
        f"{name} is {value:.2g}"
        for name, value in estimate.values.items()
        if name.startswith(("sd", "sigma")) and typical[name] > _LARGEST_SD
    ]
    spans, is_wide = [], False
    for name, label in _RATIOS.items():
        low, high = ends = estimate.interval(name, 0.95)
        spans.append(f"{label} runs from {number(low, 2)} to {number(high, 2)}")
        is_wide |= high > WIDE * low
        with np.errstate(all="ignore"):  # SPiCT counts the powers of ten that lie between the ends.
            if not np.diff(np.floor(np.log10(ends)))[0] <= 1 and high > 0:
                faults.append(spans[-1])
    leniency = "; that is over tenfold, but passes by SPiCT's count of powers of ten" * is_wide
    finding = ", ".join(faults) or ", and ".join(spans) + leniency
    remedy = "Give r or the first depletion a prior, or add an index or earlier years."
    return ChecklistItem("uncertainty", not faults, finding, remedy)


def _starts(estimate: Estimate) -> ChecklistItem:
    rise = rises(estimate)[estimate.optima.ok]
    same = int(np.sum(np.abs(rise) < SAME_OPTIMUM))
    finding = f"{same} of the {rise.size} starts that converged agree"
    finding += ", and another finds a better fit" * bool(np.any(rise < -SAME_OPTIMUM))
    remedy = "Search from more starts, and give priors that rule out the implausible optima."
    return ChecklistItem("starts", same == rise.size, finding, remedy)
