import jax
import jax.numpy as jnp
import numpy as np
import pytest
from control_problems import random_case
from equations import EQUATIONS, scipy_path
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import Status, models

YIELD = jaxfish.load_scenario("lake-albert-yield").problem
EFFORT = jaxfish.load_scenario("lake-albert-effort").problem
NEVER = np.inf


def logistic(**settings):
    fishery = models.Fishery(
        models.FoodWeb(r=[0.9], K=[10.0]),
        models.Effort(),
        models.Market(p=[2.0], salvage=[0.5]),
        species=["fish"],
    )
    return jaxfish.Problem(fishery, **{"initial": 1, "horizon": 6, "intervals": 6} | settings)


@pytest.mark.parametrize("name", EQUATIONS)
def test_random_policies_agree_with_scipy(name):
    case = random_case(name, seed=1)
    problem = case.problem.set(intervals=24, horizon=min(case.problem.horizon, 6))
    shares = np.random.default_rng(2).uniform(0, 0.1, (24, problem.lower.size))
    policy = shares * problem.upper
    path, profit = scipy_path(case.equations, problem, policy)
    ours = jaxfish.simulate(problem, policy)
    assert ours.ok
    assert_allclose(ours.state, path, rtol=1e-8)
    assert_allclose(ours.objective, profit, rtol=1e-8)


def test_table_3_2():
    path = jaxfish.simulate(YIELD)
    assert_allclose(path.state[-1], [31.16119, 5.17132, 8.87502], atol=1e-5)
    assert_allclose(path.objective, 6562.728036, rtol=1e-9)


@pytest.mark.parametrize("substeps", [None, 4])
@pytest.mark.parametrize(
    ("initial", "factor", "times", "final"),
    [
        (12, 1.5, [NEVER, NEVER, 9.06673], [32.27413, 5.66860, 0]),
        (12, 0.5, [NEVER] * 3, [31.62745, 6.20438, 11.41525]),
        (3, 1, [NEVER, 14.34235, 2.71371], [35.63777, 0, 0]),
        (5, 1, [NEVER, NEVER, 7.56755], [33.32991, 7.28442, 0]),
        ([3, 3, 25], 1, [8.79235, 9.16265, 13.28716], [0, 0, 0]),
    ],
)
def test_extinction_table(initial, factor, times, final, substeps):
    path = jaxfish.simulate(YIELD.set(initial=initial), factor * YIELD.control, substeps=substeps)
    assert path.ok
    assert_allclose(path.extinction_time, times, atol=1e-5)
    assert_allclose(path.state[-1], final, atol=6e-6)
    assert path.state.min() >= 0


def test_an_extinct_stock_earns_nothing_more():
    path = jaxfish.simulate(YIELD.set(initial=[3, 3, 25]))
    h, (p, c, mu) = YIELD.control, map(YIELD.get, ("p", "c", "mu"))
    assert_allclose(path.objective, ((p - c) * h - mu * h**2) @ path.extinction_time, rtol=1e-8)


def test_logistic_closed_form_with_discount_and_terminal_value():
    path = jaxfish.simulate(logistic(discount=0.1), control=0.0)
    final = 10 / (1 + 9 * np.exp(-0.9 * 6))
    assert_allclose(path.state[-1, 0], final, rtol=1e-9)
    assert_allclose(path.objective, np.exp(-0.6) * 0.5 * final, rtol=1e-9)


def test_fixed_steps_are_fourth_order():
    exact = 10 / (1 + 9 * np.exp(-0.9 * 6))
    coarse, fine = (jaxfish.simulate(logistic(), substeps=n).state[-1, 0] - exact for n in (8, 16))
    assert 14 < coarse / fine < 17


def test_steps_too_long_for_the_dynamics_are_reported():
    assert jaxfish.simulate(logistic().set(r=4), substeps=1).status != Status.CONVERGED


