"""`jaxfish steady-state`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import ranges, scenario_options
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.control.thresholds import Thresholds
    from jaxfish.io.scenario import Scenario


@click.command("steady-state")
@scenario_options
@click.option(
    "--basins", "box", multiple=True, metavar="STATE=LOW,HIGH",
    help="Also find the starts in this range at which the best destination changes.",
)  # fmt: skip
@output_options
def command(scenario: "Scenario", box: tuple[str, ...], output: Output) -> int:
    """Find the optimal steady state, its tax, and the reference points.

    \b
    Examples:
      jaxfish steady-state lake-victoria-tax --discount 0.05
      jaxfish steady-state clark --discount 0.05 --basins stock=20,80
    """
    from jaxfish.analysis.pontryagin import MOST_SEARCHED
    from jaxfish.control.steady_state import steady_state
    from jaxfish.control.thresholds import thresholds
    from jaxfish.core.text import elapsed_time

    model = scenario.problem.model
    if len(box) > 1:
        raise InputError(
            "--basins takes one state here: give the starts of the others by --initial"
        )
    with elapsed_time("Compiling and solving"):
        found = None
        for name, ends in ranges("--basins", box).items():
            found = thresholds(scenario.problem, name, *ends)
        best = steady_state(scenario.problem)
        fields = ("state", "control", "costate", "catch", "profit", "tax", "stable")
        record = outcome(best) | {"states": model.states, "controls": model.controls}
        record |= {name: getattr(best, name) for name in fields}
        summary = repr(best)
        if len(model.states) <= MOST_SEARCHED:
            text, record["reference_points"] = _report_reference_points(scenario, output)
            summary += f"\n\n{text}"
    by_state = zip(model.states, best.state, best.catch, best.costate, strict=True)
    output.table("states", ["state", "level", "catch", "shadow price"], by_state)
    by_control = zip(model.controls, best.control, best.tax, strict=True)
    output.table("controls", ["control", "level", "landing tax"], by_control)
    if found is not None:
        record |= _report_thresholds(found, output) | ({} if found.ok else outcome(found))
        summary += f"\n\n{found!r}"
    return output.finish(summary, record, ok=bool(best.ok) and (found is None or bool(found.ok)))


def _report_thresholds(found: "Thresholds", output: Output) -> dict[str, Any]:
    import numpy as np

    model = found.problem.model
    headers = [found.name, "value", *model.controls, *(f"steady {name}" for name in model.states)]
    columns = found.starts, found.value, found.control, found.destination
    output.table("policy", headers, np.column_stack(columns).tolist())
    output.figure("thresholds", "thresholds", found)
    policy = outcome(found, "name", "starts", "value", "control", "destination")
    return {"thresholds": found.points, "policy": policy}


def _report_reference_points(scenario: "Scenario", output: Output) -> tuple[str, dict[str, Any]]:
    import numpy as np

    from jaxfish.analysis.fleet import managed
    from jaxfish.analysis.reference_points import age_quantities, reference_points
    from jaxfish.analysis.roots import MAX_STATES
    from jaxfish.models.contract import is_pulsed

    fishery, references = managed(scenario.problem).model, reference_points(scenario.problem)
    points = references.named()
    # A yield curve follows every equilibrium, and their number doubles with each state.
    is_small = len(fishery.states) <= MAX_STATES // 2 or is_pulsed(fishery)
    if is_small and "joint MSY" in points:
        output.figure("yield_curves", "yield_curves", references)
    catches = [f"catch of {name}" for name in fishery.states]
    output.table(
        "reference_points",
        ["point", *fishery.states, *fishery.controls, *catches, "profit"],
        [[name, *np.hstack(point)] for name, point in points.items()],
    )
    return repr(references), outcome(references) | {
        "states": fishery.states,
        "controls": fishery.controls,
        "points": [
            {"name": name, **point._asdict(), **age_quantities(fishery, point)}
            for name, point in points.items()
        ],
    }
