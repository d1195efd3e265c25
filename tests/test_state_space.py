import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from state_space import simulated_stock

import jaxfish
from jaxfish import CatchData, InputError, LogNormal
from jaxfish.fitting.checklist import uncertainty
from jaxfish.fitting.importance import effective_size, importance_sample
from jaxfish.fitting.state_space.forecast import forecast, ices_share

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
DATA, TRUTH = simulated_stock(3, 30)

# From SPiCT 1.3.9: its objective; MSY and B/Bmsy, each with its interval; F/Fmsy; the catches by
# the ICES rule and at Fmsy; Mohn's rho of B/Bmsy and F/Fmsy; and the checks that it fails.
SPICT = {
    "albacore": ("polacheck_albacore", {}, 2.0654938, (22.5807, 17.063, 29.883),
        (0.9335, 0.2962, 2.942), 1.2008, (19.284, 21.255), (-0.340, 0.648), set()),
    "lobster": ("polacheck_lobster", {}, -18.5881320, (3569.36, 2703.8, 4712.1),
        (0.4316, 0.1838, 1.014), 1.7584, (1371.9, 1669.9), (0.366, -0.281), {3}),
    "abalone": ("haddon_abalone", {}, -35.0000125, (861.534, 740.19, 1002.8),
        (1.2812, 0.6954, 2.360), 0.8790, (1012.7, 1073.6), (-0.028, 0.025), set()),
    "swordfish": ("aspic_swordfish_north", {}, 4.9521763, (15739.3, 12165, 20364),
        (2.5176, 0.6307, 10.05), 0.3087, (27121, 29056), (-0.032, 0.036), {3, 6}),
    "yellowfin": ("yellowfin_pella1969", {}, 0.1616529, (184181, 155723, 217839),
        (1.2625, 0.5806, 2.745), 0.7617, (199176, 213001), (-0.173, 0.275), {7}),
    "albacore, shape 2": ("polacheck_albacore", {"fixed": {"shape": 2}}, 2.6276036,
        (20.0603, 17.834, 22.564), (0.6318, 0.4374, 0.9127), 1.9631, (11.702, 12.983),
        (-0.198, 0.217), {4}),
    "albacore, mid-year": ("polacheck_albacore", {"timing": 0.5}, 0.1106418,
        (23.8953, 18.439, 30.966), (1.1652, 0.3500, 3.879), 0.9195, (24.615, 26.935),
        (-0.429, 1.055), {3}),
}  # fmt: skip


@pytest.fixture(scope="module")
def fitted():
    return jaxfish.fit(DATA, "state-space")


@pytest.mark.parametrize("name", ["albacore", *(pytest.param(n, marks=slow) for n in [*SPICT][1:])])
def test_spicts_results(reference_data, name):
    file, options, nll, msy, b_bmsy, f_fmsy, catches, rho, failed = SPICT[name]
    fit = jaxfish.fit(
        jaxfish.read_catches(reference_data / f"{file}.csv"), "state-space", **options
    )
    assert fit.nll == pytest.approx(nll, abs=1e-5)
    for key, expected in (("msy", msy), ("b_bmsy", b_bmsy)):
        assert_allclose([fit.derived[key], *fit.intervals()[key]], expected, rtol=5e-4)
    assert fit.derived["f_fmsy"] == pytest.approx(f_fmsy, rel=5e-4)
    fmsy, share = fit.derived["fmsy"], ices_share(fit.paths["b_bmsy"][-1])
    ours = forecast(fit._estimate, share * fmsy).ices_fractile, forecast(fit._estimate, fmsy).catch
    assert_allclose(ours, catches, rtol=1e-4)
    assert_allclose([fit.retrospective().rho[key] for key in ("b_bmsy", "f_fmsy")], rho, atol=2e-3)
    checks = {count for count, item in enumerate(fit.checklist().items, 1) if not item.passed}
    assert failed <= checks <= failed | {7}  # The trial starts are random.
    assert any("shape is below 1" in note for note in fit.notes) == ("fixed" not in options)


def test_albacores_residuals_and_hindcast(reference_data):
    fit = jaxfish.fit(
        jaxfish.read_catches(reference_data / "polacheck_albacore.csv"), "state-space"
    )
    expected = [[np.nan, 1.871, 0.284, -0.403], [np.nan, 2.062, -0.490, -1.242]]
    assert_allclose([each.residual[:4] for each in fit.series.values()], expected, atol=2e-3)
    tests = [list(own.values()) for own in fit.checklist().residual_tests.values()]
    assert_allclose(tests, [[0.399, 0.121, 0.273], [0.838, 0.358, 0.531]], atol=2e-3)
    assert fit.hindcast().mase["index"] == pytest.approx(1.115, abs=2e-3)


