from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import jaxfish
from jaxfish.models import Effort, Equations, Fishery, Market, PellaTomlinson, Seasonal

TAX = jaxfish.load_scenario("lake-victoria-tax").problem
ALBERT = jaxfish.load_scenario("lake-albert-effort").problem
# With shape 2 this is the logistic stock.
ONE_STOCK = jaxfish.Problem(
    Fishery(PellaTomlinson(0.5, 100.0, 2.0), Effort(0.1), Market(10.0, 20.0), ["stock"]),
    initial=50,
    horizon=10,
    discount=0.1,
    upper=50,
)


def golden_rule(r, K, q, p, c, discount):
    z, k = c / (p * q * K), discount / r
    return K / 4 * (z + 1 - k + ((z + 1 - k) ** 2 + 8 * z * k) ** 0.5)


@pytest.mark.parametrize(
    ("discount", "state", "control"),
    [
        (0, [32.1096166, 6.9773040, 12.9273136], [0.00541805, 0.00086476, 0.00666151]),
        (0.05, [32.0773472, 6.9688940, 12.9212547], [0.00604278, 0.00099183, 0.00677529]),
    ],
)
def test_lake_albert(discount, state, control):
    best = jaxfish.steady_state(ALBERT.set(discount=discount))
    assert best.ok
    assert_allclose(best.state, state, atol=1e-7, rtol=0)
    assert_allclose(best.control, control, atol=1e-8, rtol=0)


def test_optimal_taxes_lead_the_fleet_to_the_steady_state():
    best = jaxfish.steady_state(TAX)
    expected = [18.421291, 18.683491, 18.578430, 52.643186, 32.189940, 10.956393]
    assert_allclose(best.state, expected, rtol=1e-7)
    assert_allclose(best.control, [85.749367, 218.144973, 100.527573], rtol=1e-7)
    assert_allclose(best.costate[:3], best.tax)
    assert (bool(best.stable), best.message) == (True, "Converged.")
    rate = jax.jit(lambda t, x: TAX.model.dynamics(t, x, best.control))
    path = solve_ivp(rate, (0, 150), TAX.initial, "DOP853", rtol=1e-9, atol=1e-9)
    assert_allclose(path.y[:, -1], expected, rtol=1e-5)


def test_a_patient_manager_closes_the_perch_fishery():
    best = jaxfish.steady_state(TAX.set(discount=0.05))
    assert_allclose(best.state, [26.605904, 21.221645, 38.287921, 0, 57.016059, 2.599435], 1e-6)
    assert_allclose(best.control, [920.717853, 730.264002, 820.934670], rtol=1e-8)
    assert best.catch[0] == 0
    assert "Nile perch tax is a lower bound" in best.message
    assert "silver fish tax needed, 820.9347, lies outside" in best.message
    assert "at least 920.7179" in repr(best)


def test_pollution_steady_state_is_the_singular_arc():
    best = jaxfish.steady_state(jaxfish.load_scenario("lake-victoria-pollution").problem)
    assert_allclose(best.state, [168750.0, 153846.1], rtol=1e-6)
    assert_allclose(best.control, [5.5, 3.125], rtol=1e-5)


def test_clarks_golden_rule_in_any_units():
    random = np.random.default_rng(0)
    for _ in range(25):
        r, discount = random.uniform(0.1, 1.5), random.choice([0, 0.05, 0.5, 3])
        K, q, p = 10 ** random.uniform(-4, 7, 3)
        c = p * q * K * random.uniform(0.02, 0.9)
        values = {"r": r, "K": K, "q": q, "p": p, "c": c, "discount": discount}
        start = K * 10 ** random.uniform(-3, 3)
        best = jaxfish.steady_state(ONE_STOCK.set(**values, initial=start, upper=5 / q))
        stock = golden_rule(**values)
        assert_allclose(best.state, stock, rtol=1e-9)
        assert_allclose([best.tax, best.costate], p - c / (q * stock), rtol=1e-8)
        assert_allclose(best.profit, (p - c / (q * stock)) * r * stock * (1 - stock / K), 1e-8)


