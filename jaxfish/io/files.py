"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import csv
import io
import json
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np

from jaxfish.core.atomic import replacing
from jaxfish.core.errors import InputError

FilePath = str | os.PathLike[str]
WESTERN = "cp1252"
_CODE_PAGES = ("cp1251", "cp1253", "cp1256", "cp874", "gb18030", "cp932", "cp949", "cp950")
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


class Decoded(NamedTuple):
    """Text with plain line ends, and the code page if one had to be guessed."""

    text: str
    guess: str | None


def decode(data: bytes) -> Decoded:
    """Text from any Unicode encoding or legacy code page, without a Markdown fence around it."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text, guess = data.decode(encoding), None
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"damaged or not text (it starts as {encoding})") from None
        text, guess = _decode_legacy(data.removeprefix(codecs.BOM_UTF8))
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("not a text file")
    if fenced := re.fullmatch(r"(\s*)```\w* *(\n.*\n)```\s*", text, re.DOTALL):
        text = fenced[1] + fenced[2]
    return Decoded(unicodedata.normalize("NFC", text), guess)


def _decode_legacy(data: bytes) -> tuple[str, str]:
    # Western text has an accent here and there, which is too little for a detector to go on.
    # Other scripts come in runs of bytes.
    text = data.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    runs = [run for run in re.findall(r"[^\x00-\x7f]{3,}", text) if stray.search(run)]
    mended = stray.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode(WESTERN, "replace"), text)
    if not runs:
        return mended, WESTERN
    # Rows of digits would drown what little there is to detect.
    sample = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][@-\xff ]*", data)))
    best = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    if best is None:
        return mended, "an unknown code page"
    return data.decode(best.encoding, errors="replace"), best.encoding


def write_text(path: FilePath, text: str) -> None:
    with replacing(Path(path)) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_csv(path: FilePath, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table in which no text can be taken for a formula by a spreadsheet."""

    def cell(value: object) -> Any:
        if isinstance(value, str):
            is_risky = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
            return f"'{value}" if is_risky else value
        return plain(value)

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [cell(value) for value in row] for row in [headers, *rows]
    )
    write_text(path, buffer.getvalue())


def plain(value: object) -> Any:
    """Arrays as lists, and NaN or infinity as None, which strict JSON can hold."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: object) -> str:
    return json.dumps(plain(value), allow_nan=False)
