"""Where a command's results go: a summary or JSON, and files in a folder."""

import contextlib
import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxfish
from jaxfish.cli.options import Command
from jaxfish.core.atomic import replacing
from jaxfish.io.folders import ResultFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.core.status import Result


@dataclasses.dataclass(frozen=True)
class Output:
    """What `--json` and `--out` asked for. Without `--out` nothing is written or drawn."""

    as_json: bool
    folder: ResultFolder | None
    answer: list[str] = dataclasses.field(default_factory=list)

    def file(self, name: str, write: Callable[[Path], object]) -> None:
        """Have `write` make the file `name`, with "_" for what no file's name may contain."""
        if self.folder is not None:
            write(self.folder.scratch / re.sub(r'[\\/:*?"<>|]', "_", name))

    def table(self, name: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        from jaxfish.io.files import write_csv

        self.file(f"{name}.csv", lambda path: write_csv(path, headers, rows))

    def figure(self, name: str, plot: str, *arguments: object, **options: object) -> None:
        """Save what the function `plot` of `jaxfish.plot` draws."""
        if self.folder is not None:
            self.picture(name, getattr(jaxfish.plot, plot)(*arguments, **options))

    def picture(self, name: str, figure: "Figure") -> None:
        def write(path: Path) -> None:
            with replacing(path) as partial:
                figure.savefig(partial, format="png", dpi=140)

        self.file(f"{name}.png", write)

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
    def with_output(as_json: bool, out: Path | None, **options: object) -> int:
        context = click.get_current_context()
        inputs = _files_among(context.params)
        folder = None if out is None else ResultFolder(out, str(context.info_name), inputs)
        output = Output(as_json, folder)
        with folder or contextlib.nullcontext(), _stray_prints_to_stderr():
            status = command(output=output, **options)
        for text in output.answer:
            click.echo(text)
            if folder is not None:
                click.echo("\n".join([*folder.notices, f"Files are in {out}"]), err=True)
        return status

    return with_output


def _files_among(arguments: Mapping[str, object]) -> list[Path]:
    """The arguments that name a file, and so may be inputs of the run."""
    values = [v for each in arguments.values() for v in (each if type(each) is tuple else [each])]
    return [Path(v) for v in values if isinstance(v, str | Path) and os.path.isfile(v)]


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


def outcome(result: "Result", *fields: str) -> dict[str, Any]:
    """A JSON record with the result's status and message, and then its attributes `fields`."""
    record = {"status": jaxfish.Status(int(result.status)).label, "message": result.message}
    return record | {name: getattr(result, name) for name in fields}
