"""`jaxfish reproduce`."""

import importlib

import click

import jaxfish
from jaxfish.cli.output import Output, output_options

_PAPERS = ("lubangakene", "mpele", "mayengo", "raymond")


@click.command("reproduce")
@click.argument("paper", type=click.Choice(_PAPERS, case_sensitive=False), required=False)
@output_options
def command(paper: str | None, output: Output) -> int:
    """Recompute the tables of the four source papers, or of one.

    Each printed number is set beside ours, with the cause of any difference. With --out, our
    version of each family of figures is drawn too.

    \b
    Example:
      jaxfish reproduce mpele --out results
    """
    jaxfish.configure()
    from jaxfish.core.text import elapsed_time
    from jaxfish.reproduce.entries import Entry, FailedSolveError

    sections, papers = [], []
    for name in _PAPERS if paper is None else (paper,):
        source = importlib.import_module(f"jaxfish.reproduce.{name}")
        try:
            with elapsed_time(f"Recomputing {name}"):
                comparison = source.tables()
                for label, figure in source.figures() if output.folder else ():
                    output.picture(f"{name}-figure-{label}", figure)
        except FailedSolveError as error:
            message = f"{name}: {error}"
            return output.finish(message, {"status": "not_converged", "message": message}, ok=False)
        if comparison.entries:
            output.table(name, Entry._fields, comparison.entries)
        sections.append(f"{source.TITLE}\n\n{comparison.text()}")
        entries = [entry._asdict() for entry in comparison.entries]
        papers.append(
            {"name": name, "title": source.TITLE, "entries": entries, "notes": comparison.notes}
        )
    record = {"status": "converged", "papers": papers}
    return output.finish("\n\n\n".join(sections), record, ok=True)
