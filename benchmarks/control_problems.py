"""The control problems with known answers, and seeded random ones."""

from typing import Any, NamedTuple

import equations as written
import jax.numpy as jnp
import numpy as np
from casadi_general import Limit
from equations import EQUATIONS, Equations, catch_of
from jaxtyping import Array
from large_problems import PROBLEMS

import jaxfish


class Case(NamedTuple):
    problem: jaxfish.Problem
    equations: Equations
    reference: float | None = None  # from a closed form, or a published or independent solve
    terminal: Any = lambda state: 0
    limits: tuple[Limit, ...] = ()  # the problem's constraints, again
    pulse: Any = None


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


def constrained_cases() -> dict[str, Case]:
    def held(name: str, reference: float, texts: list[str], *limits: Limit) -> Case:
        return built_in(name, reference, constraints=texts)._replace(limits=limits)

    effort, targets = "lake-albert-effort", (30, 6, 12)
    catch = [catch_of(EQUATIONS[effort], species) for species in range(3)]
    return {
        "targets": held(
            effort, 17.94909326, [f"final(x{i + 1}) == {x}" for i, x in enumerate(targets)],
            *(Limit("final", lambda v, x, u, i=i: x[i], x, x) for i, x in enumerate(targets)),
        ),
        "quota": held(
            effort, 27.82941693, ["total(catch3) <= 2"], Limit("total", catch[2], high=2)
        ),
        "fleet cap": held(
            effort, 24.58120234, ["u1 + u2 + u3 <= 0.2"],
            Limit("path", lambda v, x, u: u[0] + u[1] + u[2], high=0.2),
        ),
        "landings cap": held(
            effort, 20.13187474, ["catch1 + catch2 + catch3 <= 1"],
            Limit("path", lambda *at: sum(each(*at) for each in catch), high=1),
        ),
        "slow change": held(
            "clark", 106.74846821, ["-0.1 <= change(u1) <= 0.1"],
            Limit("change", lambda v, x, u: u[0], -0.1, 0.1),
        ),
        "unstable": built_in("lake-albert-yield", 250.51202656, initial=3, discount=0.2, floor=1),
    }  # fmt: skip


def pulsed_cases() -> dict[str, Case]:
    model = jaxfish.models.Equations(
        rates={"x": "0"}, controls=["u"], profit="x_catch",
        define={"x_catch": "u*x", "S": "x*(1 - u)"}, pulse={"x": "3*S/(1 + 2*S)"}, period=1,
    )  # fmt: skip
    yearly = jaxfish.Problem(model, initial=1, horizon=20, intervals=20, discount=0.05)
    ages = jaxfish.load_scenario("age-structured").problem
    return {
        "yearly map": Case(yearly, written.yearly_map, 3.88910077, pulse=written.yearly_map_pulse),
        "ages": Case(ages, written.ages, 905.0012843, pulse=written.ages_pulse),
    }


def every_case() -> dict[str, Case]:
    large = {name: PROBLEMS[name]() for name in ("5 zones", "chain of 10", "coast of 30")}
    large = {name: Case(each.problem, each.equations) for name, each in large.items()}
    return cases() | constrained_cases() | pulsed_cases() | large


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
