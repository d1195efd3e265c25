"""One problem has one optimum: in any units, within any bounds that do not bind, by any road.

The reference profits are from CasADi on the same grid.
"""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import Status
from jaxfish.models import Equations

slow = pytest.mark.slow
METHODS = (
    "newton",
    pytest.param("fbs", marks=slow),
    pytest.param("direct", marks=[slow, pytest.mark.exhaustive]),
)


@functools.cache
def scenario(name):
    return jaxfish.load_scenario(Path(__file__).parent / "scenarios" / f"{name}.toml").problem


LAKE = scenario("shallow-lake").set(initial=0.7)
# Effort at a cost. The last interval's fishing down needs more than the usual four steps.
EFFORT = scenario("final-floor").set(final_floor=None, upper=10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("problem", "profit", "bounds"),
    [
        (LAKE, -75.14616, [(0, 10), (0, 300), (0, 1e6), (-1e6, 1e6)]),
        (scenario("pindyck"), -186.655773, [(0, 1000), (0.01, 1e6)]),
        pytest.param(scenario("crra"), -171.615269, [(0, 50), (0, 1e6), (-1e6, 1)], marks=slow),
    ],
    ids=["shallow lake", "pindyck", "crra"],
)
def test_a_bound_that_does_not_bind_changes_nothing(problem, profit, bounds, method):
    for lower, upper in bounds:
        best = jaxfish.optimize(problem.set(lower=lower, upper=upper, control=0.05), method)
        assert best.ok, best.message
        assert_allclose(best.objective, profit, rtol=1e-7)
        assert [arc.kind for arc in best.arcs] == ["interior"]


@pytest.mark.parametrize("method", METHODS)
def test_no_unit_of_time_or_money_changes_the_optimum(method):
    usual, rng = jaxfish.optimize(EFFORT, method), np.random.default_rng(0)
    for time, money, width in 10 ** rng.uniform([-6, -6, 0], 6, (6, 3)):
        changes = {"r": 0.5 / time, "horizon": 20 * time, "discount": 0.05 / time}
        changes |= {"p": 2 * money, "c": 30 * money, "upper": 10 * width / time}
        best = jaxfish.optimize(EFFORT.set(**changes), method)
        assert best.ok, best.message
        assert_allclose(best.objective, usual.objective * money, rtol=1e-7)
        assert_allclose(best.state, usual.state, rtol=1e-3)
        assert [arc.kind for arc in best.arcs] == [arc.kind for arc in usual.arcs]


@slow
@pytest.mark.parametrize("method", METHODS)
def test_the_better_of_two_optima_is_found_in_any_units_and_with_either_sign(method):
    model = Equations(
        rates={"x": "(m*u/a - 0.65*x + m*x^2/(m^2 + x^2))/s"},
        controls=["u"],
        profit="(log(u/a) - 0.5*(x/m)^2)/s",
        parameters={"m": 1, "a": 1, "s": 1},
    )
    problem, rng = (
        jaxfish.Problem(model, initial=1, horizon=1, intervals=200),
        np.random.default_rng(1),
    )
    for sign, (m, a, s, width) in zip(
        [1, -1] * 3, 10 ** rng.uniform([-6, -6, -3, 1], 6, (6, 4)), strict=True
    ):
        bounds = dict(zip(("lower", "upper"), sorted([0, sign * a * width]), strict=True))
        units = {"m": m, "a": sign * a, "s": s, "horizon": 200 * s, "discount": 0.03 / s}
        best = jaxfish.optimize(problem.set(initial=0.7 * m, **units, **bounds), method)
        assert best.ok, best.message
        assert_allclose(best.objective, -75.14616, rtol=1e-7)


