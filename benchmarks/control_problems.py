"""The control problems with known answers, and seeded random ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from equations import EQUATIONS, Equations
from jaxtyping import Array

import jaxfish


class Case(NamedTuple):
    problem: jaxfish.Problem
    equations: Equations
    reference: float | None = None  # from a closed form, or a published or independent solve
    terminal: Any = lambda state: 0


class SquareRootUtility(jaxfish.Model):
    states = ("stock",)
    controls = ("consumption",)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return state * (1 - state) - control

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.sqrt(control[0])

    def terminal_value(self, state: Array) -> Array:
        return jnp.log(state[0]) / 2


class Timber(jaxfish.Model):
    states = ("timber",)
    controls = ("reinvestment",)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return state * control

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return state[0] * (1 - control[0])


def built_in(name: str, reference: float | None = None, **changes: Any) -> Case:
    return Case(jaxfish.load_scenario(name).problem.set(**changes), EQUATIONS[name], reference)


def cases() -> dict[str, Case]:
    floored = {"initial": 3, "floor": 1, "horizon": 40, "intervals": 160}
    return {
        "effort": built_in("lake-albert-effort", 28.757752),
        "effort, 736 intervals": built_in("lake-albert-effort", 28.804138, intervals=736),
        "effort, discounted": built_in("lake-albert-effort", 21.788065, discount=0.05),
        "yield": built_in("lake-albert-yield", 6562.728036),
        "yield, floor": built_in("lake-albert-yield", 2176.99038, **floored),
        "tax": built_in("lake-victoria-tax", 1095.10238),
        "pollution": built_in("lake-victoria-pollution", 1381367.8),
        "two-prey": built_in("lake-victoria-two-prey"),
        "lotka-volterra": built_in("lotka-volterra-fishing", -1.3443364),
        "clark": built_in("clark", 106.905996),
        # The closed form is for a continuous control, which this grid comes within 1e-6 of.
        "square root": Case(
            jaxfish.Problem(SquareRootUtility(), initial=0.4, horizon=4, intervals=200),
            lambda v, x, u: ([x[0] * (1 - x[0]) - u[0]], u[0] ** 0.5),
            np.log(0.4) / 2 + 2,
            lambda state: np.log(state[0]) / 2,
        ),
        "timber": Case(
            jaxfish.Problem(Timber(), initial=100, horizon=5),
            lambda v, x, u: ([x[0] * u[0]], x[0] * (1 - u[0])),
            100 * np.exp(4),
        ),
    }


def random_case(name: str, seed: int) -> Case:
    """Parameters within 30% of the scenario's, a start within a factor of 2, any discount."""
    rng, problem = np.random.default_rng(seed), jaxfish.load_scenario(name).problem
    changes = {
        key: value * rng.uniform(0.7, 1.3, value.shape) for key, value in problem.parameters.items()
    }
    return built_in(
        name,
        initial=problem.initial * 2 ** rng.uniform(-1, 1, problem.initial.shape),
        discount=rng.uniform(0, max(0.1, 2 * float(problem.discount))),
        **changes,
    )
