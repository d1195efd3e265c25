import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize, minimize_scalar

import jaxfish
from jaxfish.analysis.long_run import long_run_problem
from jaxfish.analysis.pontryagin import STARTS, long_run_optimum

TWO_PREY = jaxfish.load_scenario("lake-victoria-two-prey").problem


def test_gordon_schaefer_closed_forms_under_a_quota():
    problem = jaxfish.load_scenario("clark").problem.set(upper=0.7)
    points = jaxfish.reference_points(problem)
    assert_allclose([points.msy.state[0], points.joint_msy.state], 80.5 / 2)
    assert_allclose(points.msy.catch, 0.71 * 80.5 / 4)
    assert_allclose(points.mey.state, (80.5 + 17.5) / 2)
    assert_allclose(points.named()["open access"].state, 17.5)
    assert points.named()["open access"].profit == 0
    assert "Beyond the upper bound: MSY of stock, joint MSY." in points.message


def test_msy_under_pollution_is_not_the_stock_of_fastest_net_growth():
    points = jaxfish.reference_points(jaxfish.load_scenario("lake-victoria-pollution").problem)
    assert_allclose(np.diagonal(points.msy.state), [187500, 173076.92], rtol=1e-6)
    assert_allclose(points.msy.control, np.diag([0.25 / 0.05, 0.225 / 0.08]), rtol=1e-5)
    assert "No open-access equilibrium" in points.message


@pytest.mark.parametrize(
    ("w", "costs", "is_open"),
    [
        (0.3, [10, 12, 30], [True, True, True]),
        (0.3, [100, 12, 30], [False, True, True]),
        (0.3, [10, 100, 30], [True, False, True]),
        (1.0, [10, 12, 30], [True, True, False]),
        (0.3, [100, 100, 900], [False, False, False]),
    ],
)
def test_under_open_access_each_fishery_earns_nothing_or_offers_nothing(w, costs, is_open):
    problem = TWO_PREY.set(w=w, c=costs)
    points = jaxfish.reference_points(problem).open_access
    found = ~np.isnan(points.profit)
    states, efforts = np.asarray(points.state[found]), np.asarray(points.control[found])
    assert is_open in (efforts > 0).tolist()
    assert min(states.min(), efforts.min()) >= 0
    margins = problem.get("p") * problem.get("q") * states - costs
    assert (np.where(efforts > 0, np.abs(margins), margins) < 1e-9).all()
    rates = [problem.model.dynamics(0, *pair) for pair in zip(states, efforts, strict=True)]
    assert_allclose(rates, 0, atol=1e-9)


@pytest.mark.slow
def test_joint_msy_and_mey_are_no_worse_than_scipys():
    random = np.random.default_rng(2)
    for _ in range(4):
        base = TWO_PREY.set(w=0.3).parameters
        v = {name: x * random.uniform(0.7, 1.3, x.shape) for name, x in base.items()}

        def effort(x, v=v):
            x = np.asarray(x)
            on = np.array([v["a13"] / (1 + v["beta"] * x[0]), v["a23"] / (1 + v["gamma"] * x[1])])
            prey = v["r"] * (1 - x[:2] / v["K"]) - [v["a12"] * x[1], v["a21"] * x[0]] - on * x[2]
            return np.append(prey, on * x[:2] @ [v["a31"], v["a32"]] - v["w"]) / v["q"]

        points = jaxfish.reference_points(TWO_PREY.set(**v, upper=100))
        for ours, price, cost in (
            (points.joint_msy.catch.sum(), 1, 0),
            (points.mey.profit, v["p"], v["c"]),
        ):
            runs = [
                minimize(
                    lambda x, p=price * v["q"], c=cost: -(p * x - c) @ effort(x),
                    start,
                    bounds=[(0, None)] * 3,
                    constraints={"type": "ineq", "fun": effort},
                    tol=1e-11,
                )
                for start in ([100, 50, 10], [100, 50, 250])
            ]
            assert ours >= max(-run.fun for run in runs if run.success) * (1 - 1e-7)
        for point in points.named().values():
            assert (np.abs(point.state * (effort(point.state) - point.control)) < 1e-7).all()
            assert (point.control >= effort(point.state) - 1e-7).all()


@pytest.mark.slow
def test_a_yield_that_keeps_rising_with_effort_stops_at_the_bound():
    problem = jaxfish.load_scenario("lotka-volterra-fishing").problem
    # Prey rests at 1 + 0.2 u, so its catch is convex in u and has no stationary maximum.
    goal = dataclasses.replace(
        long_run_problem(problem), profit_weight=np.zeros(()), catch_weights=np.eye(2)[0]
    )
    rest = long_run_optimum(goal, STARTS)
    assert_allclose([*rest.state, *rest.control], [1.2, 0.6, 1])


def test_a_species_that_cannot_persist_yields_nothing():
    points = jaxfish.reference_points(TWO_PREY)
    assert points.ok
    assert_allclose(points.msy.state[2, 2], 0)
    assert_allclose(points.msy.catch[2], 0)


@pytest.mark.slow
def test_users_model_needs_no_extra_code():
    reserve = runpy.run_path(str(Path(__file__).parents[1] / "examples/own_model.py"))["Reserve"]
    problem = jaxfish.Problem(reserve(), initial=[20, 40], horizon=20, upper=2)

    def catch_and_profit(inside):
        ground = inside - 0.8 * inside * (1 - inside / 50) / 0.3
        catch = sum(0.8 * x * (1 - x / 50) for x in (ground, inside))
        return catch, 2 * catch - (15 + 5 * catch / ground) * catch / ground

    msy, mey = (
        -minimize_scalar(lambda y, i=i: -catch_and_profit(y)[i], bounds=(35, 50)).fun
        for i in (0, 1)
    )
    points, best = jaxfish.reference_points(problem).named(), jaxfish.steady_state(problem)
    assert list(points) == ["MSY of ground", "joint MSY", "MEY", "open access"]
    assert_allclose(points["MSY of ground"].catch, [msy, 0])
    assert_allclose([points["MEY"].profit, best.profit], mey)
    assert_allclose(
        points["open access"].state[1], brentq(lambda y: catch_and_profit(y)[1], 35, 45)
    )
    assert_allclose(best.tax * best.catch[0], mey)


class CobbDouglas(jaxfish.Model):
    states, controls = ("stock",), ("effort",)

    def dynamics(self, t, state, control):
        return state * (0.5 * (1 - state / 100) - 0.5 * control**0.6)

    def profit(self, t, state, control):
        return state[0] * control[0] ** 0.6 - 30 * control[0]


def test_open_access_where_catch_has_no_slope_at_zero_effort():
    points = jaxfish.reference_points(jaxfish.Problem(CobbDouglas(), initial=50, horizon=20))
    effort = brentq(lambda e: 100 * (1 - e**0.6) * e**0.6 - 30 * e, 0.1, 1)
    assert_allclose(points.named()["open access"].control, effort)