@pytest.mark.parametrize(
    ("changes", "stock", "effort", "note"),
    [
        ({"upper": 1}, 80, 1, "full effort"),
        ({"lower": 4}, 20, 4, "on its bound"),
        ({"c": 150}, 100, 0, "closed"),
        ({"floor": 70}, 70, 1.5, "on its floor"),
        ({"floor": 10}, golden_rule(0.5, 100, 0.1, 10, 20, 0.1), None, "Converged."),
        ({"c": 0, "discount": 0.6}, 0, None, "does not survive"),
    ],
)
def test_bounds_floors_and_extinction(changes, stock, effort, note):
    best = jaxfish.steady_state(ONE_STOCK.set(**changes))
    assert_allclose(best.state, stock)
    assert note in best.message
    if effort is not None:
        assert_allclose(best.control, effort)


def test_an_unreachable_floor_gives_no_numbers():
    best = jaxfish.steady_state(ONE_STOCK.set(floor=120))
    assert best.status == jaxfish.Status.NOT_FOUND
    assert np.isnan([*best.state, *best.control, best.profit]).all()


@pytest.mark.parametrize("shape", [0.5, 1.0, 3.0])
def test_free_effort_sets_marginal_growth_to_the_discount_rate(shape):
    problem = ONE_STOCK.set(c=0, shape=shape)
    best = jaxfish.steady_state(problem)
    above, below = (problem.model.dynamics(0, best.state + h, 0) for h in (1e-4, -1e-4))
    assert_allclose((above - below) / 2e-4, 0.1, rtol=1e-6)


def test_gradients_under_vmap_match_the_golden_rule():
    def stock(values):
        best = jaxfish.steady_state(ONE_STOCK.set(r=values[0], c=values[1], discount=values[2]))
        return best.state[0], best.status

    rows = jnp.array([[0.5, 20, 0.1], [0.9, 5, 0.3], [0.5, -1, 0.1]])
    slopes, status = jax.jit(jax.vmap(jax.grad(stock, has_aux=True)))(rows)
    exact = jax.vmap(jax.grad(lambda v: golden_rule(v[0], 100, 0.1, 10, v[1], v[2])))(rows[:2])
    assert_allclose(slopes[:2], exact, rtol=1e-8)
    assert status.tolist() == [0, 0, jaxfish.Status.INVALID_INPUT]


def test_random_taxed_fisheries_satisfy_the_conditions_with_nothing_negative():
    random = np.random.default_rng(1)
    for _ in range(20):
        v = {name: x * random.uniform(0.7, 1.3, x.shape) for name, x in TAX.parameters.items()}
        discount = random.choice([0, 0.05, 1, 5])
        best = jaxfish.steady_state(TAX.set(**v, discount=discount))
        (x, effort), price = np.split(np.asarray(best.state), 2), np.asarray(best.costate[:3])
        assert (x > 0).all()
        assert (effort >= 0).all()
        assert_allclose(v["r"] + v["A"] @ x, v["q"] * effort, atol=1e-10)
        earned = v["p"] * v["q"] * effort + v["A"].T @ (price * x)
        assert_allclose(earned, discount * price, atol=1e-7)
        margin = (v["p"] - price) * v["q"] * x - v["c"]
        assert (np.where(effort > 0, np.abs(margin), margin) < 1e-8).all()


def test_seasonal_prices_are_refused():
    model = Seasonal(ONE_STOCK.model, p={"amplitude": 0.2, "period": 1})
    with pytest.raises(jaxfish.InputError, match="changes with time"):
        jaxfish.steady_state(jaxfish.Problem(model, initial=50, horizon=10))


def scenario(name):
    return jaxfish.load_scenario(Path(__file__).parent / f"scenarios/{name}.toml").problem


def whale_stock(r, M, q, p, c, ck, g, discount):
    """Clark, Clarke and Munro: the golden rule, with the rental of capital in the cost."""
    return golden_rule(r, M, q, p, c + (discount + g) * ck, discount)


