"""Fits to landings, efforts and surveys. The references are by SciPy, or from Kalman's filter."""

import dataclasses
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxfish
from jaxfish import InputError, models
from jaxfish.fitting.any_model.laplace import Chain, integrate
from jaxfish.fitting.any_model.table import read_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FITS = Path(__file__).parents[1] / "examples/fits"
WARMING = {
    "estimate": ["r", "b", "K", "a"],
    "inputs": {"E": "effort", "heat": "heat"},
    "observe": {
        "prey_landed": "total(x_catch)",
        "predator_landed": "total(y_catch)",
        "survey": "k*x",
    },
}


def case(name):
    return pd.read_csv(FITS / f"{name}.csv"), jaxfish.load_scenario(FITS / f"{name}.toml").problem


def values(fit, names):
    return [fit.parameters[name] for name in names.split()]


@pytest.fixture(scope="module")
def warming():
    return jaxfish.fit(*case("warming"), **WARMING)


def test_one_fleet_in_a_warming_lake_with_gaps(warming):
    assert warming.ok and warming.nll == pytest.approx(-67.87092, abs=1e-4)
    exact = [1.10212, 0.143242, 99.5405, 0.902495, 0.0526041]
    np.testing.assert_allclose(values(warming, "r b K a k"), exact, rtol=1e-4)


def test_a_scale_with_a_closed_form_says_how_to_profile_it(warming):
    with pytest.raises(InputError, match="refit with bounds"):
        warming.profile("k")


def test_the_fitted_problem_starts_from_the_last_rows_state_and_inputs(warming):
    table, (r, b, capacity, a), state = case("warming")[0], values(warming, "r b K a"), [60, 10]

    def rates(t, z, effort, heat):
        (x, y), eaten = z, a * z[0] * z[1] / (20 + z[0])
        growth = r * np.exp(-b * heat) * x * (1 - x / capacity)
        return growth - eaten - effort * x, 0.5 * eaten - y * (0.02 * y + 0.1 + 0.4 * effort)

    for row in table[:-1].itertuples():
        state = solve_ivp(rates, (0, 1), state, args=(row.effort, row.heat), rtol=1e-9).y[:, -1]
    problem = warming.problem
    np.testing.assert_allclose(problem.initial, state, rtol=1e-5)
    assert [problem.get("E"), problem.get("heat")] == table[["effort", "heat"]].iloc[-1].tolist()


def test_plain_names_need_no_flag_and_a_closed_year_is_left_out(warming):
    table, problem = case("warming")
    plain = {"effort": "E", "prey_landed": "x_catch", "predator_landed": "y_catch"}
    named = jaxfish.fit(
        table.rename(columns=plain), problem, estimate=list("rbKa"), observe={"survey": "k*x"}
    )
    assert named.nll == pytest.approx(warming.nll, abs=1e-6)
    table.loc[0, ["effort", "prey_landed", "predator_landed"]] = 0
    closed = jaxfish.fit(table, problem, **WARMING)
    assert closed.ok and np.isnan(closed.series["prey_landed"].observed[0])
    assert any("zero in 1 row" in note for note in closed.notes)


@pytest.mark.parametrize(
    ("cells", "options", "complaint"),
    [
        ({}, {"inputs": {"E": "efort"}}, "unknown column 'efort'; did you mean 'effort'"),
        ({}, {"inputs": {"F": "effort"}}, "control or parameter for an input: 'F'"),
        ({}, {"inputs": {"discount": "effort"}}, "not discount"),
        ({}, {"estimate": ["r", "heat"]}, "a column drives heat"),
        ({}, {"estimate": ["r", "E"]}, "a column drives E, so it cannot be estimated"),
        ({}, {"fixed": {"heat": 1}}, "a column drives heat, so it cannot be fixed"),
        ({(5, "year"): 1989}, {}, "a time of its own, but row 5 has 1989"),
        ({}, {"observe": {"survey": "k*X"}}, "'X' is not a name of the model; did you mean 'x'"),
        ({}, {"observe": {"survey": "total(E)"}}, "make it an --input"),
        ({}, {"observe": {"survey": "total(total(x))"}}, "one plain expression"),
        ({}, {"process_error": True}, "this model has none"),
        ({(5, "effort"): np.nan}, {}, "effort has no value at time 1990.*fill in"),
        ({(35, "effort"): np.nan}, {}, "no value at time 2020, which prey_landed needs"),
        ({(5, "effort"): -1}, {}, "effort is -1 at time 1990"),
        ({(5, "effort"): 0}, {}, "an input of zero lets the model give only zero"),
        ({(5, "prey_landed"): 0}, {}, "prey_landed is 0 at time 1990.*leave it blank"),
        ({(range(5, 36), "survey"): np.nan}, {"observe": {"survey": "x"}}, "too few"),
    ],
)
def test_bad_input_names_its_cause(cells, options, complaint):
    table, problem = case("warming")
    for where, value in cells.items():
        table.loc[where] = value
    with pytest.raises(InputError, match=complaint):
        jaxfish.fit(table, problem, **WARMING | options)


