from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from casadi_peer import Instance, Shooting
from control_problems import built_in, cases, random_case
from equations import scipy_path
from numpy.testing import assert_allclose
from own_model import Reserve

import jaxfish
from jaxfish import Status

EXAMPLES = Path(__file__).parents[1] / "examples"
CASES = cases()
METHODS = ("newton", "fbs", "direct")
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.exhaustive]
NEWTON_FIRST = ("newton", *(pytest.param(name, marks=EXHAUSTIVE) for name in METHODS[1:]))
EFFORT, CLARK = CASES["effort"].problem, CASES["clark"].problem


# These cover a curved and a linear Hamiltonian, a tax and a terminal value. Each further problem
# costs the first-order methods a compilation, and shows little more.
FOR_EVERY_METHOD = ("effort", "effort, discounted", "tax", "clark", "square root")
# Optimised compilation rounds differently. That could matter on a singular arc, under a barrier,
# and where a result must not depend on units, so those cases run both ways.
ALSO_OPTIMISED = {("clark", "newton"), ("tax", "newton"), ("yield, floor", "newton")}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(
            name,
            method,
            marks=EXHAUSTIVE * (method != "newton" and name not in FOR_EVERY_METHOD)
            + [pytest.mark.core] * (name == "effort" or (name, method) in ALSO_OPTIMISED),
        )
        for name, case in CASES.items()
        for method in METHODS
        if case.reference
    ],
)
def test_reference_profits(name, method):
    case = CASES[name]
    best = jaxfish.optimize(case.problem, method)
    assert best.ok, best.message
    assert_allclose(best.objective, case.reference, rtol=1e-6 if method == "newton" else 1e-5)
    path, profit = scipy_path(case.equations, case.problem, np.asarray(best.control))
    assert_allclose(profit + case.terminal(path[-1]), best.objective, rtol=1e-6)
    assert np.all((case.problem.lower <= best.control) & (best.control <= case.problem.upper))
    if case.problem.floor is not None:
        assert np.all(best.state >= case.problem.floor * (1 - 1e-6))