def test_each_member_of_an_ensemble_takes_the_optimum_that_optimize_takes():
    # The two optima tie at 0.818, and on either side of that they differ by only 1e-4.
    starts = np.array([0.6, 0.7, 0.81, 0.825, 1.1])
    outputs = ["objective", "lowest_state"]
    members = jaxfish.ensemble(LAKE, {"x": starts}, "optimize", outputs=outputs)
    alone = [jaxfish.optimize(LAKE.set(x=start)) for start in starts]
    assert members.ok.all()
    assert_allclose(members.outputs["objective"], [best.objective for best in alone], rtol=1e-9)
    assert_allclose(members.outputs["objective"][1], -75.14618, rtol=1e-6)
    assert (np.ravel(members.outputs["lowest_state"]) < 0.55).tolist() == [1, 1, 1, 0, 0]


@slow
def test_an_elasticity_is_that_of_the_better_optimum():
    study = jaxfish.sensitivity(LAKE, ["b"], "optimize", method="elasticity", outputs=["objective"])
    low, high = (jaxfish.optimize(LAKE.set(b=0.65 * share)).objective for share in (0.9999, 1.0001))
    assert_allclose(study.measures["elasticity"], (high - low) / 2e-4 / 75.14618, rtol=1e-4)
    assert_allclose(study.measures["elasticity"], 1.212, atol=5e-4)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_traced_solve_refines_each_members_steps_as_a_plain_one_does(method):
    def solved(cost):
        best = jaxfish.optimize(EFFORT.set(c=cost, upper=1e6), method)
        return best.objective, (best.status, best.substeps)

    costs = np.array([150, 30, 0.01, np.nan])
    traced = jax.jit(jax.vmap(jax.value_and_grad(solved, has_aux=True)))
    (profit, (status, substeps)), slope = traced(costs)
    assert status.tolist() == [0, 0, 0, Status.INVALID_INPUT] and np.isnan(slope[-1])
    assert substeps[0] == 4 < substeps[1] < substeps[2]
    assert method != "newton" or substeps[2] > 16  # More than the backward sweep has room for.
    for index, cost in enumerate(costs[:-1]):
        low, alone, high = (solved(cost * share)[0] for share in (0.99, 1, 1.01))
        assert_allclose(profit[index], alone, rtol=1e-6)
        assert_allclose(slope[index], (high - low) / (0.02 * cost), rtol=2e-2)


@slow
def test_a_second_derivative_matches_solving_again():
    def profit(b):
        return jaxfish.optimize(LAKE.set(b=b)).objective

    expected = (profit(0.6501) - 2 * profit(0.65) + profit(0.6499)) / 1e-8
    assert_allclose(jax.grad(jax.grad(profit))(0.65), expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", ["fbs", "direct"])
@pytest.mark.exhaustive
def test_an_infeasible_problem_is_called_so_under_jit(method):
    lake = jaxfish.load_scenario("lake-albert-yield").problem
    problem = lake.set(horizon=40, intervals=160, floor=[1, 11, 1])
    solve = jax.jit(
        lambda x: jaxfish.optimize(problem.set(initial=x), method, explore=False).status
    )
    assert solve(12.0) == Status.INFEASIBLE


@pytest.mark.parametrize("method", METHODS)
def test_a_stock_that_no_policy_can_keep_is_named(method):
    best = jaxfish.optimize(scenario("fixed-catch"), method)
    assert best.status == Status.INFEASIBLE and "takes x to zero" in best.message


def test_an_optimum_is_not_clean_where_a_policy_that_empties_the_stock_earns_more():
    for discount, is_best in ((0.05, True), (0.6, False)):
        problem = scenario("fixed-catch").set(h=10, discount=discount)
        best, emptied = jaxfish.optimize(problem), jaxfish.simulate(problem, 1.0)
        assert best.ok == is_best == (best.objective > emptied.objective)
    assert "only the best policy that keeps x alive" in best.message


@slow
def test_a_bycatch_is_kept_alive_only_where_a_floor_asks_for_it():
    problem = scenario("bycatch")
    spared, asked = (jaxfish.optimize(each) for each in (problem, problem.set(floor=0)))
    assert spared.status == Status.NOT_FOUND and "keeps y alive" in spared.message
    assert spared.objective < jaxfish.simulate(problem).objective
    assert asked.ok
    assert_allclose(asked.objective, spared.objective, rtol=1e-6)
