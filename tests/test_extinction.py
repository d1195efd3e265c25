"""When a stock dies out, its catch and that catch's revenue stop, and no other stock's do."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxfish
from jaxfish import Status, models

SCENARIOS = Path(__file__).with_name("scenarios")


def posed(rates, profit, parameters=None, stocks=None, **settings):
    model = models.Equations(
        rates=rates, controls=["u"], profit=profit, parameters=parameters, stocks=stocks
    )
    return jaxfish.Problem(model, **{"initial": 1, "horizon": 10, "intervals": 7} | settings)


def test_a_catch_that_is_a_parameter_stops_on_every_road():
    problem = jaxfish.load_scenario(SCENARIOS / "fixed-catch.toml").problem

    def exact(h):
        lifetime = quad(lambda x: 1 / (h - 0.5 * x * (1 - x / 100)), 0, 50)[0]
        return 2 * h * -np.expm1(-0.05 * lifetime) / 0.05

    path = jaxfish.simulate(problem)
    assert path.ok
    assert_allclose(path.objective, [exact(15), 241.289], rtol=1e-6)
    members = jaxfish.ensemble(problem.set(h=0), {"h": [15, 20]}, substeps=2)
    assert_allclose(members.outputs["objective"], [exact(15), exact(20)], rtol=1e-6)
    slope = jax.grad(lambda h: jaxfish.simulate(problem.set(h=h), substeps=2).objective)(15.0)
    assert_allclose(slope, (exact(15.001) - exact(14.999)) / 0.002, rtol=1e-5)


def test_the_loss_of_a_bycatch_leaves_the_main_catch_alone():
    path = jaxfish.simulate(jaxfish.load_scenario(SCENARIOS / "bycatch.toml").problem)
    assert path.ok
    assert_allclose([path.objective, *path.state[-1]], [400, 72.435, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("rates", "profit", "parameters", "stocks", "expected"),
    [
        # y lasts for 4 and earns 3 b u until then, while x goes on earning u.
        ({"x": "-u*x", "y": "-b*u"}, "u + 3*b*u", {"b": 0.5}, None, 5 + 3),
        # The catch is taken by a fleet that is itself a state.
        ({"x": "-q*E", "E": "0"}, "2*q*E", {"q": 0.25}, ["x"], 2),
        # When the fuel runs out, at time 2, the fleet stops.
        ({"x": "-u*x", "fuel": "-u"}, "u*x", {}, ["x"], -np.expm1(-1)),
        ({"x": "-u*x^b"}, "u*x^b", {"b": 0}, None, 1),
        # Nothing is earned from an empty stock, so the loss needs no name.
        ({"x": "-0.25"}, "u*x", {}, None, 1),
    ],
    ids=["sold bycatch", "fleet", "fuel", "power of zero", "unsold loss"],
)
def test_revenue_stops_with_its_own_stock(rates, profit, parameters, stocks, expected):
    path = jaxfish.simulate(posed(rates, profit, parameters, stocks, control=0.5), substeps=8)
    assert path.ok, path.message
    assert_allclose(path.objective, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("rates", "profit"),
    [({"x": "-0.25"}, "0.5"), ({"x": "-u", "y": "y*(1 - y) - u*y"}, "u + u*y")],
    ids=["a bare number", "one control for two stocks"],
)
def test_a_catch_that_cannot_be_stopped_is_not_clean(rates, profit):
    path = jaxfish.simulate(posed(rates, profit, control=0.5), substeps=8)
    assert path.status == Status.UNKNOWN_CATCH and "never caught" in path.message


@pytest.mark.parametrize(("power", "substeps"), [(0.5, None), (0.25, 64)])
def test_a_catch_that_fades_with_the_stock_still_empties_it(power, substeps):
    problem = posed({"x": f"-u*x^{power}"}, f"u*x^{power}", control=0.5)
    path = jaxfish.simulate(problem, substeps=substeps)
    assert path.ok, path.message
    assert_allclose([path.objective, path.extinction_time[0]], [1, 2 / (1 - power)], rtol=2e-3)


def test_a_pulse_that_takes_too_much_is_flagged_under_any_policy():
    model = models.Equations(rates={"x": "0"}, pulse={"x": "x - u"}, period=1, controls=["u"])
    problem = jaxfish.Problem(model, initial=1, horizon=4, intervals=4)
    for policy in (0.4, lambda t, x: 0.4):
        path = jaxfish.simulate(problem, policy, substeps=1)
        assert (path.status, path.extinction_time[0]) == (Status.NEGATIVE_STOCK, 3)
        assert_allclose(path.state[:, 0], [1, 0.6, 0.2, 0, 0])