def test_the_effort_optimum_passes_through_the_steady_state():
    best = jaxfish.optimize(EFFORT)
    assert_allclose(best.control[92], [0.0054181, 0.0008642, 0.0066615], atol=1e-7)
    assert_allclose(best.state[92], [32.10962, 6.97730, 12.92731], atol=2e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": 3},
        pytest.param({"initial": 40}, marks=pytest.mark.slow),
        pytest.param({"initial": [40, 3, 25], "discount": 0.3}, marks=pytest.mark.slow),
        {"horizon": 5},
        pytest.param({"horizon": 200, "discount": 0.01}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_methods_agree_away_from_the_defaults(changes):
    solutions = [jaxfish.optimize(EFFORT.set(**changes), method) for method in METHODS]
    assert all(best.ok for best in solutions)
    assert_allclose([best.objective for best in solutions], solutions[0].objective, rtol=1e-5)


@pytest.mark.core
@pytest.mark.parametrize("method", METHODS)
def test_the_unit_of_money_does_not_matter(method):
    in_shillings = EFFORT.set(**{name: 1e6 * EFFORT.get(name) for name in ("p", "c", "mu")})
    one, other = (jaxfish.optimize(problem, method) for problem in (EFFORT, in_shillings))
    assert other.ok
    assert_allclose(other.control, one.control, atol=2e-6)
    assert_allclose(other.objective, 1e6 * one.objective, rtol=1e-9)


@pytest.mark.parametrize("name", ["lake-albert-effort", "lotka-volterra-fishing", "clark"])
def test_random_problems_are_solved_no_worse_than_by_ipopt(name):
    like = built_in(name)
    peer = Shooting(like.equations, like.terminal, Instance.of(like.problem), substeps=4)
    for seed in range(4):
        problem = random_case(name, seed).problem
        ours, theirs = jaxfish.optimize(problem), peer.solve(peer.prepare(Instance.of(problem)))
        assert ours.ok and theirs.ok
        assert ours.objective >= theirs.objective - 1e-5 * abs(theirs.objective)


@pytest.mark.slow
def test_newton_refines_its_steps_where_they_spoil_its_curvature():
    case = built_in("lake-victoria-tax", horizon=20, discount=0.05)
    best = jaxfish.optimize(case.problem)
    assert best.ok
    _, profit = scipy_path(case.equations, case.problem, np.asarray(best.control))
    assert_allclose(best.objective, profit, rtol=1e-6)


def test_the_textbook_sweep_says_that_it_cycles():
    sweep = jaxfish.optimize(EFFORT, "fbs", relaxation=0.5)
    assert sweep.status == Status.CYCLING
    assert "cycles" in sweep.message
    assert "not an optimum" in repr(sweep)


def test_the_textbook_sweep_converges_where_the_hamiltonian_is_well_curved():
    case = CASES["square root"]
    sweep = jaxfish.optimize(case.problem, "fbs", relaxation=0.1)
    assert sweep.ok
    assert_allclose(sweep.objective, case.reference, rtol=1e-5)


@pytest.mark.parametrize(
    "source",
    [
        "lake-victoria-tax",
        pytest.param(EXAMPLES / "lake-victoria-tax.toml", marks=pytest.mark.slow),
    ],
)
def test_a_tax_is_steady_on_its_singular_arc_and_exactly_on_its_bounds(source):
    problem = jaxfish.load_scenario(source).problem
    best = jaxfish.optimize(problem, explore=False)
    assert best.ok and best.iterations <= 20
    share = np.asarray(best.control / problem.upper)
    assert np.abs(np.diff(share[25:76], axis=0)).max() < 0.005
    assert (share[:4] == 0).all() and (share[-5:] == 0).all() and (share[8:10, 1:] == 1).all()


def test_an_optax_optimiser_reaches_the_optimum():
    case = CASES["timber"]
    best = jaxfish.optimize(case.problem, "direct", optimizer=optax.adam(0.05))
    assert best.ok
    assert_allclose(best.objective, case.reference, rtol=1e-6)


def test_square_root_policy_and_costate():
    best = jaxfish.optimize(CASES["square root"].problem)
    middle = (best.state[1:] + best.state[:-1]) / 2
    assert_allclose(best.control, middle**2, rtol=1e-3)
    assert_allclose(best.costate, 1 / (2 * best.state), rtol=1e-3)


@pytest.mark.core
def test_clarks_singular_arc_has_no_chatter():
    best = jaxfish.optimize(CLARK)
    assert [arc.kind for arc in best.arcs] == ["full effort", "singular", "full effort"]
    assert_allclose([best.arcs[1].start, best.arcs[1].end], [2.3704, 6.9888], atol=2e-3)
    assert_allclose(best.state[60:130], 49, rtol=1e-5)
    assert_allclose(best.control[60:130], 0.680674, rtol=5e-4)


def test_the_pollution_optimum_is_bang_singular_bang():
    best = jaxfish.optimize(CASES["pollution"].problem)
    assert [arc.kind for arc in best.arcs] == ["closed", "singular", "full effort"] * 2
    assert_allclose(best.state[100], [168750.0, 153846.1], rtol=1e-4)
    assert_allclose(best.control[100], [5.5, 3.125], rtol=1e-3)


def test_timber_switches_at_four():
    grow, fell = jaxfish.optimize(CASES["timber"].problem).arcs
    assert (grow.kind, fell.kind) == ("upper bound", "lower bound")
    assert_allclose(grow.end, 4, atol=1e-6)


@pytest.mark.parametrize("method", NEWTON_FIRST)
def test_an_unreachable_floor_is_named(method):
    floored = CASES["yield, floor"].problem.set(initial=12, floor=[1, 11, 1])
    failed = jaxfish.optimize(floored, method)
    assert failed.status == Status.INFEASIBLE
    assert "floor of 11 on Nile tilapia" in failed.message
    assert "perch" not in failed.message
    assert failed.state.min() >= 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"final_floor": 90}, "final floor of 90 on stock cannot be met"),
        ({"floor": 75}, "floor of 75 on stock cannot be met: the stock is 70 at time 0."),
        ({"lower": 0.9, "initial": 30}, "Fishing takes stock to zero"),
    ],
)
def test_each_kind_of_infeasible_problem_is_explained(changes, words):
    failed = jaxfish.optimize(CLARK.set(**changes))
    assert failed.status == Status.INFEASIBLE
    assert words in failed.message


