"""`jaxfish compare`."""

from typing import Any

import click

import jaxfish
from jaxfish.cli.options import METHODS, numbers, scenario_options, solver_options
from jaxfish.cli.output import Output, output_options
from jaxfish.core.errors import InputError


@click.command("compare")
@scenario_options
@click.option(
    "--method", "methods", type=click.Choice(METHODS), multiple=True, default=METHODS,
    help="A solver to run. Repeat for more.",
)  # fmt: skip
@click.option(
    "--relaxation", multiple=True, metavar="WEIGHT",
    help="Also run the textbook sweep, at this weight. Repeat for more.",
)  # fmt: skip
@click.option(
    "--refine", multiple=True, metavar="N,N,N",
    help="Also solve with these numbers of intervals, for the observed order.",
)  # fmt: skip
@click.option(
    "--start", multiple=True, metavar="VALUES",
    help="A constant policy to start from, in place of the default. Repeat for more.",
)  # fmt: skip
@solver_options
@output_options
def command(
    scenario: "jaxfish.Scenario",
    relaxation: tuple[str, ...],
    refine: tuple[str, ...],
    start: tuple[str, ...],
    output: Output,
    **settings: Any,
) -> int:
    """Solve by each method, from the same starts and on the same grids.

    --out writes the tables as CSV and LaTeX, the figures, and chapter.tex, which holds them all.
    The textbook sweep is shown for contrast and does not set the exit status.

    \b
    Example:
      jaxfish compare lake-albert-effort --relaxation 0.5 --refine 92,184,368 --out results
    """
    from jaxfish.io.records import comparison_record

    for name, texts in (("relaxation", relaxation), ("refine", refine)):
        settings[name] = numbers(f"--{name}", ",".join(texts)) if texts else None
    given = [numbers("--start", text) for text in start]
    if len(given) > 1 and settings["starts"] != 1:
        raise InputError("give several of --start, or --starts for random ones, not both")
    settings |= {"starts": given} if len(given) > 1 else {"start": given[0] if given else None}
    result = jaxfish.compare(scenario.problem, **settings)
    if output.folder is not None:
        from jaxfish.report.chapter import write_chapter

        write_chapter(result, output.folder.scratch)
    return output.finish(repr(result), comparison_record(result), ok=bool(result.ok))
