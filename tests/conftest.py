import gc
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import jaxfish
from jaxfish.cli import main

jaxfish.configure(cores=2)
# The suite's time goes to tracing and compiling programs that then run once. Tests in
# subprocesses, and all tests under JAXFISH_TEST_OPTIMISED=1, compile as users do.
gc.set_threshold(100_000)
if not os.environ.get("JAXFISH_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        usual = os.environ["XLA_FLAGS"]
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        jax.numpy.ones(2).block_until_ready()
        os.environ["XLA_FLAGS"] = usual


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
