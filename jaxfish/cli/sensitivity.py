"""`jaxfish sensitivity`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import click

import jaxfish
from jaxfish.cli.options import METHODS, integrator_option, scenario_options
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.cli.uncertainty import chosen_uncertainty
from jaxfish.core.errors import InputError

_TASKS = ("simulate", "optimize", "equilibria", "steady-state")
_LOCAL = ("seed", "task", "outputs", "solver", "substeps", "integrator")
_SAMPLED = (*_LOCAL, "size", "checkpoint", "memory", "chunk")
# The options that each method takes.
_METHODS = {
    "sobol": _SAMPLED,
    "morris": _SAMPLED,
    "given-data": (*_SAMPLED, "design"),
    "elasticity": _LOCAL,
    "ensemble": (*_SAMPLED, "design"),
    "map": _SAMPLED,
    "robust": ("size", "seed", "tail", "risk", "integrator"),
}
_MOST_CSV_ROWS = 100_000


@click.command("sensitivity")
@scenario_options
@click.option(
    "--method", type=click.Choice(list(_METHODS)),
    help="Default: sobol; ensemble for a table of draws; elasticity if nothing is uncertain.",
)  # fmt: skip
@click.option(
    "--vary", multiple=True, metavar="NAME=RANGE",
    help="In place of the scenario's uncertainty: r=20%, K1=30,45, c=normal:700,50, "
    "r1=lognormal:0.6,0.2 or p=triangular:1,2,4. Repeat for more.",
)  # fmt: skip
@click.option("--draws", type=Path, metavar="FILE", help="A table with a column for each name.")
@click.option("--task", type=click.Choice(_TASKS), help="What each member does. Default: simulate.")
@click.option("--output", "outputs", multiple=True, metavar="NAME", help="An output to study.")
@click.option("--size", type=int, help="Members; groups for sobol and morris; a map's side.")
@click.option(
    "--design",
    type=click.Choice(["sobol", "lhs", "random", "grid"]),
    help="For ensemble and given-data.",
)
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--solver", type=click.Choice(METHODS), help="For --task optimize.")
@click.option("--substeps", type=int, help="Steps in each interval. Default: as needed.")
@integrator_option
@click.option("--tail", type=float, help="For robust: maximise the mean of this worst share.")
@click.option("--risk", type=float, help="For robust: the cap on falling below --floor (0.05).")
@click.option("--checkpoint", type=Path, metavar="DIR", help="Save batches to DIR, or resume.")
@click.option("--memory", type=int, metavar="MB", help="For the batch in hand. Default: 512.")
@click.option("--chunk", type=int, help="Members computed together on a device.")
@click.option("--distributed", is_flag=True, help="Join the other processes of a job.")
@output_options
def command(
    scenario: "jaxfish.Scenario",
    method: str | None,
    vary: tuple[str, ...],
    draws: Path | None,
    output: Output,
    **given: Any,
) -> int:
    """Find what drives profit, policy and risk.

    \b
    sobol, morris, elasticity  rank the parameters
    given-data                 ranks correlated ones, such as a fit's draws
    ensemble                   gives bands, and the risk of falling below --floor
    map                        covers a grid of two parameters
    robust                     finds one policy for all members

    \b
    Example:
      jaxfish sensitivity lake-albert-effort --task optimize --vary K=20% --out results
    """
    import jax

    method, varied = chosen_uncertainty(scenario, method, vary, draws)
    options = {name: value for name, value in given.items() if value not in (None, ())}
    if unused := options.keys() - set(_METHODS[method]):
        raise InputError(
            f"--{min(unused).replace('outputs', 'output')} does not apply to --method {method}"
        )
    if jax.process_index():  # In a distributed run, only the first process writes and prints.
        output = dataclasses.replace(output, folder=None)

    result: Any
    if method == "robust":
        result = jaxfish.optimize_robust(scenario.problem, varied, **options)
        record = _report_robust(result, output)
    elif method in ("ensemble", "map"):
        options |= {"design": "map"} if method == "map" else {}
        result = jaxfish.ensemble(scenario.problem, varied, **options)
        record = _report_ensemble(result, output)
        if method == "map":
            output.figure("map", "parameter_map", result)
        elif result.bands:
            output.figure("fan", "fan", result)
    else:
        result = jaxfish.sensitivity(scenario.problem, varied, method=method, **options)
        record = _report_sensitivity(result, output)
    output.file("result.nc", functools.partial(jaxfish.save_result, result))
    ok = record["status"] == "converged"
    if jax.process_index():
        return 0 if ok else 1
    return output.finish(repr(result), {"method": method} | record, ok=ok)


def _report_ensemble(result: "jaxfish.Ensemble", output: Output) -> dict[str, Any]:
    from jaxfish.core.status import count_statuses
    from jaxfish.studies.result import statistics, worst_status

    headers, rows = statistics(result)
    output.table("summary", headers, rows)
    if output.folder is not None and result.status.size <= _MOST_CSV_ROWS:
        frame = result.to_frame()
        output.table("members", list(frame), frame.itertuples(index=False))
    return {
        "status": worst_status(result).label,
        "message": result.message,
        "task": result.task,
        "seed": result.seed,
        "members": count_statuses(result.status),
        "summary": [dict(zip(headers, row, strict=True)) for row in rows],
        "risk": result.risk,
    }


def _report_sensitivity(result: "jaxfish.Sensitivity", output: Output) -> dict[str, Any]:
    frame = result.to_frame().reset_index()
    output.table("sensitivity", list(frame), frame.itertuples(index=False))
    if result.method != "sobol":
        output.figure("tornado", "tornado", result)
    if result.method != "elasticity":
        output.figure("indices", "indices", result)
    record = {} if result.members is None else _report_ensemble(result.members, output)
    return record | outcome(result, "task", "outputs", "factors") | result.measures


def _report_robust(result: "jaxfish.RobustSolution", output: Output) -> dict[str, Any]:
    import numpy as np

    problem = result.problem
    starts = np.linspace(0, problem.horizon, problem.intervals, endpoint=False)
    output.table("policy", ["time", *problem.model.controls], np.c_[starts, result.control])
    if result.fresh.bands:
        output.figure("fan", "fan", result)
    fields = ("objective", "risk", "risk_error", "cap", "tail", "residual", "seed", "control")
    return _report_ensemble(result.fresh, output) | outcome(result, *fields)
