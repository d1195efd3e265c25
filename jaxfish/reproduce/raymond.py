"""Two prey and a predator in Lake Victoria. The one table holds parameters, so only figures."""

import numpy as np

from jaxfish import plot
from jaxfish.analysis.equilibria import equilibria
from jaxfish.core.text import number
from jaxfish.integration.run import simulate
from jaxfish.io.scenario import load_scenario
from jaxfish.models.problem import Problem
from jaxfish.reproduce.entries import Comparison, Figures, listed, trusted
from jaxfish.studies.basins import Basins, basins, title_of

TITLE = "Raymond, Hugo and Kung'aro (2019): two prey and a predator in Lake Victoria"
# Our choices, at which perch persists and coexistence is stable, so that effort on it matters.
_VIABLE = {"w": 0.35, "E3": 1.1, "horizon": 300, "intervals": 600}
_BOX = {"cichlids": (0, 300), "tilapia": (0, 150), "Nile perch": (0, 400)}


def _basins(problem: Problem) -> Basins:
    return trusted(basins(problem, _BOX, size=1024))


def _outcome(found: Basins) -> str:
    parts = [
        f"{each.share:.1%} reach the {title_of(each)}"
        + f" at {listed(each.state, 5)}" * (each.cycle is None)
        for each in found.attractors
    ]
    left = found.unsettled + found.failed
    return ", ".join(parts + [f"{left:.1%} have not settled"] * (left > 0))


def meets_theorem_2(problem: Problem) -> bool:
    """Its conditions, in the terms of the rescaled equations (2), where z = w x3."""
    given = {name: np.asarray(value) for name, value in problem.parameters.items()}
    (r1, r2), (k1, k2) = given["r"], given["K"]
    # P > e for each prey, with P = a / w and e = conversion times a K.
    is_eaten_faster = max(given["a31"] * k1, given["a32"] * k2) < 1 / given["w"]
    return bool(is_eaten_faster and r1 * r2 > (given["a12"] * k2 + given["a21"] * k1) ** 2)


def _stability_note(problem: Problem) -> str:
    viable, cycling = problem.set(**_VIABLE), problem.set(w=_VIABLE["w"])
    # The same fishery, with perch counted in thousands.
    factors = {"a13": 1e3, "a23": 1e3, "a31": 1e-3, "a32": 1e-3}
    rescaled = cycling.set(**{name: by * cycling.get(name) for name, by in factors.items()})
    as_given, in_thousands = ("hold" if meets_theorem_2(x) else "fail" for x in (cycling, rescaled))
    return (
        "Theorem 2 gives conditions for coexistence to be globally stable. We follow 1,024 starts "
        f"with stocks of up to {listed([high for _, high in _BOX.values()])}, which is evidence "
        f"and not proof. With the paper's values, {_outcome(_basins(problem))}. At w = "
        f"{_VIABLE['w']} and E3 = {_VIABLE['E3']}, {_outcome(_basins(viable))}. At E3 = "
        f"{number(cycling.get('E3'))}, {_outcome(_basins(cycling))}. The conditions do not involve "
        f"the efforts, so they cannot tell those two apart: they {as_given} for both, and "
        f"{in_thousands} for both if perch is counted in thousands."
    )


def tables() -> Comparison:
    problem = load_scenario("lake-victoria-two-prey").problem
    given = problem.parameters
    gain = (
        given["a31"] * given["a13"] / given["beta"] + given["a32"] * given["a23"] / given["gamma"]
    )
    found = trusted(equilibria(problem))
    stable = np.asarray(found.state)[np.asarray(found.stable)]
    note = (
        "The paper's table holds parameters and no results. It does not give a32 or the efforts, "
        f"which we take as {number(given['a32'])} and {listed(problem.control)}. Perch can then "
        f"gain at most {number(gain)} a year from its prey, against a mortality w of "
        f"{number(given['w'])}. There are {int(found.count)} equilibria, and the stable one is "
        f"{listed(stable)}. Figures 2 to 5 are drawn at w = {_VIABLE['w']} and "
        f"E3 = {_VIABLE['E3']}, where all three species persist."
    )
    return Comparison([], [note, _stability_note(problem)])


def figures() -> Figures:
    problem = load_scenario("lake-victoria-two-prey").problem
    viable = problem.set(**_VIABLE)
    yield "1", plot.trajectory(simulate(problem))
    yield "2", plot.phase_portrait(equilibria(viable))
    for index, efforts in enumerate(([0.5, 1, 3], [0.5, 1, 3], [1.05, 1.1, 1.2]), start=1):
        yield str(2 + index), plot.trajectories(viable, f"E{index}", efforts)
    yield "basins", plot.basins(_basins(viable))
    yield "cycle", plot.phase_portrait(equilibria(problem.set(w=_VIABLE["w"], horizon=600)))
    yield "6", plot.trajectory(simulate(problem.set(initial3=0)))
