"""`jaxfish equilibria`."""

from typing import TYPE_CHECKING, Any

import click

from jaxfish.cli.options import numbers, ranges, scenario_options
from jaxfish.cli.output import Output, outcome, output_options

if TYPE_CHECKING:
    from jaxfish.analysis.continuation import Continuation
    from jaxfish.analysis.equilibria import Equilibria
    from jaxfish.analysis.shooting import Cycle
    from jaxfish.io.scenario import Scenario
    from jaxfish.studies.basins import Basins


@click.command("equilibria")
@scenario_options
@click.option("--control", metavar="VALUES", help="A constant policy. Default: the scenario's.")
@click.option(
    "--vary", metavar="NAME=LOW,HIGH", help="Also find the Hopf, fold and extinction points."
)
@click.option(
    "--basins", "box", multiple=True, metavar="STATE=LOW,HIGH",
    help="Also count where the starts in this range lead. Repeat for more states.",
)  # fmt: skip
@click.option("--slots", type=int, help="Room for this many equilibria. Default: 2^states + 16.")
@output_options
def command(
    scenario: "Scenario",
    control: str | None,
    vary: str | None,
    box: tuple[str, ...],
    slots: int | None,
    output: Output,
) -> int:
    """List the equilibria and cycles under a constant policy, and their stability.

    \b
    Examples:
      jaxfish equilibria lake-victoria-two-prey --set w=0.35 --vary E3=0.9,1.3
      jaxfish equilibria clark --basins stock=0,80
    """
    from jaxfish.analysis.continuation import continuation
    from jaxfish.analysis.equilibria import equilibria
    from jaxfish.core.text import elapsed_time
    from jaxfish.models.problem import with_settings
    from jaxfish.studies.basins import basins

    problem = scenario.problem
    if control is not None:
        problem = with_settings(problem, control=numbers("control", control))
    with elapsed_time("Compiling and solving"):
        followed = None
        for name, ends in ranges("--vary", [] if vary is None else [vary]).items():
            followed = continuation(problem, name, *ends)
        reached = basins(problem, ranges("--basins", box)) if box else None
        found = (
            reached.equilibria if reached and slots is None else equilibria(problem, slots=slots)
        )
        record, summary = _report_equilibria(found, output), repr(found)
        if followed is not None:
            record["continuation"] = _report_continuation(followed, output)
            summary += f"\n\n{followed!r}"
        if reached is not None:
            record |= _report_basins(reached, output)
            summary += f"\n\n{reached!r}"
    worst = next((each for each in (followed, reached) if each and not each.ok), found)
    return output.finish(summary, outcome(worst) | record, ok=bool(worst.ok))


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
    if found.cycles:
        rows = [[i + 1, *_cycle_row(cycle)] for i, cycle in enumerate(found.cycles)]
        output.table("cycles", ["cycle", *_cycle_headers(model.states)], rows)
    output.figure("phase_portrait", "phase_portrait", found)
    return {
        "states": model.states,
        "control": found.problem.control,
        "equilibria": entries,
        "cycles": [_cycle_record(cycle) for cycle in found.cycles],
        "complete": found.complete,
        "certificate": certificate and certificate._asdict(),
    }


def _cycle_record(cycle: "Cycle") -> dict[str, Any]:
    record = {name: value for name, value in cycle._asdict().items() if name != "state"}
    return record | {"multipliers": [[each.real, each.imag] for each in cycle.multipliers]}


def _cycle_headers(states: tuple[str, ...]) -> list[str]:
    kinds = ("lowest", "highest", "mean catch of")
    return ["period", "stable", *(f"{kind} {name}" for kind in kinds for name in states)]


def _cycle_row(cycle: tuple[Any, ...]) -> list[Any]:
    period, stable, lowest, highest, mean_catch = cycle[:5]
    return [period, stable, *lowest, *highest, *mean_catch]


def _report_basins(reached: "Basins", output: Output) -> dict[str, Any]:
    from jaxfish.studies.basins import title_of

    titles = [f"{i + 1}: {title_of(each)}" for i, each in enumerate(reached.attractors)]
    titles += ["not followed", "not settled"]
    rows = ([*start, titles[i]] for start, i in zip(reached.starts, reached.reached, strict=True))
    output.table("basins", [*reached.problem.model.states, "reaches"], rows)
    output.figure("basins", "basins", reached)
    return {
        "basins": [
            {"kind": kind, "share": share}
            | ({"state": state} if cycle is None else _cycle_record(cycle))
            for kind, share, state, cycle in reached.attractors
        ],
        "unsettled": reached.unsettled,
        "failed": reached.failed,
        "basins_message": reached.message,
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
        ["kind", name, *states, "species", "period", "stable", "supercritical"],
        [
            [point.kind, point.value, *point.state, ", ".join(point.species), *point[-3:]]
            for point in followed.bifurcations
        ],
    )
    if followed.cycles:
        rows = [
            [index + 1, value, *_cycle_row(tuple(cycle))]
            for index, branch in enumerate(followed.cycles)
            for value, *cycle in zip(*branch[:-1], strict=True)
        ]
        output.table("cycle_branches", ["branch", name, *_cycle_headers(states)], rows)
    output.figure("bifurcation", "bifurcation", followed)
    return outcome(followed) | {
        "parameter": name,
        "bifurcations": [point._asdict() for point in followed.bifurcations],
        "branches": [branch._asdict() for branch in followed.branches],
        "cycles": [branch._asdict() for branch in followed.cycles],
    }
