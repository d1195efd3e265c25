"""`jaxfish advise`."""

from typing import Any

import click

import jaxfish
from jaxfish.advice.terms import Terms
from jaxfish.cli.catch_options import Reader, catch_options
from jaxfish.cli.fit_options import production_options
from jaxfish.cli.output import Output, output_options


@click.command("advise")
@catch_options
@click.option("--price", default=1.0, help="Money for each unit of catch, in the table's unit.")
@click.option(
    "--cost", default=0.0,
    help="Money for a year of fishing at F = 1: the fleet's yearly cost over today's F.",
)  # fmt: skip
@click.option("--discount", default=0.05, help="The discount rate a year: 0.05 is 5%.")
@click.option("--horizon", default=30, help="Years to look ahead.")
@click.option("--limit", default=0.2, help="The stock to stay above, as a share of K.")
@click.option("--risk", default=0.1, help="The cap on the chance of ever being below the limit.")
@click.option(
    "--recruitment-noise", type=float,
    help="Log-scale sd of yearly shocks to the stock. Default: as fitted, or else 0.1.",
)  # fmt: skip
@click.option("--estimate-noise", default=0.2, help="Log-scale sd of each later estimate.")
@click.option("--implementation-noise", default=0.1, help="Log-scale sd of catch over quota.")
@click.option("--catch-cap", default=1.0, help="Advise at most the catch at this times Fmsy.")
@click.option("--max-change", type=float, help="The most that the quota may change: 0.2 is 20%.")
@click.option(
    "--uncertainty/--no-uncertainty", default=True,
    help="Without it the point estimates are taken as true, with no noise.",
)  # fmt: skip
@click.option("--seed", default=0, help="The same seed gives the same advice.")
@production_options
@output_options
def command(read: Reader, settings: dict[str, Any], output: Output, **terms: Any) -> int:
    """Turn a catch table into harvest advice, under a cap on risk.

    A year's profit is PRICE x catch - COST x F, where the fishing rate F is catch over biomass.
    With --out, report.html is the page for a manager.

    \b
    Example:
      jaxfish advise example --price 2 --cost 20000 --discount 0.05 --out advice
    """
    is_fitted = terms["recruitment_noise"] is None
    terms["recruitment_noise"] = terms["recruitment_noise"] or 0.0
    Terms(**terms)  # A mistake here is reported before the reader prints its notices.
    if is_fitted:
        del terms["recruitment_noise"]
    jaxfish.configure()

    from jaxfish.core.text import elapsed_time
    from jaxfish.report.record import advice_record

    data = read.catches()
    with elapsed_time("Fitting, and tuning the strategies"):
        advice = jaxfish.advise(data, **terms, **settings)
    if output.folder is not None:
        from jaxfish.report.files import write_advice

        write_advice(advice, output.folder.scratch)
    return output.finish(repr(advice), advice_record(advice), ok=bool(advice.ok))
