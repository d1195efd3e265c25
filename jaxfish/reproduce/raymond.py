"""Two prey and a predator in Lake Victoria. The one table holds parameters, so only figures."""

import numpy as np

from jaxfish import plot
from jaxfish.analysis.equilibria import equilibria
from jaxfish.core.text import number
from jaxfish.integration.run import simulate
from jaxfish.io.scenario import load_scenario
from jaxfish.reproduce.entries import Comparison, Figures, listed, trusted

TITLE = "Raymond, Hugo and Kung'aro (2019): two prey and a predator in Lake Victoria"
# Our choices, at which perch persists and coexistence is stable, so that effort on it matters.
_VIABLE = {"w": 0.35, "E3": 1.1, "horizon": 300, "intervals": 600}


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
    return Comparison([], [note])


def figures() -> Figures:
    problem = load_scenario("lake-victoria-two-prey").problem
    viable = problem.set(**_VIABLE)
    yield "1", plot.trajectory(simulate(problem))
    yield "2", plot.phase_portrait(equilibria(viable))
    for index, efforts in enumerate(([0.5, 1, 3], [0.5, 1, 3], [1.05, 1.1, 1.2]), start=1):
        yield str(2 + index), plot.trajectories(viable, f"E{index}", efforts)
    yield "6", plot.trajectory(simulate(problem.set(initial3=0)))