def test_a_final_floor_binds_and_its_multiplier_is_its_price():
    low, best, high = (jaxfish.optimize(CLARK.set(final_floor=x)) for x in (59.99, 60, 60.01))
    assert_allclose(best.state[-1], 60, rtol=1e-6)
    assert_allclose(best.multiplier[-1], (low.objective - high.objective) / 0.02, rtol=2e-3)


def test_no_optimum_takes_a_stock_below_zero():
    problem = CASES["yield"].problem.set(initial=5, horizon=20)
    assert jaxfish.simulate(problem).extinction_time.min() < 20
    best = jaxfish.optimize(problem)
    assert best.ok
    assert best.state.min() >= 0


def test_too_few_iterations_or_steps_are_never_converged():
    assert jaxfish.optimize(CLARK, max_iterations=1).status == Status.NOT_CONVERGED
    coarse = CLARK.set(intervals=4)
    assert jaxfish.optimize(coarse, substeps=1).status == Status.INACCURATE
    refined = jaxfish.optimize(coarse)
    assert refined.ok and refined.substeps > 4
    assert_allclose(refined.objective, jaxfish.simulate(coarse, refined.control).objective, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", NEWTON_FIRST)
def test_a_users_model_solves_as_a_batch_with_a_status_each(method):
    problem = jaxfish.Problem(Reserve(), initial=[20, 40], horizon=20, intervals=40, upper=2)
    costs = jnp.array([15.0, jnp.nan, 30.0, 500.0])
    batch = jax.jit(jax.vmap(lambda c: jaxfish.optimize(problem.set(cost=c), method)))(costs)
    assert batch.status.tolist() == [0, Status.INVALID_INPUT, 0, 0]
    assert np.isnan(batch.objective[1]) and batch.objective[3] == 0
    alone = jaxfish.optimize(problem.set(cost=30.0))
    assert_allclose(batch.objective[2], alone.objective, rtol=1e-5)


def test_warm_and_multiple_starts():
    cold = jaxfish.optimize(CLARK)
    assert jaxfish.optimize(CLARK, start=cold).iterations < cold.iterations
    # A catch quota brings in the floors, which every start must have its own copy of.
    assert_allclose(jaxfish.optimize(CLARK, starts=4).objective, cold.objective, rtol=1e-8)


def test_new_values_do_not_recompile(caplog):
    jaxfish.optimize(EFFORT)
    with jax.log_compiles():
        jaxfish.optimize(EFFORT.set(r1=0.7, discount=0.02, horizon=40))
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_the_sweep_maximises_a_hamiltonian_whose_controls_are_coupled():
    coupling = np.array([[2.0, 1.8, 0.0], [1.8, 2.0, 0.5], [0.0, 0.5, 1.0]])

    class Crowded(jaxfish.Model):
        states, controls = ("fish",), ("a", "b", "c")

        def dynamics(self, t, state, control):
            return -state

        def profit(self, t, state, control):
            return jnp.array([1.0, 0.5, 2.0]) @ control - control @ coupling @ control / 2

    problem = jaxfish.Problem(Crowded(), initial=1, horizon=1, intervals=3)
    best = jaxfish.optimize(problem, "fbs", relaxation=1.0)
    assert best.ok and best.iterations == 1
    assert_allclose(best.control, [[0.5, 0, 1]] * 3, atol=1e-12)
