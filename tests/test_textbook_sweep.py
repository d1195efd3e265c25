"""The textbook sweep against one written in NumPy, as Lenhart and Workman give it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import Status, models

INTERVALS = 100
# One model holds every case, so that they share a compiled sweep.
MODEL = models.Equations(
    rates={"x": "x*(1 - x) - u*x"},
    controls=["u"],
    profit="a*log(u*x) + b*u*x - c*u^2 + d*sqrt(u*x)",
    terminal_value="w*x",
    parameters={"a": 0, "b": 0, "c": 0, "d": 0, "w": 2},
)
BLANK = jaxfish.Problem(MODEL, initial=0.5, horizon=1, intervals=INTERVALS, lower=0.001, upper=20)
LOG = BLANK.set(a=1)


class Case(NamedTuple):
    """`by_state` is the profit's slope in x, and `best` maximises the current-value Hamiltonian."""

    problem: jaxfish.Problem
    start: float
    by_state: Callable
    best: Callable


CASES = {
    "logarithm from below": Case(LOG, 0.01, lambda x, u: 1 / x, lambda x, p: 1 / (p * x)),
    "logarithm from above": Case(LOG, 3, lambda x, u: 1 / x, lambda x, p: 1 / (p * x)),
    "quadratic, on its bounds": Case(
        BLANK.set(b=3, c=0.5, upper=0.6, w=2.5), 0.1, lambda x, u: 3 * u, lambda x, p: (3 - p) * x
    ),
    "discounted root, from zero": Case(
        BLANK.set(d=1, discount=0.5, lower=1e-14, w=1),
        1e-14,
        lambda x, u: np.sqrt(u / x) / 2,
        lambda x, p: 1 / (4 * p**2 * x),
    ),
    # The slope at the start leads down to the lower bound, but the upper one is higher.
    "convex": Case(
        BLANK.set(c=-1, upper=2, w=1),
        0.01,
        lambda x, u: 0 * x,
        lambda x, p: np.where(4 - 2 * p * x > 0, 2, 0),
    ),
}


def runge_kutta(rate, first, step, *paths):
    """Along paths given at the nodes, and taken as their means in between."""
    values, nodes = [first], np.transpose(paths)
    for here, there in itertools.pairwise(nodes):
        y, middle = values[-1], (here + there) / 2
        k1 = rate(y, *here)
        k2 = rate(y + step / 2 * k1, *middle)
        k3 = rate(y + step / 2 * k2, *middle)
        values.append(y + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + step * k3, *there)))
    return np.array(values)


def numpy_sweep(case, weight):
    """Each iterate of the control in mid-interval, and the largest relative change."""
    problem, step = case.problem, 1 / INTERVALS
    discount, last = float(problem.discount), float(problem.get("w"))
    old = np.outer([case.start, 0, 0], np.ones(INTERVALS + 1))

    def costate_rate(p, x, u):
        return discount * p - case.by_state(x, u) - p * (1 - 2 * x - u)

    while True:
        u = old[0]
        x = runge_kutta(lambda x, u: x * (1 - x) - u * x, 0.5, step, u)
        p = runge_kutta(costate_rate, last, -step, x[::-1], u[::-1])[::-1]
        best = np.clip(case.best(x, p), problem.lower[0], problem.upper[0])
        new = np.array([weight * best + (1 - weight) * u, x, p])
        yield (new[0, 1:] + new[0, :-1]) / 2, max(abs(new - old).sum(1) / abs(new).sum(1))
        old = new


