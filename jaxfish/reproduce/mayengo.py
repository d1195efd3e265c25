"""Pollution in Lake Victoria: Tables 1 and 2, each with pollution (a) and without (b)."""

import numpy as np

from jaxfish import plot
from jaxfish.analysis.equilibria import equilibria
from jaxfish.analysis.reference_points import reference_points
from jaxfish.integration.run import simulate
from jaxfish.io.scenario import load_scenario
from jaxfish.models.problem import Problem
from jaxfish.reproduce.entries import Cause, Comparison, Figures, compare, trusted

TITLE = "Mayengo, Luboobi and Kuznetsov: pollution in Lake Victoria"
# The "MSY point" and the equilibrium. The paper rounds to five digits, which the exponents record.
_PRINTED = {
    "1a": ("1.6500e5 1.2692e5", "3.2977e5 2.5385e5"),
    "1b": ("2.7750e5 2.0385e5", "5.5486e5 4.0769e5"),
    "2a": ("1.2750e5 1.2308e5", "2.5498e5 2.4615e5"),
    "2b": ("2.5500e5 1.8077e5", "5.0995e5 3.6154e5"),
}


def cases() -> dict[str, Problem]:
    first = load_scenario("lake-victoria-pollution").problem
    second = first.set(q=[0.10, 0.12], d=[0.34, 0.15], alpha=1e-6, beta=2.5e-7, initial=2000)
    return {"1a": first, "1b": first.set(d=0), "2a": second, "2b": second.set(d=0)}


def tables() -> Comparison:
    entries = []
    for case, problem in cases().items():
        r, capacity, d, q, effort = (problem.get(name) for name in ("r", "K", "d", "q", "E"))
        cause = Cause("net of the harvest", capacity * (r - d - q * effort) / (2 * r))
        msy = np.diagonal(trusted(reference_points(problem)).msy.state)
        entries += compare(case, ("x at MSY", "y at MSY"), _PRINTED[case][0], msy, cause)
        found = trusted(equilibria(problem))
        entries += compare(case, ("x*", "y*"), _PRINTED[case][1], found.state[found.count - 1])
    notes = [
        "The printed MSY point, K (r - d - q E) / (2 r), is the stock that grows fastest net of "
        "the present harvest, and is right as that. Ours is the stock that gives the largest "
        "sustainable catch, which does not depend on the present effort.",
        "The printed tilapia equilibria are slightly below the roots of the paper's equations. We "
        "have not found why.",
    ]
    return Comparison(entries, notes)


def figures() -> Figures:
    for case, problem in cases().items():
        yield case, plot.trajectory(simulate(problem))
        yield f"{case}-phase", plot.phase_portrait(equilibria(problem))
