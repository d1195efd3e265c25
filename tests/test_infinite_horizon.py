"""No final time, no bounds, and thresholds: against closed forms and integrated saddle paths."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import jaxfish
from jaxfish import Status
from jaxfish.models import Equations

inf = np.inf
LONG = [pytest.mark.slow, pytest.mark.heavy, pytest.mark.exhaustive]
SCENARIOS = Path(__file__).parent / "scenarios"


def problem_of(rates, profit, initial, discount, *, signed=(), parameters=None, **settings):
    rates = rates if isinstance(rates, dict) else {"x": rates}
    model = Equations(
        rates=rates, profit=profit, controls=["h"], signed=signed, parameters=parameters or {}
    )
    settings = {"horizon": inf, "upper": inf} | settings
    return jaxfish.Problem(model, initial=initial, discount=discount, **settings)


# The prey of a predator that is easily sated. It has two optimal steady states.
SKIBA = problem_of("0.6*x*(1 - x/10) - x^2/(1 + x^2) - h", "log(h)", 0.8, 0.15)
GOMPERTZ = problem_of("0.5*x*log(100/x) - h", "log(h)", 20, 0.05)
# Capital that grows at the rate r. Its value is 2 sqrt(x / (2 discount - r)), if that is real.
CAPITAL = problem_of("r*x - h", "2*sqrt(h)", 1, 0.1, parameters={"r": 0.03})


def assert_value(best, expected):
    """The estimate of the error is small, and is not an understatement."""
    assert best.ok, best.message
    assert abs(best.objective - expected) <= best.objective_error + 1e-6
    assert best.objective_error < 2e-4 * abs(expected)


@pytest.mark.parametrize(
    "method",
    ["newton", *(pytest.param(each, marks=LONG) for each in ("fbs", "direct"))],
)
def test_the_best_of_two_steady_states_is_taken(method):
    for start, value, rest in ((0.8, -13.310907, 0.234810), (2.5, -8.701923, 3.387116)):
        best = jaxfish.optimize(SKIBA.set(initial=start), method, progress=False)
        assert_value(best, value)
        assert_allclose(best.steady_state, rest, atol=1e-6)
        assert_allclose(best.state[-1], rest, rtol=1e-3)
    assert "To settle at another steady state earns -8.8" in best.message


@pytest.mark.slow
def test_the_threshold_between_them():
    found = jaxfish.thresholds(SKIBA.set(horizon=5), "x", 2, 3, samples=2)
    assert found.ok and "changes at x = 2.44" in str(found)
    assert_allclose(found.points, [2.441837], rtol=2e-4)
    assert (np.diff(found.value) > 0).all()
    assert ((found.destination[:, 0] > 1) == (found.starts > found.points[0])).all()
    assert len(jaxfish.plot.thresholds(found).axes) == 2


def test_a_steady_state_that_was_not_tried_is_mentioned():
    full, local = (jaxfish.optimize(SKIBA.set(initial=2), explore=each) for each in (True, False))
    assert full.ok and local.ok and full.objective > local.objective + 1
    assert "may be better" in local.message and "may be better" not in full.message


def test_a_path_that_outlasts_the_discount_is_joined_from_windows():
    """So impatient a manager cannot see the steady state from the start."""
    problem = SKIBA.set(initial=9, discount=0.55)
    best = jaxfish.optimize(problem, progress=False)
    time, x, h = (np.ravel(each) for each in (best.time, best.state, best.control))
    assert best.ok and time[-1] > 12 / 0.55 and (np.diff(time) > 0).all()
    assert_allclose(0.6 - 0.12 * x[-1] - 2 * x[-1] / (1 + x[-1] ** 2) ** 2, 0.55, rtol=1e-3)
    # Marginal utility equals the shadow price all along, where the discount factor is tiny too.
    prices = np.ravel(best.costate) * np.exp(0.55 * time)
    assert_allclose(h * (prices[1:] + prices[:-1]) / 2, 1, rtol=2e-2)


def test_a_scenario_and_a_saved_result_hold_the_new_fields(tmp_path):
    jaxfish.save_scenario(jaxfish.Scenario(SKIBA), path := tmp_path / "skiba.toml")
    assert "horizon = inf" in path.read_text()
    best = jaxfish.optimize(jaxfish.load_scenario(path).problem, progress=False)
    jaxfish.save_result(best, tmp_path / "best.nc")
    saved = jaxfish.load_result(tmp_path / "best.nc")
    assert (saved.steady_state, saved.objective_error) == (best.steady_state, best.objective_error)
    assert "whole present value" in str(best)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_shallow_lakes_threshold_by_command(cli, tmp_path):
    lake = SCENARIOS / "shallow-lake.toml"
    run = cli("steady-state", lake, "--basins", "x=0,2", "--json", "--out", tmp_path)
    assert run.status == 0 and (tmp_path / "thresholds.png").exists()
    assert_allclose(run.json["thresholds"], [0.818359], rtol=2e-4)
    assert_allclose(np.unique(np.round(run.json["policy"]["destination"], 6)), [0.453010, 1.436961])
    run = cli("optimize", lake, "--horizon", "inf", "--initial", 0.818359, "--json")
    assert_allclose(run.json["objective"], -76.63660, rtol=1e-6)
    assert run.json["steady_state"][0] > 0 and run.json["objective_error"] < 1e-3


@pytest.mark.slow
def test_derivatives_of_the_value_and_of_the_steady_state():
    """The value is linear in log x, and h = (0.5 + discount) x."""

    def outputs(start, discount):
        best = jaxfish.optimize(GOMPERTZ.set(initial=start, discount=discount))
        return (best.objective, best.steady_state[0]), best

    def exact(x, d):
        rest = np.log(100) - (0.5 + d) / 0.5
        return (np.log(0.5 + d) + rest) / d + (np.log(x) - rest) / (0.5 + d)

    (value, rest), best = jax.jacrev(outputs, (0, 1), has_aux=True)(20.0, 0.05)
    assert_value(best, 57.220413)
    assert_allclose(value[0], [best.costate[0, 0], 1 / 0.55 / 20], rtol=1e-5)
    assert_allclose(value[1], (exact(20, 0.05 + 1e-6) - exact(20, 0.05 - 1e-6)) / 2e-6, rtol=1e-5)
    assert_allclose(rest, [0, -33.287108 / 0.5], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_ensemble_takes_each_members_best_destination():
    starts = {"initial": [0.8, 2.4, 2.5, 2.5], "discount": [0.15, 0.15, 0.15, 0]}
    found = jaxfish.ensemble(SKIBA, starts, "optimize", progress=False)
    assert found.status.tolist() == [0, 0, 0, Status.INVALID_INPUT] and not found.bands
    assert_allclose(found.outputs["objective"][[0, 2]], [-13.310907, -8.701923], rtol=1e-5)
    assert_allclose(found.outputs["final_state"][:3, 0], [0.234810, 0.234810, 3.387116], rtol=1e-5)


@pytest.mark.slow
def test_a_stock_that_is_exhausted_one_that_grows_and_one_of_infinite_value():
    best = jaxfish.optimize(CAPITAL, progress=False)
    assert_value(best, 2 / 0.17**0.5)
    assert best.steady_state == 0
    growing = jaxfish.optimize(CAPITAL.set(r=0.15), progress=False)
    assert growing.status == Status.UNSETTLED and "x grows for ever" in growing.message
    assert jaxfish.optimize(CAPITAL.set(r=0.25), progress=False).status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.exhaustive
def test_hotellings_resource_is_exhausted_soon_or_after_thousands_of_years():
    """With demand 2 - h, the rent rises at the discount rate until it chokes demand at time T."""
    for end in (16, 3000):
        reserve = 2 * (end + np.expm1(-0.05 * end) / 0.05)
        best = jaxfish.optimize(problem_of("-h", "2*h - h^2/2", reserve, 0.05), progress=False)
        assert_value(best, 40 * np.expm1(-0.05 * end) ** 2)
        assert best.steady_state == 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_regulators_whose_states_start_and_end_at_zero():
    """Neither end of its path shows the size of y, and with no drift there is no time scale."""
    regulator = problem_of(
        {"x": "a*x + b*y", "y": "c*y + h"}, "-(x/b)^2 - h^2", [1, 0], 0.05, signed=["x", "y"],
        parameters={"a": 0, "b": 1, "c": 0}, lower=-inf,
    )  # fmt: skip
    for a, b, c, discount in ((1, 1, 2, 0.05), (0, 1e-8, 0, 0.05), (0, 1, 0, 1e-5)):
        best = jaxfish.optimize(regulator.set(a=a, b=b, c=c, discount=discount), progress=False)
        drift = np.array([[a, 1], [0, c]]) - discount / 2 * np.eye(2)
        exact = -solve_continuous_are(drift, [[0], [1]], np.diag([1, 0]), 1)[0, 0] / b**2
        assert best.ok and (best.steady_state == 0).all()
        assert abs(best.objective - exact) < min(best.objective_error, -2e-4 * exact)


@pytest.mark.slow
def test_a_best_path_that_cycles_is_named():
    rates, profit = {"x": "y", "y": "h"}, "3*y^2 - x^2 - h^2 - y^4"
    swing = problem_of(rates, profit, [0.5, 0], 0.1, signed=["x", "y"], lower=-inf)
    best = jaxfish.optimize(swing, progress=False)
    assert best.status == Status.UNSETTLED and "It is a cycle" in best.message
    assert np.isnan(best.steady_state).all()


@pytest.mark.slow
def test_a_floor_that_binds_for_ever_has_its_whole_price():
    clark = jaxfish.load_scenario("clark").problem.set(horizon=inf, discount=0.05, upper=inf)
    best = jaxfish.optimize(clark.set(floor=55), progress=False)

    def exact(floor):
        """The stock above the floor is caught at once, and its growth from then on."""
        rent = (1 - 17.5 / floor) * 0.71 * floor * (1 - floor / 80.5)
        return 70 - floor - 17.5 * np.log(70 / floor) + rent / 0.05

    assert_allclose([best.objective, *best.steady_state], [exact(55), 55], rtol=5e-5)
    assert_value(best, exact(55))
    assert "starts with an impulse" in best.message
    assert_allclose(best.multiplier.sum(), (exact(54.999) - exact(55.001)) / 0.002, rtol=5e-3)


@pytest.mark.parametrize(
    ("changes", "options", "complaint"),
    [
        ({"discount": 0}, {}, "no finite present value"),
        ({"final_floor": 1}, {}, "infinite horizon cannot take the final floor"),
        ({"constraints": ["total(h) <= 2"]}, {}, r"cannot take the constraint total\(h\)"),
        ({}, {"start": np.ones(100)}, "one value for each control"),
        ({}, {"start": 0.1, "keep_start": True}, "no start can be kept"),
    ],
)
def test_what_has_no_meaning_with_no_end_is_refused(changes, options, complaint):
    with pytest.raises(jaxfish.InputError, match=complaint):
        jaxfish.optimize(SKIBA.set(**changes), **options)


@pytest.mark.parametrize("changes", [{"horizon": -inf}, {"upper": -inf}, {"lower": inf}])
def test_infinity_on_the_wrong_side_is_refused(changes):
    with pytest.raises(jaxfish.InputError, match=next(iter(changes))):
        SKIBA.set(**changes)


def test_verbs_that_have_no_use_for_a_horizon_take_none():
    assert_allclose(jaxfish.steady_state(SKIBA).state, 3.387116, rtol=1e-6)
    derivation = jaxfish.derive(SKIBA)
    assert "for ever" in str(derivation) and not derivation.transversality
    assert derivation.optimal_controls == {"h": "if((0 < lambda_x), 1/lambda_x, inf)"}


@pytest.mark.slow
def test_a_control_with_no_bound_on_either_side():
    """With b = 1 it is the regulator, and with b = 0 more of the control always pays."""
    problem = problem_of(
        "b*h", "(1 - b)*h - b*(x^2 + h^2)", 1, 0, signed=["x"], parameters={"b": 1},
        lower=-inf, horizon=2,
    )  # fmt: skip
    assert problem.control == 0 and jaxfish.simulate(problem).objective == pytest.approx(-2)
    assert_allclose(jaxfish.optimize(problem).objective, -np.tanh(2), rtol=1e-4)
    runaway = jaxfish.optimize(problem.set(b=0))
    assert runaway.status == Status.UNBOUNDED and "profit is unbounded" in runaway.message


@pytest.mark.slow
@pytest.mark.exhaustive
def test_effort_tied_to_capital_settles_though_the_grid_moves_its_steady_state():
    """Clark, Clarke and Munro's model. From its steady state, the value is a perpetuity."""
    model = Equations(
        rates={"x": "0.5*x*(1 - x/100) - 0.02*E*x", "K": "I - 0.15*K"},
        controls=["I", "E"],
        profit="(0.2*x - 3)*E - 15*I",
    )
    # The golden rule, with the rental of capital in the cost of effort, is a quadratic in x.
    cost = 3 + (0.05 + 0.15) * 15
    x = np.roots([0.002, -0.2 * 0.45 - 0.005 * cost, -0.05 * cost]).max()
    capital = 25 * (1 - x / 100)
    problem = jaxfish.Problem(
        model, initial=[x, capital], horizon=inf, discount=0.05, upper=inf, constraints=["E <= K"]
    )
    best = jaxfish.optimize(problem, progress=False)
    assert best.ok, best.message
    assert_allclose(best.steady_state, [x, capital], rtol=1e-6)
    assert_allclose(best.state[-1], [x, capital], rtol=0.05)
    value = (0.2 * x - 3 - 15 * 0.15) * capital / 0.05
    assert abs(best.objective - value) <= best.objective_error < 3e-3 * value
    assert {arc.kind for arc in best.arcs if arc.control == "E"} == {"constrained"}
    # To stay without a fleet is no rival, since the first boat would pay.
    assert "Another steady state" not in jaxfish.steady_state(problem).message
