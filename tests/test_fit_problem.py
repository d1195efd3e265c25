"""Fits of any model, multi-species ones included."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import InputError, models

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]

ESTIMATE = ["r", "A[1,2]", "A[2,1]", "initial"]
TIMES = np.arange(21.0)


@pytest.fixture(scope="module")
def problem():
    """Its values have the right signs, and are otherwise far from the truth."""
    ecology = models.FoodWeb(r=[1, -1], A=[[0, -1], [1, 0]])
    model = models.Fishery(ecology, models.Effort([1, 1]), models.Market([1, 1]), ("hare", "lynx"))
    return jaxfish.Problem(model, initial=1, horizon=20)


def cycles(a, g, b, d, *start):
    def rates(t, y):
        return (a + b * y[1]) * y[0], (g + d * y[0]) * y[1]

    return solve_ivp(rates, (0, 20), start, "DOP853", TIMES, rtol=1e-9).y


@pytest.mark.slow
def test_cycles_with_gaps_reach_the_optimum_that_scipy_finds_from_the_truth(problem):
    truth = np.array([0.7, -0.5, -4e-5, 2e-6, 4e5, 6e3])
    counts = cycles(*truth) * np.random.default_rng(0).lognormal(0, 0.15, (2, 21))
    counts[0, 5] = counts[1, 12] = np.nan
    frame = pd.DataFrame({"Year": TIMES + 1950, "Lynx": counts[1], "Hare": counts[0]})
    fit = jaxfish.fit(frame[::-1], problem, estimate=ESTIMATE, starts=32)

    def nll(factors):
        squares = np.nanmean(np.log(counts / cycles(*truth * factors)) ** 2, axis=1)
        return 10 * np.sum(np.log(2 * np.pi * squares) + 1)

    best = optimize.minimize(nll, np.ones(6), method="SLSQP", bounds=[(0.5, 2)] * 6, tol=1e-9)
    assert fit.ok and fit.nll == pytest.approx(best.fun, abs=1e-3)
    found = [fit.problem.get(name) for name in list(fit.parameters)[:6]]
    np.testing.assert_allclose(found, truth * best.x, rtol=1e-3)
    draws = fit.bootstrap(32).draws
    assert list(draws) == ["r1", "r2", "A[1,2]", "A[2,1]", "initial1", "initial2"]
    assert len(jaxfish.plot.biomass(fit).axes) == 2


def test_lynx_and_hare_are_within_five_percent_of_posteriordb(reference_data, problem):
    frame = pd.read_csv(reference_data / "hudson_lynx_hare.csv")
    fit = jaxfish.fit(frame, problem, estimate=ESTIMATE, starts=32)
    found = [fit.parameters[name] for name in ("r1", "A[1,2]", "r2", "A[2,1]")]
    assert fit.ok
    np.testing.assert_allclose(found, [0.5469, -0.02775, -0.8001, 0.02409], rtol=0.05)


class Cooling(jaxfish.Model):
    """A signed state, under a policy that changes between observations."""

    rate: float = models.positive(default=1.0)
    states = ("anomaly",)
    signed = ("anomaly",)
    controls = ("heat",)

    def dynamics(self, t, state, control):
        return control - self.rate * state

    def profit(self, t, state, control):
        return jnp.zeros(())


def test_a_users_model_under_a_schedule_matches_its_closed_form():
    times = np.array([0, 0.3, 1.1, 1.9, 2.2, 3.4, 4.0])
    exact = -2 * np.exp(-0.6 * times) - 1.5 / 0.6 * np.expm1(-0.6 * np.maximum(times - 2, 0))
    problem = jaxfish.Problem(
        Cooling(), initial=5, horizon=4, intervals=2, upper=2, control=[0, 1.5]
    )
    fit = jaxfish.fit(
        {"time": times, "anomaly": exact}, problem, estimate="rate", fixed={"initial": -2}, starts=8
    )
    assert fit.ok and fit.parameters["rate"] == pytest.approx(0.6, rel=1e-6)
    np.testing.assert_allclose(fit.series["anomaly"].fitted, exact, rtol=1e-5)


@pytest.mark.slow
def test_steps_that_are_too_long_are_shortened_and_an_index_gets_its_own_catchability():
    times = np.arange(12.0)
    model = models.Fishery(
        models.FoodWeb([1], [8]), models.Effort([1]), models.Market([1]), ["cod"]
    )
    noise = np.random.default_rng(0).lognormal(0, 0.05, 12)

    def logistic(r):
        return 8 / (1 + 799 * np.exp(-r * times))

    index = 300 * logistic(1.2) * noise
    problem = jaxfish.Problem(model, initial=0.01, horizon=1)
    fit = jaxfish.fit(
        {"t": times, "cod": index}, problem, estimate="r", relative="cod", starts=4, substeps=2
    )
    best = optimize.minimize_scalar(lambda r: np.log(index / logistic(r)).std(), (1, 1.5)).x
    assert fit.ok and fit.parameters["r"] == pytest.approx(best, rel=5e-5)
    assert fit.parameters["observation_q"] == pytest.approx(300, rel=0.05)


def logistic_counts(r, sd, seed):
    times = np.arange(12.0)
    exact = 100 / (1 + (100 / 60 - 1) * np.exp(-r * times))
    return {"year": 1990 + times, "x": exact * np.random.default_rng(seed).lognormal(0, sd, 12)}


def typed(rate, **parameters):
    model = models.Equations(rates={"x": rate}, controls=["E"], profit="E*x", parameters=parameters)
    return jaxfish.Problem(model, initial=60, horizon=10)


def test_positive_parameters_stay_positive_and_the_output_says_what_is_assumed(cli, tmp_path):
    pd.DataFrame(logistic_counts(0.08, 0.15, 1)).to_csv(tmp_path / "x.csv", index=False)
    problem = typed("r*x*(1 - x/K) - E*x", r=0.3, K=120)
    uncertainty = dict.fromkeys(["K", "discount"], jaxfish.Uniform(0.01, 0.1))
    scenario = jaxfish.Scenario(problem, uncertainty=uncertainty, feedback={"hold": True})
    jaxfish.save_scenario(scenario, tmp_path / "typed.toml")
    flags = ("--estimate", "r,K", "--starts", 4, "--peels", 0, "--bootstrap", 128)
    run = cli(
        "fit", tmp_path / "x.csv", "--scenario", tmp_path / "typed.toml", *flags,
        "--out", tmp_path / "out",
    )  # fmt: skip
    saved = jaxfish.load_scenario(tmp_path / "out/scenario.toml")
    assert run.status == 0 and len(saved.draws["r"]) > 120
    assert min(saved.draws["r"].min(), saved.draws["K"].min()) > 0
    assert pd.read_csv(tmp_path / "out/parameters.csv")["Hessian 2.5%"].min() >= 0
    for text in (run.out, saved.description):
        assert "assumes no fishing" in text and "starting at time 1990" in text
    assert "first observation, 1990" in run.out and "taken as exact (x = 60)" in run.out
    assert list(saved.uncertainty) == ["discount"] and saved.feedback == {"hold": True}


def test_a_model_with_no_control_or_profit_matches_its_closed_form():
    model = models.Equations(rates={"x": "r*x*(1 - x/K)"}, parameters={"r": 0.1, "K": 300})
    problem = jaxfish.Problem(model, initial=60, horizon=10)
    fit = jaxfish.fit(logistic_counts(0.4, 0, 0), problem, estimate=["r", "K"], starts=4)
    assert fit.ok and not any("fishing" in text for text in fit.warnings)
    np.testing.assert_allclose([fit.parameters["r"], fit.parameters["K"]], [0.4, 100], rtol=1e-5)


@pytest.mark.slow
def test_a_parameter_crosses_zero_only_if_the_data_insist():
    times, problem = np.arange(12.0), typed("r*x - E*x", r=0.3).set(E=0.05)
    counts = 60 * np.exp(-0.2 * times) * np.random.default_rng(0).lognormal(0, 0.05, 12)
    slope = times @ np.log(counts / 60) / (times @ times)
    free, bounded, held = (
        jaxfish.fit({"t": times, "x": counts}, problem, estimate="r", starts=4, bounds=bounds)
        for bounds in ({}, {"r": (-1, 1)}, {"r": (0, 1)})
    )
    for fit in (free, bounded):
        assert fit.ok and fit.parameters["r"] == pytest.approx(slope + 0.05, rel=1e-5)
    assert any("r is below zero" in text for text in free.warnings) and not bounded.warnings
    assert held.parameters["r"] > 0


@pytest.mark.parametrize(
    ("columns", "options", "complaint"),
    [
        ({"hares": TIMES + 1}, {}, "did you mean 'hare'"),
        ({"hare": TIMES}, {}, "hare is 0 at time 0"),
        ({"hare": ["many"] * 21}, {}, "must hold numbers"),
        ({"hare": [1, 2]}, {}, "2 values for 21 times"),
        ({"time": TIMES // 2}, {}, "a time of its own"),
        ({}, {"estimate": []}, "which parameters"),
        ({}, {"estimate": ["discount"]}, "does not affect"),
        ({}, {"bounds": {"q": (0, 1)}}, "not estimated"),
        ({}, {"relative": ["hare"]}, "relative series"),
        ({}, {"time": "annual"}, "not for a Problem"),
    ],
)
def test_bad_input_is_named(problem, columns, options, complaint):
    data = {"time": TIMES, "lynx": TIMES + 1} | columns
    with pytest.raises(InputError, match=complaint):
        jaxfish.fit(data, problem, **{"estimate": ESTIMATE} | options)
