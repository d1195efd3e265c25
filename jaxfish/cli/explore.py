"""`jaxfish explore`."""

import contextlib
import functools
import importlib.util
import os
import sys
import threading
import webbrowser
from typing import TYPE_CHECKING

import click

from jaxfish.cli.options import scenario_options
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario

_EXTRA = ("starlette", "uvicorn", "plotly")


@click.command("explore")
@functools.partial(scenario_options, default="lake-albert-effort")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8642,
    help="The port on this machine. If it is busy, or 0, a free one is taken.",
)  # fmt: skip
@click.option("--browser/--no-browser", default=True, help="Open the page in a web browser.")
def command(scenario: "Scenario", port: int, browser: bool) -> int:
    """Serve a page that solves again as you move its sliders.

    SCENARIO defaults to lake-albert-effort. Only this machine can reach the page. Ctrl-C stops it.

    \b
    Example:
      jaxfish explore lake-albert-effort
    """
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"explore needs the extra jaxfish[explore], since {missing[0]} is not installed. "
            'In a clone of jaxfish, run: pip install ".[explore]"'
        )
    from jaxfish.explorer.library import Library
    from jaxfish.explorer.server import Explorer

    given = click.get_current_context().params
    explorer = Explorer(Library.starting_with(given["source"], scenario, given["python"]), port)
    if port not in (0, explorer.port):
        click.echo(f"Port {port} is not free, so the explorer has taken another.", err=True)
    with contextlib.suppress(KeyboardInterrupt):
        click.echo(f"The explorer is at {explorer.url} (Ctrl-C stops it)")
        if browser and _has_screen():
            threading.Thread(target=webbrowser.open, args=[explorer.url], daemon=True).start()
        explorer.run()
    if not explorer.worker.stop(patience=1):
        # A compilation cannot be interrupted, and Python may crash if it shuts down around one.
        sys.stdout.flush()
        os._exit(0)
    return 0


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform != "linux" or any(os.environ.get(name) for name in names)
