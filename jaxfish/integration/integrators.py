"""Choosing the Diffrax solver that takes the steps, and what its order implies."""

import dataclasses
import functools
import inspect
import typing

import diffrax
import numpy as np

from jaxfish.core.errors import InputError, unknown
from jaxfish.integration.rk4 import RK4

Integrator = diffrax.AbstractSolver
_PROBE = diffrax.ODETerm(lambda t, y, args: y)
_UNSUITABLE = {
    diffrax.LeapfrogMidpoint: "is a multistep method, which the jumps in a control would spoil",
    diffrax.SemiImplicitEuler: "needs a system split into positions and momenta",
}


@functools.cache
def _by_name() -> dict[str, type[Integrator]]:
    solvers = [
        solver
        for solver in (RK4, *vars(diffrax).values())
        if inspect.isclass(solver) and issubclass(solver, Integrator)
        if not solver.__name__.startswith("Abstract") and solver is not diffrax.HalfSolver
    ]
    return {each.__name__.lower(): each for each in solvers if not _objection(each)}


def _objection(solver: type[Integrator]) -> str | None:
    if solver in _UNSUITABLE:
        return _UNSUITABLE[solver]
    is_split = typing.get_origin(solver.term_structure) is diffrax.MultiTerm
    is_stochastic = is_split and not issubclass(solver, diffrax.AbstractRungeKutta)
    if is_stochastic or issubclass(solver, diffrax.AbstractSRK):
        return "is for stochastic equations"
    return None


def unwrapped(integrator: Integrator) -> Integrator:
    """The solver that takes the steps: a `HalfSolver` only adds an error estimate to another."""
    return (
        unwrapped(integrator.solver) if isinstance(integrator, diffrax.HalfSolver) else integrator
    )


def as_integrator(choice: Integrator | str | None) -> Integrator | None:
    """A Diffrax solver from itself or its name, ready for derivatives of either mode."""
    if isinstance(choice, str):
        if (name := choice.strip().lower()) not in _by_name():
            raise unknown("integrator", choice, _by_name())
        choice = _by_name()[name]()
    if choice is None:
        return None
    if not isinstance(choice, Integrator):
        raise InputError(
            f"integrator must be a Diffrax solver such as diffrax.Kvaerno5(), not {choice!r}"
        )
    if objection := _objection(type(unwrapped(choice))):
        raise InputError(f"the integrator {type(choice).__name__} {objection}; choose another")
    return _differentiable(choice)


def _differentiable(solver: Integrator) -> Integrator:
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_differentiable(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return dataclasses.replace(solver, scan_kind="bounded")
    return solver


def name_of(integrator: Integrator) -> str:
    return type(integrator).__name__.lower()


def order_of(integrator: Integrator | None) -> int:
    return (integrator or RK4()).order(_PROBE) or 1


def stages_of(integrator: Integrator | None) -> int:
    """The evaluations of the equations in one step, not counting an implicit stage's iterations."""
    if integrator is None or isinstance(integrator, RK4):
        return 4
    if isinstance(integrator, diffrax.HalfSolver):
        return 3 * stages_of(integrator.solver)
    tableau = getattr(integrator, "tableau", None)
    return getattr(getattr(tableau, "tableaus", [tableau])[-1], "num_stages", 1)


def is_implicit(integrator: Integrator | None) -> bool:
    return isinstance(integrator and unwrapped(integrator), diffrax.AbstractImplicitSolver)


def is_difference_scheme(integrator: Integrator | None, substeps: int | None) -> bool:
    """Whether the steps are the model. Nobody names both Euler's method and its step for accuracy:
    they want that scheme's own numbers, so these are not held to the differential equation's."""
    return integrator is not None and substeps is not None and order_of(integrator) < 3


def step_error_limit(integrator: Integrator | None) -> float:
    """The share of a state that a fixed step's error estimate may reach. A third-order estimate
    overstates the error far more than a higher one does."""
    return 5e-3 if ((integrator or RK4()).error_order(_PROBE) or 0) <= 3 else 2e-4


def refinement(integrator: Integrator, excess: float, most: int) -> int:
    """The power of two, from 2 to `most`, by which shorter steps cut an error `excess` times."""
    factor = excess ** (1 / order_of(integrator)) if np.isfinite(excess) else most
    return int(2 ** np.ceil(np.log2(np.clip(factor, 2, most))))