def sweep(problem, weight=0.5, **options):
    return jaxfish.optimize(problem, "fbs", relaxation=weight, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_iterates_are_those_of_a_numpy_sweep(name):
    case, seen = CASES[name], []
    sweep(case.problem, start=case.start, max_iterations=8, callback=seen.append)
    assert [each.iteration for each in seen] == list(range(9))
    for ours, (theirs, _) in zip(seen[1:], numpy_sweep(case, 0.5), strict=False):
        assert_allclose(ours.control[:, 0], theirs, rtol=2e-3)


@pytest.mark.parametrize(("start", "first"), [(0.01, 0.329), (3, 2.016)])
def test_one_iteration_maximises_a_logarithmic_hamiltonian(start, first):
    assert_allclose(sweep(LOG, start=start, max_iterations=1).control[0], first, atol=1.5e-3)


@pytest.mark.parametrize("weight", [0.5, 0.05])
def test_the_relative_change_rule_stops_where_the_numpy_sweep_does(weight):
    found = sweep(LOG, weight, start=3, relative_change=1e-3)
    changes = (change for _, change in numpy_sweep(CASES["logarithm from above"], weight))
    count, change = next((i + 1, each) for i, each in enumerate(changes) if each < 1e-3)
    assert (found.status, found.iterations) == (Status.SMALL_CHANGE, count)
    assert_allclose(found.relative_change, change, rtol=0.02)
    assert found.residual == sweep(LOG, weight, start=3, max_iterations=count).residual


def test_a_false_stop_shows_in_the_residual():
    found = sweep(LOG, 1e-4, start=3, relative_change=1e-3)
    assert not found.ok and found.relative_change < 1e-3 and found.residual > 0.5
    assert "the residual is 1" in found.message


def test_evaluations_are_counted_as_documented():
    seen = []
    found = sweep(CASES["quadratic, on its bounds"].problem, callback=seen.append)
    sweeps = 4 * INTERVALS * found.substeps * 4  # One forward and three backward, of four stages.
    assert seen[0].evaluations == sweeps and seen[-1].evaluations == found.evaluations
    assert set(np.diff([each.evaluations for each in seen])) == {sweeps + 7 * INTERVALS}


@pytest.mark.slow
def test_the_iteration_limit_is_the_stated_one():
    found = sweep(CASES["quadratic, on its bounds"].problem, 1e-5)
    assert (found.status, found.iterations) == (Status.NOT_CONVERGED, 20_000)


@pytest.mark.slow
def test_the_weight_can_be_vmapped():
    weights = np.array([0.5, 0.1, 1.5])
    batch = jax.vmap(lambda weight: sweep(LOG, weight, start=3))(weights)
    assert batch.status.tolist() == [0, 0, Status.INVALID_INPUT]
    for index, weight in enumerate(weights[:2]):
        alone = sweep(LOG, weight, start=3)
        assert batch.iterations[index] == alone.iterations
        assert_allclose(batch.evaluations[index], alone.evaluations, rtol=0.01)
        assert_allclose(batch.control[index], alone.control, rtol=1e-9)
        assert_allclose(batch.catch[index], alone.catch, rtol=1e-9)


@pytest.mark.slow
def test_a_yearly_map_is_swept_as_a_discrete_problem():
    model = models.Equations(
        rates={"x": "0"}, pulse={"x": "2*x*exp(-u)"}, period=1, controls=["u"], profit="log(u)",
        terminal_value="x",
    )  # fmt: skip
    problem = jaxfish.Problem(model, initial=1, horizon=1, intervals=1, lower=0.01, upper=0.9)
    # The maximum of log(u) + 2 x exp(-u) at x = 3 solves u exp(-u) = 1/6.
    found = sweep(problem.set(initial=3), 1, start=0.02, max_iterations=1)
    assert_allclose(found.control * np.exp(-found.control), 1 / 6, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"relaxation": [0.5, 0.1]}, "single numbers"),
        ({"relaxation": float("nan")}, "above 0 and at most 1"),
        ({"relative_change": 1e-3}, "give a relaxation"),
        ({"relaxation": 0.5, "relative_change": 2}, "between 0 and 1"),
        ({"keep_start": True}, "no start to keep"),
        ({"keep_start": True, "start": 30}, "within the controls' bounds"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jaxfish.InputError, match=words):
        jaxfish.optimize(LOG, "fbs", **options)
