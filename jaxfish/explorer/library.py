"""The scenarios that the page may open. It can name no other file on the machine."""

import dataclasses
import functools
import hashlib
import re
from pathlib import Path
from typing import NamedTuple

from jaxfish.core.errors import unknown
from jaxfish.io.builtin import TEMPLATE, builtin_paths
from jaxfish.io.scenario import Scenario, load_scenario, scenario_from_text, scenario_text
from jaxfish.io.typed_toml import parse_toml
from jaxfish.models.problem import Problem

TYPED_EXAMPLE = "your-own-equations"


class Original(NamedTuple):
    """What the command line loads when it is given `argument`, before any of its flags."""

    argument: str
    problem: Problem
    content: bytes | None

    @classmethod
    def of(cls, argument: str) -> "Original":
        return cls(argument, load_scenario(argument).problem, _content(argument))

    def is_current(self) -> bool:
        """False once the file has been changed or removed."""
        return _content(self.argument) == self.content


def _content(argument: str) -> bytes | None:
    path = builtin_paths().get(argument, Path(argument))
    try:
        return path.read_bytes() if path.is_file() else None  # A pipe cannot be read twice.
    except OSError:
        return None


class OpenedScenario(NamedTuple):
    """A scenario as the page first shows it.

    Attributes:
        scenario: What the page's edits are applied to.
        stem: What downloads are named after.
        original: None if the command line has no name for this scenario.
        python: The value of `--python`, if the model came by that flag.
    """

    scenario: Scenario
    stem: str
    original: Original | None = None
    python: str | None = None

    @property
    def digest(self) -> str:
        """It tells a page that has outlived its server whether this is still its scenario."""
        return hashlib.sha256(scenario_text(Scenario(self.scenario.problem)).encode()).hexdigest()

    @property
    def file_name(self) -> str:
        """The name of the downloaded scenario, which must not replace the user's own file."""
        return f"{self.stem.removesuffix('-edited')}-edited.toml"


def stem_of(name: str) -> str:
    """A name that is safe in a file's name and on a command line."""
    return re.sub(r"[^\w.-]+", "-", Path(name).stem).strip("-.")[:80] or "scenario"


@dataclasses.dataclass(frozen=True, eq=False)
class Library:
    """The scenario that `jaxfish explore` was given, the built-in ones, and any sent as text."""

    first_name: str
    first: OpenedScenario

    @classmethod
    def starting_with(cls, source: str, scenario: Scenario, python: str | None = None) -> "Library":
        """`scenario` is what `source` became under the command line's flags."""
        # A Python model has the flags' values in it by now, so its original cannot be had again.
        has_original = python is None and _content(source) is not None
        original = Original.of(source) if has_original else None
        return cls(source, OpenedScenario(scenario, stem_of(source), original, python))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([self.first_name, *builtin_paths(), TYPED_EXAMPLE]))

    def open(self, name: str, text: str | None = None) -> OpenedScenario:
        """One of `names`, or the scenario in `text`, which `name` then only labels."""
        if text is not None:
            return _from_text(self, name, text)
        if name not in self.names:
            raise unknown("scenario", name, self.names)
        return self.first if name == self.first_name else _built_in(name)


@functools.cache
def _built_in(name: str) -> OpenedScenario:
    if name == TYPED_EXAMPLE:
        return OpenedScenario(scenario_from_text(TEMPLATE.read_text(encoding="utf-8"), name), name)
    return OpenedScenario(load_scenario(name), name, Original.of(name))


@functools.lru_cache(maxsize=16)
def _from_text(library: Library, name: str, text: str) -> OpenedScenario:
    table = parse_toml(text.encode()).get("model")
    # Text can use the Python model that the command line loaded, and can load no other.
    is_python = isinstance(table, dict) and str(table.get("kind")).strip().lower() == "python"
    python = library.first.python if is_python else None
    model = library.first.scenario.problem.model if python else None
    return OpenedScenario(
        scenario_from_text(text, stem_of(name), model), stem_of(name), None, python
    )
