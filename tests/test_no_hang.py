"""Every task of an ensemble ends, on all cores. Each runs in a process with a time limit."""

import subprocess
import sys

import pytest

CODE = """
import jax.numpy as jnp, numpy as np, jaxfish
jaxfish.configure()
problem = jaxfish.load_scenario({scenario!r}).problem

def solves(problem):
    '''Four large batches, which one device may start side by side.'''
    matrices = problem.get("r1") * np.eye(6) + np.random.default_rng(0).normal(size=(4, 500, 6, 6))
    found = [jnp.linalg.solve(each, each.sum(-1, keepdims=True)) for each in matrices]
    return sum(map(jnp.mean, found)) + 0 * jnp.linalg.eigvals(matrices[0]).real.sum()

vary = {{"r": jaxfish.Uniform(0.8, 1.2, relative=True)}}
members = jaxfish.ensemble(problem, vary, {task}, size=32)
assert members.ok.all(), members.message
assert np.allclose(members.outputs.get("value", 1), 4 if "value" in members.outputs else 1)
"""


@pytest.mark.parametrize(
    ("scenario", "task"),
    [
        ("lake-albert-effort", "solves"),
        *(
            pytest.param("lake-albert-effort", repr(task), marks=pytest.mark.slow)
            for task in ("simulate", "optimize", "equilibria", "steady-state")
        ),
        pytest.param("lake-victoria-tax", "'steady-state'", marks=pytest.mark.slow),
    ],
)
def test_the_task_ends(scenario, task):
    code = CODE.format(scenario=scenario, task=task)
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
