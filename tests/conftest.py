import gc
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import jaxfish
from jaxfish.cli import main
from jaxfish.kernels.cache import release_programs_if_many
from jaxfish.kernels.xla_flags import with_quick_compiling

jaxfish.configure(cores=2)
gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.
ALL_OPTIMISED = bool(os.environ.get("JAXFISH_TEST_OPTIMISED"))
if not ALL_OPTIMISED:
    os.environ["XLA_FLAGS"] = with_quick_compiling(os.environ["XLA_FLAGS"])


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests compile a program to run it once, and optimising it would cost more than that."""
    release_programs_if_many()
    is_heavy = ALL_OPTIMISED or item.get_closest_marker("heavy")
    jax.config.update("jax_disable_most_optimizations", not is_heavy)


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
