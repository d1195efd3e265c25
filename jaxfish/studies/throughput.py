"""How fast this machine's devices run ensembles, their gradients and batches of optima."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfish.control.run import optimize
from jaxfish.integration.run import simulate
from jaxfish.models.problem import Problem
from jaxfish.studies.run import ensemble

_REPEATS, _CHECKED = 5, 8
_SPREAD = 0.2
# The closest that an optimum can be trusted to come in single precision.
_FLOAT32_TOLERANCE = 1e-4


class Rate(NamedTuple):
    """One job in one precision.

    Attributes:
        members_a_second: In the best of a few warm runs.
        compile_seconds: What the first run took beyond that.
        failed: How many members did.
        error: The largest gap to the float64 result, relative to that result's largest value.
        gap_to_cpu: Likewise, to the first few members as the CPU computes them one by one.
    """

    job: str
    precision: str
    members: int
    members_a_second: float
    compile_seconds: float
    failed: int
    error: float
    gap_to_cpu: float


def rates(problem: Problem, names: tuple[str, ...], members: int, optima: int) -> Iterator[Rate]:
    """For members whose parameters `names` each lie within 20% of the problem's own."""
    random = np.random.default_rng(0)

    def drawn(count: int) -> dict[str, np.ndarray]:
        values = {name: np.asarray(problem.get(name)) for name in names}
        return {
            name: value * random.uniform(1 - _SPREAD, 1 + _SPREAD, (count, *value.shape))
            for name, value in values.items()
        }

    def gradient(member: Problem) -> dict[str, Any]:
        def profit(values: dict[str, Any]) -> Any:
            return simulate(member.set(**values), substeps=1).objective

        return jax.grad(profit)({name: member.get(name) for name in names})

    jobs: dict[str, tuple[int, Any, dict[str, Any]]] = {
        "ensemble": (members, "simulate", {"outputs": ["final_state"], "substeps": 1}),
        "gradient": (members, gradient, {}),
        "optimum": (optima, "optimize", {"outputs": ["objective"]}),
    }
    alone: dict[str, Callable[[Problem], Any]] = {
        "ensemble": lambda member: simulate(member, substeps=1).state[-1],
        "gradient": eqx.filter_jit(lambda member: list(map(gradient(member).get, sorted(names)))),
        "optimum": lambda member: optimize(member, progress=False).objective,
    }
    for job, (count, task, options) in jobs.items():
        draws, exact = drawn(count), None
        with jax.default_device(jax.devices("cpu")[0]):
            few = (
                problem.set(**{name: draws[name][row] for name in names})
                for row in range(min(count, _CHECKED))
            )
            on_cpu = np.array([ravel_pytree(alone[job](member))[0] for member in few])
        for precision in ("float64", "float32"):
            if precision == "float32" and job == "optimum":
                options = options | {"tolerance": _FLOAT32_TOLERANCE}
            seconds = []
            with jax.enable_x64(precision == "float64"):
                for _ in range(1 + _REPEATS):
                    began = time.perf_counter()
                    found = ensemble(problem, draws, task, progress=False, **options)
                    seconds.append(time.perf_counter() - began)
            values = np.column_stack(jax.tree.leaves(found.outputs)).astype(float)
            exact = values if exact is None else exact
            gaps = np.abs(values - exact) / np.nanmax(np.abs(exact), axis=0)
            to_cpu = np.abs(values[: len(on_cpu)] - on_cpu) / np.abs(on_cpu).max(axis=0)
            warm = min(seconds[1:])
            yield Rate(
                job, precision, count, count / warm, max(seconds[0] - warm, 0),
                int(np.sum(~found.ok)), float(np.max(gaps[found.ok], initial=0)),
                float(to_cpu.max()),
            )  # fmt: skip