def test_a_series_in_calendar_years_is_refused():
    table, problem = case("warming")
    model = models.Forced(problem.model, a={"times": [1985, 2000], "values": [0.9, 0.5]})
    with pytest.raises(InputError, match="subtract 1985 from its times"):
        jaxfish.fit(
            table, jaxfish.Problem(model, initial=1, horizon=30), **WARMING | {"estimate": "r"}
        )


def test_missing_rows_are_pointed_out_and_a_masked_cell_is_a_gap():
    table, problem = case("warming")

    def read(data):
        return read_table(data, problem, WARMING["inputs"], WARMING["observe"])

    assert not read(table).warnings
    assert "missing after 1989, 2004." in read(table.drop([5, 6, 20])).warnings[0]
    masked = dict(table) | {"survey": np.ma.masked_equal(table.survey.fillna(999).values, 999)}
    np.testing.assert_array_equal(read(masked).series["survey"], table.survey)


@pytest.mark.slow
def test_a_start_follows_a_driven_parameter_and_a_vague_estimate_does_not_centre_its_prior():
    """The stock grows a little faster than exponentially, so K runs off toward infinity."""
    times = np.arange(12.0)
    stock = 5 * np.exp(0.1 * times + 0.002 * times**2)
    model = models.Equations(rates={"x": "r*x*(1 - x/K)"}, parameters={"r": 0.2, "K": 100, "a": 1})
    fit = jaxfish.fit(
        {"t": times, "a": 10 + times, "x": stock}, jaxfish.Problem(model, initial="a/2", horizon=1),
        estimate=["r", "K"], starts=2,
    )  # fmt: skip
    assert fit.paths["x"][0] == 5 and fit.parameters["K"] > 1e6
    # The posterior on a grid, from the closed form, with sigma integrated out.
    r, capacity = np.meshgrid(np.linspace(0.1, 0.2, 400), np.geomspace(10, 1e6, 400))
    paths = 1 / (1 / capacity + (1 / 5 - 1 / capacity) * np.exp(-r * times[:, None, None]))
    density = np.sum(np.log(paths / stock[:, None, None]) ** 2, axis=0) ** -6
    mass = np.cumsum((density / r * stats.norm.pdf(np.log(capacity / 100), 0, 2)).sum(axis=1))
    median = np.interp(0.5, mass / mass[-1], capacity[:, 0])
    assert np.median(fit.sample(300).values["K"]) == pytest.approx(median, rel=0.25)


