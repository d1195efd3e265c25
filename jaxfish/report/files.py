"""The folder that `advise` writes."""

from pathlib import Path

from jaxfish.advice.options import CatchOption
from jaxfish.advice.result import Advice
from jaxfish.advice.strategies import LEVELS
from jaxfish.io.files import to_json, write_csv, write_text
from jaxfish.report.page import advice_page
from jaxfish.report.record import advice_record

_FIGURES = ("present_value", "mean_catch", "catch_variability", "next_catch", "risk", "risk_error")


def write_advice(advice: Advice, folder: Path) -> None:
    data = advice.fit.data
    write_text(folder / "report.html", advice_page(advice))
    write_text(folder / "result.json", to_json(advice_record(advice)) + "\n")
    write_csv(
        folder / "strategies.csv",
        ["stock", "strategy", *_FIGURES, "present_value_5%", "present_value_95%", "holds_cap"],
        (
            [
                data.name,
                each.name,
                *(getattr(each, name) for name in _FIGURES),
                *each.present_value_interval,
                each.holds_cap,
            ]
            for each in advice.strategies
        ),
    )
    write_csv(folder / "catch-options.csv", CatchOption._fields, advice.catch_options)
    write_csv(
        folder / "projections.csv",
        ["strategy", "quantity", "year", *(f"{level:.0%}" for level in LEVELS)],
        (
            [each.name, name, advice.year + ahead, *row]
            for each in advice.strategies
            for name in ("biomass", "depletion", "catch")
            for ahead, row in enumerate(getattr(each, name).T)
        ),
    )
