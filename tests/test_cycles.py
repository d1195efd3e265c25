"""Periodic orbits, Hopf points and basins, against closed forms and SciPy."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish.models import Equations


def problem_of(rates, initial, control=None, **model):
    model = Equations(rates=rates, controls=["E"] * (control is not None), **model)
    return jaxfish.Problem(model, initial=initial, horizon=50, intervals=50, control=control)


PREDATOR = problem_of(
    {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "x*y/(1 + x) - 0.3*y - E*y"},
    [1, 1], 0.1, parameters={"K": 4},
)  # fmt: skip
# In polar form, r' = r (m + b r^2 - r^4), and the angle turns at the rate 1.
GROWTH = "(m + b*(x^2 + y^2) - (x^2 + y^2)^2)"
RINGS = problem_of(
    {"x": f"x*{GROWTH} - y", "y": f"y*{GROWTH} + x"},
    [1, 1], signed=["x", "y"], parameters={"m": -0.5, "b": 2},
)  # fmt: skip
ALLEE = problem_of({"x": "2*x*(x - 0.25)*(1 - x) - E*x"}, 0.5, 0.1)


@pytest.mark.slow
def test_the_commands_cycle_hopf_point_and_basin(cli, tmp_path):
    jaxfish.save_scenario(jaxfish.Scenario(PREDATOR), path := tmp_path / "predator.toml")
    flags = "--vary", "E=0.1,0.4", "--basins", "x=0,4", "--basins", "y=0,4"
    run = cli("equilibria", path, *flags, "--json", "--out", out := tmp_path / "out")
    assert run.status == 0
    (cycle,), followed = run.json["cycles"], run.json["continuation"]
    found = cycle["period"], cycle["lowest"][0], cycle["highest"][0], cycle["mean_catch"][1]
    assert_allclose(found, [21.023758, 0.0157817, 3.425191, 0.1117745], rtol=5e-6)
    (hopf,), (branch,) = followed["bifurcations"], followed["cycles"]
    assert (hopf["value"], hopf["supercritical"]) == (pytest.approx(0.3), True)
    assert cycle["stable"] and all(branch["stable"]) and branch["ending"] == "range"
    assert_allclose([branch["value"][-1], branch["period"][-1]], [0.1, 21.023758], rtol=1e-5)
    assert [(each["kind"], each["share"]) for each in run.json["basins"]] == [("cycle", 1)]
    assert run.json["unsettled"] == 0 and "not proof" in run.json["basins_message"]
    assert {each.stem for each in out.glob("*.png")} == {"phase_portrait", "bifurcation", "basins"}
    (row,) = csv.DictReader((out / "cycles.csv").read_text().splitlines())
    assert float(row["mean catch of y"]) == pytest.approx(0.1117745)


@pytest.mark.parametrize(("capacity", "effort"), [(4, 0.299), (20, 0.1)])
def test_a_tiny_and_a_deep_cycle_close_under_scipy(capacity, effort):
    (cycle,) = jaxfish.equilibria(PREDATOR.set(K=capacity, E=effort)).cycles

    def rates(t, logs):
        """The last row is the divergence, whose integral is the multiplier's logarithm."""
        x, y = np.exp(logs[:2])
        divergence = -x / capacity + x * y / (1 + x) ** 2
        return [1 - x / capacity - y / (1 + x), x / (1 + x) - 0.3 - effort, divergence]

    start = np.log(cycle.state[0])
    end = solve_ivp(rates, (0, cycle.period), [*start, 0], "DOP853", rtol=1e-11, atol=1e-11).y[
        :, -1
    ]
    assert_allclose(end[:2], start, atol=1e-4)
    assert_allclose(cycle.multipliers, np.exp(end[2]), rtol=1e-3)


def test_a_stable_focus_has_no_cycle():
    assert jaxfish.equilibria(PREDATOR.set(E=0.301)).cycles == []
    assert "Some paths" not in str(jaxfish.equilibria(PREDATOR.set(E=0.35)))


@pytest.mark.parametrize("m", np.random.default_rng(0).uniform(-0.95, -0.02, 3))
def test_an_unstable_cycle_inside_a_stable_one(m):
    outer, inner = jaxfish.equilibria(RINGS.set(m=m)).cycles
    squares = 1 + np.sqrt(1 + m) * np.array([1, -1])
    assert (outer.stable, inner.stable) == (True, False)
    assert_allclose([outer.highest[0], -inner.lowest[1]], np.sqrt(squares), rtol=1e-6)
    exponents = 2 * np.pi * 4 * squares * (1 - squares)
    assert_allclose(np.log([outer.multipliers[0], inner.multipliers[0]]), exponents, rtol=1e-4)