@pytest.mark.slow
def test_three_species_from_catches_alone_to_a_policy_with_bands(cli, tmp_path):
    flags = [x for i in (1, 2, 3) for x in ("--input", f"u{i}=effort{i}")]
    flags += [x for i in (1, 2, 3) for x in ("--observe", f"landed{i}=total(catch{i})")]
    found = cli(
        "fit", FITS / "lake.csv", "--scenario", FITS / "lake.toml", "--estimate", "r,K,q", *flags,
        "--bootstrap", 64, "--profile", "K3", "--out", tmp_path, "--json",
    ).json  # fmt: skip
    exact = [0.647294, 0.103451, 0.480863, 38.4151, 3.53751, 9.18123]
    assert found["nll"] == pytest.approx(-171.87953, abs=1e-4)
    np.testing.assert_allclose(list(found["parameters"].values())[:6], exact, rtol=1e-4)
    np.testing.assert_allclose(found["profiles"]["K3"], found["intervals"]["K3"], rtol=0.02)
    scenario = jaxfish.load_scenario(tmp_path / "scenario.toml")
    np.testing.assert_allclose(scenario.problem.initial, [x[-1] for x in found["paths"].values()])
    paths = jaxfish.ensemble(scenario.problem, scenario.draws)
    starts = [scenario.draws[f"initial{i}"].mean() for i in (1, 2, 3)]
    assert paths.ok.all() and np.ptp(scenario.draws["initial1"]) > 0
    np.testing.assert_allclose(paths.bands["state"].mean[0], starts)


def schaefer(**parameters):
    rates = {"x": "r*x*(1 - x/K) - C"}
    model = models.Equations(rates=rates, controls=["C"], parameters=parameters)
    return jaxfish.Problem(model, initial={"x": "D*K"}, horizon=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "depletion", "capacity", "nll"),
    [
        ("polacheck_albacore", 1, 500, -17.62014),
        ("polacheck_albacore", 1, 10, -17.62014),  # The stock dies out at this guess.
        ("polacheck_lobster", 1, 50_000, -6.98612),
        ("haddon_abalone", None, 20_000, -40.07486),
    ],
)
def test_a_typed_schaefer_model_gives_the_published_series_fits(
    reference_data, file, depletion, capacity, nll
):
    data = jaxfish.read_catches(reference_data / f"{file}.csv")
    table = {"year": data.years, "x_catch": data.catch, "cpue": next(iter(data.indices.values()))}
    fit = jaxfish.fit(
        table,
        schaefer(r=0.3, K=capacity, D=depletion or 0.5),
        estimate=["r", "K"] + ["D"] * (depletion is None),
        observe={"cpue": "q*x"},
    )
    assert fit.ok and fit.nll == pytest.approx(nll, abs=1e-4)


@pytest.mark.slow
def test_a_stock_that_cannot_survive_is_named():
    table = {"year": range(2000, 2010), "C": [30] * 10, "x": np.linspace(100, 60, 10)}
    with pytest.raises(InputError, match=r"x dies out by time 200\d.*larger"):
        jaxfish.fit(table, schaefer(r=0.3, K=100, D=1), estimate="r", bounds={"r": (0, 0.4)})


@pytest.mark.slow
def test_unequal_rows_match_a_closed_form_and_what_cannot_be_told_apart_is_named():
    random = np.random.default_rng(0)
    times, effort = np.cumsum([0, *random.uniform(0.2, 2, 19)]), random.uniform(0, 2, 20)
    spans, rates = np.diff(times, append=2 * times[-1] - times[-2]), 0.2 - 0.15 * effort
    stock = 50 * np.exp(np.cumsum([0, *(rates * spans)[:-1]]))
    errors = random.lognormal(0, 0.01, (2, 20))
    landed = 0.15 * effort * stock * np.expm1(rates * spans) / rates
    table = {"t": times, "E": effort, "landed": landed * errors[0], "x": stock * errors[1]}
    model = models.Equations(
        rates={"x": "(b - m - q*s*E)*x"},
        controls=["E"],
        parameters={"b": 0.6, "m": 0.3, "q": 0.2, "s": 0.5},
    )
    fit = jaxfish.fit(
        table,
        jaxfish.Problem(model, initial=50, horizon=1),
        estimate=list("bmqs"),
        observe={"landed": "total(q*s*E*x)"},
    )
    np.testing.assert_allclose(fit.series["landed"].fitted, landed, rtol=0.02)
    quoted = re.search("Warning: (.*)", (FITS.parents[1] / "docs/fitting-models.md").read_text())
    assert quoted[1] in fit.warnings and "only b - m, which is 0." in " ".join(fit.warnings)


