"""`derive`: the optimality system of a problem, to read or to publish."""

import dataclasses

import equinox as eqx
import numpy as np
from sympy import Expr

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.models.features import admit, notes_on
from jaxfish.models.forcing import Forced
from jaxfish.models.parameters import with_values
from jaxfish.models.problem import Problem, is_endless
from jaxfish.symbolic import layout
from jaxfish.symbolic.checking import POINTS, CheckPoints
from jaxfish.symbolic.printing import as_text
from jaxfish.symbolic.system import optimality_system
from jaxfish.symbolic.translate import translate


@dataclasses.dataclass(frozen=True, repr=False)
class Derivation:
    """Pontryagin's conditions in current values, in the syntax of typed equations.

    Each dict is keyed by the name of a state or of a control.

    Attributes:
        hamiltonian: Profit plus each costate times its state's rate.
        costate_rates, transversality: Each costate's rate of change, and its value at the horizon.
        control_gradient: The Hamiltonian's slope in each control.
        optimal_controls: The value that maximises the Hamiltonian, if it has a closed form. Where
            it lies outside the bounds, the nearer bound does.
        switching_functions: The slope again, for each control in which the Hamiltonian is linear.
            A control that acts in a pulse has neither this nor a closed form.
        costate_jumps, pulse_gradient: For a model with a pulse: each costate just before it, from
            those just after; and what the pulse adds to the slope in each control.
        symbols, costates: The symbol of each state and control, and of each state's costate.
        parameters: The value of every other symbol, the discount rate among them.
        error: The largest relative gap to automatic differentiation.
        notes: What the conditions leave out.
        latex: The same as a LaTeX document.
    """

    hamiltonian: str
    costate_rates: dict[str, str]
    transversality: dict[str, str]
    control_gradient: dict[str, str]
    optimal_controls: dict[str, str]
    switching_functions: dict[str, str]
    costate_jumps: dict[str, str]
    pulse_gradient: dict[str, str]
    symbols: dict[str, str]
    costates: dict[str, str]
    parameters: dict[str, float]
    error: float
    notes: tuple[str, ...]
    latex: str
    _summary: str

    def __repr__(self) -> str:
        return self._summary


def derive(problem: Problem) -> Derivation:
    """The Hamiltonian, the costate equations, and the conditions on each control.

    They come from the traced model, so any model made of ordinary operations will do, and are
    checked against automatic differentiation before they are returned.

    Args:
        problem: One whose model has a control and a profit, and at most 30 states.

    Returns:
        A `Derivation`, which prints the conditions as text. Its `latex` has them as a document.

    Example:
        >>> cod = models.Equations(
        ...     rates={"x": "r*x*(1 - x) - E*x"},
        ...     controls=["E"],
        ...     profit="E*x - E^2/2",
        ...     parameters={"r": 0.5},
        ... )
        >>> derive(Problem(cod, initial=0.5, horizon=10)).optimal_controls
        {'E': 'x - lambda_x*x'}
    """
    admit("derive", problem)
    if is_traced(problem):
        raise InputError("derive cannot run inside jit, vmap or grad")
    problem, series_notes = _without_series(problem)
    model, taken = problem.model, set[str]()
    system = optimality_system(translate(model, taken), taken, problem.lower, problem.upper)
    check = CheckPoints(problem, system)
    error = check.largest_error()
    solved = [check.maximiser(index) for index in range(len(model.controls))]
    checked = f"Checked against automatic differentiation at {POINTS} points."
    notes = (*series_notes, *_omissions(problem), checked)
    sections = layout.sections(problem, system, solved, notes)

    def named(names: tuple[str, ...], expressions: list[Expr]) -> dict[str, str]:
        pairs = zip(names, expressions, strict=False)
        return {name: as_text(expression) for name, expression in pairs if expression is not None}

    linear = [
        g if is_so else None
        for g, is_so in zip(system.control_gradient, system.is_linear, strict=True)
    ]
    values = system.model.parameters | {system.discount: float(problem.discount)}
    transversality = [] if is_endless(problem) else system.transversality
    if any(each.has(system.horizon) for each in transversality):
        values[system.horizon] = float(problem.horizon)
    return Derivation(
        hamiltonian=as_text(system.hamiltonian),
        costate_rates=named(model.states, system.costate_rates),
        transversality=named(model.states, transversality),
        control_gradient=named(model.controls, system.control_gradient),
        optimal_controls=named(model.controls, solved),
        switching_functions=named(model.controls, linear),
        costate_jumps=named(model.states, system.costate_jumps),
        pulse_gradient=named(model.controls, system.pulse_gradient),
        symbols=named(model.states + model.controls, system.model.states + system.model.controls),
        costates=named(model.states, system.costates),
        parameters={str(symbol): value for symbol, value in values.items()},
        error=error,
        notes=notes,
        latex=layout.as_document(sections, system),
        _summary=layout.as_summary(sections),
    )


def _without_series(problem: Problem) -> tuple[Problem, list[str]]:
    """The conditions keep their form where a parameter follows a series, so it stays one symbol.
    It takes its largest value, since a term whose parameter is zero is not written."""
    if not isinstance(model := problem.model, Forced):
        return problem, []
    largest = {
        name: np.take_along_axis(table["values"], np.abs(table["values"]).argmax(0)[None], 0)[0]
        for name, table in model._tables().items()
    }
    plain = eqx.tree_at(lambda each: each.model, problem, with_values(model.model, largest))
    return plain, [
        f"{name} follows a series. Read it as its value at the time t; the number given for it is "
        "its largest."
        for name in largest
    ]


def _omissions(problem: Problem) -> list[str]:
    notes = []
    if problem.floor is not None or problem.final_floor is not None or problem.constraints:
        notes.append(
            "These conditions hold where no floor or constraint binds. One that binds adds its "
            "shadow price times its slack to the Hamiltonian, or at the horizon to the "
            "terminal value."
        )
    return notes + notes_on("derive", problem, ["terminal value"] * is_endless(problem))
