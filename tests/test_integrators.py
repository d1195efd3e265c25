"""Any Diffrax solver takes the steps."""

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import Status
from jaxfish.integration.rk4 import RK4

slow = pytest.mark.slow
NEWTON = optx.Newton(1e-11, 1e-11)


class Logistic(jaxfish.Model):
    r: float = 0.9
    states, controls = ("fish",), ("effort",)

    def dynamics(self, t, state, control):
        return state * (self.r * (1 + t / 10) * (1 - state) - control)

    def profit(self, t, state, control):
        return state[0] * control[0] - control[0] ** 2


class Stiff(jaxfish.Model):
    speed: float = 1e5
    states, controls = ("fish", "food"), ("effort",)

    def dynamics(self, t, state, control):
        fish, food = state
        return jnp.array([fish * (food - 0.2 - control[0]), self.speed * (1 - food * (1 + fish))])

    def profit(self, t, state, control):
        return (3 * state[0] - 1) * control[0] - control[0] ** 2


LOGISTIC = jaxfish.Problem(
    Logistic(), initial=0.2, horizon=5, intervals=10, discount=0.1, control=0.1
)
STIFF = jaxfish.Problem(
    Stiff(), initial=[1, 0.5], horizon=20, intervals=40, discount=0.05, control=0.2
)


def test_rk4_is_a_diffrax_solver_of_fourth_order():
    def error(dt0, t0=0.0, t1=2.0, **options):
        term = diffrax.ODETerm(lambda t, y, args: jnp.cos(t) * y)
        found = diffrax.diffeqsolve(term, RK4(), t0, t1, dt0, np.exp(np.sin(t0)), **options)
        return np.abs(found.ys - np.exp(np.sin(found.ts))).max()

    assert 15 < error(0.05) / error(0.025) < 17
    assert error(-0.05, 2.0, 0.0) < 1e-6
    assert error(0.05, saveat=diffrax.SaveAt(ts=np.linspace(0, 2, 17))) < 1e-6
    assert error(None, stepsize_controller=diffrax.PIDController(1e-7, 1e-7)) < 1e-7


def euler(x, control, r=0.9, exp=np.exp):
    profit = 0
    for k in range(10):
        profit += 0.5 * exp(-0.05 * k) * (x * control[k] - control[k] ** 2)
        x += 0.5 * x * (r * (1 + 0.05 * k) * (1 - x) - control[k])
    return x, profit


def test_eulers_steps_give_eulers_numbers():
    steps, rates = {"integrator": diffrax.Euler(), "substeps": 1}, np.array([0.9, 1.2])
    path = jaxfish.simulate(LOGISTIC, **steps)
    members = jaxfish.ensemble(LOGISTIC, {"r": rates}, **steps)
    final, profit = euler(0.2, [0.1] * 10, rates)
    assert path.ok and "numbers of euler" in path.message and "numbers of euler" in members.message
    assert_allclose([path.state[-1, 0], path.objective], [final[0], profit[0]], rtol=1e-13)
    assert_allclose(members.outputs["final_state"][:, 0], final, rtol=1e-13)
    assert_allclose(members.outputs["objective"], profit, rtol=1e-13)
    with pytest.raises(jaxfish.InputError, match="needs substeps"):
        jaxfish.ensemble(LOGISTIC, {"r": rates}, integrator="euler")


def test_the_optimum_of_eulers_steps_is_ipopts():
    u = casadi.SX.sym("u", 10)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-12}
    peer = casadi.nlpsol("euler", "ipopt", {"x": u, "f": -euler(0.2, u)[1]}, quiet)(lbx=0, ubx=1)
    best = jaxfish.optimize(LOGISTIC, integrator="euler", substeps=1)
    assert best.ok and "Halving the step" in best.message
    assert_allclose(best.objective, -float(peer["f"]), rtol=1e-7)
    assert jaxfish.optimize(LOGISTIC, integrator="euler").status == Status.INACCURATE


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Tsit5(),
        diffrax.ImplicitEuler(root_finder=NEWTON),
        pytest.param(diffrax.Kvaerno3(root_finder=NEWTON), marks=slow),
        pytest.param(diffrax.Heun(), marks=slow),
        pytest.param(diffrax.Dopri8(), marks=slow),
        pytest.param(diffrax.HalfSolver(diffrax.Euler()), marks=slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_fixed_steps_and_their_gradients_are_diffeqsolves(solver):
    def theirs(r):
        def rates(t, y, args):
            model, u = Logistic(r), LOGISTIC.control
            return model.dynamics(t, y[0], u), jnp.exp(-0.1 * t) * model.profit(t, y[0], u)

        start = (LOGISTIC.initial, 0.0)
        return diffrax.diffeqsolve(diffrax.ODETerm(rates), solver, 0, 5, 0.25, start).ys[1][0]

    def ours(r):
        return jaxfish.simulate(LOGISTIC.set(r=r), integrator=solver, substeps=2).objective

    batch = jax.jit(jax.vmap(jax.value_and_grad(ours)))(jnp.array([0.9, jnp.nan, 1.1]))
    assert_allclose(np.array(batch)[:, 0], jax.jit(jax.value_and_grad(theirs))(0.9), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("kvaerno5", 1e-8),
        pytest.param("kencarp4", 1e-7, marks=slow),
        pytest.param("euler", 1e-3, marks=slow),
        pytest.param("reversibleheun", 1e-3, marks=slow),
        pytest.param(diffrax.HalfSolver(diffrax.Kvaerno3()), 1e-6, marks=slow),
    ],
)
def test_adaptive_steps_by_name(name, error):
    path = jaxfish.simulate(LOGISTIC, integrator=name)
    assert path.ok
    assert_allclose(path.state, jaxfish.simulate(LOGISTIC).state, rtol=error)


