"""`jaxfish derive`."""

from typing import TYPE_CHECKING

import click

from jaxfish.cli.options import scenario_options
from jaxfish.cli.output import Output, output_options
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario


@click.command("derive")
@scenario_options
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
@output_options
def command(scenario: "Scenario", latex: bool, output: Output) -> int:
    """Derive the Hamiltonian, the costate equations and the optimality conditions.

    \b
    Example:
      jaxfish derive lake-victoria-tax --latex > tax.tex
    """
    from jaxfish.io.files import write_text
    from jaxfish.symbolic.derivation import derive

    if latex and output.as_json:
        raise InputError("give --latex or --json, not both; the JSON has the key latex")
    found = derive(scenario.problem)
    output.file("derivation.tex", lambda path: write_text(path, found.latex))
    record = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    return output.finish(found.latex.rstrip() if latex else repr(found), record, ok=True)
