"""The natural size of a control, against the sizes that can be worked out by hand."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish.models import Equations
from jaxfish.models.scales import control_scale

scale_of = eqx.filter_jit(control_scale)
WIDE = 1e9


def logistic(removal, profit="x", controls=("u",), **settings):
    """From its capacity. At half of that it grows at r / 2, so it turns over r K / 2."""
    model = Equations(
        rates={"x": f"r*x*(1 - x/K) - ({removal})"},
        controls=list(controls),
        profit=profit,
        parameters={"r": 0.5, "K": 100},
    )
    return jaxfish.Problem(model, **{"initial": 100, "horizon": 50, "upper": WIDE} | settings)


def test_a_catch_is_sized_by_the_growth_in_any_units_and_within_its_bounds():
    problem, rng = logistic("u"), np.random.default_rng(0)
    mass, time = 10 ** rng.uniform(-6, 6, (2, 8))
    upper = 100 * mass / time * 10 ** rng.uniform(-2, 6, 8)

    def reach(mass, time, upper):
        changes = {"K": 100 * mass, "initial": 100 * mass, "r": 0.5 / time, "horizon": 50 * time}
        return control_scale(problem.set(**changes, upper=upper)).reach[0]

    found = jax.jit(jax.vmap(reach))(mass, time, upper)
    assert_allclose(found, np.minimum(100 * mass / time, upper), rtol=2e-4)


@pytest.mark.parametrize(
    ("removal", "profit", "bounds", "reach", "reverse"),
    [
        ("u^2*x", "x", {}, 4 * 0.5, 0),
        ("0.1*x*u/(3 + u)", "x", {}, 4 * 3, 0),
        ("if(t < 10, u, 0)", "x", {}, 100, 0),
        ("u", "x", {"lower": -WIDE}, 100, -100),
        ("u", "log(u)", {"lower": -WIDE}, 100, 0),
        ("-u", "log(-u)", {"lower": -WIDE}, -100, 0),
        ("0", "6*u - u^2", {}, 4 * 3, 0),
        ("0", "u*x", {"upper": 7}, 7, 0),
    ],
    ids=[
        "a power", "saturating", "a season", "either sign", "undefined below", "undefined above",
        "in the profit alone", "with no size of its own",
    ],
)  # fmt: skip
def test_the_reach_of_each_kind_of_control(removal, profit, bounds, reach, reverse):
    scale = scale_of(logistic(removal, profit, **bounds))
    assert_allclose(np.ravel(scale), [0, reach, reverse], rtol=2e-4)


def test_a_control_that_acts_only_through_another_has_a_size():
    problem = logistic("E*m*x", controls=("E", "m"), upper=[WIDE, 1])
    assert_allclose(scale_of(problem).reach, [3, 1], rtol=2e-4)
