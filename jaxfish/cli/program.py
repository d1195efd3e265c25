"""The `jaxfish` program: its commands, and how each kind of failure ends it."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

import click

from jaxfish.core.errors import InputError
from jaxfish.kernels.xla_flags import with_quick_compiling

_COMMANDS = (
    *("scenarios", "new", "simulate", "optimize", "compare", "derive", "equilibria"),
    *("steady-state", "sensitivity", "reserves", "feedback", "fit", "advise", "reproduce"),
    *("benchmark", "explore"),
)
# These spend most of their time in compiling. The others may run a large study.
_BRIEF = {"simulate", "optimize", "derive", "equilibria", "steady-state", "advise", "reproduce"}
_BAD_INPUT, _INTERNAL_ERROR, _INTERRUPTED = 2, 70, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"jaxfish.cli.{cmd_name.replace('-', '_')}").command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="jaxfish")
def program() -> None:
    """Simulate, optimise, fit and advise on fisheries.

    Exit status: 0 on success, 1 if not converged, 2 on bad input.

    \b
    Example:
      jaxfish compare lake-albert-effort
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    gc.set_threshold(100_000)  # Importing and tracing make many objects and little garbage.
    if arguments is None:
        _set_up_the_process()
    try:
        return program.main(arguments, "jaxfish", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        return _fail(error.format_message(), _BAD_INPUT)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except click.Abort:
        return _fail("interrupted", _INTERRUPTED)
    except Exception as error:
        if os.environ.get("JAXFISH_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        return _fail(f"unexpected {cause} (JAXFISH_TRACEBACK=1 shows where)", _INTERNAL_ERROR)


def _set_up_the_process() -> None:
    """For the program itself, and not for a call of `main` from other code."""
    warnings.formatwarning = lambda message, *_, **__: f"jaxfish: warning: {message}\n"  # type: ignore[assignment]
    if _BRIEF.intersection(sys.argv[1:2]):
        os.environ["XLA_FLAGS"] = with_quick_compiling(os.environ.get("XLA_FLAGS", ""))


def _fail(message: str, status: int) -> int:
    print("jaxfish: error:", " ".join(message.split()), file=sys.stderr)
    return status
