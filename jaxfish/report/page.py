"""The report as one HTML page, with its figures inside it and no script."""

import base64
import dataclasses
import io
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from jaxfish import plot
from jaxfish.advice.policies import MOST_FISHING
from jaxfish.advice.result import Advice
from jaxfish.advice.wording import (
    comparison,
    explanation,
    fits_table,
    label,
    options_table,
    rule_table,
)
from jaxfish.core.text import number, rounded
from jaxfish.io.labelled import versions

_STATUS = {
    "b_bmsy": "Stock, relative to the one that yields most (B/Bmsy)",
    "f_fmsy": "Last year's fishing, relative to the rate that yields most (F/Fmsy)",
    "msy": "Maximum sustainable yield (MSY), a year",
    "bmsy": "Stock that yields most (Bmsy)",
    "fmsy": "Fishing rate that yields most (Fmsy)",
    "K": "Unfished stock (K)",
    "r": "Growth rate (r)",
}


def advice_page(advice: Advice) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxfish.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["rounded"] = rounded
    data = advice.fit.data
    columns = {"year": data.years, "catch": data.catch}
    columns |= {} if data.effort is None else {"effort": data.effort}
    columns |= {f"index: {name}": values for name, values in data.indices.items()}
    columns |= {f"standard error: {name}": values for name, values in data.standard_errors.items()}
    columns |= {f"timing: {name}": values for name, values in data.timing.items()}
    columns |= {f"relative error: {name}": values for name, values in data.relative_errors.items()}
    arguments = dataclasses.asdict(advice.terms) | advice.fit_options
    if arguments.pop("has_estimated_noise"):
        del arguments["recruitment_noise"]
    return environment.get_template("report.html.j2").render(
        advice=advice,
        best=advice.recommended,
        fit=advice.fit,
        terms=advice.terms,
        year=advice.year,
        most_fishing=MOST_FISHING,
        explanation=explanation(advice),
        comparison=comparison(advice) if advice.strategies else None,
        options=options_table(advice),
        fits=fits_table(advice),
        label=label,
        rule=rule_table(advice) if advice.strategies else None,
        status=_status_rows(advice) if advice.fit.ok else [],
        figures={name: _embedded(figure) for name, figure in _figures(advice).items()},
        data=(
            list(columns),
            [[number(x, 12) for x in row] for row in zip(*columns.values(), strict=True)],
        ),
        call=",\n    ".join(["data", *(f"{name}={value!r}" for name, value in arguments.items())]),
        versions=versions(),
    )


def _status_rows(advice: Advice) -> list[list[str]]:
    values, intervals = advice.fit.parameters | advice.fit.derived, advice.fit.intervals()
    if advice.bootstrap is not None and advice.bootstrap._is_resampled:
        intervals = {name: advice.bootstrap.interval(name) for name in intervals}
    return [
        [
            label,
            rounded(values[name]),
            " to ".join(map(rounded, intervals.get(name, ()))) or "fixed",
        ]
        for name, label in _STATUS.items()
    ]


def _figures(advice: Advice) -> dict[str, Figure]:
    fitted, figures = advice.fit, {}
    if advice.strategies:
        figures["trade_offs"] = plot.trade_offs(advice)
    if advice.recommended is not None:
        figures["outlook"] = plot.outlook(advice)
    if np.isfinite(fitted.nll):
        figures |= {"fit": plot.index_fit(fitted), "residuals": plot.residuals(fitted)}
    if fitted.ok:
        figures |= {
            "kobe": plot.kobe(fitted, advice.bootstrap),
            "production": plot.production(fitted),
        }
    if advice.retrospective is not None:
        figures["retrospective"] = plot.retrospective(fitted, advice.retrospective)
    return figures


def _embedded(figure: Figure) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "inches": figure.get_figwidth()}