def test_effort_cannot_exceed_capital():
    whale = scenario("whale")
    best = jaxfish.steady_state(whale)
    assert_allclose([*best.state, best.control[0]], [118_772.7, 2_704.1, 2_704.1], rtol=1e-5)
    assert "The constraint E <= K binds." in best.message
    assert np.isnan([best.catch[1], *best.tax]).all()


def test_no_unit_and_no_idle_bound_moves_a_constrained_steady_state():
    whale, random = scenario("whale"), np.random.default_rng(0)
    own = whale.parameters
    for fish, boat, money, year, room in 10 ** random.uniform(-4, 4, (12, 5)):
        values = {"r": own["r"] * year, "g": own["g"] * year, "discount": 0.1 * year}
        values |= {"M": own["M"] * fish, "q": own["q"] * year / boat, "p": own["p"] * money / fish}
        values |= {"c": own["c"] * money * year / boat, "ck": own["ck"] * money / boat}
        upper = np.array([1, year]) * boat * 1e8 * room**2 * 1e4
        changed = whale.set(**values, x=4e5 * fish, upper=upper, horizon=100 / year)
        best = jaxfish.steady_state(changed)
        assert_allclose(best.state[0], whale_stock(**values), rtol=1e-8)
        assert_allclose(best.state[1], 2704.108 * boat, rtol=1e-6)
        assert not best.has_rival


@pytest.mark.parametrize("upper", [1, 1e3, 1e12])
def test_a_pole_in_the_profit_is_no_optimum_and_has_no_tax(upper):
    best = jaxfish.steady_state(scenario("pindyck").set(upper=upper))
    assert_allclose(best.control, 0.21275882 * best.state, rtol=1e-7)
    assert not best.has_rival and np.isnan(best.tax).all()


def test_an_inflow_is_no_catch():
    best = jaxfish.steady_state(scenario("shallow-lake"))
    (x,), (u,) = best.state, best.control
    slope = 2 * x / (1 + x**2) ** 2 - 0.65
    assert_allclose([u + x**2 / (1 + x**2), (0.03 - slope) / u], [0.65 * x, x], rtol=1e-9)
    assert best.has_rival and np.isnan([*best.catch, *best.tax]).all()


def test_path_constraints_are_held_and_the_others_are_named():
    texts = ["x >= least", "u <= most", "catch <= quota", "total(catch) <= 1", "change(u) <= 1"]
    free = ONE_STOCK.set(constraints=texts, least=1, most=9, quota=99, final_floor=5, salvage=1)
    rule = golden_rule(0.5, 100, 0.1, 10, 20, 0.1)
    for changes, stock in [({}, rule), ({"least": 70}, 70), ({"most": 1}, 80), ({"quota": 8}, 80)]:
        best = jaxfish.steady_state(free.set(**changes))
        assert_allclose(best.state, stock)
        assert ("binds" in best.message) == bool(changes)
    left_out = best.message.partition("Left out")[2]
    assert all(name in left_out for name in ("final floor", "terminal value", *texts[3:]))
    assert jaxfish.steady_state(free.set(least=120)).status == jaxfish.Status.NOT_FOUND


@pytest.mark.slow
def test_equalities_and_a_fleets_constraints_are_held():
    for effort in (1, 4):
        best = jaxfish.steady_state(ONE_STOCK.set(constraints="u == E", E=effort))
        assert_allclose(best.state, 100 - 20 * effort)
    fleet = jaxfish.steady_state(TAX.set(constraints=["x4 <= 40", "tau2 >= 300"]))
    assert_allclose([fleet.state[3], fleet.control[1]], [40, 300])
    assert_allclose(TAX.model.dynamics(0, fleet.state, fleet.control), 0, atol=1e-7)
    assert_allclose(jaxfish.steady_state(TAX.set(floor=[0, 0, 0, 60, 0, 0])).state[3], 60)
    with pytest.raises(jaxfish.InputError, match="changes with time"):
        jaxfish.steady_state(ONE_STOCK.set(constraints="u <= 1 + t"))


