"""A task's outputs for any members, with as many integration steps as they need."""

import dataclasses
import functools
import math

import numpy as np

from jaxfish.control.refinement import SUBSTEPS
from jaxfish.core.errors import InputError
from jaxfish.core.precision import epsilon
from jaxfish.core.status import Status
from jaxfish.integration.integrators import is_implicit, name_of, order_of
from jaxfish.integration.run import random_path_substeps
from jaxfish.integration.steps import (
    MOST_EXPLICIT_SUBSTEPS,
    STEP_FAILURES,
    Attempt,
    excess_of,
    refine,
    stable_substeps,
)
from jaxfish.integration.switches import may_switch
from jaxfish.models.problem import Problem
from jaxfish.models.signs import behaviour_at_zero
from jaxfish.studies.bands import Tallies
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.devices import Program
from jaxfish.studies.tasks import SEED, Optimization, Simulation, Task

_TOLERANCE = 1e-6
_AT_A_JUMP = 100  # times that is allowed to a single member of a model that has jumps
_PILOT_SIZE, BIN_PILOT = 128, 1024
_MOST_KEPT = 64  # An output with two axes, or more numbers than this and the states, is a path.
_MOST_EXACT = 4_000_000  # Up to this many numbers, paths are held and their quantiles exact.
# Below this error the steps are short enough for the integrator's order to predict the rest.
_PREDICTABLE_ERROR = 1e-2
_MOST_REFINEMENT = 16


def pilot(members: Members, size: int) -> Members:
    """Members from all over the table, which may be sorted. The same ones every time."""
    total = count(members)
    golden = np.arange(size) * (5**0.5 - 1) / 2 % 1
    return members if total <= size else take(members, (golden * total).astype(int))


