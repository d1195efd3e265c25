"""`jaxfish equilibria`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import assignments, numbers, scenario_options
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.analysis.continuation import Continuation
    from jaxfish.analysis.equilibria import Equilibria
    from jaxfish.io.scenario import Scenario


@click.command("equilibria")
@scenario_options
@click.option("--control", metavar="VALUES", help="A constant policy. Default: the scenario's.")
@click.option(
    "--vary", metavar="NAME=LOW,HIGH", help="Also find the Hopf, fold and extinction points."
)
@click.option("--slots", type=int, help="Room for this many equilibria. Default: 2^states + 16.")
@output_options
def command(
    scenario: "Scenario", control: str | None, vary: str | None, slots: int | None, output: Output
) -> int:
    """List the equilibria under a constant policy, and their stability.

    \b
    Example:
      jaxfish equilibria lake-victoria-two-prey --set w=0.35 --vary E3=0.9,1.3
    """
    from jaxfish.analysis.continuation import continuation
    from jaxfish.analysis.equilibria import equilibria
    from jaxfish.core.text import elapsed_time
    from jaxfish.models.problem import with_settings

    problem = scenario.problem
    if control is not None:
        problem = with_settings(problem, control=numbers("control", control))
    with elapsed_time("Compiling and solving"):
        followed = None if vary is None else continuation(problem, *_range(vary))
        found = equilibria(problem, slots=slots)
        record, summary = _report_equilibria(found, output), repr(found)
        if followed is not None:
            record["continuation"] = _report_continuation(followed, output)
            summary += f"\n\n{followed!r}"
    worst = found if followed is None or followed.ok else followed
    return output.finish(summary, outcome(worst) | record, ok=bool(worst.ok))


def _range(text: str) -> tuple[str, float, float]:
    ((name, values),) = assignments("--vary", [text], "LOW,HIGH").items()
    ends = numbers(f"the range of {name}", values)
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError(f"--vary needs NAME=LOW,HIGH, not {text!r}")
    return name, ends[0], ends[1]


def _report_equilibria(found: "Equilibria", output: Output) -> dict[str, Any]:
    import numpy as np

    from jaxfish.models.contract import is_pulsed

    model, certificate = found.problem.model, found.certificate
    columns = map(np.asarray, (found.state, found.eigenvalues, found.stable))
    # Its determinants overflow in a large model.
    has_hurwitz = len(model.states) <= 24 and not is_pulsed(model)
    hurwitz: Any = found.routh_hurwitz if has_hurwitz else [None] * len(found.kinds)
    entries: list[dict[str, Any]] = [
        {
            "state": state,
            "eigenvalues": np.column_stack([values.real, values.imag]),
            "stable": bool(stable),
            "kind": kind,
            "routh_hurwitz": conditions and conditions._asdict(),
        }
        for kind, conditions, state, values, stable in zip(
            found.kinds, hurwitz, *columns, strict=False
        )
    ]
    for entry in entries if is_pulsed(model) else ():
        multipliers = np.exp(entry["eigenvalues"] @ [1, 1j] * float(model.period))
        entry["multipliers"] = np.column_stack([multipliers.real, multipliers.imag])
    parts = [f"{part} {i + 1}" for i in range(len(model.states)) for part in ("real", "imaginary")]
    output.table(
        "equilibria",
        [*model.states, "stable", "kind", *parts],
        [[*e["state"], e["stable"], e["kind"], *e["eigenvalues"].flat] for e in entries],
    )
    output.figure("phase_portrait", "phase_portrait", found)
    return {
        "states": model.states,
        "control": found.problem.control,
        "equilibria": entries,
        "complete": found.complete,
        "certificate": certificate and certificate._asdict(),
    }


def _report_continuation(followed: "Continuation", output: Output) -> dict[str, Any]:
    name, states = followed.parameter, followed.problem.model.states
    output.table(
        "branches",
        ["branch", name, *states, "stable"],
        [
            [index + 1, value, *state, stable]
            for index, branch in enumerate(followed.branches)
            for value, state, stable in zip(*branch, strict=True)
        ],
    )
    output.table(
        "bifurcations",
        ["kind", name, *states, "species", "period", "stable"],
        [
            [point.kind, point.value, *point.state, ", ".join(point.species), *point[-2:]]
            for point in followed.bifurcations
        ],
    )
    output.figure("bifurcation", "bifurcation", followed)
    return outcome(followed) | {
        "parameter": name,
        "bifurcations": [point._asdict() for point in followed.bifurcations],
        "branches": [branch._asdict() for branch in followed.branches],
    }
