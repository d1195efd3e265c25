"""Models as users write them. The optima are from collocation and IPOPT, confirmed by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import Status
from jaxfish.core import text
from jaxfish.models import non_negative
from jaxfish.models.signs import behaviour_at_zero


def model_of(dynamics, profit=lambda m, x, u: u[0] * x[0], names=("fish",), **members):
    class Own(jaxfish.Model):
        r: float = 0.5
        K: float = 49.0
        D: float = non_negative(default=0.1)
        states, controls = names, ("u",)
        stocks = members.get("stocks", names)

        def dynamics(self, t, state, control):
            return dynamics(self, state, control)

        def profit(self, t, state, control):
            return profit(self, state, control)

    return Own()


def members(problem, **options):
    return jaxfish.ensemble(problem, {"r": np.full(8, 0.5)}, **options)


def test_a_root_at_the_capacity_is_zero_and_not_nan():
    model = model_of(lambda m, x, u: m.r * x * (1 - x / m.K) ** 0.5)
    for capacity in (49.0, 10.0, 3.3):
        found = members(jaxfish.Problem(model, initial=capacity, horizon=1).set(K=capacity))
        assert np.all(found.outputs["final_state"] == capacity)


@pytest.mark.parametrize(
    ("dynamics", "may_cross"),
    [
        (lambda m, x, u: m.r * x - jax.nn.relu(u) * x, False),
        (lambda m, x, u: m.r * x - u * jax.nn.relu(x), False),
        (lambda m, x, u: m.r * x - u * jnp.maximum(x, 0), False),
        (lambda m, x, u: x * jnp.log(m.K / x) - u * x**1.2, False),
        (lambda m, x, u: m.r * x * (1 - x**m.K) - u * x * jnp.sqrt(x), False),
        (lambda m, x, u: m.r * x - u * x**0.8, True),
        (lambda m, x, u: m.r * x - u * x**m.K, True),
        (lambda m, x, u: x * jnp.linalg.norm(x) + m.D * (x[::-1] - x), False),
        (lambda m, x, u: m.r * x - jax.nn.relu(u), True),
        (lambda m, x, u: x * (m.r - u / x), True),
        (lambda m, x, u: m.r * x[::-1], True),
        (lambda m, x, u: x - jnp.cos(x), True),
    ],
)
def test_the_rule_of_signs_ignores_spelling(dynamics, may_cross):
    problem = jaxfish.Problem(model_of(dynamics, names=("a", "b")), initial=1, horizon=1)
    assert behaviour_at_zero(problem.model).is_exhaustible == (may_cross, may_cross)


def test_relu_and_maximum_give_the_same_ensemble():
    found = [
        members(jaxfish.Problem(model_of(rate), initial=5, horizon=10, upper=5, control=4))
        for rate in (
            lambda m, x, u: m.r * x - jax.nn.relu(u),
            lambda m, x, u: m.r * x - jnp.maximum(u, 0),
        )
    ]
    for each in found:
        assert_allclose(each.outputs["extinction_time"], 2 * np.log(8 / 3), rtol=1e-6)
    assert found[0].substeps == found[1].substeps


@jax.custom_vjp
def saturating(u):
    return u / (1 + u)


saturating.defvjp(lambda u: (saturating(u), u), lambda u, weight: (weight / (1 + u) ** 2,))


def looped(u):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] / (1 + c[1])), (0, u))[
        1
    ]


@pytest.mark.parametrize("effort", [saturating, pytest.param(looped, marks=pytest.mark.slow)])
def test_a_function_with_one_mode_of_derivative_serves_every_verb(effort):
    def problem(effort):
        model = model_of(
            lambda m, x, u: x * (m.r * (1 - x / m.K) - effort(u)),
            lambda m, x, u: x[0] * effort(u[0]) - 5 * u[0],
        )
        return jaxfish.Problem(model, initial=20, horizon=10, intervals=20, control=0.2)

    own, plain = problem(effort), problem(lambda u: u / (1 + u))
    best = jaxfish.optimize(own)
    assert best.ok
    assert_allclose(best.objective, jaxfish.optimize(plain).objective, rtol=1e-9)
    assert_allclose(jaxfish.equilibria(own).state[1], 49 * (1 - 1 / 6 / 0.5))
    assert_allclose(members(own).outputs["objective"], jaxfish.simulate(plain).objective, 1e-6)


ROOT = jaxfish.Problem(
    model_of(lambda m, x, u: m.r * jnp.sqrt(x - 0.5) - u * x), initial=1, horizon=5
)


@pytest.mark.parametrize(
    "verb",
    [
        pytest.param(
            lambda problem: jaxfish.simulate(problem, 0.1),
            marks=[pytest.mark.slow, pytest.mark.heavy],
        ),
        lambda problem: jaxfish.simulate(problem, 0.1, substeps=2),
        pytest.param(lambda p: jaxfish.optimize(p.set(upper=0.1)), marks=pytest.mark.slow),
    ],
    ids=["adaptive", "fixed", "optimum"],
)
def test_a_failed_member_spoils_a_gradient_only_if_it_is_counted(verb):
    @jax.jit
    @jax.grad
    def slope(r, starts, weights):
        runs = jax.vmap(lambda start: verb(ROOT.set(r=r, initial=start)))(starts)
        return jnp.sum(jnp.where(weights > 0, runs.objective, 0))

    starts, masked = jnp.array([1.0, -1.0, 0.2, 2.0]), jnp.array([1, 0, 0, 1])
    sound = slope(0.5, jnp.array([1.0, 1.0, 1.0, 2.0]), masked)
    assert sound > 0
    assert_allclose(slope(0.5, starts, masked), sound, rtol=1e-12)
    assert np.isnan(slope(0.5, starts, jnp.array([1, 0, 1, 1])))


ALLEE = jaxfish.Problem(
    model_of(
        lambda m, x, u: 2 * x * (x - 0.25) * (1 - x) - u * x,
        lambda m, x, u: u[0] * x[0] - 0.1 * u[0] ** 2,
    ),
    initial=0.26, horizon=60, intervals=120, discount=0.15,
)  # fmt: skip


@pytest.mark.parametrize(
    "method", ["newton", *(pytest.param(m, marks=pytest.mark.slow) for m in ("fbs", "direct"))]
)
def test_the_better_basin_of_an_allee_stock_is_found_and_the_other_named(method):
    for initial, profit in ((0.30, 0.598640), (0.28, 0.496845), (0.26, 0.326395)):
        best = jaxfish.optimize(ALLEE.set(initial=initial), method)
        assert best.ok
        assert_allclose(best.objective, profit, rtol=1e-5)
    assert "starts disagree" in best.message and "0.10119" in best.message
    assert_allclose(jaxfish.optimize(ALLEE, method, explore=False).objective, 0.101194, rtol=1e-5)


@pytest.mark.slow
def test_exploring_is_an_option_in_a_batch():
    found = jaxfish.ensemble(ALLEE, {"initial": [0.26, 0.28]}, "optimize", explore=True)
    assert_allclose(found.outputs["objective"], [0.326395, 0.496845], rtol=1e-5)


def test_a_constant_problem_solves_inside_jit():
    clark = jaxfish.load_scenario("clark").problem.set(intervals=20)
    assert jax.eval_shape(lambda: jaxfish.optimize(clark).objective).shape == ()


@pytest.mark.slow
def test_a_state_is_held_at_zero_and_can_rise_again():
    fleet = model_of(
        lambda m, x, u: jnp.array([x[0] * (1 - x[0] - x[1]), u[0]]),
        lambda m, x, u: (2 * x[0] - 0.4) * x[1],
        names=("fish", "effort"),
    )
    settings = {"horizon": 20, "discount": 0.05, "lower": -0.1, "upper": 0.1}
    problem = jaxfish.Problem(fleet, initial=[0.02, 0.1], **settings)
    best = jaxfish.optimize(problem)
    assert best.ok and best.state.min() >= 0
    assert_allclose(best.objective, 2.82184631, rtol=1e-6)
    assert "fished" not in best.message
    assert_allclose(jaxfish.simulate(problem, best.control).objective, best.objective, rtol=1e-6)
    path = jaxfish.simulate(problem, np.repeat([-0.1, 0.05], 50))
    assert_allclose(path.state[[20, 50, 100], 1], [0, 0, 0.5], atol=1e-9)


def test_a_start_that_empties_the_stock_is_not_taken_for_infeasibility():
    problem = jaxfish.load_scenario("lake-albert-yield").problem
    best = jaxfish.optimize(problem, start=[1.0, 2.0, 5.0])
    assert best.ok
    assert_allclose(best.objective, 6562.728036, rtol=1e-9)


def test_simulate_warns_of_a_control_outside_its_bounds():
    with pytest.warns(UserWarning, match="u reaches 1.5, outside its bounds of 0 to 1"):
        path = jaxfish.simulate(ALLEE, 1.5)
    assert path.status == Status.CONVERGED and "outside its bounds" in repr(path)


def test_a_long_solve_reports_its_iterations(monkeypatch):
    remarks = []

    @text.contextlib.contextmanager
    def recording(description, show, lazily):
        yield remarks.append

    monkeypatch.setattr("jaxfish.control.run.elapsed_time", recording)
    jaxfish.optimize(
        jaxfish.load_scenario("clark").problem.set(intervals=2000), "direct", explore=False
    )
    shown = [remark for remark in remarks if remark]
    assert shown and all(each.startswith("iteration") and "residual" in each for each in shown)


def test_an_index_given_as_a_plain_number_gets_the_remedy():
    with pytest.raises(jaxfish.InputError, match="static=True"):
        jaxfish.Problem(model_of(lambda m, x, u: x * x[m.K]), initial=1, horizon=1)