def test_a_stable_cycle_far_beyond_the_start_is_found_from_the_unstable_one():
    cycles = jaxfish.equilibria(RINGS.set(m=-0.1, initial=[1e-4, 0])).cycles
    assert_allclose(
        [each.highest[0] ** 2 for each in cycles], 1 + 0.9**0.5 * np.array([1, -1]), 1e-5
    )


def test_subcritical_cycles_are_followed_round_their_fold():
    diagram = jaxfish.continuation(RINGS, "m", -1.5, 0.5, samples=3)
    (hopf,), (branch,) = diagram.bifurcations, diagram.cycles
    assert diagram.ok and hopf.supercritical is False and "subcritical Hopf" in str(diagram)
    squares = branch.highest[:, 0] ** 2
    assert_allclose(branch.value, squares**2 - 2 * squares, atol=1e-5)
    assert (branch.stable == (squares > 1)).all() and branch.value[-1] == 0.5
    (degenerate,) = jaxfish.continuation(RINGS.set(b=0), "m", -1, 1, cycles=False).bifurcations
    assert degenerate.supercritical is None


def test_the_basin_inside_an_unstable_cycle_is_a_disc():
    found = jaxfish.basins(RINGS, {"x": (-1, 1), "y": (-1, 1)})
    assert [each.kind for each in found.attractors] == ["cycle", "equilibrium"]
    assert_allclose(found.attractors[1].share, np.pi * (1 - 0.5**0.5) / 4, atol=4e-3)
    assert np.mean((found.reached == 1) != (np.sum(found.starts**2, 1) < 1 - 0.5**0.5)) < 1e-3


def test_the_starts_below_an_allee_threshold_die_out():
    found = jaxfish.basins(ALLEE, {"x": (0, 1)})
    assert_allclose([each.share for each in found.attractors], [0.676040, 0.323960], atol=3e-4)
    assert_allclose([each.state for each in found.attractors], [[0.926040], [0]], atol=1e-6)


@pytest.mark.parametrize(
    ("box", "complaint"),
    [
        ({"z": (0, 1)}, "unknown state"),
        ({"x": (1, 0)}, "must be finite and rise"),
        ({"x": (0, np.inf)}, "must be finite and rise"),
        ({"x": (-1, 1)}, "not signed"),
        ({"x": 1}, "two numbers"),
        ({"x": (0, 1), "x1": (0, 2)}, "the same state"),
        ({}, "at least one state"),
    ],
)
def test_a_bad_box_is_refused(box, complaint):
    with pytest.raises(jaxfish.InputError, match=complaint):
        jaxfish.basins(ALLEE, box)


@pytest.mark.slow
def test_a_fixed_catch_empties_the_starts_below_the_lower_root():
    found = jaxfish.basins(jaxfish.load_scenario("clark").problem, {"stock": (0, 80)})
    lower = 80.5 / 2 * (1 - np.sqrt(1 - 4 * 10 / 0.71 / 80.5))
    assert found.attractors[1].state == 0
    assert_allclose(found.attractors[1].share, lower / 80, atol=1e-3)


@pytest.mark.slow
def test_paths_that_visit_saddles_for_ever_have_not_settled():
    """May and Leonard's three competitors."""
    rates = {a: f"{a}*(1 - {a} - 0.8*{b} - 1.3*{c})" for a, b, c in ("xyz", "yzx", "zxy")}
    found = jaxfish.basins(problem_of(rates, 0.1), {"x": (0, 1), "y": (0, 1)}, size=512)
    assert (found.unsettled, found.attractors) == (1, ()) and "not settled" in str(found)


@pytest.mark.slow
def test_orbits_round_a_centre_are_not_listed():
    found = jaxfish.equilibria(problem_of({"x": "x*(1 - y^2)", "y": "y*(x - 1)"}, 0.5))
    assert found.cycles == [] and "not isolated" in str(found)


@pytest.mark.slow
def test_the_two_year_cycle_of_rickers_map():
    ricker = problem_of({"x": "0"}, 0.5, pulse={"x": "x*exp(2.3*(1 - x))"}, period=1)
    (cycle,) = jaxfish.equilibria(ricker).cycles
    (low,), (high,) = cycle.lowest, cycle.highest
    assert (cycle.period, cycle.stable) == (2, True)
    assert_allclose([low + high, low * np.exp(2.3 * (1 - low))], [2, high])
    assert_allclose(cycle.multipliers, (1 - 2.3 * low) * (1 - 2.3 * high))