def test_the_objective_is_that_of_a_dense_laplace_approximation():
    """With what the published cases lack: two indices, times that vary, an early and a late index,
    a missing catch, stated errors and priors."""
    rng, years = np.random.default_rng(0), np.arange(2000, 2009)
    catch = np.array([np.nan, 30, 42, np.nan, 55, 60, 48, 41, np.nan])
    indices = {"a": 2 * np.linspace(1, 0.6, 9), "b": 50 * np.linspace(1, 0.7, 9)}
    indices = {name: y * rng.lognormal(0, 0.1, 9) for name, y in indices.items()}
    indices["b"][[0, 5]] = np.nan
    timing, errors = {"a": rng.uniform(0.2, 0.8, 9)}, {"b": rng.uniform(0.5, 2, 9)}
    data = CatchData(years, catch, indices, errors, timing=timing)
    priors = {"r": LogNormal(0.5, 0.2), "depletion": LogNormal(0.8, 0.3), "beta": None}
    fit = jaxfish.fit(data, "state-space", priors=priors)
    p, h = fit.parameters, 1 / 16
    nodes = 2000 + timing["a"][0] + h * np.arange(8 * 16 + 14)

    def joint(u):
        x, f = u.reshape(2, -1)
        growth = p["r"] / (p["shape"] - 1) * (1 - (jnp.exp(x) / p["K"]) ** (p["shape"] - 1))
        mean = x + h * (growth - jnp.exp(f) - p["sdb"] ** 2 / 2)
        total = norm.logpdf(x[1:], mean[:-1], p["sdb"] * h**0.5).sum()
        total += norm.logpdf(f[1:], f[:-1] + 1e-8, p["sdf"] * h**0.5).sum()
        total += norm.logpdf(x[0] - np.log(p["K"]), np.log(0.8), 0.3) + norm.logpdf(
            f[0], -0.2234, 10
        )
        seen = catch > 0
        within = np.floor(nodes) == years[seen, None]
        total += norm.logpdf(
            np.log(catch[seen]), jnp.log(h * within @ jnp.exp(x + f)), p["sdc"]
        ).sum()
        for name, y in indices.items():
            at = np.abs(nodes - (years + timing.get(name, 0))[:, None]).argmin(axis=1)[y > 0]
            sd = p[f"sdi_{name}"] * errors.get(name, np.ones(9))[y > 0]
            total += norm.logpdf(np.log(y[y > 0]), np.log(p[f"q_{name}"]) + x[at], sd).sum()
        return -total

    yearly = np.log([fit.biomass[:-1], fit.paths["f_fmsy"] * fit.derived["fmsy"]])
    u = np.concatenate([np.interp(nodes, years, each) for each in yearly])
    gradient, hessian = jax.jit(jax.grad(joint)), jax.jit(jax.hessian(joint))
    for _ in range(12):
        u = u - np.linalg.solve(hessian(u), gradient(u))
    laplace = float(joint(u)) + np.linalg.slogdet(hessian(u) / (2 * np.pi))[1] / 2 + 3.2239259
    ratios = [
        p["shape"] / 2,
        p["sdc"] / p["sdf"],
        p["sdi_a"] / p["sdb"],
        p["sdi_b"] / p["sdb"],
        p["r"] / 0.5,
    ]
    assert fit.ok
    assert fit.nll == pytest.approx(
        laplace - float(norm.logpdf(np.log(ratios), 0, np.array([2, 10, 2, 2, 0.2])).sum()),
        abs=1e-7,
    )


def test_the_truth_is_recovered_and_the_draws_have_plausible_shapes(fitted):
    for name, value in TRUTH.items():
        low, high = fitted.intervals()[name]
        assert low < value < high
    assert "normal approximation fails for r." in repr(fitted)
    shapes = fitted.bootstrap(4000).draws["shape"]
    peaks = shapes ** (1 / (1 - shapes))
    assert 0.099 < peaks.min() < 0.11 and peaks.max() < 0.901


@slow
def test_the_draws_match_the_intervals():
    # These priors make the likelihood nearly normal, so that the draws need little correction.
    priors = {"shape": LogNormal(2, 0.1), "r": LogNormal(0.35, 0.1), "sdb": LogNormal(0.1, 0.1)}
    priors["K"] = LogNormal(1000, 0.1)
    fitted = jaxfish.fit(DATA, "state-space", priors=priors)
    draws = fitted.bootstrap(4000)
    for name in TRUTH:
        assert_allclose(draws.interval(name), fitted.intervals()[name], rtol=0.06)
    assert_allclose(draws.band("biomass")[2:], fitted.band("biomass")[2:], rtol=0.1)
    assert np.median(draws.draws["initial"]) == pytest.approx(fitted.biomass[-1], rel=0.1)
    assert fitted.problem.set(**{name: x[0] for name, x in draws.draws.items()}).get("sigma") > 0


