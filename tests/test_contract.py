"""What a model may leave out, and what a wrapper must keep of the model inside it."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxfish
from jaxfish import models
from jaxfish.models.augmented import Augmented
from jaxfish.models.contract import has_control, has_profit, is_pulsed, terminal_value_at

NO_CONTROL = Path(__file__).parent / "scenarios/no-control.toml"
SEASON = {"amplitude": 0.5, "period": 1}


def smith(t, state):
    s, k = state
    crowding = 0.5 + 2.75 * s * k
    return [(1 - s) * s - s * k / crowding, 10 * (0.5 * s / (2 * crowding**2) - 0.05)]


class Logistic(jaxfish.Model):
    r: float = 0.5
    K: float = 10.0
    states = ("fish",)

    def dynamics(self, t, state, control):
        return self.r * state * (1 - state / self.K)


def logistic(t):
    return 10 / (1 + 9 * np.exp(-0.5 * t))


def fishery(kind=models.Fishery, **options):
    market = models.Market(p=[1.0], salvage=[2.0])
    return kind(models.FoodWeb(r=[1.0], K=[10.0]), models.Effort(), market, ["fish"], **options)


def test_a_control_and_a_profit_are_seen_through_any_wrapper():
    def typed(**keys):
        return models.Equations(rates={"x": "-r*x"}, parameters={"r": 1}, **keys)

    for model, wanted in [
        (Logistic(), (False, False)),
        (typed(), (False, False)),
        (typed(controls=["u"]), (True, False)),
        (typed(profit="x"), (False, True)),
        (typed(terminal_value="x"), (False, True)),
        (fishery(), (True, True)),
    ]:
        for each in (model, models.Seasonal(models.Zones(model, 2), r=SEASON)):
            assert (has_control(each), has_profit(each)) == wanted


def test_a_typed_model_with_no_control_is_simulated_drawn_and_saved(cli, refused, tmp_path):
    run = cli("simulate", NO_CONTROL, "--out", tmp_path)
    assert run.status == 0 and "profit" not in run.out
    table = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)
    exact = solve_ivp(smith, (0, 30), [0.5, 0], t_eval=table[:, 0], rtol=1e-11, atol=1e-12)
    assert_allclose(table[:, 1:], exact.y.T, atol=1e-7)
    assert (tmp_path / "trajectory.png").exists()
    assert "the model has no control" in refused("simulate", NO_CONTROL, "--control", "0.5")

    scenario = jaxfish.load_scenario(NO_CONTROL)
    jaxfish.save_scenario(scenario, tmp_path / "again.toml")
    assert jaxfish.load_scenario(tmp_path / "again.toml").problem == scenario.problem
    jaxfish.save_result(jaxfish.simulate(scenario.problem), tmp_path / "path.nc")
    assert_allclose(xarray.load_dataset(tmp_path / "path.nc").state, exact.y.T, atol=1e-7)


def test_a_model_with_no_control_has_equilibria():
    found = jaxfish.equilibria(jaxfish.load_scenario(NO_CONTROL).problem)
    assert found.ok and repr(found).startswith("3 equilibria; 2 stable.")
    guesses = [0.085, 0.57], [0.37, 0.85], [0.52, 0.77]
    exact = [fsolve(lambda x: smith(0, x), guess, xtol=1e-12) for guess in guesses]
    assert_allclose(found.state[:3], exact, rtol=1e-8)


def test_the_unit_of_a_state_that_starts_at_zero_changes_no_equilibrium():
    rates = {
        "s": "(1 - s)*s - s*fleet/(0.5 + 2.75*s*fleet)",
        "k": "unit*10*(s/(4*(0.5 + 2.75*s*fleet)**2) - 0.05)",
    }
    model = models.Equations(rates=rates, define={"fleet": "k/unit"}, parameters={"unit": 1})
    problem = jaxfish.Problem(model, initial=[0.5, 0], horizon=30)
    usual = jaxfish.equilibria(problem).state[:3]
    for unit in 10.0 ** np.arange(-9, 10, 3):
        found = jaxfish.equilibria(problem.set(unit=unit))
        assert found.count == 3 and found.stable.sum() == 2
        assert_allclose(np.sort(found.state[:3] / np.array([1, unit]), 0), np.sort(usual, 0))


def test_a_python_model_with_no_control_runs_in_zones_and_batches():
    problem = jaxfish.Problem(models.Zones(Logistic(), 2, movement=0.1), initial=1, horizon=4)
    paths = jax.vmap(lambda r: jaxfish.simulate(problem.set(r=r), substeps=1))(jnp.array([0.5, 1]))
    assert_allclose(paths.state[:, -1, 0], logistic(np.array([4, 8])), rtol=1e-6)
    assert jaxfish.plot.trajectory(jax.tree.map(lambda leaf: leaf[0], paths)).axes


@pytest.mark.slow
def test_a_model_with_no_control_is_fitted():
    time = np.arange(12.0)
    table = {"time": time, "fish": logistic(time) * np.exp(1e-3 * (-1) ** time)}
    problem = jaxfish.Problem(Logistic(0.3, 7.0), initial=1, horizon=11)
    fit = jaxfish.fit(table, problem, estimate=["r", "K"], starts=4)
    assert fit.ok
    assert_allclose([fit.parameters["r"], fit.parameters["K"]], [0.5, 10], rtol=2e-3)


def test_a_terminal_value_is_taken_at_its_time():
    """At time 2.25 the season raises the worth of what is left by a half."""
    seasonal = models.Seasonal(fishery(), salvage=SEASON)
    problem = jaxfish.Problem(seasonal, initial=10, horizon=2.25)
    assert_allclose(jaxfish.simulate(problem, control=0.0).objective, 30)
    for model in (
        models.Zones(seasonal, 2),
        models.Seasonal(models.Zones(fishery(), 2), salvage=SEASON),
        Augmented(seasonal, {}, ("total(catch1) <= 1",)),
    ):
        assert_allclose(terminal_value_at(model, jnp.array(2.25), jnp.full(2, 10.0)), 30)


def test_wrappers_keep_what_the_model_declares():
    class Spawning(models.Fishery):
        period = 2.0

        def pulse(self, t, state, control):
            return 3 * state

    model = fishery(Spawning, placeholder_price=True, sigma=[0.1])
    for wrapped in (
        models.Zones(model, 2),
        models.Seasonal(model, r=SEASON),
        models.OpenAccess(model, phi=[1.0]),
        Augmented(model, {}, ("total(catch1) <= 1",)),
    ):
        wrapped = jaxfish.Problem(wrapped, initial=1, horizon=2).model
        at = jnp.zeros(()), jnp.ones(len(wrapped.states)), jnp.ones(len(wrapped.controls))
        assert "placeholders" in wrapped._cautions()[0]
        assert is_pulsed(wrapped) and wrapped.period == 2
        found = [wrapped.pulse(*at)[0], wrapped.noise(*at)[0], wrapped.catch(*at)[0]]
        assert_allclose(found, [3, 0.1, 1])
