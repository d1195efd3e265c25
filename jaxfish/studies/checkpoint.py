"""A folder of finished batches, from which a killed run resumes."""

import hashlib
import json
import operator
import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError

FORMAT = 2
Arrays = dict[str, np.ndarray]


def digest(arrays: Mapping[str, ArrayLike]) -> str:
    """A fingerprint of named numbers."""
    summary = hashlib.sha256()
    for name in sorted(arrays):
        values = np.ascontiguousarray(arrays[name], "<f8")
        summary.update(f"{name}{values.shape}".encode())
        summary.update(values.data)
    return summary.hexdigest()


def require_storable_names(names: Iterable[str]) -> None:
    """Refuse, before any work is done, a name that would not come back from an npz file."""
    for name in names:
        # NumPy drops the suffix on loading, and a zip archive alters backslashes and null bytes.
        is_altered = name.endswith(".npy") or "\\" in name or "\0" in name
        # `numpy.savez` takes its arrays as keywords, and would take these two for its own.
        if is_altered or name in ("file", "allow_pickle"):
            raise InputError(f"a checkpoint cannot hold an output named {name!r}; rename it")


class Fingerprint(NamedTuple):
    """Numbers that identify a run, and how far rounding may move each."""

    values: np.ndarray
    slack: ArrayLike

    def matches(self, saved: ArrayLike) -> bool:
        return np.shape(saved) == self.values.shape and bool(
            np.all(abs(self.values - saved) <= self.slack)
        )


class Checkpoint:
    """`run.json` says what was being run, and each `batch-N.npz` holds one batch's results.

    Format 1 has only the fingerprint called "probe", and its noise was not drawn nested.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder, self._manifest = Path(folder), Path(folder, "run.json")
        if any(self.folder.glob("batch-*.npz")) and not self._manifest.exists():
            raise self._refusal("has batches but no run.json")
        saved: dict[str, Any] = self._read() if self._manifest.exists() else {"format": FORMAT}
        self.format: int = saved["format"]
        self.substeps: int | None = saved.get("substeps")
        self.outputs: list[str] | None = saved.get("outputs")

    def _read(self) -> dict[str, Any]:
        try:
            saved = json.loads(self._manifest.read_text())
            if saved["format"] not in (1, FORMAT):
                raise self._refusal(f"has format {saved['format']}, and this jaxfish reads 1 and 2")
            for key in ("batch", *["substeps"] * (saved["substeps"] is not None)):
                saved[key] = operator.index(saved[key])
            return saved | {"probe": np.array(saved["probe"], float)}
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            raise self._refusal("has a run.json that cannot be read") from None

    def begin(
        self, identity: dict[str, object], fingerprints: dict[str, Fingerprint], batch: int
    ) -> int:
        """Record a new run, or check that this is the one that was begun. Returns the members in
        each batch, which is `batch` unless the folder has already settled that."""
        if not self._manifest.exists():
            numbers = {name: each.values.tolist() for name, each in fingerprints.items()}
            record = {"format": FORMAT, **identity, "batch": batch, **numbers}
            with replacing(self._manifest) as partial:
                partial.write_text(json.dumps(record, allow_nan=False) + "\n")
        saved = self._read()
        if changed := [key for key in identity if saved.get(key) != identity[key]]:
            raise self._refusal(f"is of another run, with different {' and '.join(changed)}")
        for name in [name for name in fingerprints if name in saved]:
            if not fingerprints[name].matches(saved[name]):
                cause = "the model or function now gives other results"
                cause = "the model's equations have changed" if name == "equations" else cause
                raise self._refusal(f"is of another run: {cause}")
        return saved["batch"]

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the checkpoint {self.folder} {cause}; use another folder")

    def _path(self, index: int) -> Path:
        return self.folder / f"batch-{index:06}.npz"

    def load(self, index: int) -> Arrays | None:
        """A finished batch. One that is missing or damaged is None, and gets computed again."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, index: int, arrays: Mapping[str, Any]) -> None:
        with replacing(self._path(index)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
