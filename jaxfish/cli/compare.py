"""`jaxfish compare`."""

import time
from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.optimize import solution_record
from jaxfish.cli.options import METHODS, scenario_options, solver_options
from jaxfish.cli.output import Output, output_options

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario

_COLUMNS = {
    "method": "method",
    "status": "status",
    "objective": "profit",
    "residual": "residual",
    "iterations": "iterations",
    "compile_seconds": "compile (s)",
    "solve_seconds": "solve (s)",
}


@click.command("compare")
@scenario_options
@click.option(
    "--method", "methods", type=click.Choice(METHODS), multiple=True, default=METHODS,
    help="A solver to run. Repeat for more.",
)  # fmt: skip
@click.option("--relaxation", type=float, help="Also run the textbook sweep, at this weight.")
@solver_options
@output_options
def command(
    scenario: "Scenario",
    methods: tuple[str, ...],
    relaxation: float | None,
    output: Output,
    **settings: Any,
) -> int:
    """Solve by each method, and compare profit, residual and time.

    Each method runs twice: the second run is its solve time, and the rest of the first is its
    compile time. The textbook sweep is shown for contrast and does not set the exit status.

    \b
    Example:
      jaxfish compare lake-albert-effort --relaxation 0.5 --out results
    """
    import jax

    from jaxfish.control.run import optimize
    from jaxfish.core.text import number, table

    runs = [(method, None) for method in dict.fromkeys(methods)]
    textbook = [] if relaxation is None else [("fbs", relaxation)]
    solutions, records = [], []
    for method, weight in textbook + runs:
        marks = [time.perf_counter()]
        for _ in range(2):
            solution = optimize(scenario.problem, method, relaxation=weight, **settings)
            solution = jax.block_until_ready(solution)
            marks.append(time.perf_counter())
        first, second = marks[1] - marks[0], marks[2] - marks[1]
        times = {"compile_seconds": max(first - second, 0), "solve_seconds": second}
        solutions.append(solution)
        records.append(solution_record(solution) | times)

    rows = [[record[key] for key in _COLUMNS] for record in records]
    output.table("comparison", list(_COLUMNS.values()), rows)
    output.figure("solution", "solution", *solutions)
    output.figure("convergence", "convergence", *solutions)
    digits = (9, 2, 9, 3, 3)
    shown = [[*row[:2], *map(number, row[2:], digits)] for row in rows]
    lines = [table(list(_COLUMNS.values()), shown)]
    lines += [f"\n{each.method}: {each.message}" for each in solutions if not each.ok]
    profits = [float(each.objective) for each in solutions if each.ok]
    if len(profits) > 1:
        spread = (max(profits) - min(profits)) / (max(map(abs, profits)) or 1)
        verdict = "" if spread < 1e-4 else " They may be different local optima: try --starts 16."
        lines.append(f"\nThe converged profits differ by {spread:.1e} relative.{verdict}")
    ok = all(each.ok for each in solutions[len(textbook) :])
    record = {"status": "converged" if ok else "not_converged", "methods": records}
    return output.finish("\n".join(lines), record, ok=ok)
