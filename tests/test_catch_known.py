"""A catch, a tax or the word "closed" is given only where it is true of the model."""

from pathlib import Path

import numpy as np
import pytest

import jaxfish
from jaxfish import InputError, models
from jaxfish.models.contract import known_catch

SCENARIOS = Path(__file__).parent / "scenarios"
GROWTH = "x*(1 - x/K)"
FLEET = {"x": f"{GROWTH} - E*x", "E": "((2 - u)*x - 1)*E"}
FISHING, OTHER = ("closed", "full effort"), ("lower bound", "upper bound")


def typed(rates, profit="u*x", controls=("u",), **keys):
    return models.Equations(
        rates=rates, profit=profit, controls=controls, parameters={"K": 1e6, "b": -0.1}, **keys
    )


CASES = {
    "effort": (typed({"x": f"{GROWTH} - u*x"}), [1], FISHING),
    "negative parameter": (typed({"x": f"{GROWTH} + b*u*x"}), [1], FISHING),
    "refuge and season": (typed({"x": f"{GROWTH} - if(t % 1 < 0.5, 0, u*(x - 5))"}), [1], FISHING),
    "fished predator": (
        typed({"x": "x*(1 - y)", "y": "y*(x - 1 - u)"}, "-(x - 1)^2 - (y - 1)^2"),
        [1, 1],
        FISHING,
    ),
    "catch in a pulse": (typed({"x": GROWTH}, pulse={"x": "x*exp(-u)"}, period=1), [0], FISHING),
    "inflow": (typed({"x": "u - x"}, "log(u) - x^2"), [0], OTHER),
    "fertiliser": (typed({"x": f"u*{GROWTH}"}, "x - u"), [0], OTHER),
    "stocking": (typed({"x": f"{GROWTH} - u*x + s"}, "u*x - s", ["u", "s"]), [0], OTHER),
    "tax": (typed(FLEET, "(2*x - 1)*E", stocks=["x"]), [0, 0], OTHER),
    "tax, stocks not named": (typed(FLEET, "(2*x - 1)*E"), [0, 0], OTHER),
    "tax, catch given": (typed(FLEET, "(2*x - 1)*E", define={"x_catch": "E*x"}), [1, 0], OTHER),
    "no control": (typed({"x": GROWTH}, "0", []), [0], OTHER),
}


@pytest.mark.parametrize("case", CASES)
def test_the_equations_tell_what_is_a_catch(case):
    model, is_known, names = CASES[case]
    assert known_catch(model).tolist() == list(map(bool, is_known))
    assert model.bound_names == names


def test_zones_close_only_where_a_control_fishes():
    whale = jaxfish.load_scenario(SCENARIOS / "whale.toml").problem.model
    for model in (CASES["effort"][0], CASES["catch in a pulse"][0], whale):
        name = next(iter(model.parameters))
        zones = models.Zones(model, 2, closed=[1], values={name: [1, 2]})
        assert zones.bound_names == model.bound_names
        assert known_catch(zones).tolist() == known_catch(model).tolist() * 2
    for case in ("tax", "inflow"):
        with pytest.raises(InputError, match="closes no zone"):
            models.Zones(CASES[case][0], 2, closed=[1])


def test_a_constraint_cannot_name_a_catch_that_is_not_known():
    def problem(case, constraint):
        return jaxfish.Problem(CASES[case][0], initial=1, horizon=1, constraints=constraint)

    for constraint in ("total(catch1) <= 2", "x_catch <= 2"):
        with pytest.raises(InputError, match="the catch of x is not known: define x_catch"):
            problem("tax", constraint)
        assert problem("tax, catch given", constraint).constraints


def test_a_typed_tax_has_no_catch_and_is_not_closed(cli):
    found = cli("steady-state", SCENARIOS / "reserve-tax.toml", "--json").json
    np.testing.assert_allclose(found["control"], 7.536, rtol=1e-4)
    assert (found["catch"], found["tax"]) == ([None] * 3, [None])
    assert "The catch of x, y is not known" in found["message"]
    assert [point["name"] for point in found["reference_points"]["points"]] == ["MEY"]


@pytest.mark.slow
def test_the_arcs_of_a_typed_tax_are_not_named_for_effort(cli):
    out = cli("optimize", SCENARIOS / "reserve-tax.toml").out
    assert "upper bound" in out and "full effort" not in out and "closed" not in out
