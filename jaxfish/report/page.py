"""The report as one HTML page, with its figures inside it and no script."""

import base64
import dataclasses
import io
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from jaxfish import plot
from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import RECENT, share
from jaxfish.advice.wording import (
    comparison,
    explanation,
    fits_table,
    label,
    options_table,
    rule_table,
    titled,
)
from jaxfish.core.text import number, rounded
from jaxfish.fitting.profile import is_vast
from jaxfish.io.labelled import versions

_STATUS = {
    "b_bmsy": "Stock, relative to the one that yields most (B/Bmsy)",
    "f_fmsy": "The latest fishing, relative to the rate that yields most (F/Fmsy)",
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
    environment.filters |= {"rounded": rounded, "share": share}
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
        shocks=_shocks(advice),
        titled=titled,
        explanation=explanation(advice),
        comparison=comparison(advice) if advice.strategies else None,
        options=options_table(advice),
        fits=fits_table(advice),
        label=label,
        recent=RECENT,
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


def _shocks(advice: Advice) -> str:
    """The size of the yearly shocks to the stock, as the futures have them."""
    size = f"{rounded(100 * advice.terms.recruitment_noise, 2)}%"
    if not advice.terms.has_estimated_noise or advice.bootstrap is None:
        return f"assumed to be about {size}"
    if "sdb" not in advice.fit._estimate.standard_errors:
        return f"fixed in the fit at {size}"
    low, high = (rounded(100 * end, 2) for end in advice.bootstrap.interval("sdb"))
    return f"estimated at {size}, and is from {low}% to {high}% in 95% of the futures"


def _status_rows(advice: Advice) -> list[list[str]]:
    estimate, draws = advice.fit._estimate, advice.bootstrap

    def interval(name: str) -> str:
        if name not in estimate.standard_errors:
            return "fixed"
        # A state-space fit keeps SPiCT's intervals, unless their normal approximation fails.
        if draws is not None and (draws._is_resampled or is_vast(estimate, name)):
            return " to ".join(map(rounded, draws.interval(name)))
        return " to ".join(map(rounded, estimate.interval(name, 0.95)))

    return [[text, rounded(estimate.values[n]), interval(n)] for n, text in _STATUS.items()]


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
