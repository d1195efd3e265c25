"""The command line. Its modules import JAX inside their commands, so that help is instant."""

from jaxfish.cli.program import main

__all__ = ["main"]
