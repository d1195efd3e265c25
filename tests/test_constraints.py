from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from casadi_general import Transcription
from casadi_peer import Instance
from control_problems import Case, built_in, constrained_cases
from numpy.testing import assert_allclose
from random_problems import KINDS, constrained_case, replay_errors, verdict

import jaxfish
from jaxfish import Constraint, InputError, Status
from jaxfish.control.constraints import Constraints, augmented
from jaxfish.control.grid import Survey
from jaxfish.kernels.lanes import add_lane

CASES = constrained_cases()
CLARK = built_in("clark", intervals=40).problem
QUOTA = CLARK.set(constraints=["total(catch1) <= Q"], Q=140)
STABLE = [name for name in CASES if name != "unstable"]
# Three of the cases as one problem, which compiles once. Only the limit that a case sets binds.
CAPS = {"quota": {"Q": 2}, "fleet cap": {"U": 0.2}, "landings cap": {"L": 1}}
CAPPED = built_in("lake-albert-effort").problem.set(
    constraints=["total(catch3) <= Q", "u1 + u2 + u3 <= U", "catch1 + catch2 + catch3 <= L"],
    Q=100,
    U=5,
    L=100,
)
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "newton") for name in CASES]
    + [
        pytest.param(name, method, marks=[slow] + [exhaustive] * (name != "quota"))
        for name in STABLE
        for method in ("fbs", "direct")
    ],
)
def test_reference_profits(name, method):
    case = CASES[name]
    if method == "newton" and name in CAPS:
        case = case._replace(problem=CAPPED.set(**CAPS[name]))
    best = jaxfish.optimize(case.problem, method, explore=method == "newton")
    assert best.ok, best.message
    is_tight = method == "newton" or name == "fleet cap"
    assert_allclose(best.objective, case.reference, rtol=1e-5 if is_tight else 1e-4)
    error, violation = replay_errors(case, best)
    assert error <= 1e-5 and violation <= 1e-6
    assert ("strongly unstable" in best.message) == (name == "unstable")
    if name == "quota":
        assert_allclose(best.price[0], 1.42502, rtol=1e-3)


@slow
def test_the_most_unstable_reference():
    problem = built_in("lake-albert-yield", initial=[3, 3, 25], discount=0.1, floor=1).problem
    best = jaxfish.optimize(problem)
    assert best.ok
    assert_allclose(best.objective, 555.26, rtol=1e-4)


@slow
@pytest.mark.parametrize("method", ["fbs", "direct"])
def test_first_order_methods_say_when_a_path_is_too_unstable(method):
    best = jaxfish.optimize(CASES["unstable"].problem, method, explore=False, max_iterations=2000)
    assert not best.ok and "newton" in best.message


def priced(problem, limits):
    best = jaxfish.optimize(problem.set(**limits))
    return best.objective, best.price


def slope_in(name, problem, limits):
    low, high = (
        priced(problem, limits | {name: share * limits[name]})[0] for share in (0.999, 1.001)
    )
    slope = (high - low) / (0.002 * limits[name])
    assert abs(slope) > 1e-3
    return slope


@slow
def test_a_price_is_the_slope_of_re_solved_problems():
    # One problem has all the forms, so that it compiles once. Each limit binds in turn.
    texts = ["total(catch1) <= Q", "u1 <= U", "x1 >= X*t", "-C <= change(u1) <= C"]
    loose, tight = (
        {"Q": 1e4, "U": 5.0, "X": 0.1, "C": 50.0},
        {"Q": 140.0, "U": 0.8, "X": 5.0, "C": 0.1},
    )
    problem = CLARK.set(constraints=texts, **loose)
    for index, name in enumerate(tight):
        limits = loose | {name: tight[name]}
        slope = slope_in(name, problem, limits)
        gradient, price = jax.grad(lambda each: priced(problem, each), has_aux=True)(limits)
        assert_allclose(gradient[name], slope, rtol=2e-3)
        if name != "X":  # That limit is multiplied by the time, so its slope is not the price.
            assert_allclose(price[index], slope, rtol=2e-3)


@slow
def test_an_equalitys_price_is_the_slope_of_re_solved_problems():
    problem, limits = CLARK.set(constraints=["final(x1) == Q"], Q=60), {"Q": 60.0}
    gradient, price = jax.grad(lambda each: priced(problem, each), has_aux=True)(limits)
    assert_allclose([gradient["Q"], -price[0]], slope_in("Q", problem, limits), rtol=2e-3)


