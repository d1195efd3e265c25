"""The one loop over time, against Diffrax's own."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import models
from jaxfish.integration.advance import Stepping
from jaxfish.integration.paths import Keep, follow
from jaxfish.integration.rk4 import RK4
from jaxfish.integration.roll_out import Policy, roll_out, schedule, start_from, system_of
from jaxfish.integration.steps import Attempt, refine
from jaxfish.kernels.lanes import add_lane, drop_lane
from jaxfish.kernels.one_pass import in_one_pass, one_pass_pays
from jaxfish.kernels.xla_flags import vectorises_long_loops

PROBLEM = jaxfish.Problem(
    models.Equations(
        rates={"x": "r*x*(1 - x)*(1 + sin(t)/2) - x*y - u*x", "y": "y*(x - 0.3)"},
        pulse={"y": "y*(1 + r*x)"}, period=2, controls=["u"], profit="u*x - u^2",
        parameters={"r": 0.9},
    ),
    initial=[0.5, 0.2], horizon=4, intervals=4, discount=0.1,
)  # fmt: skip
TIMES, SUBSTEPS = np.array([0, 0.3, 2, 2.5, 4]), 3
INPUTS = {"r": 0.9, "initial": PROBLEM.initial, "controls": np.array([[0.1], [0.4], [0.0], [0.2]])}


def rule(gain, state):
    return gain * state[:1]


def by_roll_out(inputs, solver, kind, cut=None):
    problem = add_lane(PROBLEM.set(r=inputs["r"], initial=inputs["initial"]))
    system, rows = system_of(problem), add_lane(inputs["controls"])
    carry, states = start_from(system, problem.initial, rows[0]), []
    for first, last in [(0, 4)] if cut is None else [(0, cut), (cut, 4)]:
        policy = {
            "constant": Policy(),
            "schedule": schedule(rows[first:last]),
            "rule": Policy(lambda row, t, state, _: rule(row, state), rows[first:last]),
        }[kind]
        carry, saved = roll_out(
            system, add_lane(TIMES[first : last + 1]), policy, carry,
            stepping=Stepping(solver, SUBSTEPS), save=lambda carry: carry.state,
        )  # fmt: skip
        states.append(saved)
    return drop_lane((jnp.concatenate(states), carry.integrals))


def by_diffeqsolve(inputs, solver, kind):
    model = PROBLEM.set(r=inputs["r"]).model

    def rates(t, y, u):
        return model.dynamics(t, y[0], u), jnp.exp(-0.1 * t) * model.profit(t, y[0], u)

    def interval(y, own):
        t0, t1, row = own
        u = {"constant": inputs["controls"][0], "schedule": row, "rule": rule(row, y[0])}[kind]
        steps = diffrax.StepTo(jnp.linspace(t0, t1, SUBSTEPS + 1))
        state, profit = diffrax.diffeqsolve(
            diffrax.ODETerm(rates), solver, t0, t1, None, y, u, stepsize_controller=steps,
            max_steps=SUBSTEPS,
        ).ys  # fmt: skip
        state = jnp.where(t1 % 2 == 0, model.pulse(t1, state[0], u), state[0])
        return (state, profit[0]), state

    grid = TIMES[:-1], TIMES[1:], inputs["controls"]
    (_, profit), states = jax.lax.scan(interval, (inputs["initial"], 0.0), grid)
    return states, profit


def with_gradient(run):
    def weighted(inputs):
        states, profit = run(inputs)
        return profit + jnp.sum(jnp.sin(3 * states)), (states, profit)

    return jax.jit(jax.grad(weighted, has_aux=True))(INPUTS)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        (RK4(), "rule"),
        pytest.param(RK4(), "constant", marks=pytest.mark.slow),
        pytest.param(diffrax.Tsit5(scan_kind="bounded"), "schedule", marks=pytest.mark.slow),
    ],
)
def test_values_and_gradients_are_those_of_diffeqsolve(solver, kind):
    ours = with_gradient(lambda inputs: by_roll_out(inputs, solver, kind))
    theirs = with_gradient(lambda inputs: by_diffeqsolve(inputs, solver, kind))
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(one, other, rtol=1e-10, atol=1e-13)


def test_a_roll_out_restarts_from_its_carry():
    whole, parts = (by_roll_out(INPUTS, None, "schedule", cut) for cut in (None, 2))
    for one, other in zip(whole, parts, strict=True):
        assert_allclose(one, other, rtol=1e-14)


@pytest.mark.parametrize(
    ("excess", "options", "tried", "chosen"),
    [
        (lambda n: 0.5, {}, [2], 2),
        (lambda n: (10 / n) ** 4, {}, [2, 16], 16),
        (lambda n: (10 / n) ** 4, {"trusted_excess": 1e3}, [2], 16),
        (lambda n: np.inf, {"most": 100}, [2, 8, 32, 100], 100),
    ],
)
def test_steps_are_refined_by_the_integrators_order(excess, options, tried, chosen):
    asked = []
    found = refine(lambda n: asked.append(n) or Attempt(n, excess(n)), 2, **options)
    assert (asked, found) == (tried, (tried[-1], chosen))


@pytest.mark.core
@pytest.mark.skipif(not vectorises_long_loops(), reason="this JAX takes the plain path")
def test_a_step_in_one_pass_gives_the_same_paths_and_statuses():
    """Some lanes' steps are too long, and in some the fixed catch takes the stock below zero."""
    rates = {"x": "r*x*(1 - x) - x*y/(1 + x) - u", "y": "y*(x - 0.3)"}
    model = models.Equations(
        rates=rates, pulse={"y": "y/2"}, period=2, controls=["u"], profit="u*x", parameters={"r": 1}
    )
    problem = jaxfish.Problem(model, initial=[0.5, 0.2], horizon=4, intervals=4, control=0.1)
    varied = jax.vmap(lambda r: problem.set(r=r), out_axes=-1)(np.geomspace(0.01, 9, 32))
    system = system_of(varied, follows_extinction=False)
    assert one_pass_pays(system.field, varied.initial, varied.control)
    keep = Keep(extinctions=False, lowest=True)
    plain, fused = (
        eqx.filter_jit(follow)(varied, Stepping(substeps=3, in_one_pass=flag), keep)
        for flag in (False, True)
    )
    assert len(np.unique(plain.status)) == 3
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11), plain, fused)


def test_one_pass_keeps_every_bit():
    values = np.array([0.0, -0.0, np.nan, -np.inf, 1e-300, 0.1])
    given = values, values > 0
    for before, after in zip(given, jax.jit(in_one_pass)(given), strict=True):
        assert before.tobytes() == np.asarray(after).tobytes()
