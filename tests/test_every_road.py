"""One problem has one answer, whichever way it is asked, and however it is written."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import models

slow = pytest.mark.slow
# Each of these has, or once had, a meaning of its own to some verb.
AWKWARD = {"r": "T0", "K": "price_floor", "p": "r_period", "c": "upper1", "h": "status"}
GROWTH = ["r*x*(1 - x/K)", "r*x*log(K/x)/2", "r*x*(1 - (x/K)^2)", "r*x*(1 - x/K)*(x/K + 0.5)"]


def random_problem(seed, features, names=None, unit=1.0, upper=2.0):
    """A stock and its predator, with fish counted in `unit` and the features given."""
    rng = np.random.default_rng(seed)
    values = {
        "r": rng.uniform(0.6, 1.2),
        "K": rng.uniform(5, 20) / unit,
        "p": rng.uniform(1, 3) * unit,
    }
    values |= {"c": rng.uniform(0.5, 2)}
    capacity, growth = values["K"], GROWTH[seed % len(GROWTH)]
    text = {
        "rates": {"x": f"{growth} - 0.2*x*y/K - u*x", "y": "0.3*y*(1 + x/K - 2*y/K)"},
        "profit": "p*u*x - c*u - 4*u^2",
        "terminal_value": "p*x/3",
    }
    settings = {"initial": capacity * rng.uniform(0.3, 0.9, 2), "horizon": 8, "intervals": 8}
    if "seasons" in features:
        text["profit"] = f"({text['profit']})*(1 + sin(t)/2)"
    if "pulses" in features:
        text |= {"pulse": {"y": "y + r*x/10"}, "period": 2}
    if "fixed catch" in features:
        values["h"] = 0.3 * capacity
        text["rates"]["y"] += " - h"
        text["profit"] += " + p*h"
    if "noise" in features:
        text["noise"] = {"x": "0.2*x"}
    if "floor" in features:
        settings["floor"] = [0.9 * settings["initial"][0], 0]
    if "constraint" in features:
        settings["constraints"] = ["u <= 0.1"]

    def renamed(part):
        if isinstance(part, dict):
            return {key: renamed(value) for key, value in part.items()}
        return (
            re.sub(r"\w+", lambda word: (names or {}).get(word[0], word[0]), part)
            if isinstance(part, str)
            else part
        )

    parameters = {renamed(name): value for name, value in values.items()}
    model = models.Equations(controls=["u"], parameters=parameters, **renamed(text))
    return jaxfish.Problem(model, discount=0.05, control=0.2, upper=upper, **settings)


def assert_every_road_agrees(seed, features, task, cli, tmp_path, rtol):
    verb = {
        "simulate": lambda problem: jaxfish.simulate(problem, noise=False),
        "optimize": jaxfish.optimize,
        "steady-state": jaxfish.steady_state,
    }[task]
    output, problem = (
        "profit" if task == "steady-state" else "objective",
        random_problem(seed, features),
    )

    def answer(problem):
        return getattr(verb(problem), output)

    plain = verb(problem)
    assert plain.ok, plain.message
    r, expected = float(problem.get("r")), getattr(plain, output)
    rates = r * np.array([1, 0.999, 1.001, 1.2])
    one_by_one = np.array([answer(problem.set(r=each)) for each in rates])
    slope = (one_by_one[2] - one_by_one[1]) / (0.002 * r)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda r: answer(problem.set(r=r)))))(
        rates
    )
    assert_allclose(values, one_by_one, rtol=rtol, err_msg="under jit and vmap")
    assert_allclose(slopes[0], slope, rtol=1e-3, err_msg="under grad")

    options = {"outputs": [output]} | ({"noise": False} if task == "simulate" else {})
    members = jaxfish.ensemble(problem, {"r": rates}, task, **options)
    assert_allclose(members.outputs[output], one_by_one, rtol=rtol, err_msg="as members")
    study = jaxfish.sensitivity(problem, ["r"], task, method="elasticity", **options)
    assert_allclose(study.measures["elasticity"], slope * r / abs(expected), rtol=1e-3)

    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "own.toml")
    flags = ["--no-noise"] * (task == "simulate")
    assert_allclose(
        cli(task, tmp_path / "own.toml", "--json", *flags).json[output], expected, rtol=1e-12
    )

    for change in ({"unit": 1e-6}, {"unit": 1e4}, {"upper": 1e5}):
        assert_allclose(
            answer(random_problem(seed, features, **change)),
            expected,
            rtol=rtol,
            err_msg=str(change),
        )
    awkward = jaxfish.ensemble(
        random_problem(seed, features, AWKWARD),
        {"T0": rates, "price_floor": 0 * rates + problem.get("K")},
        task,
        **options,
    )
    assert_allclose(awkward.outputs[output], one_by_one, rtol=rtol, err_msg="under other names")


@pytest.mark.parametrize(
    ("seed", "features", "task"),
    [
        (0, ("seasons", "pulses", "noise"), "simulate"),
        pytest.param(1, ("fixed catch", "floor"), "simulate", marks=slow),
        pytest.param(2, ("floor", "seasons", "pulses"), "optimize", marks=slow),
        pytest.param(3, ("constraint", "noise"), "steady-state", marks=slow),
    ],
)
def test_every_road_gives_one_answer(seed, features, task, cli, tmp_path):
    assert_every_road_agrees(seed, features, task, cli, tmp_path, rtol=1e-5)


def test_a_seeded_path_is_one_by_every_road(cli, tmp_path):
    problem = random_problem(4, ("noise", "pulses"))
    expected = float(jaxfish.simulate(problem, seed=3).objective)

    def profit(seed, r):
        return jaxfish.simulate(problem.set(r=r), seed=seed).objective

    batch = jax.jit(jax.vmap(profit, (0, None)))(np.array([2, 3]), problem.get("r"))
    assert batch[0] != batch[1] == pytest.approx(expected, rel=1e-6)
    assert jaxfish.simulate(problem, seed=3, substeps=100).objective == pytest.approx(
        expected, rel=5e-3
    )
    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "own.toml")
    assert (
        cli("simulate", tmp_path / "own.toml", "--seed", 3, "--json").json["objective"] == expected
    )