@pytest.mark.slow
def test_the_profit_the_policy_and_the_price_respond_to_a_limit():
    def solved(limit):
        best = jaxfish.optimize(QUOTA.set(Q=limit))
        return jnp.concatenate([best.objective[None], best.state[10], best.price])

    change = solved(140.2) - solved(139.8)
    found, slopes = jax.jvp(solved, (140.0,), (0.4,))
    assert_allclose(slopes, change, rtol=2e-2)
    assert_allclose([slopes[0], 0.4 * found[-1]], change[0], rtol=2e-3)


@slow
def test_a_batch_has_each_members_price():
    limits = np.array([139.8, 140.2])
    batch = jaxfish.ensemble(QUOTA, {"Q": limits}, "optimize", outputs=["price"])
    alone = [jaxfish.optimize(QUOTA.set(Q=limit)).price for limit in limits]
    assert_allclose(batch.outputs["price"], alone, rtol=1e-3)


def test_a_function_is_the_same_constraint_as_its_text():
    def landings(model, t, state, control):
        return model.catch(t, state, control)[0]

    posed = QUOTA.set(constraints=[Constraint(landings, upper="Q", form="total")])
    ours, typed = jaxfish.optimize(posed), jaxfish.optimize(QUOTA)
    assert_allclose([ours.objective, *ours.price], [typed.objective, *typed.price], rtol=1e-6)
    assert "total(landings) <= Q" in str(ours)


def test_a_constraint_that_does_not_bind_changes_nothing():
    loose = jaxfish.optimize(QUOTA.set(Q=1e4))
    assert_allclose(loose.objective, jaxfish.optimize(CLARK).objective, rtol=1e-7)
    assert "does not bind" in str(loose)


def test_an_infeasible_problem_names_the_constraints_in_conflict():
    texts = ["total(catch1) >= 140", "u1 >= 0", "final(x1) >= 78"]
    best = jaxfish.optimize(CLARK.set(constraints=texts))
    assert best.status == Status.INFEASIBLE
    assert texts[0] in best.message and texts[2] in best.message and texts[1] not in best.message
    assert "is missed by" in best.message and best.violation.max() > 1


@slow
def test_a_large_problem_holds_a_quota_and_prices_it():
    zoned = jaxfish.load_scenario("lake-albert-zones").problem
    problem = zoned.set(constraints=["total(Nile_perch_catch) <= Q"], Q=10)
    low, best, high = (jaxfish.optimize(problem.set(Q=Q)) for Q in (9.9, 10, 10.1))
    assert best.ok and best.violation < 1e-5
    assert_allclose(best.price, (high.objective - low.objective) / 0.2, rtol=2e-3)
    assert_allclose(jaxfish.optimize(problem, "direct").objective, best.objective, rtol=1e-4)


@pytest.mark.parametrize("method", ["newton", pytest.param("direct", marks=slow)])
def test_a_floor_is_not_traded_for_a_collapse_of_the_predator(method):
    problem = jaxfish.load_scenario(Path(__file__).parent / "scenarios" / "tanner.toml").problem
    best = jaxfish.optimize(problem.set(floor=[0.2, 0]), method, explore=False)
    assert best.ok, best.message
    # CasADi's optimum leaves the floor at time 9. Another leaves it at 9.5, and earns 1.5552454.
    assert 1.5551945 * (1 - 1e-6) <= best.objective <= 1.5552454 * (1 + 1e-6)

    def tanner(v, state, control):
        x, y, h = state[0], state[1], control[0]
        return [(x + 0.02) * (0.98 - x) - x * y / (0.5 * y + x) - h, 0.1 * y * (0.5 - y / x)], h

    error, violation = replay_errors(Case(problem.set(floor=[0.2, 0]), tanner), best)
    assert error <= 1e-6 and violation <= 1e-6


@slow
@pytest.mark.parametrize(
    ("seed", "is_feasible"), [(127, False), (239, True), (799, True), (855, False)]
)
def test_a_predator_that_must_be_fished_out_does_not_stall_the_solver(seed, is_feasible):
    case = constrained_case("lake-albert-yield", "conflict", seed)
    best = jaxfish.optimize(case.problem)
    assert best.status == (Status.CONVERGED if is_feasible else Status.INFEASIBLE)
    if is_feasible:
        error, violation = replay_errors(case, best)
        assert error <= 1e-5 and violation <= 1e-6


