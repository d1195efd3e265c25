"""A folder of results. It holds one run at a time, and never costs the user a file.

A hidden record lists the files that the last run wrote, with a digest of each. A file that still
matches the record is replaced or removed by the next run. Every other file is the user's.
"""

import contextlib
import dataclasses
import fnmatch
import functools
import hashlib
import json
import os
import shutil
import tempfile
import time
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from jaxfish.core.atomic import replacing, require_writable
from jaxfish.core.errors import InputError

FORMAT = 1
RECORD, ARCHIVE = ".jaxfish-files.json", ".jaxfish-replaced.zip"
# The files that each command may write beside result.json. They are declared here so that a
# clash with a file of the user's is found before the run.
WRITES = {
    "simulate": "trajectory.csv trajectory.png",
    "optimize": "solution.csv history.csv arcs.csv constraints.csv solution.png convergence.png",
    "compare": "result.nc chapter.tex history.csv "
    + " ".join(
        f"{name}.{suffix}"
        for names, suffixes in (
            ("comparison refinement starts differences", ("csv", "tex")),
            ("solution convergence work-precision refinement starts differences", ("png", "pdf")),
        )
        for name in names.split()
        for suffix in suffixes
    ),
    "derive": "derivation.tex",
    "equilibria": "equilibria.csv cycles.csv branches.csv bifurcations.csv cycle_branches.csv "
    "basins.csv phase_portrait.png bifurcation.png basins.png",
    "steady-state": "states.csv controls.csv reference_points.csv policy.csv "
    "yield_curves.png thresholds.png",
    "sensitivity": "result.nc summary.csv members.csv sensitivity.csv policy.csv "
    "map.png fan.png tornado.png indices.png",
    "reserves": "zones.csv closures.csv reserves.png",
    "feedback": "rule.json rule-constant.json rule-escapement.json rule-hockey-stick.json "
    "rule-network.json rules.csv feedback.png",
    "fit": "scenario.toml parameters.csv paths.csv series.csv draws.csv stocks.csv profile-*.csv "
    "fit.png residuals.png biomass.png production.png kobe.png retrospective.png starts.png "
    "hindcast.png priors.png posterior.nc",
    "advise": "report.html strategies.csv catch-options.csv projections.csv",
    "reproduce": " ".join(
        f"{paper}.csv {paper}-figure-*.png"
        for paper in ("lubangakene", "mpele", "mayengo", "raymond")
    ),
    "benchmark": "rates.csv",
}
# Every result.json that was written without a record has one of these keys.
_RESULT_KEYS = {"message", "methods", "papers", "hamiltonian", "rates"}
_SECONDS_TO_WRITE = 120


