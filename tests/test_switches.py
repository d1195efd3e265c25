"""A derivative through a switch that moves is refused, and any other is given."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import InputError, models

OPENING = Path(__file__).with_name("scenarios") / "opening.toml"


def profit_in_b(catch):
    model = models.Equations(
        rates={"x": "x*(1 - x) - catch"}, define={"catch": catch}, controls=["u"], profit="catch",
        parameters={"b": 0.3},
    )  # fmt: skip
    problem = jaxfish.Problem(model, initial=0.1, horizon=6, intervals=6, control=0.2)
    return lambda b: jaxfish.simulate(problem.set(b=b), substeps=64).objective


@pytest.mark.parametrize(
    ("catch", "mover"),
    [
        ("if(x < b, 0, u*x)", "the state"),
        ("if(x < 0.4, 0, b*u*x)", "the state"),
        ("u*x*(t % 1 < b/6)", "b"),
    ],
)
def test_a_moving_switch_is_refused_by_name(catch, mover):
    with pytest.raises(InputError, match=f"switch that moves with {mover},"):
        jax.grad(profit_in_b(catch))(0.3)


@pytest.mark.parametrize(
    "catch",
    ["if(x < b, x/b, 1)*u*x", "if(t < 2, 0, b*u*x)", "if(x < b/10, 0, b*u*x)"],
    ids=["continuous", "fixed in time", "never met"],
)
def test_a_harmless_switch_has_its_derivative(catch):
    profit = profit_in_b(catch)
    assert_allclose(
        jax.grad(profit)(0.3), (profit(0.3 + 1e-7) - profit(0.3 - 1e-7)) / 2e-7, rtol=1e-5
    )


def test_in_a_batch_only_the_member_that_meets_the_switch_has_no_derivative():
    slopes = jax.jit(jax.vmap(jax.grad(profit_in_b("if(x < b, 0, u*x)"))))(np.array([0.3, 0.01]))
    assert_allclose(slopes, [np.nan, 0])


def test_an_elasticity_in_the_switchs_time_is_refused(refused):
    flags = "--method", "elasticity", "--output", "objective", "--vary", "tau=10%"
    assert "jump at time 4, at a switch that moves with tau" in refused(
        "sensitivity", OPENING, *flags
    )


@pytest.mark.slow
def test_the_time_of_a_switch_is_not_fitted():
    problem = jaxfish.load_scenario(OPENING).problem
    path = jaxfish.simulate(problem.set(tau=4.5))
    data = {
        "time": path.time,
        "x": path.state[:, 0] * np.random.default_rng(0).lognormal(0, 0.02, 11),
    }
    with pytest.raises(InputError, match="moves with tau"):
        jaxfish.fit(data, problem, estimate=["tau"], starts=2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_policy_across_a_switch_in_the_state_is_called_optimal():
    model = models.Equations(
        rates={"x": "x*(1 - x) - u*x"}, controls=["u"], profit="u*x - u^2 + if(x < 0.5, 0, 0.01)"
    )
    problem = jaxfish.Problem(model, initial=0.1, horizon=6, intervals=6)
    for found in (
        jaxfish.optimize(problem),
        jaxfish.optimize_robust(problem, {"initial": jaxfish.Uniform(0.1, 0.2)}, size=8),
        jaxfish.optimize_feedback(problem, rules="constant", steps=20, paths=500),
    ):
        assert not found.ok and "switch that moves with the state" in found.message


@pytest.mark.slow
def test_an_optimum_has_no_derivative_in_the_time_of_a_switch():
    problem = jaxfish.load_scenario(OPENING).problem
    assert jaxfish.optimize(problem).ok
    with pytest.raises(InputError, match="moves with tau"):
        jax.grad(lambda tau: jaxfish.optimize(problem.set(tau=tau)).objective)(4.0)


@pytest.mark.slow
def test_a_member_whose_steps_straddle_a_jump_is_accurate_or_says_that_it_is_not():
    model = models.Equations(rates={"x": "if(t < tau, 2, -1)*x"}, parameters={"tau": 0.5})
    problem = jaxfish.Problem(model, initial=1, horizon=4, intervals=1)
    taus = np.random.default_rng(0).uniform(1, 3, 32)
    found = jaxfish.ensemble(problem, {"tau": np.append(2, taus)}, outputs=["final_state"])
    exact = np.exp(3 * np.append(2, taus) - 4)
    assert found.ok[0]  # Its jump is on the edge of a step.
    assert_allclose(found.outputs["final_state"][found.ok, 0], exact[found.ok], rtol=3e-4)
