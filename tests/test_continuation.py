from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfish
from jaxfish.analysis.arclength import Curve

TWO_PREY = jaxfish.load_scenario("lake-victoria-two-prey").problem.set(w=0.35)


def observed(result):
    assert result.ok
    return [point for point in result.bifurcations if point.stable]


@pytest.mark.parametrize(("low", "high", "samples"), [(1, 1.2, 17), (0, 100, 2)])
def test_hopf_and_extinction_points_of_the_two_prey_model(low, high, samples):
    result = jaxfish.continuation(TWO_PREY, "E3", low, high, samples=samples, cycles=False)
    hopf, extinction = observed(result)
    assert (hopf.kind, extinction.kind) == ("hopf", "extinction")
    assert extinction.species == ("Nile perch",)
    assert_allclose([hopf.value, extinction.value], [1.0398309, 1.1628273], atol=1e-7, rtol=0)
    values = jaxfish.equilibria(TWO_PREY.set(E3=hopf.value)).eigenvalues[4]
    assert_allclose(
        np.abs(values[0] - 2j * np.pi / hopf.period * np.sign(values[0].imag)), 0, atol=1e-8
    )


def test_branches_hold_every_equilibrium_between_the_samples():
    result = jaxfish.continuation(TWO_PREY, "w", 0.2, 0.5, cycles=False)
    for w in np.random.default_rng(0).uniform(0.2, 0.5, 12):
        crossings = sum(np.sum(np.diff(branch.value > w)) for branch in result.branches)
        assert crossings == jaxfish.equilibria(TWO_PREY.set(w=w)).count
    assert all((branch.state >= 0).all() for branch in result.branches)


def test_a_fixed_catch_folds_at_the_maximum_sustainable_yield():
    (fold,) = observed(jaxfish.continuation(jaxfish.load_scenario("clark").problem, "u", 0.1, 1))
    assert fold.kind == "fold"
    assert_allclose([fold.value, *fold.state], [0.71 * 80.5 / 4 / 20, 80.5 / 2], rtol=1e-9)


def test_the_tax_that_closes_a_fishery():
    problem = jaxfish.load_scenario("lake-victoria-tax").problem
    (point,) = observed(jaxfish.continuation(problem, "tau1", 0, 1000))
    # With the other stocks held at 20 by their fleets, unfished perch settles at 23.2.
    assert point.species == ("Nile perch effort",)
    assert_allclose(point.value, 2800 - 100 / (0.002 * 23.2), rtol=1e-9)


def test_a_closed_branch_is_followed_once_round():
    def onto_circle(guess, normal):
        def conditions(z):
            return [np.sum((z - 0.5) ** 2) - 0.09, normal @ (z - guess)]

        return scipy.optimize.fsolve(conditions, guess)

    circle = Curve(lambda z: 2 * (z - 0.5)[None], onto_circle, np.array([True, False]))
    points, is_whole = circle.through(np.array([0.8, 0.5]))
    assert is_whole
    assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1).sum(), 0.6 * np.pi, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("E", 0, 1), "vary one of them: E1, E2, E3"),
        (("ww", 0, 1), "did you mean 'w'"),
        (("discount", 0, 1), "does not move the equilibria"),
        (("w", 1, 0), "must be finite and rise"),
        (("w", 0, np.nan), "must be finite and rise"),
        (("K1", -5, 100), "K must be positive"),
    ],
)
def test_bad_ranges_are_refused(arguments, complaint):
    with pytest.raises(jaxfish.InputError, match=complaint):
        jaxfish.continuation(TWO_PREY, *arguments)


def test_an_empty_stock_is_no_branch_under_a_fixed_catch():
    result = jaxfish.continuation(jaxfish.load_scenario("clark").problem, "u", 0, 1)
    assert result.ok
    for value, state, _ in result.branches:
        assert_allclose(0.71 * state[:, 0] * (1 - state[:, 0] / 80.5), 20 * value, atol=1e-6)


def test_a_branch_that_shrinks_to_nothing_has_no_hopf_point():
    path = Path(__file__).parent / "scenarios/ratio-dependent.toml"
    diagram = jaxfish.continuation(jaxfish.load_scenario(path).problem, "z", 0, 0.6)
    assert diagram.ok and [point.kind for point in diagram.bifurcations] == ["extinction"]
    for branch in diagram.branches:
        x, y = branch.state[branch.state.all(axis=1)].T
        np.testing.assert_allclose(0.0025 * x / (y**0.7 + 0.0005 * x), 0.1, rtol=1e-2)


def test_a_jump_in_stability_is_no_hopf_point():
    rates = {"x": "if(a < 0.3, -0.1, 0.1)*x - y", "y": "x"}
    model = jaxfish.models.Equations(rates=rates, signed=["x", "y"], parameters={"a": 0})
    diagram = jaxfish.continuation(jaxfish.Problem(model, initial=1, horizon=1), "a", 0, 1)
    assert not diagram.bifurcations and "changes its stability by a jump" in diagram.message
