import json
from pathlib import Path

import jax
import numpy as np
import pytest
from feedback_rules import ONE_STOCK, THREE_SPECIES, exact_value, three_species_rewards
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import InputError, Status, models
from jaxfish.policies.ranges import control_range

pytestmark = pytest.mark.heavy
slow = pytest.mark.slow
STOCK = jaxfish.load_scenario("noisy-stock").problem
# Reed's (1979) model: the best rule leaves the same escapement every year, whatever the noise.
REED = jaxfish.Problem(
    models.Equations(
        rates={"x": "0"}, controls=["u"], profit="u*x", define={"S": "x*(1 - u)"}, shocks=["z"],
        pulse={"x": "g*S/(1 + 2*S)*exp(0.2*z - 0.02)"}, period=1, parameters={"g": 3},
    ),
    initial=0.8, horizon=60, intervals=60, discount=0.15,
)  # fmt: skip
SIMPLE = ["constant", "escapement"]


@pytest.fixture(scope="module")
def reed():
    return jaxfish.optimize_feedback(REED, rules=SIMPLE, paths=2000)


def test_reeds_constant_escapement_is_found(reed):
    stocks = np.array([0.5, 0.7, 0.9])
    left = stocks * (1 - jax.vmap(lambda x: reed.policy(0.0, x))(stocks[:, None])[:, 0])
    assert reed.ok and reed.policy.kind == "escapement"
    assert_allclose(left, (np.sqrt(3 * np.exp(-0.15)) - 1) / 2, rtol=0.03)
    constant = reed.rules["constant"]
    assert constant.shortfall == pytest.approx(reed.objective - constant.objective)
    assert constant.shortfall > 5 * constant.shortfall_error > 0


def test_a_saved_rule_earns_what_was_reported(reed, tmp_path, cli):
    jaxfish.save_rule(reed.policy, tmp_path / "rule.json")
    rule = jaxfish.load_rule(tmp_path / "rule.json")
    profits = jaxfish.ensemble(REED, None, size=4000, policy=rule, seed=9).outputs["objective"]
    assert abs(profits.mean() - reed.objective) < 4 * 1.23 * reed.objective_error
    assert reed.objective_error == pytest.approx(profits.std() / 2000**0.5, rel=0.1)
    jaxfish.save_scenario(jaxfish.Scenario(REED), tmp_path / "reed.toml")
    run = cli(
        "simulate", tmp_path / "reed.toml", "--rule", tmp_path / "rule.json", "--seed", 2, "--json"
    )
    assert_allclose(run.json["state"], jaxfish.simulate(REED, reed.policy, seed=2).state)
    assert (
        "not those of this model" in cli("simulate", "clark", "--rule", tmp_path / "rule.json").err
    )


@slow
def test_a_cap_on_risk_is_held_and_used_under_uncertainty():
    problem, vary = REED.set(floor=0.45, horizon=20, intervals=20), {"g": jaxfish.Uniform(2.7, 3.3)}
    found = jaxfish.optimize_feedback(problem, vary, rules=SIMPLE, risk=0.1, observation_error=0.1)
    assert found.ok and 0.06 < found.risk < 0.1 + 2 * found.risk_error
    hopeless = jaxfish.optimize_feedback(
        problem.set(floor=2), vary, rules=SIMPLE, observation_error=0.1
    )
    assert hopeless.status == Status.INFEASIBLE


@slow
@pytest.mark.parametrize(
    ("sigma", "mu"),
    [
        pytest.param(*case, marks=[pytest.mark.exhaustive] * (i == 0))
        for i, case in enumerate(ONE_STOCK)
    ],
)
def test_rules_come_near_the_hamilton_jacobi_bellman_optimum(sigma, mu):
    found = jaxfish.optimize_feedback(STOCK.set(sigma=sigma, mu=mu))
    value = exact_value(found.policy, sigma, mu)
    assert found.ok and 0.995 * ONE_STOCK[sigma, mu] < value < 1.0001 * ONE_STOCK[sigma, mu]
    assert abs(found.objective - value) < 4 * found.objective_error
    best_constant = {0.2: 166.41, 0.3: 107.13}[sigma]
    assert exact_value(found.rules["constant"].policy, sigma, mu) == pytest.approx(
        best_constant, rel=1e-3
    )


@slow
@pytest.mark.exhaustive
def test_the_three_species_benchmark_is_beaten(cli, tmp_path):
    run = cli("feedback", THREE_SPECIES, "--rule", "network", "--json", "--out", tmp_path)
    rewards = three_species_rewards(jaxfish.load_rule(tmp_path / "rule.json"))
    assert run.status == 0 and rewards.mean() > 70.15
    assert abs(rewards.mean() - run.json["objective"]) < 6 * run.json["objective_error"]
    assert (tmp_path / "feedback.png").exists()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rules": "hokey-stick"}, "did you mean 'hockey-stick'"),
        ({"risk": 0.1}, "the problem has none"),
        ({"observation_error": -1}, "from 0 to 2"),
        ({"vary": {"horizon": jaxfish.Uniform(1, 2)}}, "horizon that does not vary"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxfish.optimize_feedback(REED, **options)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"format": 2}, "format 2 is not known"),
        ({"kind": "os.system"}, "unknown kind"),
        ({"size": [0]}, "size must hold positive"),
        ({"layers": []}, "damaged"),
        ({"lower": "__import__('os')"}, "damaged"),
    ],
)
def test_a_damaged_rule_file_is_refused(tmp_path, change, complaint):
    record = json.loads((Path(__file__).parent / "stored/rule-network-1.json").read_text())
    (tmp_path / "rule.json").write_text(json.dumps(record | change))
    with pytest.raises(InputError, match=complaint):
        jaxfish.load_rule(tmp_path / "rule.json")


@slow
def test_a_rule_outgrows_the_size_that_its_control_has_at_the_start():
    """A small fleet makes investment look small. At a constant rate I it grows as
    k = I + (k0 - I) exp(-t), so the best rate has a closed form."""
    model = models.Equations(
        rates={"k": "I - k"}, controls=["I"], profit="10 + k - b*k^2/2 - I/4", parameters={"b": 1}
    )
    problem = jaxfish.Problem(model, initial=0.001, horizon=10, intervals=10, upper=1e6)
    found = jaxfish.optimize_feedback(problem, rules="constant", paths=2)
    # 9, 0.5 and 8.5 are the integrals of 1 - exp(-t), its product with exp(-t), and its square.
    best = (9 - 0.001 * 0.5 - 10 / 4) / 8.5
    assert control_range(problem).upper < best / 50
    assert found.ok and found.policy(0.0, [0.001]) == pytest.approx(best, rel=0.01)
    endless = jaxfish.optimize_feedback(problem.set(b=0), rules="constant", paths=2)
    assert endless.status == Status.UNBOUNDED


@slow
@pytest.mark.exhaustive
def test_pindycks_linear_rule_is_found_however_wide_the_bound():
    problem = jaxfish.load_scenario(
        Path(__file__).with_name("scenarios") / "pindyck-noise.toml"
    ).problem
    found = jaxfish.optimize_feedback(problem, paths=2000)
    assert found.ok and abs(found.objective + 193.7298) < 0.2 + 3 * found.objective_error
    assert_allclose([found.policy(5.0, [s])[0] / s for s in (0.5, 0.7)], 0.2102967, rtol=0.04)
    assert_allclose(*(control_range(problem.set(upper=upper)) for upper in (1e2, 1e8)))
