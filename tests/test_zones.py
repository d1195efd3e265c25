"""Large models and zones. The reference profits are from collocation and IPOPT."""

import jax
import numpy as np
import pytest
from large_problems import PROBLEMS
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import models

slow = pytest.mark.slow
ZONED = jaxfish.load_scenario("lake-albert-zones").problem
LOGISTIC = models.Fishery(
    models.FoodWeb(r=[0.5], K=[10.0]), models.Effort(), models.Market(p=[2.0], c=[3.0]), ["cod"]
)
QUICK = [("chain of 10", "direct")]  # The built-in zones, below, are solved by Newton's method.
SOLVES = [
    pytest.param(
        name,
        method,
        marks=[]
        if (name, method) in QUICK
        else [slow] + [pytest.mark.exhaustive] * (name != "20 zones"),
    )
    for name in PROBLEMS
    for method in ("newton", "fbs", "direct")
    if name != "100 zones"
    if method == "newton" or name in ("20 zones", "coast of 30", "chain of 10")
]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "method"), [*SOLVES, pytest.param("100 zones", "newton", marks=slow)]
)
def test_large_reference_profits(name, method):
    case = PROBLEMS[name]()
    best = jaxfish.optimize(case.problem, method)
    assert best.ok, best.message
    assert_allclose(best.objective, case.reference, rtol=1e-6)
    assert len(repr(best).splitlines()) < 30 or case.problem.initial.size <= 12


@pytest.mark.heavy
@pytest.mark.slow
def test_the_built_in_zones_and_a_closed_one(cli, tmp_path):
    run = cli("optimize", "lake-albert-zones", "--json", "--out", tmp_path)
    assert_allclose(run.json["objective"], 798.09326988, rtol=1e-6)
    assert run.json["states"][8] == "Nile perch, zone 3"
    assert "Nile perch (t), all zones" in (tmp_path / "solution.csv").read_text()
    closed = jaxfish.optimize(ZONED.set(upper=1.0 * (np.arange(15) >= 3)))
    assert_allclose(closed.objective, 294.66271396, rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "layout"),
    [(5, "row"), (5, "ring"), ((2, 3), "grid"), (None, np.random.default_rng(0).random((11, 11)))],
)
def test_movement_follows_its_equation_and_conserves_fish(count, layout):
    zones = models.Zones(LOGISTIC, count, layout).count
    rng = np.random.default_rng(1)
    area, x = rng.uniform(1, 5, (2, zones))
    model = models.Zones(
        LOGISTIC, count, layout, movement=0.3, area=area, values={"r": [0] * zones}
    )
    if isinstance(layout, str):
        place = np.array(list(np.ndindex(count)))
        distance = np.abs(place[:, None] - place).sum(axis=-1)
        layout = 1.0 * ((distance == 1) | ((distance == 4) & (layout == "ring")))
    rate = model.dynamics(0.0, x, 0 * x)
    assert_allclose(rate, 0.3 * area.mean() / area * (x @ layout - layout.sum(axis=1) * x))
    assert abs(rate @ area) < 1e-13


