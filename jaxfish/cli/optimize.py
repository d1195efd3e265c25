"""`jaxfish optimize`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import METHODS, numbers, scenario_options, solver_options
from jaxfish.cli.output import Output, output_options

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario


@click.command("optimize")
@scenario_options
@click.option("--method", type=click.Choice(METHODS), default="newton", help="The solver.")
@click.option("--relaxation", type=float, help="With fbs: the textbook sweep, at this weight.")
@click.option("--start", metavar="VALUES", help="A constant policy to start from.")
@solver_options
@output_options
def command(
    scenario: "Scenario", method: str, start: str | None, output: Output, **settings: Any
) -> int:
    """Find the policy with the highest discounted profit.

    \b
    Example:
      jaxfish optimize lake-albert-effort --discount 0.05 --out results
    """
    from jaxfish.control.run import optimize
    from jaxfish.io.records import solution_record
    from jaxfish.io.tables import history_table, path_table
    from jaxfish.kernels.whole import compiling_lightly

    policy = None if start is None else numbers("--start", start)
    with compiling_lightly():
        solution = optimize(scenario.problem, method, start=policy, **settings)
    record = solution_record(solution)
    if output.folder is not None:
        output.table("solution", *path_table(solution))
    output.table("history", *history_table(solution))
    output.table("arcs", ["control", "arc", "from", "to"], solution.arcs if solution.ok else [])
    if scenario.problem.constraints:
        rows = [each.values() for each in record["constraints"]]
        output.table("constraints", ["constraint", "violation", "price"], map(list, rows))
    output.figure("solution", "solution", solution)
    output.figure("convergence", "convergence", solution)
    model = scenario.problem.model
    record |= {"states": model.states, "controls": model.controls}
    paths = ("time", "state", "costate", "control", "multiplier")
    record |= {name: getattr(solution, name) for name in paths}
    record |= {"catch": solution.catch} if output.as_json or output.folder else {}
    record["arcs"] = [arc._asdict() for arc in solution.arcs] if solution.ok else []
    return output.finish(repr(solution), record, ok=bool(solution.ok))