@slow
def test_a_cap_on_the_controls_holds_where_discounting_leaves_little_at_stake():
    case = constrained_case("lake-albert-yield", "fleet cap", 123)
    best = jaxfish.optimize(case.problem, explore=False)
    assert best.ok and replay_errors(case, best)[1] <= 1e-6


@pytest.mark.parametrize(
    "texts",
    [("x1 >= Q", "x1 - Q >= 0", "0 >= Q - x1"), ("total(catch1) <= Q", "Q - total(catch1) >= 0")],
)
def test_a_constraint_has_one_scale_however_it_is_arranged(texts):
    for text in texts:
        # The stock starts a rounding error from the limit, where the difference is next to nothing.
        posed = augmented(CLARK.set(constraints=[text], Q=70 + 1e-14))
        scale = eqx.filter_jit(lambda p: Constraints(*add_lane((p, *Survey.of(p)))).scale)(posed)
        assert_allclose(scale[:, -1], 70)


@slow
@pytest.mark.parametrize("method", ["newton", "direct"])
def test_a_constraint_written_as_a_difference_is_solved_as_the_same_constraint(method):
    plain, moved = (
        jaxfish.optimize(CLARK.set(constraints=[text], Q=70 + 1e-14), method, explore=False)
        for text in ("x1 >= Q", "x1 - Q >= 0")
    )
    assert moved.ok and "initial state" not in moved.message
    assert moved.iterations == plain.iterations
    assert_allclose(moved.objective, plain.objective, rtol=1e-9)


def test_an_initial_state_outside_a_state_constraint_is_reported():
    problem = jaxfish.load_scenario("clark").problem.set(constraints=["x1 <= Q"], Q=1)
    start = float(problem.initial[0])
    outside, on = (jaxfish.optimize(problem.set(Q=Q), explore=False) for Q in (start - 0.01, start))
    assert outside.ok and on.ok
    assert "The initial state misses the constraint x1 <= Q by 0.01;" in outside.message
    assert "initial state" not in on.message


@slow
@pytest.mark.parametrize(
    "kind", [*KINDS[1:3], *(pytest.param(kind, marks=exhaustive) for kind in KINDS[3:])]
)
def test_random_constrained_problems_agree_with_ipopt(kind):
    for seed in range(3):
        case = constrained_case("lake-victoria-pollution", kind, seed)
        instance = Instance.of(case.problem)
        peer = Transcription(case.equations, instance, 4, limits=case.limits)
        answer = peer.solve(peer.prepare(instance, case.limits))
        assert verdict(case, jaxfish.optimize(case.problem), answer).endswith("IPOPT")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("u1 + x1", "needs <=, >= or =="),
        ("u1 < 3", "write <=, >= or =="),
        ("u2 <= 3", "u2"),
        ("total(cach1) <= 3", "catch1"),
        ("total(final(x1)) <= 3", "one plain expression"),
        ("1 <= 2", "no state and no control"),
        ("__import__('os') <= 2", "constraint"),
    ],
)
def test_a_bad_constraint_is_refused_by_name(cli, text, complaint):
    status, out, err = cli("optimize", "clark", "--constraint", text)
    assert (status, out) == (2, "") and complaint in err


def test_a_limit_may_not_shadow_a_parameter():
    with pytest.raises(InputError, match="name of a parameter"):
        jaxfish.Problem(
            CLARK.model, initial=50, horizon=5, constraints=["u1 <= r"], limits={"r": 1}
        )


def test_the_command_line_reports_prices_and_files_keep_them(cli, tmp_path):
    jaxfish.save_scenario(jaxfish.Scenario(problem=QUOTA, name="quota"), tmp_path / "quota.toml")
    run = cli("optimize", tmp_path / "quota.toml", "--json", "--out", tmp_path / "out")
    best = jaxfish.optimize(QUOTA)
    assert run.json["constraints"] == [
        {
            "text": "total(catch1) <= Q",
            "violation": pytest.approx(0, abs=2e-4),
            "price": pytest.approx(float(best.price[0])),
        }
    ]
    assert (tmp_path / "out" / "constraints.csv").exists()
    jaxfish.save_result(best, tmp_path / "best.nc")
    assert_allclose(jaxfish.load_result(tmp_path / "best.nc")["price"], best.price)
