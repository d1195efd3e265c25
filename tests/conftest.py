import json
import os
from pathlib import Path
from typing import NamedTuple

import pytest

import jaxfish
from jaxfish.cli import main

jaxfish.configure(cores=2)


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process, where its compiled programs are shared with other tests."""
    monkeypatch.setenv("JAXFISH_TRACEBACK", "1")
    return lambda *arguments: Run(main([str(a) for a in arguments]), *capsys.readouterr())


@pytest.fixture
def refused(cli):
    """Run a command that must end as bad input, and return its one line of complaint."""

    def run(*arguments):
        status, out, err = cli(*arguments)
        assert (status, out) == (2, "")
        assert err.count("\n") == 1
        return err

    return run


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("JAXFISH_REFERENCE_DATA")
    if not folder:
        pytest.skip("set JAXFISH_REFERENCE_DATA to the folder of published catch series")
    return Path(folder)
