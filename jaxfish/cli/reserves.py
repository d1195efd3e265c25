"""`jaxfish reserves`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import METHODS, integrator_option, scenario_options
from jaxfish.cli.output import Output, outcome, output_options

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario


@click.command("reserves")
@scenario_options
@click.option("--solver", type=click.Choice(METHODS), default="newton", help="For each closure.")
@integrator_option
@output_options
def command(scenario: "Scenario", output: Output, **options: Any) -> int:
    """Find what closing zones costs, and what the stocks gain.

    \b
    Example:
      jaxfish reserves lake-albert-zones --out results
    """
    from jaxfish.core.text import elapsed_time
    from jaxfish.models.zones import zones_of
    from jaxfish.studies.reserves import reserves

    with elapsed_time("Compiling and solving"):
        found = reserves(scenario.problem, progress=False, **options)
    zones: Any = zones_of(scenario.problem.model)
    species = zones.model.states
    output.table(
        "zones", ["zone", "cost", "price"], zip(found.order, found.cost, found.price, strict=True)
    )
    rows = zip(found.share_closed, found.profit, *found.stock.T, strict=True)
    output.table("closures", ["share closed", "profit", *species], rows)
    output.figure("reserves", "reserves", found)
    fields = ("order", "cost", "price", "share_closed", "profit", "stock")
    record = outcome(found) | {"species": species} | {name: getattr(found, name) for name in fields}
    return output.finish(repr(found), record, ok=bool(found.ok))
