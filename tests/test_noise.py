import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfish
from jaxfish import InputError, models
from jaxfish.integration.noise import draw

pytestmark = pytest.mark.heavy
SIZE = 20_000


def posed(rate, noise, initial=1.0, **options):
    model = models.Equations(
        rates={"x": rate}, noise={"x": noise}, controls=["u"], profit="x", **options
    )
    return jaxfish.Problem(model, initial=initial, horizon=2, intervals=4)


GEOMETRIC = posed("a*x - u*x", "0.5*x", parameters={"a": 0.3})


def finals(problem, **options):
    found = jaxfish.ensemble(
        problem, None, size=SIZE, outputs=["final_state", "objective"], **options
    )
    assert found.ok.all()
    return found.outputs["final_state"][:, 0], found.outputs["objective"]


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def test_geometric_noise_is_taken_in_itos_sense():
    x, profit = finals(GEOMETRIC)
    assert stats.kstest(np.log(x), stats.norm((0.3 - 0.125) * 2, 0.5 * 2**0.5).cdf).pvalue > 1e-3
    assert_mean(profit, np.expm1(0.6) / 0.3)


def test_a_signed_state_follows_ornstein_and_uhlenbeck():
    x, _ = finals(posed("-x", "0.8", signed=["x"]))
    assert (
        stats.kstest(x, stats.norm(np.exp(-2), 0.8 * np.sqrt(-np.expm1(-4) / 2)).cdf).pvalue > 1e-3
    )


def test_square_root_noise_keeps_a_stock_positive_with_fellers_moments():
    x, _ = finals(posed("0.5 - x", "0.7*sqrt(x)"))
    mean = 0.5 + 0.5 * np.exp(-2)
    assert x.min() >= 0
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, 0.49 * (np.exp(-2) - np.exp(-4) + 0.25 * np.expm1(-2) ** 2))


def test_shocks_come_at_pulses():
    model = models.Equations(
        rates={"x": "0"},
        pulse={"x": "x*exp(0.3*z)"},
        shocks=["z"],
        period=1,
        controls=["u"],
        profit="0",
    )
    x, _ = finals(jaxfish.Problem(model, initial=1, horizon=3, intervals=6))
    assert stats.kstest(np.log(x), stats.norm(0, 0.3 * 3**0.5).cdf).pvalue > 1e-3


def test_paths_depend_on_the_seed_and_not_on_the_chunks():
    def run(**options):
        vary = {"a": np.linspace(0, 1, 300)}
        return jaxfish.ensemble(GEOMETRIC, vary, outputs=["final_state"], **options).outputs[
            "final_state"
        ]

    assert_allclose(run(chunk=7, memory=1), run(), rtol=1e-13)
    assert not np.any(run(seed=1) == run())
    one, same, other = (jaxfish.simulate(GEOMETRIC, seed=seed).state for seed in (3, 3, 4))
    assert_array_equal(one, same)
    assert np.all(one[1:] != other[1:])


def test_a_random_path_has_derivatives():
    def final(a):
        return jaxfish.simulate(GEOMETRIC.set(a=a), substeps=4).state[-1, 0]

    assert_allclose(jax.grad(final)(0.3), 2 * final(0.3), rtol=1e-6)


def test_what_leaves_the_noise_out_says_so():
    plain = jaxfish.simulate(GEOMETRIC, noise=False)
    assert_allclose(plain.state[-1], np.exp(0.6), rtol=1e-8)
    varied = {"a": jaxfish.Uniform(0, 1)}
    results = (plain, jaxfish.optimize(GEOMETRIC), jaxfish.sensitivity(GEOMETRIC, varied, size=64))
    assert all("noise is left out" in str(each) for each in results)
    assert "left out" not in str(jaxfish.simulate(GEOMETRIC))
    with pytest.raises(InputError, match="fixed steps"):
        jaxfish.simulate(GEOMETRIC, rtol=1e-6)


def test_any_function_can_be_a_rule():
    path = jaxfish.simulate(GEOMETRIC, lambda t, x: 0.3 * x, noise=False, substeps=500)
    logistic = jaxfish.simulate(
        GEOMETRIC.set(initial=0.2), lambda t, x: 0.3 * x, noise=False, substeps=500
    )
    assert_allclose(path.state, 1)
    assert_allclose(logistic.state[-1], 1 / (1 + 4 * np.exp(-0.6)), rtol=1e-4)


@pytest.mark.parametrize("substeps", [3, 32])
def test_a_seed_names_one_brownian_path(substeps):
    """Geometric noise is integrated exactly, so only the path can make the states differ."""
    coarse, fine = (jaxfish.simulate(GEOMETRIC, seed=5, substeps=n).state for n in (4, substeps))
    assert_allclose(coarse, fine, rtol=1e-5)


@pytest.mark.parametrize("substeps", [4, 5])
def test_nested_increments_are_independent_standard_normals(substeps):
    noise = draw(GEOMETRIC.model, jax.random.key(0), 1, substeps, 40_000, is_nested=True).noise
    assert_allclose(np.cov(noise[0, :, 0]), np.eye(substeps), atol=0.025)


def test_a_seeded_path_is_the_same_under_jit_and_grad():
    def profit(a):
        return jaxfish.simulate(GEOMETRIC.set(a=a), seed=1).objective

    value, slope = jax.jit(jax.value_and_grad(profit))(0.3)
    assert_allclose([value, slope], [profit(0.3), (profit(0.3001) - profit(0.2999)) / 2e-4], 1e-6)


@pytest.mark.slow
def test_a_robust_policys_risk_is_that_of_following_it_under_noise():
    problem = jaxfish.load_scenario("noisy-stock").problem
    problem = problem.set(horizon=10, intervals=10, floor=25, initial=60)
    found = jaxfish.optimize_robust(problem, None, risk=0.2)
    followed = jaxfish.ensemble(problem.set(control=found.control), None, size=8192, seed=5)
    assert found.ok and 0.15 < found.risk < 0.22
    assert abs(found.risk - followed.risk["any"]) < 4 * found.risk_error
