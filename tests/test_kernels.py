"""A fast path may change the time, never the answer."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish
from jaxfish.integration.advance import Stepping
from jaxfish.integration.paths import Keep, follow
from jaxfish.kernels import jaxprs
from jaxfish.kernels.graph import Graph
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import over_lanes
from jaxfish.studies.design import in_lanes

KEY = jax.random.key(1)
SCALAR = {
    "products": lambda a, x: a @ x + x @ a + jnp.einsum("ij,ik,k->j", a, a, x),
    "reductions": lambda a, x: jnp.sum(a * x, axis=0) * jnp.prod(x) + jnp.mean(a) + jnp.cumsum(x),
    "rearranging": lambda a, x: jnp.concatenate([x[::-1][:2], a.T[1, 2:]]) + jnp.roll(x, 1),
    "padding": lambda a, x: jnp.diff(jnp.pad(x, 1), 2) * jnp.tile(a[0, :1], 3),
    "branches": lambda a, x: jnp.where(x > 1, jnp.sqrt(x), jnp.clip(x, 0.7, 0.9) ** a[0]),
    "zeros": lambda a, x: jnp.zeros(3) * x + jnp.exp(jnp.zeros(3)) / a[1] - jnp.eye(3) @ x,
    "integers": lambda a, x: (jnp.arange(3) // 2) * x + jnp.floor(3 * x) % 2 + a[0],
    "an integer matrix": lambda a, x: (
        jnp.exp(np.array([[0, 0, 0], [1, 0, 2], [0, 1, 0]]) @ x) * a[0]
    ),
    "indexing": lambda a, x: x.at[0].set(a[1, 1]).at[np.array([2, 1])].add(x[np.array([0, 0])]),
    "shares": lambda a, x: x * (1 - x / a[0]) * (x / a[1] - 1) + x / 3,
}
PLAIN = {
    "a solve": lambda a, x: jnp.linalg.solve(a + 3 * jnp.eye(3), x),
    "a custom derivative": lambda a, x: jax.nn.relu(x - a[0]),
    "a key": lambda a, x: a @ x * jax.random.uniform(KEY),
    "a repeated index": lambda a, x: x.at[np.array([0, 0])].add(a[0, :2]),
    "an applied function": lambda a, x: a[0] * jax.lax.stop_gradient(x).at[0].apply(jnp.sin),
    "a reordering reshape": lambda a, x: jax.lax.reshape(a, (9,), dimensions=(1, 0))[:3] * x,
    "a traced index": lambda a, x: x[jnp.argmax(x)] * a[0],
}


def is_scalar(lanes, x):
    """Expanded, a function takes its vectors apart into rows."""
    return "unstack" in str(jax.make_jaxpr(lanes)(x))


@pytest.mark.parametrize("name", SCALAR | PLAIN)
def test_a_kernel_equals_plain_vmap_in_value_and_gradient(name):
    function, rng = (SCALAR | PLAIN)[name], np.random.default_rng(0)
    a, x = jnp.asarray(rng.uniform(0.5, 1.5, (3, 3, 7))), rng.uniform(0.5, 1.5, (3, 7))
    assert is_scalar(kernel(function, a, (3,), lanes=7), x) == (name in SCALAR)

    @jax.jit
    def both(a, x):
        ways = (lambda a, x: kernel(function, a, (3,), lanes=7)(x), jax.vmap(function, -1, -1))
        return [(value, pull(x)) for value, pull in (jax.vjp(way, a, x) for way in ways)]

    for ours, plain in zip(*map(jax.tree.leaves, both(a, x)), strict=True):
        assert_allclose(ours, plain, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("path", [lambda y: y, jax.nn.relu], ids=["scalar", "plain"])
@pytest.mark.parametrize("lanes", [1, 8], ids=["shared", "own"])
def test_a_quotient_that_feeds_a_jump_is_exact(path, lanes):
    assert 49 * (1 / 49) < 1

    def jumps(days, x):
        found = [jnp.floor(x / days), jnp.floor(x / 49), x / days >= 1, 1 + (x / days - 1) ** 0.5]
        return path(jnp.stack(found))

    run = jax.jit(lambda days, x: kernel(jumps, days, ())(x))
    assert_array_equal(run(np.full(lanes, 49.0), np.full(8, 49.0)), 1)


def test_zero_times_nan_stays_nan_and_an_equilibrium_stays_one():
    x, threshold = np.full(8, 49.0), np.full(1, 49.0)
    assert np.isnan(kernel(lambda a, x: 0 * jnp.sqrt(a - 2 * x), threshold, ())(x)).all()
    assert_array_equal(kernel(lambda a, x: x * (x / a - 1), threshold, ())(x), 0)


def test_nested_batches_fill_the_lanes_in_order():
    def product(a, b):
        return over_lanes(lambda a, b: a * b, a, b, chunk=4)

    a, b = jnp.arange(3.0), jnp.arange(10.0).reshape(5, 2)
    found = jax.vmap(jax.vmap(product, (None, 0)), (0, None))(a, b)
    assert_array_equal(found, a[:, None, None] * b)


@jax.custom_vjp
def softsign(y):
    return y / jnp.sqrt(1 + y**2)


softsign.defvjp(lambda y: (softsign(y), y), lambda y, weight: (weight * (1 + y**2) ** -1.5,))

# Each maps a model, the time, the control and a vector to a vector, smoothly along the path.
OPERATIONS = [
    lambda m, t, u, y: m.matrix @ y,
    lambda m, t, u, y: y / m.size,
    lambda m, t, u, y: 1 - y / m.size,
    lambda m, t, u, y: y * (m.is_open + m.is_open[::-1]),
    lambda m, t, u, y: y * ~m.is_open + jnp.sum(m.is_open),
    lambda m, t, u, y: jnp.where(m.is_open, y, jnp.cos(y)),
    lambda m, t, u, y: y[m.order],
    lambda m, t, u, y: y * (m.order // 2) + m.order % 2,
    lambda m, t, u, y: y ** m.order.astype(jnp.int32).max(),
    lambda m, t, u, y: y + jax.random.normal(m.key, (3,)),
    lambda m, t, u, y: y * jax.random.uniform(KEY),
    lambda m, t, u, y: y + jnp.floor(u / m.days) + (u / m.days >= 1),
    lambda m, t, u, y: y + jnp.round(u / m.days / 2) + jnp.sign(u / m.days - 1),
    lambda m, t, u, y: jnp.exp(np.array([[0, 0, 0], [1, 0, -1], [0, 1, 0]]) @ jnp.tanh(y)),
    lambda m, t, u, y: jnp.sqrt(1 + y**2) + jnp.log1p(y**2),
    lambda m, t, u, y: jax.nn.relu(y + 99) - jnp.maximum(y, 99),
    lambda m, t, u, y: jax.nn.softplus(y) + jax.nn.sigmoid(y),
    lambda m, t, u, y: jax.nn.softmax(y),
    lambda m, t, u, y: softsign(y * u / 49),
    lambda m, t, u, y: jnp.cumsum(y) - jnp.mean(y) + jnp.prod(jnp.sin(y)),
    lambda m, t, u, y: jnp.roll(y, 1).at[0].add(y[1]).at[2].set(m.size[0]),
    lambda m, t, u, y: jnp.outer(y, m.size).sum(axis=0) + jnp.diag(m.matrix),
    lambda m, t, u, y: jnp.linalg.solve(m.matrix + 4 * jnp.eye(3), y),
    lambda m, t, u, y: y * jnp.interp(t, jnp.array([0.0, 0.5, 1.0]), m.size),
    lambda m, t, u, y: y * jnp.sin(2 * jnp.pi * t / m.size) + jnp.arctan2(y, m.size),
    lambda m, t, u, y: jax.lax.cond(m.is_open[0], jnp.sin, jnp.cos, y),
    lambda m, t, u, y: jax.lax.fori_loop(0, 2, lambda _, z: jnp.sin(z), y),
    lambda m, t, u, y: y * m.single.astype(y.dtype) * m.has_flag,
]


class Random(jaxfish.Model):
    r: jax.Array
    size: jax.Array
    matrix: jax.Array
    is_open: jax.Array
    order: jax.Array
    key: jax.Array
    single: jax.Array
    days: float = 49.0
    has_flag: bool = True
    recipe: tuple[int, ...] = eqx.field(static=True, default=())
    states, controls = ("a", "b", "c"), ("u",)

    def mixed(self, t, state, control):
        for index in self.recipe:
            state = OPERATIONS[index](self, t, control[0], state)
        return jnp.tanh(state / 4)

    def dynamics(self, t, state, control):
        return self.r * state * self.mixed(t, state, control)

    def profit(self, t, state, control):
        return self.mixed(t, state, control) @ state


def random_problem(seed):
    """Every operation is in one of each seven seeds in a row."""
    rng = np.random.default_rng(seed)
    recipe = np.random.default_rng(seed // 7).permutation(len(OPERATIONS))[seed % 7 :: 7]
    model = Random(
        *rng.uniform(0.5, 1.5, (2, 3)),
        matrix=rng.normal(0, 0.5, (3, 3)),
        is_open=rng.random(3) < 0.7,
        order=rng.permutation(3).astype(rng.choice(["int64", "int32", "uint8"])),
        key=(jax.random.key, jax.random.PRNGKey)[seed % 2](seed),
        single=np.int16(rng.integers(1, 3)),
        recipe=tuple(recipe.tolist()),
    )
    initial = rng.uniform(0.5, 1.5, 3)
    return jaxfish.Problem(model, initial=initial, horizon=1, intervals=8, upper=50, control=49)


def by_diffeqsolve(problem):
    def rates(t, y, model):
        # With one element to divide, XLA has no shared divisor to replace by its reciprocal.
        return model.dynamics(t, y[0], problem.control), model.profit(t, y[0], problem.control)

    steps = diffrax.PIDController(rtol=1e-11, atol=1e-12, jump_ts=jnp.array([0.5]))
    state, profit = diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Dopri5(), 0.0, 1.0, 0.01, (problem.initial, 0.0),
        problem.model, stepsize_controller=steps,
    ).ys  # fmt: skip
    return profit[0], state[0]


@pytest.mark.parametrize(
    "seed",
    [
        1,
        *(
            pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.exhaustive])
            for seed in (0, *range(2, 8))
        ),
    ],
)
def test_random_models_agree_on_every_path(seed):
    problem = random_problem(seed)
    rates = problem.get("r") * np.random.default_rng(0).uniform(0.8, 1.2, (9, 3))

    def with_gradient(run):
        return eqx.filter_jit(
            lambda problem, r: jax.value_and_grad(lambda r: run(problem.set(r=r)), has_aux=True)(r)
        )

    def simulated(problem, **options):
        path = jaxfish.simulate(problem, **options)
        return path.objective, path.state[-1]

    (profit, state), gradient = with_gradient(by_diffeqsolve)(problem, rates[5])
    fixed = with_gradient(lambda problem: simulated(problem, substeps=16))
    batch = eqx.filter_vmap(fixed, in_axes=(None, 0))(problem, rates)
    for found in (with_gradient(simulated)(problem, rates[5]), jax.tree.map(lambda x: x[5], batch)):
        for ours, plain in zip(jax.tree.leaves(found), (profit, state, gradient), strict=True):
            assert_allclose(ours, plain, rtol=1e-6, atol=1e-8)
    members = jaxfish.ensemble(problem, {"r": rates}, substeps=16)
    assert members.ok.all()
    assert_allclose(members.outputs["objective"], batch[0][0], rtol=1e-12)
    assert_allclose(members.outputs["final_state"], batch[0][1], rtol=1e-12)


def random_polynomial(seed):
    """Three stocks whose rates are sums of products, spelled in several ways."""
    rng, names = np.random.default_rng(seed), ["x", "y", "z"]
    forms = [
        "a*(1 - {0}/K)",
        "b*({0} - a)",
        "-u*{0}",
        "b*{0}*{1}",
        "-(K - {0})*b",
        "{0}*sin(t)/9",
        "-a*u",
    ]

    def rate(name):
        terms = [form.format(*rng.choice(names, 2)) for form in rng.choice(forms, 4)]
        return f"{name}*({' + '.join(terms)} - {name}) - u*b*{name}"

    model = jaxfish.models.Equations(
        rates={name: rate(name) for name in names}, controls=["u"], profit="(K - u*x)*u*(x + y)",
        parameters={"a": 0.7, "b": 0.2, "K": 1.3},
    )  # fmt: skip
    control = rng.uniform(0, 1, (8, 1)) if seed % 2 else 0.3
    return jaxfish.Problem(
        model, initial=[1, 0.5, 0.8], horizon=1, intervals=8, discount=0.1, control=control
    )


@pytest.mark.core
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 6))]
)
def test_collected_steps_agree_with_plain_runge_kutta(seed):
    problem = random_polynomial(seed)
    members = {name: np.random.default_rng(0).uniform(0.5, 1.5, 32) for name in "aK"}
    members["control"] = problem.control * np.linspace(0.5, 1, 32).reshape(
        -1, *[1] * problem.control.ndim
    )

    def ours(values):
        path = jaxfish.simulate(problem.set(**values), substeps=2)
        return path.objective, path.state

    def plain(values):
        own = problem.set(**values)

        def step(y, inputs):
            def slope(dt, y):
                at = (inputs[0] + dt, y[:3], inputs[1])
                return (
                    jnp.append(
                        own.model.dynamics(*at), jnp.exp(-0.1 * at[0]) * own.model.profit(*at)
                    )
                    / 16
                )

            k1 = slope(0, y)
            k2 = slope(1 / 32, y + k1 / 2)
            k3 = slope(1 / 32, y + k2 / 2)
            return y + (k1 + 2 * k2 + 2 * k3 + slope(1 / 16, y + k3)) / 6, y[:3]

        controls = jnp.broadcast_to(own.control, (8, 1)).repeat(2, axis=0)
        end, states = jax.lax.scan(
            step, jnp.append(own.initial, 0), (jnp.arange(16) / 16, controls)
        )
        return end[3], jnp.vstack([states[::2], end[:3]])

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(members) for run in (ours, plain)
    )
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(one, other, rtol=1e-10, atol=1e-12)

    def through_states(values):
        lanes = in_lanes(problem, values)
        return jnp.sum(follow(lanes, Stepping(substeps=2), Keep()).state ** 2)

    expected = jax.jit(jax.grad(lambda values: jnp.sum(jax.vmap(plain)(values)[1] ** 2)))(members)
    for name, slope in jax.jit(jax.grad(through_states))(members).items():
        assert_allclose(slope, expected[name], rtol=1e-10, atol=1e-12)


def test_an_unstable_equilibrium_stays_exact_in_an_ensemble():
    model = jaxfish.models.Equations(
        rates={"x": "r*x*(x/a - 1)*(1 - x/K) - u*x"}, controls=["u"], profit="x",
        parameters={"r": 3, "a": 0.3, "K": 1.7},
    )  # fmt: skip
    starts = np.linspace(0.1, 0.9, 64)
    problem = jaxfish.Problem(model, initial=0.3, horizon=60, intervals=600)
    found = jaxfish.ensemble(
        problem, {"a": starts, "initial": starts}, outputs=["final_state"], substeps=1
    )
    assert np.array_equal(found.outputs["final_state"][:, 0], starts)


def test_a_jax_whose_internals_have_changed_costs_only_speed(monkeypatch):
    def changed(*_):
        raise AttributeError("no longer there")

    monkeypatch.setattr(Graph, "_expand", changed)
    monkeypatch.setattr(jaxprs, "applied", changed)
    function, a, x = SCALAR["products"], jnp.ones((3, 3, 2)), np.arange(6.0).reshape(3, 2)
    assert_allclose(kernel(function, a, (3,), lanes=2)(x), jax.vmap(function, -1, -1)(a, x))