@pytest.mark.parametrize("seed", range(3))
def test_importance_sampling_finds_a_skewed_and_curved_density(seed):
    """exp(x) has a gamma distribution, and y is normal about x^2 / 4."""

    def log_density(positions):
        x, y = positions.T
        return 0.8 * x - np.exp(x.clip(max=50)) - 2 * (y - x**2 / 4) ** 2

    mode, levels = np.log(0.8), [0.025, 0.5, 0.975]
    positions, weights = importance_sample(
        log_density, np.array([mode, 0]), np.diag([1.25, 0.25]), np.random.default_rng(seed)
    )
    x, y = positions.T
    assert effective_size(weights) > 1000
    for values, exact in ((np.exp(x), stats.gamma(0.8)), (y - x**2 / 4, stats.norm(0, 0.5))):
        assert_allclose([weights @ (values < q) for q in exact.ppf(levels)], levels, atol=0.025)


def test_hakes_draws_and_intervals_are_ones_that_the_data_allow(reference_data):
    fit = jaxfish.fit(jaxfish.read_catches(reference_data / "namibian_hake.csv"), "state-space")
    assert fit._estimate.interval("sdb", 0.95)[1] > 20, "the normal approximation fails here"
    assert_allclose(fit.intervals()["sdb"], [0.00115, 0.127], rtol=0.02)
    draws = fit.bootstrap(2000)
    # Long Metropolis chains give a median of 0.10, and 97.5% below 0.154.
    assert 0.06 < np.median(draws.draws["sigma"]) < 0.12 and draws.draws["sigma"].max() < 0.3
    assert draws.interval("sdb")[1] == pytest.approx(0.154, rel=0.12) and not draws.warnings


@slow
def test_the_draws_follow_the_posterior_by_quadrature(fitted):
    free = ("sdb", "sdi")
    held = {name[4:]: np.exp(x) for name, x in fitted.position.items() if name[4:] not in free}
    fit = jaxfish.fit(DATA, "state-space", fixed=held)
    density, draws = jax.jit(fit.log_density), fit.bootstrap(4000)
    axes = [np.linspace(*np.log(fit.intervals(0.9999)[name]), 25) for name in free]
    grid = np.exp([[density({"log_sdb": a, "log_sdi": b}) for b in axes[1]] for a in axes[0]])
    for name, axis, mass in zip(free, axes, (grid.sum(1), grid.sum(0)), strict=True):
        mean = np.average(axis, weights=mass)
        sd = np.average((axis - mean) ** 2, weights=mass) ** 0.5
        logs = np.log(draws.values[name])
        assert_allclose([logs.mean(), logs.std()], [mean, sd], atol=0.1 * sd)


def test_a_closure_is_hinted_at_and_then_gives_the_true_msy(cli):
    table = Path(__file__).parent / "tables/closure.csv"
    data = jaxfish.read_catches(table)
    assert "--closed 2007-2009" in jaxfish.fit(data, "state-space").warnings[-1]
    flags = ("--closed", "2007-2009", "--starts", 1, "--peels", 1, "--hindcast", 0, "--json")
    record = cli("fit", table, "--model", "state-space", *flags).json
    assert record["msy"] == pytest.approx(100, rel=0.05) and not record["warnings"]
    assert np.flatnonzero(np.array(record["paths"]["f_fmsy"]) == 0).tolist() == [12, 13, 14]
    blank = dataclasses.replace(data, catch=np.where(data.catch > 0, data.catch, np.nan))
    for stock, closed in ((data, "zeros"), (blank, range(2007, 2010))):
        assert jaxfish.fit(stock, "state-space", closed=closed).msy == pytest.approx(record["msy"])


def test_a_fishery_that_is_still_closed_has_no_fishing_and_advice_for_the_next_year():
    data = jaxfish.read_catches(Path(__file__).parent / "tables/closure.csv")
    last = data.years > 2016
    index = np.where(last, 7.9 * 1.08 ** (data.years - 2017), data.indices["cpue"])
    data = CatchData(data.years, np.where(last, 0, data.catch), {"cpue": index})
    fit = jaxfish.fit(data, "state-space", closed="zeros")
    assert fit.ok and fit.derived["f_fmsy"] == 0 and fit.band("biomass").time[-1] == 2020
    assert np.all(np.diff(fit.biomass[-4:]) > 0) and not fit.series["catch"].fitted[-3:].any()
    assert "on a bound" not in repr(fit) and forecast(fit._estimate, 0.1).catch > 0


def test_check_6_states_the_intervals_that_it_passes(fitted, monkeypatch):
    for ends, is_lenient in (((0.11, 9.9), True), ((0.5, 2), False)):
        monkeypatch.setattr(type(fitted._estimate), "interval", lambda *_, ends=ends: ends)
        check = uncertainty(fitted._estimate)
        assert check.passed and f"from {ends[0]} to {ends[1]}" in check.finding
        assert ("over tenfold" in check.finding) == is_lenient and "within" not in check.finding


