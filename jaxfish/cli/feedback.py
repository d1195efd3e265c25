"""`jaxfish feedback`."""

import functools
from pathlib import Path
from typing import Any

import click

import jaxfish
from jaxfish.cli.options import integrator_option, scenario_options
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.cli.uncertainty import given_uncertainty

_KINDS = ("constant", "escapement", "hockey-stick", "network")


@click.command("feedback")
@scenario_options
@click.option(
    "--rule", "rules", multiple=True, type=click.Choice(_KINDS, case_sensitive=False),
    help="A kind of rule to train. Repeat for more. Default: all.",
)  # fmt: skip
@click.option("--vary", multiple=True, metavar="NAME=RANGE", help="An uncertain parameter: r=20%.")
@click.option("--draws", type=Path, metavar="FILE", help="A table of uncertain parameters.")
@click.option(
    "--uncertainty/--no-uncertainty", default=True,
    help="Whether to draw the scenario's uncertain parameters, where no others are given.",
)  # fmt: skip
@click.option(
    "--risk", type=float, help="The cap on the chance of breaking a floor. Default: 0.05."
)
@click.option("--collapse", metavar="COST", help="End a path at a floor, at a cost such as 100/t.")
@click.option("--observation-error", type=float, help="Log-scale sd of what the rule sees.")
@click.option(
    "--hold/--no-hold", default=None,
    help="Decide once an interval. Default: with pulses or observation error.",
)  # fmt: skip
@click.option("--stationary/--no-stationary", default=None, help="Hide the time from the network.")
@click.option("--steps", type=int, help="Adam steps in the network's first round. Default: 400.")
@click.option("--paths", type=int, help="Fresh paths on which to judge the rules. Default: 10,000.")
@click.option("--seed", type=int, help="The same seed gives the same rule. Default: 0.")
@click.option("--substeps", type=int, help="Steps in each interval. Default: as the model needs.")
@integrator_option
@output_options
def command(
    scenario: "jaxfish.Scenario",
    vary: tuple[str, ...],
    draws: Path | None,
    uncertainty: bool,
    output: Output,
    **flags: Any,
) -> int:
    """Train rules from state to control under noise, and compare them.

    With --out, rule.json holds the best, for `jaxfish simulate --rule`.

    \b
    Example:
      jaxfish feedback noisy-stock --out results
    """
    from jaxfish.io.rules import rule_record

    distributions, table = given_uncertainty(scenario if uncertainty else None, vary, draws)
    options = {name: value for name, value in flags.items() if value is not None and value != ()}
    found = jaxfish.optimize_feedback(
        scenario.problem, distributions | table, **{**scenario.feedback, **options}
    )

    model, fields = scenario.problem.model, ("objective", "objective_error", "risk", "risk_error")
    rules = {
        kind: vars(each) | {"policy": repr(each.policy), "status": each.status.label}
        for kind, each in found.rules.items()
    }
    record = outcome(found, *fields, "cap", "paths", "levels", "time", "state", "control")
    record |= {"rule": found.policy.kind, "rules": rules, "policy": rule_record(found.policy)}
    record |= {"states": model.states, "controls": model.controls}
    output.file("rule.json", functools.partial(jaxfish.save_rule, found.policy))
    for kind, each in found.rules.items():
        output.file(f"rule-{kind}.json", functools.partial(jaxfish.save_rule, each.policy))
    output.table(
        "rules", ["rule", *rules[found.policy.kind]], ([k, *v.values()] for k, v in rules.items())
    )
    output.figure("feedback", "feedback", found)
    return output.finish(repr(found), record, ok=bool(found.ok))
