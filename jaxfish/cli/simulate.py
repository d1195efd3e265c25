"""`jaxfish simulate`."""

import warnings
from typing import Any

import click

import jaxfish
from jaxfish.cli.options import integrator_option, numbers, scenario_options
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.core.errors import InputError


@click.command("simulate")
@scenario_options
@click.option("--control", metavar="VALUES", help="A constant policy. Default: the scenario's.")
@click.option("--rule", metavar="FILE", help="A rule that `jaxfish feedback --out` saved.")
@click.option("--seed", type=int, default=0, help="For the model's noise.")
@click.option("--noise/--no-noise", default=True, help="Whether to draw the model's noise.")
@click.option("--substeps", type=int, help="Fixed steps in each interval. Default: adaptive.")
@integrator_option
@output_options
def command(
    scenario: "jaxfish.Scenario",
    control: str | None,
    rule: str | None,
    output: Output,
    **steps: Any,
) -> int:
    """Integrate a scenario under a given policy.

    \b
    Example:
      jaxfish simulate lake-albert-yield --initial 5,5,5 --out results
    """
    from jaxfish.io.tables import path_table

    if control is not None and rule is not None:
        raise InputError("give --control or --rule, not both")
    policy: Any = None if control is None else numbers("control", control)
    if rule is not None:
        policy = jaxfish.load_rule(rule)
    with warnings.catch_warnings(action="ignore"):  # The summary says the same.
        path = jaxfish.simulate(scenario.problem, policy, **steps)
    if output.folder is not None:
        output.table("trajectory", *path_table(path))
    output.figure("trajectory", "trajectory", path)
    model = scenario.problem.model
    record = outcome(path, "time", "state", "control", "objective", "extinction_time")
    record |= {"states": model.states, "controls": model.controls}
    record |= {"catch": path.catch} if output.as_json or output.folder else {}
    return output.finish(repr(path), record, ok=bool(path.ok))