def test_zones_that_differ_agree_with_scipy_and_survive_a_file(tmp_path):
    options = {"movement": 0.2, "area": [1, 2, 3], "closed": [2]}
    model = models.Zones(
        LOGISTIC, 3, "ring", factors={"K": [1, 2, 3]}, values={"r": [0.2, 0.4, 0.6]}, **options
    )
    problem = jaxfish.Problem(model, initial=[4, 0, 0], horizon=8, control=0.3)
    assert problem.upper.tolist() == [1, 0, 1]
    area, effort = np.array([1, 2, 3]), np.array([0.3, 0, 0.3])

    def rates(t, y):
        x = y[:3]
        change = x * (0.2 * area * (1 - x / (10 * area)) - effort) + 0.4 / area * (x.sum() - 3 * x)
        return [*change, area @ ((2 * x - 3) * effort) / 6]

    exact = solve_ivp(rates, (0, 8), [4, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "zones.toml")
    path = jaxfish.simulate(jaxfish.load_scenario(tmp_path / "zones.toml").problem)
    assert_allclose([*path.state[-1], path.objective], exact, rtol=1e-8)
    members = jaxfish.ensemble(problem, {"K_factor2": [2.0, 3.0]})
    assert members.ok.all()
    assert_allclose(members.outputs["objective"][0], exact[-1], rtol=1e-5)


def test_reserve_costs_and_prices_match_solving_again(cli, tmp_path):
    model = models.Zones(LOGISTIC, 3, movement=0.2, area=[1, 1, 2], factors={"K": [1, 2, 1.5]})
    problem = jaxfish.Problem(model, initial=5, horizon=10, intervals=10, discount=0.05)
    found = jaxfish.reserves(problem)
    assert found.ok and sorted(found.order) == [1, 2, 3]
    assert_allclose(found.share_closed[[0, 1, -1]], [0, 0.25, 1])
    open_, closed, ajar = (
        jaxfish.optimize(problem.set(**{f"upper{found.order[0]}": x})).objective
        for x in (1, 0, 1e-6)
    )
    assert_allclose([found.cost[0], found.price[0]], [open_ - closed, (ajar - closed) / 1e-6], 1e-4)
    assert np.all(np.diff(found.profit) < 0) and np.all(np.diff(found.stock[:, 0]) > 0)
    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "zones.toml")
    run = cli("reserves", tmp_path / "zones.toml", "--json", "--out", tmp_path)
    assert_allclose(run.json["cost"], found.cost)


def test_the_coasts_stable_equilibrium_is_found():
    found = jaxfish.equilibria(PROBLEMS["coast of 10"]().problem.set(control=0.2))
    half = [0.203543, 0.370965, 0.491035, 0.565968, 0.601492]
    assert_allclose(found.state[found.stable], [half + half[::-1]], atol=1e-6)


def test_a_large_model_settles_where_its_equilibrium_is():
    found = jaxfish.equilibria(ZONED)
    assert "may be incomplete" in repr(found) and not found.complete
    assert_allclose(
        found.state[found.stable][0], jaxfish.simulate(ZONED.set(T=200)).state[-1], 1e-8
    )


@slow
@pytest.mark.heavy
def test_a_large_optimum_has_derivatives_and_a_steady_state():
    problem = PROBLEMS["chain of 10"]().problem

    def optimum(r):
        best = jaxfish.optimize(problem.set(r1=r), explore=False)
        return best.objective, best.state[30]

    slopes, above, below = jax.jvp(optimum, (0.9,), (1.0,))[1], optimum(0.9001), optimum(0.8999)
    for slope, high, low in zip(slopes, above, below, strict=True):
        assert_allclose(slope, (high - low) / 2e-4, rtol=1e-3, atol=1e-3)
    coast = PROBLEMS["coast of 30"]().problem.set(horizon=20)
    assert_allclose(jaxfish.steady_state(coast).state, jaxfish.optimize(coast).state[25], rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("count = 3\nclosed = [0]", "a closed zone must be a whole number from 1 to 3"),
        ("count = 3\nlayout = 'grid'", "count = [rows, columns]"),
        ("count = 3\nfactors.k = [1, 2, 3]", "did you mean 'K'"),
        ("count = 3\nfactors.K = [1, 2]", "K by zone needs"),
        ("count = 3\nmovement = -1", "movement must be non-negative"),
        ("links = [[0, 1]]", "square matrix"),
        ("count = 5000", "from 1 to 1,000"),
        ("count = 900", "pass the limit of 2,000"),
    ],
)
def test_bad_zones_are_named(table, words, cli, refused, tmp_path):
    text = cli("scenarios", "lake-albert-effort").out
    (tmp_path / "bad.toml").write_text(f"{text}\n[zones]\n{table}\n")
    assert words in refused("optimize", tmp_path / "bad.toml")


def test_a_value_by_name_stands_for_every_zone_that_has_none_of_its_own():
    model = models.Zones(LOGISTIC, 3)
    problem = jaxfish.Problem(
        model, initial={"cod": 4, "cod, zone 2": 7}, horizon=1, floor={"cod": 1}
    )
    assert problem.initial.tolist() == [4, 7, 4] and problem.floor.tolist() == [1, 1, 1]
    with pytest.raises(jaxfish.InputError, match="unknown name in initial: 'ling'"):
        jaxfish.Problem(model, initial={"ling": 4}, horizon=1)