@pytest.mark.slow
def test_pulses_seasons_series_and_a_switch_go_on_where_the_data_end(tmp_path):
    model = models.Equations(
        rates={"x": "r*x*(1 - x/K) - m*x - if(t % 1 < 0.5, E, 0)*x + t/50"},
        controls=["E"],
        pulse={"x": "1.3*x"},
        period=2,
        parameters={"r": 0.6, "K": 50, "m": 0},
    )
    model = models.Seasonal(model, r={"amplitude": 0.4, "period": 1.7})
    model = models.Forced(model, m={"times": [0, 3.3, 13.1], "values": [0, 0.2, 0.05]})
    truth = jaxfish.Problem(model, initial=20, horizon=16, intervals=32, control=0.3)
    path = np.asarray(jaxfish.simulate(truth).state[:, 0])
    # Two surveys share one catchability. The last row does not fall on a pulse.
    table = {"year": np.arange(12), "a": 3 * path[:24:2], "b": 1.5 * path[:24:2]}
    fit = jaxfish.fit(
        table, truth.set(r=0.3, K=90), estimate=["r", "K"], observe={"a": "k*x", "b": "k*x/2"}
    )
    np.testing.assert_allclose(values(fit, "r K k"), [0.6, 50, 3], rtol=1e-4)
    jaxfish.save_scenario(jaxfish.Scenario(fit.problem), tmp_path / "fitted.toml")
    onward = jaxfish.simulate(jaxfish.load_scenario(tmp_path / "fitted.toml").problem)
    np.testing.assert_allclose(onward.state[:13, 0], path[20:], rtol=1e-4)


@pytest.mark.slow
def test_a_pulses_shocks_are_process_error_and_a_total_is_read_at_its_rows_end():
    """The log stock is a random walk, and the log catch is that plus the log effort."""
    random = np.random.default_rng(1)
    effort, logs = random.uniform(0.5, 2, 40), np.cumsum([0, *random.normal(0.05, 0.2, 39)])
    seen = logs + random.normal(0, 0.1, 40)
    model = models.Equations(
        rates={"x": "0"}, controls=["E"], pulse={"x": "x*exp(g + s*z)"}, period=1, shocks=["z"],
        parameters={"g": 0.1, "s": 0.1},
    )  # fmt: skip
    table = {"year": np.arange(40), "E": effort, "landed": effort * np.exp(seen)}
    problem = jaxfish.Problem(model, initial=1, horizon=1)
    options = {"estimate": ["g", "s"], "observe": {"landed": "total(E*x)"}}
    options |= {"process_error": True, "substeps": 2}
    fit = jaxfish.fit(table, problem, **options)

    def nll(position):
        g, s, sigma, years = *np.exp(position), np.arange(40)
        covariance = s**2 * np.minimum.outer(years, years) + sigma**2 * np.eye(40)
        return -stats.multivariate_normal(g * years, covariance).logpdf(seen)

    best = optimize.minimize(nll, np.log([0.05, 0.2, 0.1]))
    assert fit.ok and fit.nll == pytest.approx(best.fun, abs=1e-5)
    np.testing.assert_allclose(values(fit, "g s sigma"), np.exp(best.x), rtol=2e-3)
    table["landed"][20] *= 10  # A misplaced decimal point.
    assert "far from 'landed' in 20" in " ".join(jaxfish.fit(table, problem, **options).warnings)


class Learned(jaxfish.Model):
    growth: eqx.nn.MLP
    states, controls = ("fish",), ("effort",)

    def dynamics(self, t, state, control):
        return state * (self.growth(state) - control)


@pytest.mark.slow
def test_a_network_learns_a_growth_curve():
    effort, stock = 0.3 + 0.3 * np.sin(np.arange(60) / 3), [1.0]
    for each in effort[:-1]:
        rest = -each / 0.6  # Fox's model is linear in the logarithm of the stock.
        stock.append(np.exp(rest + (np.log(stock[-1]) - rest) * np.exp(-0.6)))
    seen = stock * np.random.default_rng(0).lognormal(0, 0.01, 60)
    model = Learned(eqx.nn.MLP(1, 1, 5, 1, jnp.tanh, key=jax.random.key(0)))
    fit = jaxfish.fit(
        {"year": np.arange(60), "effort": effort, "fish": seen},
        jaxfish.Problem(model, initial=1, horizon=5),
        estimate="growth",
    )
    at = np.linspace(0.5, 0.9, 5)
    learned = jax.vmap(fit.problem.model.growth)(at[:, None])[:, 0]
    assert fit.ok and "weight[" not in str(fit)
    np.testing.assert_allclose(learned, -0.6 * np.log(at), atol=0.01)


