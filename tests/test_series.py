"""Parameters that follow a series, and starts that follow the parameters."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import InputError, models
from jaxfish.models.clock import starting_at

SCENARIO = (Path(__file__).parent / "stored/scenario-series-1.toml").read_text()


def load(tmp_path, text=SCENARIO):
    (tmp_path / "lake.toml").write_text(text)
    return jaxfish.load_scenario(tmp_path / "lake.toml").problem


def by_scipy(efforts=(0.2,) * 6, capacity=100, horizon=6):
    """The final stock and the profit, by integrating from each knot to the next."""
    knots = [t for t in (0.7, 1.1, 1.3, 5, 2, 2.45, 9) if t < horizon]
    y = [0.8 * capacity, 0]
    for begin, end in itertools.pairwise(np.union1d(np.linspace(0, horizon, 7), knots)):
        effort = efforts[int((begin + end) * 3 / horizon)]
        price = [1, 2, 0.5, 7][np.searchsorted([2, 2.45, 9], (begin + end) / 2)]

        def rates(t, y, effort=effort, price=price):
            heat = np.interp(t, [0.7, 1.1, 1.3, 5], [0, 0.5, -0.4, 1.5])
            growth = 0.8 * np.exp(-heat) * y[0] * (1 - y[0] / capacity)
            profit = price * effort * y[0] - 20 * effort**2
            return growth - effort * y[0], np.exp(-0.05 * t) * profit

        y = solve_ivp(rates, (begin, end), y, rtol=1e-11, atol=1e-11).y[:, -1]
    return y


def test_steps_end_at_the_knots_so_a_solver_keeps_its_order(tmp_path):
    problem, exact = load(tmp_path), by_scipy()
    path = jaxfish.simulate(problem)
    np.testing.assert_allclose([path.state[-1, 0], path.objective], exact, rtol=1e-8)
    assert jaxfish.simulate(problem, substeps=8).objective == pytest.approx(exact[1], rel=2e-6)


def test_members_have_their_own_starts_and_their_own_clocks(tmp_path):
    vary = {"K": [50, 100, 170], "horizon": [1.2, 6, 11]}
    found = jaxfish.ensemble(load(tmp_path), vary, substeps=16, outputs=["objective"])
    exact = [by_scipy(capacity=k, horizon=end)[1] for k, end in zip(*vary.values(), strict=True)]
    np.testing.assert_allclose(found.outputs["objective"], exact, rtol=1e-6)


@pytest.mark.slow
def test_an_optimum_and_its_gradient_match_scipy(tmp_path):
    problem = load(tmp_path)
    best = jaxfish.optimize(problem)
    efforts = np.asarray(best.control[:, 0])
    assert best.ok and best.objective == pytest.approx(by_scipy(efforts)[1], rel=1e-6)
    for step in np.vstack([np.eye(6), -np.eye(6)]):
        assert by_scipy(np.clip(efforts + 0.01 * step, 0, 1))[1] <= by_scipy(efforts)[1]
    slope = jax.grad(lambda k: jaxfish.simulate(problem.set(K=k), substeps=8).objective)(100.0)
    assert slope == pytest.approx((by_scipy(capacity=101) - by_scipy(capacity=99))[1] / 2, 1e-5)


@pytest.mark.parametrize("knots", [3, 40])
@pytest.mark.parametrize("between", ["hold", "linear"])
def test_a_series_of_any_length_has_numpys_values(knots, between):
    random = np.random.default_rng(knots)
    times, values = np.sort(random.uniform(0, 9, knots)), random.normal(size=knots)
    model = models.Equations(rates={"x": "a"}, parameters={"a": 0}, signed=["x"])
    model = models.Forced(model, a={"times": times, "values": values, "between": between})
    at = np.r_[times, random.uniform(-1, 10, 50)]
    found = jax.vmap(lambda t: model.dynamics(t, np.ones(1), np.zeros(0))[0])(at)
    held = values[np.maximum(np.searchsorted(times, at, "right") - 1, 0)]
    np.testing.assert_allclose(found, held if between == "hold" else np.interp(at, times, values))


def test_a_start_follows_its_parameters_until_it_is_given_a_value(tmp_path):
    problem = load(tmp_path)
    assert problem.set(K=50).initial == 40 and problem.set(x=3).set(K=50).initial == 3
    lake = jaxfish.load_scenario("lake-albert-effort").problem
    halves = lake.set(initial="K/2").set(initial2=7).set(K=[10, 20, 30])
    np.testing.assert_array_equal(halves.initial, [5, 7, 15])


def test_a_later_start_is_saved_and_continues_the_same_path(tmp_path):
    text = SCENARIO.replace('E*x" }', 'E*x + t" }') + "[seasons]\nr = {amplitude=0.3, period=1.7}"
    problem = load(tmp_path, text)
    whole = jaxfish.simulate(problem, substeps=8).state
    later = jaxfish.Problem(
        starting_at(problem.model, 2), initial=whole[2], horizon=4, intervals=4, control=0.2
    )
    for each in (problem, later):
        jaxfish.save_scenario(jaxfish.Scenario(each), tmp_path / "saved.toml")
        saved = jaxfish.load_scenario(tmp_path / "saved.toml").problem
        assert jax.tree.structure(saved) == jax.tree.structure(each)
    np.testing.assert_allclose(jaxfish.simulate(saved, substeps=8).state, whole[2:], rtol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[0.7, 1.1,", "[1.1, 0.7,", "each later than"),
        ("[0, 0.5, -0.4, 1.5]", "[0, 1]", "each of its 4 times"),
        ("[0, 0.5, -0.4, 1.5]", "[0, nan, 1, 1]", "heat_series must be a finite"),
        ('"linear"', '"cubic"', "between"),
        ("p = { times", "price = { times", "unknown parameter 'price'"),
        ("0.8*K", "0.8*k", "did you mean 'K'"),
        ("0.8*K", "x/2", "unknown name 'x'"),
        ("0.8*K", "-K", "non-negative"),
        (
            "[problem]",
            "[uncertainty]\np = {distribution='normal', mean=1, sd=1}\n[problem]",
            "p_series",
        ),
    ],
)
def test_bad_input_is_named(tmp_path, old, new, complaint):
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, SCENARIO.replace(old, new))


def test_a_series_in_calendar_years_is_pointed_out(tmp_path):
    problem = load(tmp_path)
    assert "calendar" not in str(jaxfish.simulate(problem))
    assert "the series of heat begins after the horizon" in str(
        jaxfish.simulate(problem.set(horizon=0.5))
    )
