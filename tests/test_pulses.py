import jax
import jax.numpy as jnp
import numpy as np
import pytest
from control_problems import pulsed_cases
from equations import scipy_path
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxfish
from jaxfish import InputError, models

CASES = pulsed_cases()
YEARLY, AGES = CASES["yearly map"].problem, CASES["ages"].problem
slow = pytest.mark.slow


class Seasons(jaxfish.Model):
    """Numbers decay within the year, and breed at its end."""

    M: float = 0.3
    births: float = 1.6
    period: float = 1.0
    states = ("fish",)
    controls = ("F",)

    def dynamics(self, t, state, control):
        return -(self.M + control) * state

    def profit(self, t, state, control):
        return control[0] * state[0] - control[0] ** 2

    def pulse(self, t, state, control):
        return self.births * state


SEASONS = jaxfish.Problem(Seasons(), initial=2, horizon=3, intervals=6, control=0.1)


def replayed(case, control):
    return scipy_path(case.equations, case.problem, np.asarray(control), case.pulse)


@pytest.mark.parametrize("substeps", [None, 8])
def test_a_path_reports_the_state_after_each_pulse(substeps):
    path = jaxfish.simulate(SEASONS, substeps=substeps)
    exact = 2 * np.exp(-0.4 * path.time) * 1.6 ** np.floor(path.time)
    assert_allclose(path.state[:, 0], exact, rtol=1e-6)


def test_ensembles_and_gradients_see_the_pulse():
    births = np.linspace(1, 2, 5)
    batch = jaxfish.ensemble(SEASONS, {"births": births})
    assert_allclose(batch.outputs["final_state"][:, 0], 2 * np.exp(-1.2) * births**3, rtol=1e-6)
    slope = jax.grad(lambda b: jaxfish.simulate(SEASONS.set(births=b)).state[-1, 0])(1.5)
    assert_allclose(slope, 6 * np.exp(-1.2) * 1.5**2, rtol=1e-6)


def test_a_period_that_misses_the_grid_gets_a_grid_that_fits():
    with pytest.raises(InputError, match=r"\b(6|9) intervals"):
        SEASONS.set(intervals=7)


@pytest.mark.parametrize(
    ("name", "method"),
    [("yearly map", method) for method in ("newton", "fbs", "direct")]
    + [pytest.param("ages", method, marks=slow) for method in ("newton", "fbs", "direct")],
)
def test_reference_profits(name, method):
    best = jaxfish.optimize(CASES[name].problem, method)
    assert best.ok, best.message
    assert_allclose(best.objective, CASES[name].reference, rtol=1e-5)
    path, profit = replayed(CASES[name], best.control)
    assert_allclose(profit, best.objective, rtol=1e-6)
    assert_allclose(best.state, path, rtol=1e-4, atol=1e-9)


def test_the_costate_jumps_with_the_state():
    best = jaxfish.optimize(YEARLY.set(initial=0.5))
    low, high = (jaxfish.optimize(YEARLY.set(initial=x)).objective for x in (0.499, 0.501))
    assert_allclose(best.costate[0, 0], (high - low) / 0.002, rtol=1e-5)


def test_without_a_price_effect_the_ages_are_fished_in_pulses():
    case = CASES["ages"]._replace(problem=AGES.set(mu=0))
    best = jaxfish.optimize(case.problem)
    assert best.objective > 0.995 * 1114.5236857
    assert_allclose(replayed(case, best.control)[1], best.objective, rtol=1e-5)
    assert np.mean(best.control < 1e-6) > 0.6


def test_the_reference_points_of_ages():
    model = AGES.model
    assert_allclose(model.spawning_biomass(model.numbers()) * np.exp(-0.2), 1013.313567, rtol=1e-8)
    assert_allclose(model.msy(), [0.1683754, 66.267417], rtol=1e-6)


@pytest.mark.parametrize("recruitment", ["beverton-holt", "ricker"])
def test_the_equilibrium_at_age_is_a_fixed_point_with_its_yield(recruitment):
    fields = {name: getattr(AGES.model, name) for name in ("weight", "maturity", "selectivity")}
    model = models.AgeStructured(
        **fields, M=np.linspace(0.4, 0.15, 10), R0=7, steepness=0.6,
        market=models.Market(p=1), recruitment=recruitment,
    )  # fmt: skip
    numbers = model.numbers(0.1)
    year = jaxfish.simulate(jaxfish.Problem(model, initial=numbers, horizon=1, intervals=1), 0.1)
    assert_allclose(year.state[-1], numbers, rtol=1e-7)
    assert_allclose(year.objective, model.equilibrium_yield(0.1), rtol=1e-7)


@slow
def test_spawning_biomass_can_be_constrained():
    best = jaxfish.optimize(AGES.set(constraints=["spawning_biomass >= 0.35*ssb0"]))
    model = AGES.model
    share = model.spawning_biomass(best.state[1:]) / model.spawning_biomass(model.numbers())
    assert best.ok and best.price > 0
    assert_allclose(share.min(), 0.35, rtol=1e-6)


def stock(u):
    """The fixed point of the yearly map when a share u is caught."""
    return (3 * (1 - u) - 1) / (2 * (1 - u))


def test_equilibria_are_of_the_periods_map():
    found = jaxfish.equilibria(YEARLY.set(control=0.25))
    assert_allclose(np.sort(np.ravel(found.state[: int(found.count)])), [0, stock(0.25)], atol=1e-9)


class Ricker(Seasons):
    def pulse(self, t, state, control):
        return self.births * state * jnp.exp(-state)


def test_a_negative_multiplier_makes_a_node_and_not_a_focus():
    """The multiplier of Ricker's map x exp(r - x) at its fixed point is 1 - r."""
    model = Ricker(births=np.exp(1.9))
    found = jaxfish.equilibria(
        jaxfish.Problem(model, initial=2, horizon=3, intervals=3, control=0.1)
    )
    assert_allclose(np.exp(found.eigenvalues[1]), 1 - 1.5, atol=1e-6)
    assert found.kinds == ["unstable node", "stable node"]


@slow
def test_the_optima_of_a_map_have_their_closed_forms():
    # The golden rule: escapement grows at the margin by the yearly discount factor.
    escapement = (np.sqrt(3 * np.exp(-0.05)) - 1) / 2
    best = jaxfish.steady_state(YEARLY)
    assert_allclose(best.state, 3 * escapement / (1 + 2 * escapement), rtol=1e-6)
    # Fish sell at 1 and cost nothing to catch, whatever the discount rate.
    assert_allclose([best.profit, *best.tax], [*best.catch, 1], rtol=1e-6)
    peak = minimize_scalar(lambda u: -u * stock(u), bounds=(0, 0.6), options={"xatol": 1e-10})
    assert_allclose(jaxfish.reference_points(YEARLY).msy.catch, -peak.fun, rtol=1e-6)


def test_derive_gives_the_costates_jump(cli, tmp_path):
    jaxfish.save_scenario(jaxfish.Scenario(problem=YEARLY, name="map"), tmp_path / "map.toml")
    derived = cli("derive", tmp_path / "map.toml", "--json").json
    # The profit is linear in u, but the pulse is not, and the optimum lies between the bounds.
    assert not derived["switching_functions"]
    text = derived["costate_jumps"]["x"]
    slope = eval(text.replace("^", "**"), {"x": 0.7, "u": 0.2, "lambda_x": 1.0})
    assert_allclose(slope, jax.grad(lambda x: 2.4 * x / (1 + 1.6 * x))(jnp.array(0.7)))
