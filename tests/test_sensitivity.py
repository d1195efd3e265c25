from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from equations import EQUATIONS, scipy_path
from numpy.testing import assert_allclose
from SALib.analyze import sobol
from scipy import optimize

import jaxfish
from jaxfish import Uniform, models

EFFORT = jaxfish.load_scenario("lake-albert-effort").problem
CLARK = jaxfish.load_scenario("clark").problem


def ishigami(problem):
    x, y, z = problem.get("r")
    return jnp.sin(x) + 7 * jnp.sin(y) ** 2 + 0.1 * z**4 * jnp.sin(x)


def test_sobol_indices_match_ishigamis_exact_values_and_salib():
    study = jaxfish.sensitivity(EFFORT, {"r": Uniform(-np.pi, np.pi)}, ishigami, size=2**13)
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.01 * np.pi**8 * 8 / 225
    exact = {"first": alone, "total": alone + together * np.array([1, 0, 1])}
    names = {"num_vars": 3, "names": list(study.factors)}
    theirs = sobol.analyze(names, study.members.outputs["value"], calc_second_order=False, seed=1)
    for name, key in (("first", "S1"), ("total", "ST")):
        value, low, high = (study.measures[name + end][0] for end in ("", "_low", "_high"))
        truth = exact[name] / (alone.sum() + together)
        assert_allclose(value, truth, atol=5e-3)
        assert np.all((low < truth) & (truth < high))
        assert_allclose(value, theirs[key], atol=1e-12)
        assert_allclose((high - low) / 2, theirs[f"{key}_conf"], rtol=0.3)


def test_morris_separates_linear_interacting_and_idle_factors():
    def function(problem):
        x, y, z = problem.get("r")
        return -3 * x + y * z

    study = jaxfish.sensitivity(
        EFFORT, {"r": Uniform(-1, 1), "K1": Uniform(1, 2)}, function, method="morris"
    )
    table = study.to_frame().loc["value"]
    assert_allclose(table.loc["r1", ["mu", "mu_star", "sigma"]], [-6, 6, 0], atol=1e-12)
    assert_allclose(table.loc[["r2", "r3"], "mu_star"], 1, atol=0.15)
    assert table.loc["r2", "sigma"] > 1
    assert table.loc["K1", "mu_star"] == 0


def test_groups_with_a_failed_member_are_reported():
    study = jaxfish.sensitivity(
        EFFORT, {"r": Uniform(-0.01, 1)}, lambda p: jnp.log(p.get("r")).sum()
    )
    assert not study.ok
    assert 0 < study.dropped[0] < 100
    assert "left out" in study.message
    assert_allclose(study.measures["total"], 1 / 3, atol=0.05)


def test_an_infinite_bound_has_no_elasticity_and_spoils_no_other():
    problem = CLARK.set(upper=np.inf)
    study = jaxfish.sensitivity(
        problem, ["upper", "K"], lambda each: each.get("K") ** 2, method="elasticity"
    )
    assert study.ok and len(study.factors) == 1
    assert_allclose(study.measures["elasticity"], 2)


def test_elasticities_match_finite_differences_in_scipy():
    problem = EFFORT.set(control=0.05)
    study = jaxfish.sensitivity(problem, ["r1", "K3"], method="elasticity", outputs=["objective"])

    def profit(name, factor):
        moved = problem.set(**{name: factor * problem.get(name)})
        return scipy_path(EQUATIONS["lake-albert-effort"], moved, 0.05)[1]

    slopes = [(profit(name, 1.0001) - profit(name, 0.9999)) / 2e-4 for name in study.factors]
    assert_allclose(study.measures["elasticity"][0], np.divide(slopes, abs(profit("r1", 1))), 1e-5)


@pytest.mark.slow
def test_the_reoptimised_profit_is_homogeneous_in_money():
    study = jaxfish.sensitivity(CLARK, ["p", "c"], "optimize", method="elasticity")
    table = study.to_frame()["elasticity"].groupby("output").sum()
    assert_allclose(table["objective"], 1, rtol=1e-6)
    assert_allclose(table["mean_control[stock quota]"], 0, atol=1e-5)


def one_decision(**settings):
    """With no growth, an effort E leaves exp(-q E) of the stock and earns 1 - exp(-q E) - c E."""
    fishery = models.Fishery(
        models.FoodWeb([0.0]), models.Effort([1.0]), models.Market([1.0], [0.4]), ["fish"]
    )
    return jaxfish.Problem(fishery, initial=1, horizon=1, intervals=1, upper=2, **settings)


@pytest.mark.parametrize("tail", [1, 0.2])
def test_a_robust_policy_matches_the_closed_form(tail):
    best = jaxfish.optimize_robust(one_decision(), {"p": Uniform(0.5, 1.5)}, tail=tail)
    price = 0.5 + tail / 2
    assert best.ok
    assert_allclose(best.control, np.log(price / 0.4), rtol=0.02)
    assert_allclose(best.objective, price - 0.4 - 0.4 * np.log(price / 0.4), rtol=0.05)


def test_a_robust_policy_spends_its_risk_cap_and_no_more():
    best = jaxfish.optimize_robust(one_decision(floor=0.6), {"q": Uniform(0.5, 1.5)}, risk=0.1)
    limit = optimize.brentq(lambda effort: np.exp(-1.4 * effort) - 0.6, 0, 2)
    assert best.ok
    assert_allclose(best.control, limit, rtol=0.01)
    assert abs(best.risk - 0.1) < 3 * best.risk_error


@pytest.mark.slow
def test_a_cap_that_no_policy_holds_is_reported(cli, tmp_path):
    jaxfish.save_scenario(jaxfish.Scenario(one_decision(floor=0.6)), tmp_path / "one.toml")
    flags = ["--method", "robust", "--vary", "initial=0.5,1.5", "--json", "--out", tmp_path]
    run = cli("sensitivity", tmp_path / "one.toml", *flags)
    assert (run.status, run.json["status"]) == (1, "infeasible")
    assert run.json["risk"] > 0.08


@pytest.mark.slow
def test_an_output_that_a_floor_pins_gets_no_indices():
    problem = jaxfish.load_scenario(
        Path(__file__).with_name("scenarios") / "final-floor.toml"
    ).problem
    vary = {
        "p": jaxfish.Uniform(1.5, 3),
        "r": jaxfish.Uniform(0.4, 0.6),
        "c": jaxfish.Uniform(20, 40),
    }
    found = jaxfish.sensitivity(problem, vary, "optimize", size=16)
    has_indices = np.isfinite(found.measures["total"]).all(axis=1)
    assert dict(zip(found.outputs, has_indices, strict=True)) == {
        "objective": True, "mean_control[E]": True, "final_state[x]": False
    }  # fmt: skip