def test_seasons_agree_with_scipy():
    season = {"amplitude": 0.8, "period": 2.5, "phase": 0.3}
    problem = jaxfish.Problem(models.Seasonal(logistic().model, r=season), initial=1, horizon=6)

    def rates(t, x):
        return 0.9 * (1 + 0.8 * np.sin(2 * np.pi * (t - 0.3) / 2.5)) * x * (1 - x / 10) - 0.2 * x

    exact = solve_ivp(rates, (0, 6), [1.0], rtol=1e-12, atol=1e-12).y[0, -1]
    assert_allclose(jaxfish.simulate(problem, 0.2).state[-1, 0], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("problem", "substeps"),
    [(EFFORT, None), (EFFORT, 2), (YIELD.set(initial=5), 2)],
    ids=["adaptive", "fixed", "through an extinction"],
)
def test_gradients_match_finite_differences(problem, substeps):
    problem = problem.set(intervals=40, horizon=10)
    values = {"r": problem.get("r"), "initial": problem.initial}
    values["control"] = np.tile(problem.control, (40, 1))

    @jax.jit
    def profit(values):
        return jaxfish.simulate(problem.set(**values), substeps=substeps).objective

    gradient, rng = jax.jit(jax.grad(profit))(values), np.random.default_rng(0)
    for name, value in values.items():
        step = 1e-5 * value * rng.normal(size=value.shape)
        change = (profit(values | {name: value + step}) - profit(values | {name: value - step})) / 2
        assert_allclose(np.sum(gradient[name] * step), change, rtol=1e-5)


def test_a_bad_member_does_not_spoil_a_batch():
    batch = jax.vmap(lambda k: jaxfish.simulate(EFFORT.set(K1=k), substeps=1))
    paths = batch(jnp.array([38.24, -1.0, jnp.nan, 30.0]))
    assert paths.status.tolist() == [0, Status.INVALID_INPUT, Status.INVALID_INPUT, 0]
    assert_allclose(paths.state[3], jaxfish.simulate(EFFORT.set(K1=30), substeps=1).state)


def test_a_web_too_large_to_expand_still_agrees_with_scipy():
    rng, count = np.random.default_rng(0), 40
    r, interactions = rng.uniform(0.2, 1, count), rng.normal(0, 0.005, (count, count))
    web = models.FoodWeb(r=r, K=np.full(count, 5.0), A=interactions)
    fishery = models.Fishery(web, models.Effort(), models.Market(1.0), list(map(str, range(count))))
    path = jaxfish.simulate(jaxfish.Problem(fishery, initial=2, horizon=5), 0.1, substeps=1)

    def rates(t, x):
        return x * (r * (1 - x / 5) + interactions @ x - 0.1)

    exact = solve_ivp(rates, (0, 5), np.full(count, 2.0), rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(path.state[-1], exact, rtol=1e-7)


def test_float32_names_the_call_that_lifts_it():
    with jax.enable_x64(False), pytest.raises(jaxfish.InputError, match=r"jaxfish\.configure"):
        jaxfish.simulate(EFFORT, rtol=1e-10)


class HalfYearly(jaxfish.Model):
    states, controls = ("stock",), ("effort",)

    def dynamics(self, t, state, control):
        return -state * control * (t % 1 < 0.5)

    def profit(self, t, state, control):
        return state[0] * control[0] * (t % 1 < 0.5)


@pytest.mark.parametrize("substeps", [None, 4])
def test_a_closed_season_on_the_grids_edges_is_exact(substeps):
    problem = jaxfish.Problem(HalfYearly(), initial=1, horizon=10, intervals=40, control=0.2)
    path = jaxfish.simulate(problem, substeps=substeps)
    assert path.ok
    assert_allclose([path.state[-1, 0], 1 - path.objective], np.exp(-1), rtol=1e-8)


def test_a_slip_in_a_model_is_named_with_its_line():
    class Misspelt(HalfYearly):
        def profit(self, t, state, control):
            return self.price

    with pytest.raises(jaxfish.InputError, match=r"profit .* at line \d+: AttributeError.*price"):
        jaxfish.Problem(Misspelt(), initial=1, horizon=1)


def test_the_message_tells_of_a_broken_floor_and_of_an_emptied_stock():
    assert "Nile tilapia is below its floor" in jaxfish.simulate(YIELD.set(floor=6)).message
    overfished = jaxfish.simulate(jaxfish.load_scenario("clark").problem.set(horizon=50), 1.0)
    assert not overfished.ok
    assert "stock is emptied by time" in overfished.message


def test_a_profit_that_is_infinite_from_the_start_is_named():
    model = models.Equations(rates={"x": "-h*x"}, controls=["h"], profit="log(h)")
    path = jaxfish.simulate(jaxfish.Problem(model, initial=1, horizon=1, intervals=1, control=0))
    assert not path.ok and "profit is not finite at the start" in path.message
