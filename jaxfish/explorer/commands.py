"""The command line that gives the result on the page."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfish.explorer.form import as_text, changed_numbers, equation_fields
from jaxfish.explorer.library import OpenedScenario
from jaxfish.models.problem import Problem

_BY_FLAG = ("initial", "horizon", "discount")
_BY_SET = ("lower", "upper", "floor", "final_floor")


class Invocation(NamedTuple):
    """The arguments by which any command gets this problem.

    Attributes:
        arguments: SCENARIO and the flags that change it.
        download: The file that must be downloaded first, where flags cannot make the changes.
    """

    arguments: list[str]
    download: str | None

    def command(self, name: str, options: Mapping[str, object] | None = None) -> str:
        """An option whose value is True is a flag with no value."""
        words = ["jaxfish", name, *self.arguments]
        for option, value in (options or {}).items():
            words += [f"--{option.replace('_', '-')}", *([] if value is True else [str(value)])]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def invocation(opened: OpenedScenario, problem: Problem) -> Invocation:
    original = opened.original
    if original is not None and original.is_current():
        flags = _flags(original.problem, problem)
        if flags is not None:
            source = os.path.join(os.curdir, "") * original.argument.startswith("-")
            return Invocation([source + original.argument, *flags], None)
    python = ["--python", opened.python] if opened.python else []
    return Invocation([opened.file_name, *python], opened.file_name)


def _flags(old: Problem, new: Problem) -> list[str] | None:
    """The flags that turn one problem into the other, or None if there are none that do."""
    kept = len(old.constraints)
    if (
        equation_fields(old.model) != equation_fields(new.model)
        or old.parameters.keys() != new.parameters.keys()
        or new.constraints[:kept] != old.constraints
    ):
        return None
    changes = changed_numbers(old, new, new.parameters)
    # A start may follow the parameters, and then it needs no flag of its own.
    old = old.set(**changes) if changes else old
    changes |= changed_numbers(old, new, _BY_SET)
    flags = [word for name in changes for word in ("--set", f"{name}={as_text(changes[name])}")]
    for name in _BY_FLAG:
        if changed_numbers(old, new, [name]):
            flags += [f"--{name}", ",".join(map(as_text, np.ravel(getattr(new, name))))]
    flags += ["--intervals", str(new.intervals)] * (new.intervals != old.intervals)
    return flags + [word for text in new.constraints[kept:] for word in ("--constraint", str(text))]
