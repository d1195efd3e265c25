import itertools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfish
from jaxfish.analysis.lyapunov import volterra_weights
from jaxfish.analysis.stability import kind, routh_hurwitz
from jaxfish.analysis.structure import is_lotka_volterra
from jaxfish.analysis.system import system_of
from jaxfish.models import Effort, Fishery, FoodWeb, Market, Seasonal

TAX = jaxfish.load_scenario("lake-victoria-tax").problem
TWO_PREY = jaxfish.load_scenario("lake-victoria-two-prey").problem
POLLUTION = jaxfish.load_scenario("lake-victoria-pollution").problem


class Pair(jaxfish.Model):
    """Lotka-Volterra, written as a user might, until `cubic` is not zero."""

    r: tuple = (1.0, -0.5)
    A: tuple = ((-0.1, -0.2), (0.1, 0.0))
    cubic: float = 0.0
    states = ("prey", "predator")
    controls = ("effort",)

    def dynamics(self, t, state, control):
        x, y = state
        prey = self.r[0] * x + self.A[0, 0] * x**2 + self.A[0, 1] * x * y - self.cubic * x**3
        return jnp.array([prey, y * (self.r[1] + self.A[1] @ state - control[0])])

    def profit(self, t, state, control):
        return control[0] * state[1]


PAIR = jaxfish.Problem(Pair(), initial=[3, 3], horizon=10)


def listed(found):
    assert found.ok
    assert np.isnan(found.state[found.count :]).all()
    return np.asarray(found.state)[: int(found.count)]


def test_tax_model_has_twenty_equilibria_and_only_coexistence_is_stable():
    found = jaxfish.equilibria(TAX)
    states = listed(found)
    assert (len(states), bool(found.complete)) == (20, True)
    assert (states >= 0).all()
    assert len({tuple(state > 0) for state in states}) == 20
    assert_allclose([TAX.model.dynamics(0, x, TAX.control) for x in states], 0, atol=1e-8)
    assert_allclose(found.state[found.stable], [[20, 20, 20, 20, 30, 10]], rtol=1e-12)
    pairs = np.array([-0.1218679 + 0.6118112j, -0.6989821 + 4.9171208j, -0.10415 + 4.8363866j])
    expected = np.sort_complex([*pairs, *pairs.conj()])
    assert_allclose(np.sort_complex(found.eigenvalues[19]), expected, atol=1e-7)
    assert [each.holds for each in found.routh_hurwitz] == [False] * 19 + [True]


def test_certificate_of_the_tax_model_makes_volterra_function_fall():
    slot, weights = jaxfish.equilibria(TAX).certificate
    rest = np.array([20, 20, 20, 20, 30, 10])
    states = rest * np.random.default_rng(0).lognormal(0, 1.5, (200, 6))
    rates = jax.vmap(lambda x: TAX.model.dynamics(0, x, TAX.control))(states)
    assert slot == 19
    assert (((1 - rest / states) * rates) @ weights < 0).all()
    assert_allclose(weights[:3] / weights[3:], TAX.get("phi") * (TAX.get("p") - TAX.control))


@pytest.mark.parametrize(
    ("matrix", "is_provable"),
    [
        ([[-1, -0.5], [-0.5, -1]], True),
        ([[-1, -30], [-0.01, -1]], True),  # needs very unequal weights
        ([[-1, -2], [-2, -1]], False),  # bistable
        ([[0, -1], [1, 0]], False),  # neutral cycles: V is constant
        ([[-1, -1, 0], [1, 0, -1], [0, 1, 0]], True),  # LaSalle along a food chain
        ([[-1, -1, -1], [1, 0, 0], [1, 0, 0]], False),  # two predators can trade places
    ],
)
def test_certificates_are_found_only_where_they_exist(matrix, is_provable):
    matrix = np.array(matrix, float)
    weights = volterra_weights(matrix, np.ones(len(matrix), bool))
    assert (weights is not None) == is_provable
    if is_provable:
        form = weights[:, None] * matrix
        assert (weights > 0).all()
        assert np.linalg.eigvalsh(form + form.T).max() < 1e-12