@pytest.mark.slow
def test_the_long_run_verbs_agree_under_jit_vmap_and_grad():
    whale = scenario("whale").set(control=[1000, 150])

    def answers(r):
        problem = whale.set(r=r)
        best, points = jaxfish.steady_state(problem), jaxfish.reference_points(problem)
        rest = jaxfish.equilibria(problem)
        stable = jnp.where(rest.stable, rest.state[:, 0], 0).sum()
        found = [best.state[0], best.catch[0], best.profit, points.joint_msy.catch[0], stable]
        return jnp.stack([*found, points.mey.profit])

    rates = jnp.array([0.05, 0.08])
    plain = np.array([answers(float(r)) for r in rates])
    assert_allclose(jax.jit(jax.vmap(answers))(rates), plain, rtol=1e-9)
    slopes = (answers(0.05 + 1e-6) - answers(0.05 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(answers))(0.05), slopes, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_map_agrees_under_jit_or_says_that_its_steps_are_too_long():
    model = Equations(
        rates={"x": "-m*(x - 1) - u*x"}, pulse={"x": "2*x/(1 + x)"}, period=1, parameters={"m": 1},
        controls=["u"], profit="u*x - u^2",
    )  # fmt: skip
    problem = jaxfish.Problem(model, initial=1, horizon=5, intervals=5, control=0.5)
    for verb in (jaxfish.equilibria, jaxfish.steady_state):
        traced = jax.jit(lambda m, verb=verb: verb(problem.set(m=m)))
        assert_allclose(traced(1.0).state, verb(problem).state, rtol=1e-6)
        assert verb(problem.set(m=150)).ok and not traced(150.0).ok


def test_a_fishery_is_not_called_closed_because_its_fixed_bycatch_has_died_out():
    rates = {"x": "0.5*x*(1 - x/100) - H", "y": "-0.1*y - 0.1*H"}
    model = Equations(rates=rates, controls=["H"], profit="2*H")
    best = jaxfish.steady_state(jaxfish.Problem(model, initial=[80, 2], horizon=20, upper=20))
    assert best.status == jaxfish.Status.NOT_FOUND


def predator_under_a_quota(quota):
    """Brauer and Soudack's pair, with effort on the prey and a fixed catch of the predator."""
    rates = {"x": "2*x*(1 - x/40) - x*y/(x + 10) - E*x", "y": f"y*(x/(x + 10) - 2/3) - {quota}"}
    model = Equations(
        rates=rates, controls=["E"], profit="E*x - 10*E^2 + p*H", parameters={"H": 0.3, "p": 20}
    )
    return jaxfish.Problem(model, initial=25, horizon=20, upper=1.5)


def test_a_fixed_catch_earns_nothing_from_a_stock_that_is_gone():
    def loss(x):
        effort = 2 * (1 - x / 40) - 0.9 / (x - 20)
        return 10 * effort**2 - effort * x - 20 * 0.3

    problem = predator_under_a_quota("H")
    both = minimize_scalar(loss, bounds=(21, 39), options={"xatol": 1e-9})
    best = jaxfish.steady_state(problem)
    assert_allclose([best.state[0], best.profit], [both.x, -both.fun], rtol=1e-6)
    # At a low price the prey pays better alone, when the profit is 40 E - 30 E^2.
    alone = jaxfish.steady_state(problem.set(p=1))
    assert_allclose([*alone.state, alone.profit], [80 / 3, 0, 40 / 3])
    assert alone.ok and np.isnan(alone.costate[1])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_reference_points_stop_a_fixed_catch_or_say_that_they_cannot():
    points = jaxfish.reference_points(predator_under_a_quota("H"))
    assert points.ok
    assert_allclose([*points.joint_msy.state, points.joint_msy.profit], [20, 0, 10])
    for verb in (jaxfish.steady_state, jaxfish.reference_points):
        assert verb(predator_under_a_quota("0.3")).status == jaxfish.Status.UNKNOWN_CATCH
