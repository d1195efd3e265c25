import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish.models import Effort, Fishery, Market, PellaTomlinson, Seasonal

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