def test_units_change_nothing(fitted):
    scaled = dataclasses.replace(
        DATA, catch=1e6 * DATA.catch, indices={"i": DATA.indices["index"] / 1e3}
    )
    other = jaxfish.fit(scaled, "state-space")
    assert_allclose([other.msy / 1e6, other.nll], [fitted.msy, fitted.nll], rtol=1e-5)


@slow
@pytest.mark.parametrize("name", ["r", "q", "sdb", "alpha"])
@pytest.mark.exhaustive
def test_fixing_a_parameter_at_its_estimate_changes_nothing_else(fitted, name):
    held = jaxfish.fit(DATA, "state-space", fixed={name: fitted.parameters[name]})
    assert_allclose([held.msy, held.nll], [fitted.msy, fitted.nll], rtol=1e-4)
    assert name not in held.intervals()


@slow
def test_the_log_density_has_an_exact_gradient_and_the_profile_its_rise(fitted):
    moved = {name: x + 0.1 for name, x in fitted.position.items()}
    density = jax.jit(fitted.log_density)
    up, down = (density(moved | {"log_sdb": moved["log_sdb"] + h}) for h in (1e-5, -1e-5))
    assert_allclose(jax.grad(density)(moved)["log_sdb"], (up - down) / 2e-5, rtol=1e-5)
    end = jaxfish.fit(DATA, "state-space", fixed={"K": fitted.profile("K").interval[0]})
    assert end.nll - fitted.nll == pytest.approx(1.9207, abs=0.02)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"time": "annual"}, "time is not for"),
        ({"fixed": {"sdd": 1}}, "did you mean"),
        ({"fixed": {"r": 1, "m": 1}}, "not both"),
        ({"priors": {"K": None}}, "default prior"),
        ({"priors": {"b_bmsy": LogNormal(1, 1)}}, "quantity for a prior"),
        ({"depletion": -1}, "one positive number"),
        ({"closed": "2001"}, "closed year's catch must be zero or blank"),
        ({"closed": [1900]}, "within those of the data"),
        ({"closed": "winter"}, "closed needs years"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxfish.fit(DATA, "state-space", **options)


def frame(data, **more):
    return pd.DataFrame({"yr": data.years, "ct": data.catch, "bt": data.indices["index"], **more})


def test_the_command_reviews_the_fit_and_its_scenario_warns_of_its_price(cli, fitted, tmp_path):
    frame(DATA).to_csv(tmp_path / "stock.csv")
    flags = ("--model", "state-space", "--peels", 2, "--hindcast", 2, "--starts", 3, "--json")
    run = cli("fit", tmp_path / "stock.csv", *flags, "--out", tmp_path)
    assert run.status == 0 and run.json["msy"] == pytest.approx(fitted.msy, rel=1e-4)
    assert len(run.json["checklist"]) == 7 and {"shape", "alpha", "beta"} == set(run.json["priors"])
    for name in ("hindcast", "priors", "starts", "retrospective", "residuals"):
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
    scenario = tmp_path / "scenario.toml"
    assert set(jaxfish.load_scenario(scenario).draws) == {"r", "K", "shape", "sigma", "initial"}
    assert "placeholders" in cli("simulate", scenario).err
    assert "placeholder" not in "".join(cli("simulate", scenario, "--set", "p=2")[1:])


@pytest.mark.parametrize("model", ["state-space", pytest.param("schaefer", marks=slow)])
def test_each_of_many_stocks_gets_its_own_fit_and_status(cli, tmp_path, model):
    stocks = {"=long": DATA, "short": simulated_stock(5, 27)[0]}
    frames = [frame(data, Stock=name) for name, data in stocks.items()]
    frames.insert(1, frame(DATA, Stock="no index").assign(bt=np.nan))
    pd.concat(frames).to_csv(tmp_path / "all.csv", index=False, na_rep="NA")
    run = cli(
        "fit", tmp_path / "all.csv", "--stock", "all", "--model", model, "--json", "--out", tmp_path
    )
    first, bad, last = run.json["stocks"]
    assert bad["status"] == "invalid_input" and "index of abundance" in bad["message"]
    for row, data in zip((first, last), stocks.values(), strict=True):
        alone = jaxfish.fit(data, model)
        assert_allclose(
            [row["msy"], row["b_bmsy"]], [alone.msy, alone.derived["b_bmsy"]], rtol=1e-4
        )
        assert_allclose(row["intervals"]["f_fmsy"], alone.intervals()["f_fmsy"], rtol=1e-3)
    assert "'=long,converged" in (tmp_path / "stocks.csv").read_text(encoding="utf-8-sig")
