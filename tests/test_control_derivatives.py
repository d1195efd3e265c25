import jax
import numpy as np
import pytest
from control_problems import cases
from numpy.testing import assert_allclose

import jaxfish

CASES = cases()
EFFORT = CASES["effort"].problem


def differences(function, value, step):
    above, below = function(value * (1 + step)), function(value * (1 - step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step * value), above, below)


@pytest.mark.parametrize("method", ["newton", "fbs", "direct"])
def test_the_costate_is_the_gradient_of_profit_in_the_start(method):
    best = jaxfish.optimize(EFFORT, method)

    def profit(initial):
        return jaxfish.simulate(EFFORT.set(initial=initial), best.control, substeps=4).objective

    assert_allclose(best.costate[0], jax.grad(profit)(EFFORT.initial), rtol=1e-8)


def optimum(problem, tolerance=None):
    best = jaxfish.optimize(problem, tolerance=tolerance)
    return best.control, best.state, best.costate, best.objective


def assert_slopes_match(slopes, problem, name, step, tolerance=None):
    value = float(np.squeeze(problem.get(name)))
    solved_again = differences(lambda v: optimum(problem.set(**{name: v}), tolerance), value, step)
    for slope, expected in zip(slopes, solved_again, strict=True):
        assert_allclose(slope, expected, atol=5e-3 * np.abs(expected).max())


@pytest.mark.slow
def test_the_optimums_derivatives_in_both_modes_match_solving_again():
    names = ("r1", "K3", "A12", "p2", "c3", "mu1", "initial2", "horizon", "discount", "upper2")
    problem = EFFORT.set(discount=0.03, upper=[1, 0.4, 1])
    values = {name: float(problem.get(name)) for name in names}
    # One linearisation serves both modes, so the solver is compiled once.
    _, push = jax.linearize(lambda values: optimum(problem.set(**values)), values)
    assert_slopes_match(push({name: float(name == "K3") for name in names}), problem, "K3", 1e-6)
    (gradient,) = jax.linear_transpose(lambda change: push(change)[-1], values)(1.0)
    for name, value in values.items():
        slope = differences(lambda v, name=name: optimum(problem.set(**{name: v}))[-1], value, 1e-5)
        assert_allclose(gradient[name], slope, rtol=1e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "name", "tolerance"),
    [
        (CASES["yield, floor"].problem, "r3", None),
        # On a singular arc, differences magnify what the usual tolerance leaves.
        (CASES["clark"].problem.set(final_floor=60), "final_floor", 1e-11),
    ],
    ids=["unstable path to a floor", "the floor itself"],
)
@pytest.mark.exhaustive
def test_the_policys_sensitivity_under_a_floor_matches_solving_again(problem, name, tolerance):
    value = float(np.squeeze(problem.get(name)))
    _, slopes = jax.jvp(lambda v: optimum(problem.set(**{name: v}), tolerance), (value,), (1.0,))
    assert_slopes_match(slopes, problem, name, 1e-4, tolerance)


@pytest.mark.slow
def test_a_failed_solve_has_no_gradient():
    def profit(r):
        return jaxfish.optimize(CASES["clark"].problem.set(r=r), max_iterations=1).objective

    assert np.isnan(jax.grad(profit)(0.71))
