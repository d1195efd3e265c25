"""A task's outputs for any members, with as many integration steps as they need."""

import functools

import numpy as np

from jaxfish.control.run import optimize
from jaxfish.control.search import SUBSTEPS, may_be_too_coarse
from jaxfish.core.errors import InputError
from jaxfish.integration.integrators import is_implicit, name_of, order_of, refinement
from jaxfish.integration.rk4 import RK4
from jaxfish.integration.stiffness import MOST_EXPLICIT_SUBSTEPS, stable_substeps
from jaxfish.integration.stochastic import noisy_substeps
from jaxfish.integration.trajectory import MANY_STATES
from jaxfish.models.problem import Problem
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.devices import Program
from jaxfish.studies.tasks import SEED, Optimization, Simulation, Task

_TOLERANCE = 1e-6
_PILOT_SIZE = 128
_MOST_PILOT_SUBSTEPS = 64
_REFINEMENTS = (4, 16)


def pilot(members: Members, size: int) -> Members:
    """Members from all over the table, which may be sorted. The same ones every time."""
    total = count(members)
    golden = np.arange(size) * (5**0.5 - 1) / 2 % 1
    return members if total <= size else take(members, (golden * total).astype(int))


class Evaluator:
    """Unless the user fixed the steps, a pilot picks them and doubtful members are run again."""

    def __init__(
        self, task: Task, problem: Problem, members: Members, chunk: int | None, budget: float
    ) -> None:
        self._compile = lambda task: Program(task, problem, members, chunk, budget)
        self._problem, self._integrator = problem, task.integrator or RK4()
        self._refines = isinstance(task, Simulation | Optimization) and task.substeps is None
        if self._refines and isinstance(task, Simulation) and (SEED in members or task.policy):
            # Paths at two steps have different noise, so a pilot could not compare them.
            task = task.with_substeps(noisy_substeps(problem, task.integrator, task.policy))
        elif self._refines and isinstance(task, Simulation):
            task = task.with_substeps(self._enough_substeps(task, pilot(members, _PILOT_SIZE)))
        elif self._refines:
            is_large = problem.initial.size > MANY_STATES and not self._is_stiff
            task = task.with_substeps(max(SUBSTEPS, self._stable_substeps if is_large else 1))
        self.task, self.program = task, self._compile(task)

    def __call__(self, members: Members) -> Members:
        outputs = self.program(members)
        may_improve = self._refines and outputs["status"].any() and not self._is_stiff
        for factor in _REFINEMENTS if may_improve else ():
            again = np.flatnonzero(may_be_too_coarse(outputs["status"]))
            if again.size:
                finer = self._compile(self.task.with_substeps(factor * (self.task.substeps or 1)))
                for name, values in finer(take(members, again)).items():
                    outputs[name][again] = values
        has_failed = outputs["status"] != 0
        for name in outputs.keys() - {"status"} if has_failed.any() else ():
            outputs[name][has_failed] = np.nan
        return outputs

    @functools.cached_property
    def _stable_substeps(self) -> int:
        return 1 if is_implicit(self._integrator) else stable_substeps(self._problem)

    @property
    def _is_stiff(self) -> bool:
        return self._stable_substeps > MOST_EXPLICIT_SUBSTEPS

    def _enough_substeps(self, task: Task, sample: Members) -> int:
        substeps, order = 1, order_of(self._integrator)
        if order < 3:
            raise InputError(f"an ensemble needs substeps to go with {name_of(self._integrator)}")
        while substeps < _MOST_PILOT_SUBSTEPS:
            coarse, fine = (self._compile(task.with_substeps(n * substeps))(sample) for n in (1, 2))
            tolerance = max(_TOLERANCE, 200 * max(np.finfo(v.dtype).eps for v in _floats(fine)))
            error = _typical_error(coarse, fine)
            if error <= tolerance:
                return substeps
            if error < 1e-2:  # close enough for the order to predict the rest
                return substeps * refinement(self._integrator, 1.5 * error / tolerance, most=64)
            if self._is_stiff:
                return substeps
            substeps = max(4 * substeps, self._stable_substeps)
        return substeps


def with_enough_substeps(
    task: Task, problem: Problem, members: Members, budget: float = 2**29
) -> Task:
    """The task with enough substeps for these members, where it takes substeps at all."""
    if task.substeps is not None or not isinstance(task, Simulation | Optimization):
        return task
    if isinstance(task, Optimization):
        return task.with_substeps(optimize(problem, **dict(task.options)).substeps)
    return Evaluator(task, problem, members, None, budget).task


def _floats(outputs: Members) -> list[np.ndarray]:
    return [values for name, values in outputs.items() if name != "status"]


def _typical_error(coarse: Members, fine: Members) -> float:
    """What nearly all members stay within. A few sit on a tipping point, where no step will do."""
    errors = np.where(may_be_too_coarse(coarse["status"]), 1.0, 0.0)
    is_ok = (coarse["status"] == 0) & (fine["status"] == 0)
    for rough, exact in zip(_floats(coarse), _floats(fine), strict=True) if is_ok.any() else ():
        rough, exact = (np.nan_to_num(values[is_ok], posinf=0) for values in (rough, exact))
        size = np.abs(exact) + np.mean(np.abs(exact), axis=0) + np.finfo(exact.dtype).tiny
        worst = (np.abs(rough - exact) / size).reshape(len(exact), -1).max(axis=1)
        errors[is_ok] = np.maximum(errors[is_ok], worst)
    return float(np.quantile(errors, 0.95))
