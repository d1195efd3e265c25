"""`jaxfish reserves`."""

from typing import Any

import click

import jaxfish
from jaxfish.cli.options import METHODS, integrator_option, scenario_options
from jaxfish.cli.output import Output, outcome, output_options


@click.command("reserves")
@scenario_options
@click.option("--solver", type=click.Choice(METHODS), default="newton", help="For each closure.")
@integrator_option
@output_options
def command(
    scenario: "jaxfish.Scenario", solver: str, integrator: str | None, output: Output
) -> int:
    """Find what closing zones costs, and what the stocks gain.

    \b
    Example:
      jaxfish reserves lake-albert-zones --out results
    """
    from jaxfish.core.text import elapsed_time
    from jaxfish.models.zones import zones_of

    with elapsed_time("Compiling and solving"):
        found = jaxfish.reserves(
            scenario.problem, solver=solver, integrator=integrator, progress=False
        )
    zones: Any = zones_of(scenario.problem.model)
    species = zones.model.states
    output.table(
        "zones", ["zone", "cost", "price"], zip(found.order, found.cost, found.price, strict=True)
    )
    rows = zip(found.share_closed, found.profit, *found.stock.T, strict=True)
    output.table("closures", ["share closed", "profit", *species], rows)
    output.figure("reserves", "reserves", found)
    record = outcome(found, "order", "cost", "price", "share_closed", "profit", "stock")
    return output.finish(repr(found), record | {"species": species}, ok=bool(found.ok))
