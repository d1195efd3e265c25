"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError

FilePath = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath, max_megabytes: int) -> bytes:
    """A file's contents, or a one-line error that says why not."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_megabytes * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_megabytes * 2**20:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB")
    return data


def decode(data: bytes) -> str:
    """Text in any Unicode encoding, or else in Windows-1252, with plain line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: FilePath, text: str) -> None:
    with replacing(Path(path)) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_csv(path: FilePath, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table in which no text can be taken for a formula by a spreadsheet."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            is_risky = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
            return f"'{value}" if is_risky else value
        return plain(value)

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [cell(value) for value in row] for row in [headers, *rows]
    )
    write_text(path, buffer.getvalue())


def plain(value: Any) -> Any:
    """Arrays as lists, and NaN or infinity as None, which strict JSON can hold."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)