def test_laplaces_method_matches_the_dense_hessian_and_its_gradient():
    """A nonlinear chain in which only one of two states has noise."""
    seen = np.random.default_rng(0).normal(size=6)

    def step(p, w, x, y):
        return p[0] * jnp.tanh(x) + p[1] * w * (1 + y**2 / 4), y / 2 + jnp.sin(x)

    def steps(p, variables):
        w, x, y = variables
        x, y = (jnp.where(np.arange(6) == 0, p[2], each) for each in (x, y))
        end = step(p, w, x, y)
        return jnp.stack(end), (seen - end[0] * end[1])[None]

    def cost(w, p):
        def onward(state, w):
            return (end := step(p, w, *state)), end[0] * end[1]

        return (w @ w + jnp.sum((seen - jax.lax.scan(onward, (p[2], p[2]), w)[1]) ** 2)) / 2

    @jax.jit
    def dense(p):
        def newton(_, w):
            return w - jnp.linalg.solve(jax.hessian(cost)(w, p), jax.grad(cost)(w, p))

        w = jax.lax.fori_loop(0, 20, newton, jnp.zeros(6))
        hessian = jax.hessian(cost)(w, p)
        return cost(w, p) + jnp.linalg.slogdet(hessian)[1] / 2, jnp.diag(jnp.linalg.inv(hessian))

    start, p = Chain(np.zeros((6, 3)), np.zeros((6, 2))), np.array([0.8, 0.3, 0.5])
    found = jax.jit(lambda p: integrate(steps, p, start, np.ones(3, bool), np.zeros((6, 1))))(p)
    slopes = [(dense(p + h)[0] - dense(p - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert float(found.value) == pytest.approx(float(dense(p)[0]), abs=1e-9)
    np.testing.assert_allclose(found.by_parameters, slopes, atol=1e-6)
    np.testing.assert_allclose(found.variance[:, 0], dense(p)[1], rtol=1e-6)


def kalman(table, r1, r2, a, b, s1, s2, *sigmas):
    """The exact negative log-likelihood, the standardised innovations, and the last state."""
    drift, noise = np.array([[-0.5, -a], [b, -0.4]]), np.diag([s1**2, s2**2])
    both = expm(np.block([[-drift, noise], [0 * drift, drift.T]]))  # Van Loan's method.
    onward, added = both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]
    mean, covariance, nll, errors = np.log([20.0, 5.0]), np.zeros((2, 2)), 0, []
    for row in table.itertuples():
        for i, seen in enumerate(np.log([row.prey, row.predator])):
            variance, shared = covariance[i, i] + sigmas[i] ** 2, covariance[i].copy()
            errors.append((seen - mean[i]) / np.sqrt(variance))
            if np.isfinite(seen):
                nll -= stats.norm.logpdf(seen, mean[i], np.sqrt(variance))
                mean = mean + shared * (seen - mean[i]) / variance
                covariance = covariance - np.outer(shared, shared) / variance
        last = mean, np.sqrt(np.diag(covariance))
        rest = -np.linalg.solve(drift, [r1 - row.effort - s1**2 / 2, r2 - s2**2 / 2])
        mean, covariance = rest + onward @ (mean - rest), onward @ covariance @ onward.T + added
    return nll, np.reshape(errors, (-1, 2)).T, last


@pytest.mark.slow
@pytest.mark.heavy
def test_process_error_matches_kalmans_filter():
    table, problem = case("surveys")
    fit = jaxfish.fit(
        table, problem, estimate=["r1", "r2", "a", "b", "s1", "s2"], inputs={"E": "effort"},
        observe={"prey": "x", "predator": "y"}, process_error=True,
    )  # fmt: skip
    exact = [2.32121, 0.379830, 0.375992, 0.157163, 0.233119, 0.129267, 0.0889124, 0.137530]
    assert fit.ok and fit.nll == pytest.approx(-25.46055, abs=0.01)
    np.testing.assert_allclose(list(fit.parameters.values()), exact, rtol=0.005)
    _, errors, (mean, spread) = kalman(table, *fit.parameters.values())
    np.testing.assert_allclose([each.residual for each in fit.series.values()], errors, atol=0.01)
    np.testing.assert_allclose(fit.problem.initial, np.exp(mean), rtol=1e-3)
    # Draws of the last state vary with the parameters too, so they spread a little more.
    ratio = np.log([fit.bootstrap(500).draws[f"initial{i}"] for i in (1, 2)]).std(axis=1) / spread
    assert np.all((ratio > 0.85) & (ratio < 1.4))


@pytest.mark.slow
def test_draws_keep_their_spread_where_a_sigma_presses_on_its_bound():
    """The stock is seen without error, so its logarithm is a random walk with a drift. That drift
    has Student's distribution, whatever becomes of the start and of sigma."""
    steps = np.random.default_rng(0).normal(0.05, 0.2, 40)
    steps = np.convolve(steps, [0.7, 0.3], "valid")  # Smoothing leaves no room for a survey error.
    table = {"time": np.arange(40), "x": 10 * np.exp(np.append(0, steps.cumsum()))}
    model = models.Equations(
        rates={"x": "(g + s^2/2)*x"}, noise={"x": "s*x"}, parameters={"g": -0.01, "s": 0.1}
    )
    problem = jaxfish.Problem(model, initial=8, horizon=40)
    fit = jaxfish.fit(table, problem, estimate=["g", "s", "initial"], process_error=True)
    assert fit.ok and "sigma is on its lower bound" in fit.warnings[0]
    draws = fit.bootstrap()
    assert draws.effective_size > 300
    exact = stats.t.interval(0.95, len(steps) - 1, steps.mean(), stats.sem(steps))
    np.testing.assert_allclose(draws.interval("g"), exact, atol=0.1 * np.ptp(exact))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ announces its next release.
def test_posterior_draws_match_a_closed_form_and_arviz_opens_them(tmp_path):
    import arviz

    times = np.arange(12.0)
    logs = 1 + 0.3 * times + np.random.default_rng(0).normal(0, 0.2, 12)
    model = models.Equations(rates={"x": "r*x"}, parameters={"r": 0.1})
    fit = jaxfish.fit(
        {"t": times, "index": np.exp(logs)}, jaxfish.Problem(model, initial=1, horizon=1),
        estimate="r", observe={"index": "k*x"}, bounds={"r": (-1, 1)}, starts=2,
    )  # fmt: skip
    posterior, line = fit.sample(2000), stats.linregress(times, logs)
    # With flat priors the posterior of a regression's coefficients is Student's.
    ends = stats.t(10).ppf([0.025, 0.975])
    assert not posterior.warnings
    slope, level = posterior.interval("r"), np.log(posterior.interval("k"))
    np.testing.assert_allclose((np.array(slope) - line.slope) / line.stderr, ends, atol=0.2)
    np.testing.assert_allclose((level - line.intercept) / line.intercept_stderr, ends, atol=0.2)
    posterior.save(tmp_path / "posterior.nc")
    opened = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert int(opened.sample_stats["diverging"].sum()) == posterior.divergences
    for theirs, ours in ((arviz.rhat, posterior.r_hat), (arviz.ess, posterior.ess_bulk)):
        found = theirs(opened, var_names=list(ours))
        np.testing.assert_allclose([found[name] for name in ours], [*ours.values()], rtol=0.02)
    stored = arviz.from_netcdf(Path(__file__).parent / "stored/posterior-1.nc")
    assert stored.groups() == opened.groups() and stored.posterior["r1"].dims == ("chain", "draw")
    stuck = dataclasses.replace(posterior, r_hat={"r": 1.2})
    assert "R-hat is above 1.01 for r" in stuck.warnings[0]