@dataclasses.dataclass
class ResultFolder:
    """A context in which a run writes its files to `scratch`. If the run ends without an error,
    they take the place of the earlier run's. If it fails, the earlier run's stay as they were.

    Attributes:
        path: The folder.
        command: A key of `WRITES`.
        inputs: The files that the run reads. They are kept even if an earlier run wrote them.
        notices: What became of the earlier run's files, once the context has ended.
    """

    path: Path
    command: str
    inputs: Sequence[Path] = ()
    notices: list[str] = dataclasses.field(default_factory=list)

    def __enter__(self) -> Self:
        require_writable(self.path)
        try:
            earlier = self._earlier_files()
            self._refuse_clashes(filter(self._may_write, self._contents()), earlier)
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        return self

    @functools.cached_property
    def scratch(self) -> Path:
        """It lies within the folder, so that its files can be moved into place without a copy."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="new-results-", dir=self.path))
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path}: {error.strerror}") from None

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if "scratch" not in vars(self):
            return
        if error is None:
            try:
                self._replace_earlier_run()
            except (InputError, OSError) as failure:
                # The folder changed during the run. The work is too dear to throw away.
                raise InputError(f"{failure}. This run's files are in {self.scratch}") from None
        shutil.rmtree(self.scratch, ignore_errors=True)

    def _replace_earlier_run(self) -> None:
        new, earlier = sorted(self.scratch.iterdir()), self._earlier_files()
        self._refuse_clashes((self.path / file.name for file in new), earlier)
        kept = [file for file in earlier if self._is_input(file)]
        replaced = [file for file in earlier if file not in kept]
        if replaced and self._record() is None:
            # File times are weak evidence that the user has not edited these, so keep a copy.
            with zipfile.ZipFile(self.path / ARCHIVE, "a", strict_timestamps=False) as archive:
                for file in replaced:
                    archive.write(file, f"{time.strftime('%Y-%m-%d-%H%M%S')}/{file.name}")
            self.notices.append(f"The earlier run's files are kept in {self.path / ARCHIVE}")
        elif stale := {file.name for file in replaced} - {file.name for file in new}:
            self.notices.append(f"Removed the earlier run's {', '.join(sorted(stale))}")
        listed = [*new, *(kept if self._record() else ())]
        record = {"format": FORMAT, "files": {file.name: _digest(file) for file in listed}}
        # In this order, an interruption leaves files of one run only, and all are on record.
        for file in replaced:
            file.unlink()
        with replacing(self.path / RECORD) as partial:
            partial.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        for file in new:
            file.replace(self.path / file.name)

    def _refuse_clashes(self, targets: Iterable[Path], earlier: list[Path]) -> None:
        for file in filter(os.path.lexists, targets):
            if self._is_input(file):
                raise InputError(
                    f"{file} is an input of this run, and its results would overwrite it; "
                    "move it, or choose another folder"
                )
            # A shell makes an empty file for `> DIR/result.json`.
            is_blank = file.name == "result.json" and file.is_file() and not file.stat().st_size
            if file not in earlier and not is_blank:
                raise InputError(
                    f"{file} was edited or was not written by jaxfish, and the results would "
                    "overwrite it; move or delete it, or choose another folder"
                )

    def _contents(self) -> list[Path]:
        return sorted(self.path.iterdir()) if self.path.is_dir() else []

    def _may_write(self, file: Path, command: str | None = None) -> bool:
        patterns = ["result.json", *WRITES[command or self.command].split()]
        return any(fnmatch.fnmatch(file.name, pattern) for pattern in patterns)

    def _is_input(self, file: Path) -> bool:
        return file.exists() and any(map(file.samefile, filter(os.path.exists, self.inputs)))

    def _record(self) -> dict[str, str] | None:
        """The digest of each file by name, or None if the record is missing or damaged."""
        record = _json_object(self.path / RECORD)
        if record.get("format", FORMAT) != FORMAT:
            raise InputError(f"{self.path} was written by a later jaxfish; choose another folder")
        return files if isinstance(files := record.get("files"), dict) else None

    def _earlier_files(self) -> list[Path]:
        """The files that an earlier run wrote, and that nobody has changed since."""
        files = [file for file in self._contents() if file.is_file() and not file.is_symlink()]
        if (record := self._record()) is not None:
            return [f for f in files if f.name in record and record[f.name] == _digest(f)]
        if not _RESULT_KEYS & _json_object(self.path / "result.json").keys():
            return []
        # Release 0.1.0 kept no record. It wrote result.json at the end of a run, so a file that
        # is newer has been edited. A scenario is meant to be edited, and gets the least leeway.
        end = (self.path / "result.json").stat().st_mtime

        def is_of_that_run(file: Path) -> bool:
            age = end - file.stat().st_mtime
            # Under another command's name, a file much older than the run may be the user's data.
            commands = WRITES if age < _SECONDS_TO_WRITE and file.suffix != ".toml" else [None]
            is_edited = age < (-0.02 if file.suffix == ".toml" else -1)
            return not is_edited and any(self._may_write(file, each) for each in commands)

        return list(filter(is_of_that_run, files))


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _json_object(file: Path) -> dict[str, object]:
    """What the file holds, or nothing if it is missing or is not a JSON object."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        if isinstance(found := json.loads(file.read_bytes()), dict):
            return found
    return {}
