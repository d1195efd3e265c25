"""`jaxfish optimize`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import METHODS, scenario_options, solver_options
from jaxfish.cli.output import Output, outcome, output_options

if TYPE_CHECKING:
    from jaxfish.control.solution import Solution
    from jaxfish.io.scenario import Scenario


@click.command("optimize")
@scenario_options
@click.option("--method", type=click.Choice(METHODS), default="newton", help="The solver.")
@click.option("--relaxation", type=float, help="With fbs: the textbook sweep, at this weight.")
@solver_options
@output_options
def command(scenario: "Scenario", method: str, output: Output, **settings: Any) -> int:
    """Find the policy with the highest discounted profit.

    \b
    Example:
      jaxfish optimize lake-albert-effort --discount 0.05 --out results
    """
    from jaxfish.control.run import optimize
    from jaxfish.io.tables import history_table, path_table

    solution = optimize(scenario.problem, method, **settings)
    record = solution_record(solution)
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
    record["arcs"] = [arc._asdict() for arc in solution.arcs] if solution.ok else []
    return output.finish(repr(solution), record, ok=bool(solution.ok))


def solution_record(solution: "Solution") -> dict[str, Any]:
    fields = (
        "method",
        "objective",
        "residual",
        "iterations",
        "integration_error",
        "substeps",
        "start_objectives",
    )
    found = zip(solution.problem.constraints, solution.violation, solution.price, strict=True)
    constraints = [
        {"text": str(text), "violation": violation, "price": price if solution.ok else None}
        for text, violation, price in found
    ]
    record = {name: getattr(solution, name) for name in fields}
    return outcome(solution) | record | {"constraints": constraints}