@pytest.mark.parametrize(
    ("w", "count", "stable", "known"),
    [
        (1.0, 4, 1, [[179.068194, 76.644192, 0]]),
        (0.35, 5, 0, [[155.686112, 30.273675, 238.898716]]),
        (0.3, 7, 0, [[171.927016, 8.471461, 129.244520], [30.322632, 38.945148, 317.987426]]),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
@pytest.mark.parametrize("scales_start", [True, False])
def test_two_prey_equilibria_in_any_unit(w, count, stable, known, unit, scales_start):
    per_biomass = ("a12", "a21", "a13", "a23", "beta", "gamma")
    changes = {name: TWO_PREY.get(name) / unit for name in per_biomass}
    changes |= {name: TWO_PREY.get(name) * unit for name in ("K", "initial")[: 1 + scales_start]}
    found = jaxfish.equilibria(TWO_PREY.set(w=w, **changes))
    states = listed(found) / unit
    assert (len(states), int(found.stable.sum()), bool(found.complete)) == (count, stable, False)
    assert (states >= 0).all()
    for state in known:
        assert np.isclose(states, state, rtol=1e-6).all(axis=1).sum() == 1


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_tax_equilibria_in_any_unit(unit):
    found = jaxfish.equilibria(
        TAX.set(A=TAX.get("A") / unit, p=TAX.get("p") / unit, tau=TAX.control / unit)
    )
    expected = listed(jaxfish.equilibria(TAX))
    assert_allclose(listed(found) / np.repeat([unit, 1], 3), expected, rtol=1e-9)
    assert found.complete
    assert found.certificate.slot == 19


def test_two_prey_coexistence_before_and_after_its_hopf_point():
    found = jaxfish.equilibria(TWO_PREY.set(w=0.35))
    expected = [-1.34127, 0.12004 - 0.10141j, 0.12004 + 0.10141j]
    assert_allclose(np.sort_complex(found.eigenvalues[4]), expected, atol=1e-5)
    assert (found.kinds[4], found.certificate) == ("saddle-focus", None)
    found = jaxfish.equilibria(TWO_PREY.set(w=0.35, E3=1.1))
    assert_allclose(found.state[found.stable], [[157.107184, 52.552262, 210.044021]], rtol=1e-7)


def test_search_finds_every_root_that_a_scan_along_one_stock_does():
    random = np.random.default_rng(3)
    for _ in range(20):
        base = TWO_PREY.set(w=0.3).parameters
        v = {name: x * random.uniform(0.7, 1.3, x.shape) for name, x in base.items()}

        def mismatch(x, v=v):
            """Perch at rest fixes tilapia; each prey at rest then asks for a stock of perch."""
            on_x = v["a13"] / (1 + v["beta"] * x)
            need = (v["w"] + v["q"][2] - v["a31"] * on_x * x) / (v["a32"] * v["a23"])
            y = need / (1 - v["gamma"] * need)
            spare_x = v["r"][0] * (1 - x / v["K"][0]) - v["q"][0] - v["a12"] * y
            spare_y = v["r"][1] * (1 - y / v["K"][1]) - v["q"][1] - v["a21"] * x
            gap = spare_x / on_x - spare_y * (1 + v["gamma"] * y) / v["a23"]
            return np.where(y > 0, gap, np.nan), spare_x

        grid = np.geomspace(1e-3, 300, 200_000)
        gap, spare = mismatch(grid)
        expected = grid[:-1][(gap[:-1] * gap[1:] < 0) & (spare[:-1] > 0)]
        states = listed(jaxfish.equilibria(TWO_PREY.set(**v)))
        assert_allclose(np.sort(states[(states > 0).all(axis=1), 0]), expected, rtol=2e-4)


TABLE_2 = {"q": [0.10, 0.12], "d": [0.34, 0.15], "alpha": 1e-6, "beta": 2.5e-7, "initial": 2000}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [329999.756, 253846.284]),
        ({"d": 0}, [554999.751, 407692.447]),
        (TABLE_2, [254999.414, 246154.002]),
        (TABLE_2 | {"d": 0}, [509999.524, 361538.634]),
    ],
)
def test_pollution_equilibria(changes, expected):
    found = jaxfish.equilibria(POLLUTION.set(**changes))
    assert found.count == 4
    assert_allclose(found.state[found.stable], [expected], atol=1e-3, rtol=0)


def test_fixed_catch_has_a_fold_and_no_equilibrium_at_zero():
    clark = jaxfish.load_scenario("clark").problem
    found = jaxfish.equilibria(clark)
    assert_allclose(listed(found)[:, 0], np.sort(np.roots([-0.71 / 80.5, 0.71, -10])))
    assert found.kinds == ["unstable node", "stable node"]
    assert "fixed catch" in repr(found)
    assert jaxfish.equilibria(clark.set(u=0.8)).count == 0


def test_structure_is_read_from_the_equations_and_their_values():
    assert jaxfish.equilibria(PAIR).complete
    assert "globally stable" in repr(jaxfish.equilibria(PAIR))
    barely = jaxfish.equilibria(PAIR.set(cubic=1e-30))
    assert not barely.complete
    assert_allclose(listed(barely), [[0, 0], [10, 0], [5, 2.5]])
    assert not is_lotka_volterra(system_of(TAX.set(mu=1e-9)))