class Runner:
    """Unless the user fixed the steps, a pilot picks them and doubtful members are run again.

    `chosen_before` is the number of substeps that an interrupted run had picked, if there was one.
    With `has_bands`, it finds the outputs that are `paths`, and whether they `need_bins`.
    """

    def __init__(
        self,
        task: Task,
        problem: Problem,
        members: Members,
        chunk: int | None = None,
        budget: float = 2**29,
        chosen_before: int | None = None,
        has_bands: bool = False,
    ) -> None:
        self._compile = functools.cache(
            lambda task, *options: Program(task, problem, members, chunk, budget, *options)
        )
        self._problem, self.task = problem, task
        self._tolerance = max(_TOLERANCE, 200 * epsilon())
        self._total = count(members)
        self._may_refine = isinstance(task, Simulation) and task.substeps is None
        # Following extinctions costs ten times a plain pass, so it is kept for the members that
        # turn out to need it, unless most do.
        self._tries_plainly = isinstance(task, Simulation) and any(
            behaviour_at_zero(problem.model).is_exhaustible
        )
        # Across a jump a step's own estimate of its error fails, and each member meets its jumps
        # at other points of its steps. So every member is compared with a run at twice the steps.
        self._checks_each = self._may_refine and SEED not in members and may_switch(problem.model)
        self._checks_each &= task.policy is None
        self._is_tallied_on_device = False
        if has_bands:
            # Any substeps give the same shapes, and these are the ones that are tried first.
            self._find_paths(
                self._program(
                    task.substeps or (chosen_before or 1 if self._may_refine else None),
                    self._tries_plainly,
                )
            )
        if self._may_refine:
            self.task = dataclasses.replace(
                task, substeps=chosen_before or self._first_substeps(task, members)
            )
        # `optimize` chooses each member's steps itself, and only the first number is reported.
        own = (chosen_before or SUBSTEPS) if isinstance(task, Optimization) else None
        self.substeps = self.task.substeps or own

    def _find_paths(self, program: Program) -> None:
        problem, self.shapes = self._problem, program.shapes
        most = max(_MOST_KEPT, problem.initial.size, problem.lower.size)
        sizes = {
            n: math.prod(shape)
            for n, shape in self.shapes.items()
            if shape[1:] or math.prod(shape) > most
        }
        self.paths, self.need_bins = tuple(sizes), self._total * sum(sizes.values()) > _MOST_EXACT
        # Any other task takes so long that to tally afterwards costs nothing beside it.
        is_quick = isinstance(self.task, Simulation) and not self._checks_each
        self._is_tallied_on_device = self.need_bins and is_quick

    @property
    def capacity(self) -> int:
        """The most members that one call of the compiled program takes."""
        return self._program(
            self.task.substeps, self._tries_plainly, self._is_tallied_on_device
        ).capacity

    def tallying(self, members: Members, tallies: Tallies) -> Members:
        """The outputs but for the paths, which are added to `tallies`."""
        if self._is_tallied_on_device:
            return self(members, tallies)
        found = self(members)
        for name in tallies.bins:
            tallies.add_paths(name, found.pop(name), found["status"] == 0)
        return found

    def __call__(self, members: Members, tallies: Tallies | None = None) -> Members:
        first = self.task.substeps or 1
        outputs = self._run(self.task.substeps, members, tallies)
        if self._checks_each:
            errors = _errors(outputs, self._run(2 * first, members))
            is_off = (outputs["status"] == 0) & (errors > _AT_A_JUMP * self._tolerance)
            outputs["status"][is_off] = Status.INACCURATE

        def attempt(substeps: int) -> Attempt[None]:
            if substeps > first:
                again = np.isin(outputs["status"], STEP_FAILURES)
                before = take(outputs, again)
                self._run_again(substeps, members, tallies, outputs, again)
                if self._checks_each:
                    after = take(outputs, again)
                    errors = _errors(before | {"status": after["status"]}, after)
                    is_off = (after["status"] == 0) & ~(errors <= _AT_A_JUMP * self._tolerance)
                    outputs["status"][np.flatnonzero(again)[is_off]] = Status.INACCURATE
            return Attempt(None, excess_of(outputs["status"]))

        if not outputs["status"].any():
            return outputs
        if self._may_refine and self._stable_substeps <= MOST_EXPLICIT_SUBSTEPS:
            refine(attempt, first, most=_MOST_REFINEMENT * first)
        for name in outputs.keys() - {"status", *self.task.diagnostics}:
            outputs[name][outputs["status"] != 0] = np.nan
        return outputs

    def _program(
        self, substeps: int | None, is_plain: bool = False, is_tallied: bool = False
    ) -> Program:
        task = dataclasses.replace(self.task, substeps=substeps, follows_extinction=not is_plain)
        if is_tallied:
            return self._compile(task, self.paths)
        # If the ensemble itself is tallied, only the pilots need whole paths.
        return self._compile(task, (), BIN_PILOT if self._is_tallied_on_device else None)

    def _run_again(
        self,
        substeps: int | None,
        members: Members,
        tallies: Tallies | None,
        outputs: Members,
        is_chosen: np.ndarray,
    ) -> None:
        program = self._program(substeps, is_tallied=tallies is not None)
        for name, values in program(take(members, is_chosen), tallies).items():
            outputs[name][is_chosen] = values

    def _run(
        self,
        substeps: int | None,
        members: Members,
        tallies: Tallies | None = None,
        is_pilot: bool = False,
    ) -> Members:
        outputs = self._program(substeps, self._tries_plainly, tallies is not None)(
            members, tallies
        )
        if not self._tries_plainly or not outputs["status"].any():
            return outputs
        has_crossed = np.isin(outputs["status"], (Status.NEGATIVE_STOCK, Status.NON_FINITE))
        self._tries_plainly = has_crossed.mean() <= 0.5
        if is_pilot and self._tries_plainly:
            # The other members are enough to choose the steps by.
            outputs["status"][has_crossed] = Status.NOT_FOUND
        elif has_crossed.any():
            self._run_again(substeps, members, tallies, outputs, has_crossed)
        return outputs

    @functools.cached_property
    def _stable_substeps(self) -> int:
        return 1 if is_implicit(self.task.integrator) else stable_substeps(self._problem)

    def _first_substeps(self, task: Task, members: Members) -> int:
        integrator = task.integrator
        if SEED in members or task.policy:
            return random_path_substeps(self._problem, integrator, task.policy)
        if integrator is not None and order_of(integrator) < 3:
            raise InputError(f"an ensemble needs substeps to go with {name_of(integrator)}")
        sample = pilot(members, _PILOT_SIZE)
        tolerance = self._tolerance

        def attempt(substeps: int) -> Attempt[None]:
            error = _typical_error(
                *(self._run(n * substeps, sample, is_pilot=True) for n in (1, 2))
            )
            if error < _PREDICTABLE_ERROR:
                return Attempt(None, error / tolerance)
            return Attempt(None, np.inf, self._stable_substeps)

        return refine(attempt, 1, integrator, trusted_excess=_PREDICTABLE_ERROR / tolerance)[1]


def _typical_error(coarse: Members, fine: Members) -> float:
    """What nearly all members stay within. A few sit on a tipping point, where no step will do."""
    return float(np.quantile(_errors(coarse, fine, floor=1), 0.95))


def _errors(coarse: Members, fine: Members, floor: float = 0.01) -> np.ndarray:
    """Each member's largest gap between two runs, relative to its own output. An output near zero
    is measured against `floor` times that output's mean size."""
    errors = np.where(np.isin(coarse["status"], STEP_FAILURES), 1.0, 0.0)
    is_ok = (coarse["status"] == 0) & (fine["status"] == 0)
    for name in coarse.keys() - {"status"} if is_ok.any() else ():
        rough, exact = (np.nan_to_num(each[name][is_ok], posinf=0) for each in (coarse, fine))
        size = np.abs(exact) + floor * np.mean(np.abs(exact), axis=0) + np.finfo(exact.dtype).tiny
        worst = (np.abs(rough - exact) / size).reshape(len(exact), -1).max(axis=1)
        errors[is_ok] = np.maximum(errors[is_ok], worst)
    return errors
