"""TOML as people type, paste and save it."""

import re
import tomllib
from typing import Any

from jaxfish.core.errors import InputError
from jaxfish.io.files import WESTERN, decode

# Word processors and web pages put these in place of spaces, minus signs and quotes.
_LOOKALIKES = str.maketrans(
    {"\u200b": None, "\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"', "\u201e": '"'}
)
_ODD_SPACES = re.compile("[\u00a0\u2009\u202f\u3000]")
# TOML wants quotes round a key with letters outside ASCII, such as a Greek one.
_GREEK_KEY = re.compile(r"(^\s*|[{,]\s*)(?!(?a:\w+)\s*=)(\w+)(?=\s*=)")
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, and lists in [brackets]"),
    (r"[=,\[]\s*[-+]?\.\d", "write 0.5, not .5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[^\W\d]", 'put text in "quotes"'),
)


def parse_toml(data: bytes) -> dict[str, Any]:
    """The document in a file's bytes, or a one-line error that shows the line at fault."""
    content, guess = decode(data)
    if guess not in (None, WESTERN):
        # A wrong guess would garble the names in every result.
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"line {line} is not UTF-8 text; save the file with the UTF-8 encoding")
    content = _ODD_SPACES.sub(" ", content)
    try:
        return _loads(content)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        shown = content.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, shown)), "")
        raise InputError(f"not valid TOML: {error} {shown}".rstrip() + hint) from None
    except RecursionError:
        raise InputError("not valid TOML: its lists are nested too deeply") from None


def _loads(content: str) -> dict[str, Any]:
    """Mend only the lines that fail, since elsewhere a dash or a curly quote is meant."""
    while True:
        try:
            return tomllib.loads(content)
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            lines = content.split("\n")
            at = int(place[1]) - 1 if place else -1
            mended = _GREEK_KEY.sub(r'\1"\2"', lines[at].translate(_LOOKALIKES))
            if mended == lines[at]:
                raise
            lines[at] = mended
            content = "\n".join(lines)