def test_random_lotka_volterra_systems_match_linear_algebra():
    random = np.random.default_rng(0)
    for _ in range(30):
        r, matrix = random.normal(size=2), random.normal(size=(2, 2))
        expected = []
        for face in sorted(itertools.product([True, False], repeat=2), key=sum):
            face, state = np.array(face), np.zeros(2)
            state[face] = np.linalg.solve(matrix[np.ix_(face, face)], -r[face])
            expected += [state] if (state[face] > 0).all() else []
        assert_allclose(listed(jaxfish.equilibria(PAIR.set(r=r, A=matrix))), expected, rtol=1e-9)


def test_borderline_cases_are_not_called_stable_or_complete():
    centre = jaxfish.equilibria(PAIR.set(A11=0))
    assert (centre.kinds, bool(centre.stable.any())) == (["saddle", "centre"], False)
    assert "none found" in repr(centre)
    assert jaxfish.equilibria(PAIR.set(u=0.5)).kinds == ["saddle", "non-hyperbolic"]
    line = jaxfish.equilibria(PAIR.set(r=1, A=-1))
    assert (bool(line.complete), bool(line.has_continuum)) == (False, True)


def test_routh_hurwitz_matches_the_cubic_formula_and_the_eigenvalues():
    for matrix in np.random.default_rng(1).normal(-0.3, 1, (100, 3, 3)) - np.eye(3):
        values = np.linalg.eigvals(matrix)
        (a, b, c), determinants, holds = routh_hurwitz(values)
        assert_allclose([a, c], [-np.trace(matrix), -np.linalg.det(matrix)])
        assert_allclose(determinants, [a, a * b - c, c * (a * b - c)], atol=1e-10)
        assert holds == (values.real.max() < 0) == kind(values).startswith("stable")


def test_users_model_with_movement_between_patches():
    reserve = runpy.run_path(str(Path(__file__).parents[1] / "examples/own_model.py"))["Reserve"]
    found = jaxfish.equilibria(
        jaxfish.Problem(reserve(), initial=[20, 40], horizon=20, control=0.3)
    )

    def growth(x):
        return 0.8 * x * (1 - x / 50)

    def ground(inside):
        return inside - growth(inside) / 0.3

    inside = brentq(lambda y: growth(ground(y)) + growth(y) - 0.3 * ground(y), 35, 50)
    assert_allclose(listed(found), [[0, 0], [ground(inside), inside]])


def test_logarithms_and_states_that_may_be_negative():
    class Gompertz(jaxfish.Model):
        states, signed, controls = ("stock", "anomaly"), ("anomaly",), ("effort",)

        def dynamics(self, t, state, control):
            stock, anomaly = state
            return jnp.stack([stock * (jnp.log(100 / stock) + anomaly), -0.5 - anomaly])

        def profit(self, t, state, control):
            return state[0]

    found = jaxfish.equilibria(jaxfish.Problem(Gompertz(), initial=[1, 0], horizon=1))
    assert_allclose(listed(found), [[0, -0.5], [100 * np.exp(-0.5), -0.5]])
    assert found.kinds == ["saddle", "stable node"]


def test_gradients_under_vmap_match_closed_forms_despite_padding():
    def measures(effort):
        found = jaxfish.equilibria(PAIR.set(u=effort))
        picked = jnp.where(found.stable[:, None], found.state, 0).sum(axis=0)
        return picked[1] + jnp.nansum(found.eigenvalues[2].real), (found.count, found.status)

    efforts = jnp.array([0.1, 0.3, 0.9, jnp.nan])
    slopes, (counts, status) = jax.jit(jax.vmap(jax.grad(measures, has_aux=True)))(efforts)
    # Predators are 2.5 - 5 u and the Jacobian's trace is -0.5 - u, while they survive.
    assert_allclose(slopes[:3], [-6, -6, 0], atol=1e-10)
    assert counts.tolist() == [3, 3, 2, 0]
    assert status.tolist() == [0, 0, 0, jaxfish.Status.INVALID_INPUT]


def test_too_few_slots_is_a_failure():
    found = jaxfish.equilibria(jaxfish.load_scenario("clark").problem, slots=1)
    assert not found.ok
    assert "Raise slots" in found.message


def test_what_cannot_be_analysed_is_refused():
    names = [f"species {index}" for index in range(1001)]
    large = Fishery(FoodWeb(np.ones(1001), np.ones(1001)), Effort(), Market(1.0), names)
    with pytest.raises(jaxfish.InputError, match="more than the limit of 1,000"):
        jaxfish.equilibria(jaxfish.Problem(large, initial=1, horizon=1))
    with pytest.raises(jaxfish.InputError, match="constant control"):
        jaxfish.equilibria(PAIR.set(control=np.zeros((100, 1))))
    seasonal = Seasonal(Pair(), r={"amplitude": 0.1, "period": 1})
    with pytest.raises(jaxfish.InputError, match="changes with time"):
        jaxfish.equilibria(jaxfish.Problem(seasonal, initial=3, horizon=10))
