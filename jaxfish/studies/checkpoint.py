"""A folder of finished batches, from which a killed run resumes."""

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError

FORMAT = 1
Arrays = dict[str, np.ndarray]


def digest(arrays: Mapping[str, Any]) -> str:
    """A fingerprint of named numbers."""
    summary = hashlib.sha256()
    for name in sorted(arrays):
        values = np.ascontiguousarray(arrays[name], "<f8")
        summary.update(f"{name}{values.shape}".encode())
        summary.update(values.data)
    return summary.hexdigest()


class Checkpoint:
    """`run.json` says what was being run, and each `batch-N.npz` holds one batch's results.

    Args:
        folder: Where they are.
        identity: What must be the same for a run to resume.
        probe: A few members' results, which show up a change in a user's code.
        batch: The members in each batch, unless the folder has already settled that.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        probe: np.ndarray,
        batch: int,
    ) -> None:
        self.folder = Path(folder)
        record = {"format": FORMAT, **identity, "batch": batch, "probe": probe.tolist()}
        manifest = self.folder / "run.json"
        if not manifest.exists():
            if any(self.folder.glob("batch-*.npz")) and not manifest.exists():
                raise self._refusal("has batches but no run.json")
            with replacing(manifest) as partial:
                partial.write_text(json.dumps(record, allow_nan=False) + "\n")
        try:
            saved = json.loads(manifest.read_text())
            if saved["format"] != FORMAT:
                raise self._refusal(f"has format {saved['format']}, not {FORMAT}")
            changed = [key for key in identity if saved[key] != identity[key]]
            self.batch, saved_probe = int(saved["batch"]), np.array(saved["probe"], float)
        except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise self._refusal("has a run.json that cannot be read") from None
        if changed:
            raise self._refusal(f"is of another run, with different {' and '.join(changed)}")
        allowed = {"rtol": 1e-6, "atol": 1e-12 * np.max(np.abs(probe), initial=0)}
        if saved_probe.shape != probe.shape or not np.allclose(saved_probe, probe, **allowed):
            raise self._refusal("is of another run: the model or function now gives other results")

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
