"""The command line.

Help must be instant, so no module here loads JAX or NumPy until its command runs. Public names
are reached as `jaxfish.NAME`, which loads on first use, and the rest are imported in the command.
"""

from jaxfish.cli.program import main

__all__ = ["main"]
