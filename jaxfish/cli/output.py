"""Where a command's results go: a summary or JSON, and files in a folder."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from jaxfish.cli.options import Command
from jaxfish.core.atomic import replacing, require_writable


@dataclasses.dataclass(frozen=True)
class Output:
    """What `--json` and `--out` asked for. Without `--out` nothing is written or drawn."""

    as_json: bool
    folder: Path | None
    answer: list[str] = dataclasses.field(default_factory=list)

    def table(self, name: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        from jaxfish.io.files import write_csv

        if self.folder is not None:
            write_csv(self.folder / f"{name}.csv", headers, rows)

    def figure(self, name: str, plot: str, *arguments: Any, **options: Any) -> None:
        """Save what the function `plot` of `jaxfish.plot` draws."""
        if self.folder is not None:
            import jaxfish.plot

            figure = getattr(jaxfish.plot, plot)(*arguments, **options)
            with replacing(self.folder / f"{name}.png") as partial:
                figure.savefig(partial, format="png", dpi=140)

    def file(self, name: str, write: Callable[[Path], None]) -> None:
        if self.folder is not None:
            write(self.folder / name)

    def finish(self, summary: str, record: Mapping[str, Any], *, ok: bool) -> int:
        """Give the summary or the JSON record to be printed, and return the exit status."""
        from jaxfish.io.files import to_json, write_text

        self.file("result.json", lambda path: write_text(path, to_json(record) + "\n"))
        self.answer.append(to_json(record) if self.as_json else summary)
        return 0 if ok else 1


def output_options(command: Command) -> Command:
    """Take `--json` and `--out`, and pass the command an `output`."""

    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
    @click.option("--out", type=Path, metavar="DIR", help="Write tables and plots to DIR.")
    @functools.wraps(command)
    def with_output(as_json: bool, out: Path | None, **options: Any) -> Any:
        if out is not None:
            require_writable(out)
        output = Output(as_json, out)
        with _stray_prints_to_stderr():
            status = command(output=output, **options)
        for text in output.answer:
            click.echo(text)
            if out is not None:
                click.echo(f"Files are in {out}", err=True)
        return status

    return with_output


@contextlib.contextmanager
def _stray_prints_to_stderr() -> Iterator[None]:
    """Keep standard output for the answer: users' models print, and so does XLA between hosts."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def outcome(result: Any) -> dict[str, Any]:
    """The opening keys of a JSON record, from any result with a status and a message."""
    from jaxfish.core.status import Status

    return {"status": Status(int(result.status)).label, "message": result.message}
