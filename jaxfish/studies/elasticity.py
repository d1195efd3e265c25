"""Elasticities by automatic differentiation: the % change in an output for 1% in a parameter.

The change is a share of the output's size, so a positive elasticity is a rise even from a loss.
"""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.run import optimize
from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.integration.run import simulate
from jaxfish.integration.switches import may_switch, require_no_moving_switch
from jaxfish.models.problem import Problem, elements
from jaxfish.studies.runner import Runner
from jaxfish.studies.tasks import Optimization, Simulation, Task, as_columns


def elasticities(
    problem: Problem, names: Iterable[str], task: Task
) -> tuple[tuple[str, ...], tuple[str, ...], np.ndarray, Status]:
    """The outputs' names, the parameters' names, the matrix between them, and a status."""
    # One per cent more of zero, or of an infinite bound, is no change.
    given = {e: np.abs(problem.get(e)) for name in names for e in elements(problem, name)}
    factors = tuple(e for e, size in given.items() if np.all((size > 0) & (size < np.inf)))
    if not factors:
        raise InputError("elasticities need a parameter that is not zero or infinite")
    itself = {factors[0]: np.asarray(problem.get(factors[0]), float)[None]}
    if isinstance(task, Simulation) and task.substeps is None:
        task = Runner(task, problem, itself).task
    if isinstance(task, Simulation) and may_switch(problem.model):
        path = simulate(
            problem, task.policy, substeps=task.substeps, integrator=task.integrator, noise=False
        )
        require_no_moving_switch(problem, path.state, path.control, factors)
    if isinstance(task, Optimization) and may_switch(problem.model):
        best = optimize(problem, **dict(task.options))
        require_no_moving_switch(problem, best.state, best.control, factors)
    slopes, values = jax.device_get(_log_slopes(problem, task, factors))
    status = Status(int(values.pop("status")))
    order = task.outputs or values
    base = as_columns(problem, {name: values[name][None] for name in order})
    slopes = as_columns(problem, {name: np.moveaxis(slopes[name], -1, 0) for name in order})
    matrix = np.stack(
        [slopes[name] / np.where(base[name], abs(base[name]), np.nan) for name in base]
    )
    is_defined = np.nan_to_num(np.hstack(list(base.values())), posinf=0) != 0
    if status == Status.CONVERGED and not np.isfinite(matrix[is_defined]).all():
        status = Status.NON_FINITE
    return tuple(base), factors, matrix + (0 if status == Status.CONVERGED else np.nan), status


@eqx.filter_jit
def _log_slopes(problem: Problem, task: Task, factors: tuple[str, ...]) -> tuple[dict, dict]:
    def outputs(scales: Array) -> tuple[dict, dict]:
        scaled = {name: scales[index] * problem.get(name) for index, name in enumerate(factors)}
        found = task(problem.set(**scaled))
        return {name: value for name, value in found.items() if name != "status"}, found

    return jax.jacfwd(outputs, has_aux=True)(jnp.ones(len(factors)))
