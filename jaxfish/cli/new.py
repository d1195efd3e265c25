"""`jaxfish new`."""

import shlex
from pathlib import Path

import click

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError
from jaxfish.io.builtin import TEMPLATE


@click.command("new")
@click.argument("file", type=Path)
def command(file: Path) -> None:
    """Write a commented scenario of typed equations to start from.

    \b
    Example:
      jaxfish new my-fishery.toml
    """
    if file.exists():
        raise InputError(f"{file} exists already; choose another name")
    with replacing(file) as partial:
        partial.write_bytes(TEMPLATE.read_bytes())
    click.echo(
        f"Wrote {file}. Edit it, and run: jaxfish optimize {shlex.quote(str(file))} --out results"
    )
