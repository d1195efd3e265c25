"""Taxation in Lake Victoria: the equilibrium of Table 2 and the optimum of Table 3."""

import numpy as np

from jaxfish import plot
from jaxfish.analysis.equilibria import equilibria
from jaxfish.analysis.fleet import managed
from jaxfish.control.run import optimize
from jaxfish.control.solution import Solution
from jaxfish.control.steady_state import steady_state
from jaxfish.core.text import number
from jaxfish.integration.run import simulate
from jaxfish.io.scenario import load_scenario
from jaxfish.models.problem import Problem
from jaxfish.reproduce.entries import (
    Cause,
    Comparison,
    FailedSolveError,
    Figures,
    compare,
    listed,
    trusted,
)

TITLE = "Mpele, Nkansah-Gyekye and Makinde (2014): taxation in Lake Victoria"
_NAMES = ("x", "y", "z", "E1", "E2", "E3", "tau1", "tau2", "tau3")
_TABLE_3 = (
    "18.42007701 18.68227930 18.44046469 52.33009441 32.12458529 11.00278572 "
    "85.57052325 217.8672519 90.05722268"
)
# The paper gives no start for its figures.
_START = (25, 15, 25, 15, 25, 8)


def optimum_by_hand(problem: Problem, sign: float) -> np.ndarray:
    """Stocks, efforts and taxes from the paper's own conditions, with every fishery open.

    `sign` multiplies the two predation terms in the silver fish's costate equation: 1 as in
    equation (35), and -1 as in (37b).
    """
    from scipy.optimize import root

    r, a, q, p, c = (np.asarray(problem.get(name)) for name in "rAqpc")
    felt = a.T.copy()
    felt[2, :2] *= sign

    def with_effort_and_tax(stock: np.ndarray) -> np.ndarray:
        return np.array([stock, (r + a @ stock) / q, p - c / (q * stock)])

    def costate_drift(stock: np.ndarray) -> np.ndarray:
        _, effort, tax = with_effort_and_tax(stock)
        return p * q * effort + felt @ (tax * stock) - float(problem.discount) * tax

    found = root(costate_drift, np.asarray(problem.initial[:3]), tol=1e-12)
    if not found.success:
        raise FailedSolveError(found.message)
    return with_effort_and_tax(found.x).ravel()


def tax_path() -> Solution:
    """The paper poses its problem with no final time, but solves only for the steady state."""
    problem = load_scenario("lake-victoria-tax").problem.set(horizon=np.inf)
    return trusted(optimize(problem, progress=False))


def _tax_path_note(best: Solution) -> str:
    problem, state = best.problem, np.asarray(best.state)
    is_away = np.any(np.abs(state / np.asarray(best.steady_state) - 1) > 0.05, axis=1)
    untaxed = [
        next(arc.end * (arc.kind == "lowest tax") for arc in best.arcs if arc.control == name)
        for name in problem.model.controls
    ]
    return (
        "The paper gives no path to that optimum. With no final time, from the equilibrium of "
        f"Table 2 and with taxes of at most {listed(problem.upper)}, the best path is worth "
        f"{number(best.objective, 6)}. It lifts the three taxes for the first {listed(untaxed, 2)} "
        "years, so that the fleets grow and fish the stocks down. From year "
        f"{number(best.time[np.flatnonzero(is_away)[-1] + 1], 2)} every stock and effort is within "
        f"5% of where it settles: {listed(np.asarray(best.steady_state))}."
    )


def tables() -> Comparison:
    problem = load_scenario("lake-victoria-tax").problem
    found, best = trusted(equilibria(problem)), trusted(steady_state(problem))
    coexistence = found.state[found.count - 1]
    entries = compare("2", _NAMES[:6], "20 20 20 20 30 10", coexistence)
    # The paper rounds the coefficients of its equation (48), which costs the later digits.
    cause = Cause("sign in (37b)", optimum_by_hand(problem, -1), rtol=1e-5)
    entries += compare("3", _NAMES, _TABLE_3, np.append(best.state, best.control), cause)
    gap = np.abs(optimum_by_hand(problem, 1) / np.append(best.state, best.control) - 1).max()
    proof = "No certificate was found" if found.certificate is None else "A certificate was found"
    notes = [
        "Table 3: equation (37b) subtracts two predation terms that follow from (35) with a plus. "
        "The re-enacted column solves the paper's conditions with the minus; with the plus they "
        f"give our values to within {max(gap, 1e-12):.0e}.",
        f"There are {int(found.count)} non-negative equilibria, {int(found.stable.sum())} of them "
        "stable. The paper lists 18, some with effort on an absent stock, where effort would "
        f"decay. {proof} that coexistence is globally stable, with no side condition.",
        _tax_path_note(tax_path()),
    ]
    return Comparison(entries, notes)


def figures() -> Figures:
    problem = load_scenario("lake-victoria-tax").problem.set(initial=_START, horizon=40, N=600)
    best = trusted(steady_state(problem))
    yield "1", plot.trajectory(simulate(problem))
    yield "3-5-7", plot.trajectory(simulate(problem, best.control))
    yield "tax-path", plot.solution(tax_path())
    by_effort = managed(problem).set(control=best.state[3:])
    for index in (1, 2, 3):
        tax, effort = f"tau{index}", f"E{index}"
        taxes = problem.get(tax) * np.array([0.5, 1, 1.5])
        yield str(2 * index), plot.trajectories(problem, tax, list(taxes))
        efforts = by_effort.get(effort) * np.array([0.5, 1, 1.5])
        yield str(7 + index), plot.trajectories(by_effort, effort, list(efforts))