@slow
def test_adaptive_steps_of_a_split_solver_cross_a_stiff_model():
    paths = [jaxfish.simulate(STIFF.set(speed=1e7), integrator=n) for n in ("kencarp4", "kvaerno5")]
    assert paths[0].ok and paths[1].ok
    assert_allclose(paths[0].state, paths[1].state, rtol=1e-7)


@pytest.mark.slow
def test_a_stiff_model_is_told_which_integrator_to_use():
    varied = jaxfish.ensemble(STIFF, {"speed": [1e5, 2e5]})
    for result in (jaxfish.simulate(STIFF), jaxfish.optimize(STIFF), varied):
        assert not np.any(result.ok)
        assert "stiff" in result.message and "--integrator kvaerno5" in result.message
    assert "stiff" not in jaxfish.simulate(LOGISTIC.set(r=9), substeps=1).message


@slow
@pytest.mark.parametrize(
    "method",
    ["newton", *(pytest.param(each, marks=pytest.mark.exhaustive) for each in ("fbs", "direct"))],
)
def test_the_stiff_optimum(method):
    for speed in (1e7, 1e5):
        best = jaxfish.optimize(STIFF.set(speed=speed), method, integrator=diffrax.Kvaerno5())
        assert best.ok and best.substeps == 4
        assert_allclose(best.objective, 7.6165360, rtol=1e-6)


@slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_stiff_costates_derivatives_ensembles_and_fits():
    stiff = {"integrator": "kvaerno5"}
    best, step = jaxfish.optimize(STIFF, **stiff), 1e-4
    higher, lower = (jaxfish.optimize(STIFF.set(initial1=1 + s), **stiff) for s in (step, -step))
    slope = (higher.objective - lower.objective) / (2 * step)
    # The start moves off the slow manifold, and the steps do not resolve the way back.
    assert_allclose(best.costate[0, 0], slope, rtol=2e-4)
    found = jax.grad(lambda x: jaxfish.optimize(STIFF.set(initial1=x), **stiff).objective)(1.0)
    assert_allclose(found, slope, rtol=2e-4)

    path = jaxfish.simulate(STIFF, **stiff)
    members = jaxfish.ensemble(STIFF, {"speed": [1e5, -1e5, 1e6]}, **stiff)
    assert_allclose(members.outputs["objective"][::2], path.objective, rtol=1e-5)
    noise = np.random.default_rng(0).lognormal(0, 0.005, 11)
    data = {"time": path.time[::4], "fish": path.state[::4, 0] * noise}
    fit = jaxfish.fit(
        data, STIFF.set(control=0.3), estimate=["control"], starts=4, substeps=2, **stiff
    )
    assert fit.ok
    assert_allclose(fit.problem.control, 0.2, rtol=0.02)


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("kverno5", "did you mean 'kvaerno5'"),
        (diffrax.Tsit5, "must be a Diffrax solver"),
        (diffrax.EulerHeun(), "stochastic"),
        (diffrax.ShARK(), "stochastic"),
        ("shark", "unknown integrator"),
        (diffrax.HalfSolver(diffrax.LeapfrogMidpoint()), "multistep"),
        ("reversibleheun", "second state"),
    ],
)
def test_an_unsuitable_integrator_is_refused(choice, words):
    with pytest.raises(jaxfish.InputError, match=words):
        jaxfish.simulate(LOGISTIC, integrator=choice, substeps=2)


def test_the_flag_reaches_the_solver(cli):
    flags = ("clark", "--intervals", 10, "--integrator", "Euler", "--substeps", 1, "--json")
    stock = 70.0
    for _ in range(10):
        stock += 0.71 * stock * (1 - stock / 80.5) - 10
    assert_allclose(cli("simulate", *flags).json["state"][-1], stock, rtol=1e-13)
