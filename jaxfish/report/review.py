"""The review of a fit as plain data, for JSON."""

from typing import Any

from jaxfish.fitting.checklist import Checklist
from jaxfish.fitting.hindcast import Hindcast
from jaxfish.fitting.result import Fit


def review_record(
    fit: Fit, hindcast: Hindcast | None, checklist: Checklist | None
) -> dict[str, Any]:
    record: dict[str, Any] = {"notes": fit.notes, "priors": fit._priors_and_posteriors()}
    if hindcast is not None:
        forecasts = {name: list(each.items()) for name, each in hindcast.forecasts.items()}
        record["hindcast"] = vars(hindcast) | {
            "forecasts": forecasts,
            "left_out": [*hindcast.left_out],
        }
    if checklist is not None:
        record["accepted"], record["residual_tests"] = checklist.passed, checklist.residual_tests
        record["checklist"] = [item._asdict() for item in checklist.items]
        record["residuals"] = {name: each.residual for name, each in fit.series.items()}
    return record
