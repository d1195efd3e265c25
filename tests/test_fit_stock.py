"""Surplus-production fits, against SciPy, closed forms and finite differences."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import CatchData, InputError, LogNormal, Normal, Status
from jaxfish.fitting.diagnostics import runs_test
from jaxfish.fitting.production import SurplusProduction
from jaxfish.models import PellaTomlinson

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]


def surplus(b, r, capacity, shape):
    if shape == 1:
        return r * b * np.log(capacity / b)
    return r / (shape - 1) * b * (1 - (b / capacity) ** (shape - 1))


def integrated(catch, r, capacity):
    path = [capacity]
    for taken in catch:
        year = solve_ivp(
            lambda t, b, c: surplus(b, r, capacity, 2) - c, (0, 1), path[-1:], args=(taken,),
            rtol=1e-10, first_step=0.5,
        )  # fmt: skip
        path.append(year.y[0, -1])
    return np.array(path)


def stepped(catch, r, capacity, shape=2, depletion=1):
    path = [depletion * capacity]
    for taken in catch:
        path.append(max(path[-1] + surplus(path[-1], r, capacity, shape) - taken, 1e-6))
    return np.array(path)


def lognormal_nll(index, biomass):
    gaps = np.log(index / biomass)
    return -stats.norm.logpdf(gaps, gaps.mean(), gaps.std()).sum()


@pytest.fixture(scope="module")
def data():
    return jaxfish.read_catches("example")


@pytest.fixture(scope="module")
def fit(data):
    return jaxfish.fit(data)


@pytest.fixture(scope="module")
def annual(data):
    return jaxfish.fit(data, time="annual")


def annual_nll(data, r, capacity, years=None):
    return lognormal_nll(
        data.indices["index"][:years], stepped(data.catch, r, capacity)[:-1][:years]
    )


def central_hessian(f, x, size=2e-5):
    steps = size * np.eye(len(x))
    rows = [
        [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in steps] for b in steps
    ]
    return np.array(rows) / (2 * size) ** 2


def simplex(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", tol=1e-9)


def test_the_fit_agrees_with_scipys_integration_and_holds_the_truth(data, fit):
    biomass = integrated(data.catch, fit.parameters["r"], fit.parameters["K"])
    assert fit.ok and fit.warnings == () and fit.starts == (64, 64)
    np.testing.assert_allclose(fit.biomass, biomass, rtol=1e-6)
    assert fit.nll == pytest.approx(lognormal_nll(data.indices["index"], biomass[:-1]), abs=1e-5)
    assert fit.aic == pytest.approx(2 * fit.nll + 8)
    assert fit.derived["b_bmsy"] == pytest.approx(2 * biomass[-1] / fit.parameters["K"], rel=1e-6)
    for name, truth in {"r": 0.4, "K": 50_000, "q": 0.002, "sigma": 0.2, "msy": 5000}.items():
        low, high = fit.intervals()[name]
        assert low < truth < high


@pytest.mark.parametrize(("catch_unit", "index_unit"), [(1e-3, 1e6), (1e6, 1e-3)])
def test_units_change_nothing_else(data, fit, catch_unit, index_unit):
    index = {"index": data.indices["index"] * index_unit}
    scaled = jaxfish.fit(CatchData(data.years, data.catch * catch_unit, index))
    assert scaled.nll == pytest.approx(fit.nll, abs=1e-8)
    units = dict.fromkeys(["K", "msy", "bmsy"], catch_unit) | {"q": index_unit / catch_unit}
    for name, ends in fit.intervals().items():
        expected = np.multiply(ends, units.get(name, 1))
        np.testing.assert_allclose(scaled.intervals()[name], expected, rtol=1e-5)


def test_hessian_intervals_match_finite_differences(data, annual):
    x = np.log([annual.parameters["r"], annual.parameters["K"]])
    hessian = central_hessian(lambda x: annual_nll(data, *np.exp(x)), x)
    reach = stats.t.ppf(0.975, 37) * np.sqrt(np.linalg.inv(hessian).sum() * 40 / 37)
    found = np.log(np.array(annual.intervals()["msy"]) / annual.msy)
    np.testing.assert_allclose(found, [-reach, reach], rtol=2e-3)


def test_the_profile_of_msy_matches_a_reparameterised_scipy_fit(data, annual):
    profile = annual.profile("msy")
    threshold = 20 * np.log1p(stats.f.ppf(0.95, 1, 37) / 37)
    assert profile.interval[0] < annual.msy < profile.interval[1]
    for msy in profile.interval:
        best = simplex(lambda r, msy=msy: annual_nll(data, r[0], 4 * msy / r[0]), [0.35])
        assert best.fun - annual.nll == pytest.approx(threshold, abs=2e-3)


def test_a_profile_that_meets_a_bound_has_an_open_end(data, annual):
    r = annual.parameters["r"]
    low, high = (
        jaxfish.fit(data, time="annual", bounds={"r": (0.1, 1.01 * r)}).profile("r").interval
    )
    assert low == pytest.approx(annual.profile("r").interval[0], rel=1e-4)
    assert np.isnan(high)


def test_mohns_rho_matches_scipy_fits_of_shorter_series(data, annual):
    analysis, errors = annual.retrospective(3), []
    for years in (39, 38, 37):
        best = simplex(lambda x, n=years: annual_nll(data, *np.exp(x), n), np.log([0.4, 6e4]))
        errors.append(stepped(data.catch, *np.exp(best.x))[years - 1] / annual.biomass[years - 1])
    assert list(analysis.peels) == [2023, 2022, 2021]
    assert analysis.rho["biomass"] == pytest.approx(np.mean(errors) - 1, abs=1e-5)


def test_peels_go_by_year_and_name_those_left_out(data):
    index = np.where((data.years > 2016) & (data.years != 2023), data.indices["index"], np.nan)
    fit = jaxfish.fit(dataclasses.replace(data, indices={"index": index}), time="annual")
    analysis = fit.retrospective(5)
    assert analysis.left_out == dict.fromkeys([2023, 2022, 2021], "it ended on a bound") | {
        2020: "it has too few data",
        2019: "it has too few data",
    }
    assert "2023" in analysis.warnings[0] and np.isnan(analysis.rho["b_bmsy"])


def test_the_bootstrap_repeats_and_feeds_the_forward_problem(fit):
    draws = fit.bootstrap(300, seed=1)
    assert draws.failures == 0 and list(draws.draws) == ["r", "K", "initial"]
    np.testing.assert_array_equal(draws.draws["r"], fit.bootstrap(300, seed=1).draws["r"])
    np.testing.assert_allclose(draws.draws["initial"], draws.paths["biomass"][:, -1])
    widths = [np.ptp(ends) for ends in (draws.interval("msy"), fit.intervals()["msy"])]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)
    first = {name: column[0] for name, column in draws.draws.items()}
    assert fit.problem.set(**first).initial == first["initial"]
    assert fit.problem.initial == pytest.approx(fit.biomass[-1])


def test_priors_match_scipy_and_keep_their_spread_in_the_bootstrap(data):
    priors = {"r": LogNormal(0.3, 0.002), "msy": Normal(5000, 200)}
    fit = jaxfish.fit(data, time="annual", priors=priors)

    def objective(x):
        prior = stats.norm.logpdf([x[0], np.exp(x.sum()) / 4], [np.log(0.3), 5000], [0.002, 200])
        return annual_nll(data, *np.exp(x)) - prior.sum()

    best = simplex(objective, np.log([0.3, 7e4]))
    np.testing.assert_allclose([fit.parameters["r"], fit.parameters["K"]], np.exp(best.x), 1e-5)
    assert np.log(fit.bootstrap(300).draws["r"]).std() == pytest.approx(0.002, rel=0.15)


def test_the_log_density_is_a_pure_function_with_a_finite_gradient_past_a_crash(data, annual, fit):
    both = jax.jit(jax.value_and_grad(annual.log_density))

    def at(r, capacity):
        return both({"log_r": np.log(r), "log_K": np.log(capacity)})

    value, gradient = at(0.35, 7e4)
    slope = optimize.approx_fprime(np.log([0.35, 7e4]), lambda x: annual_nll(data, *np.exp(x)))
    assert value == pytest.approx(-annual_nll(data, 0.35, 7e4))
    np.testing.assert_allclose([gradient["log_r"], gradient["log_K"]], -slope, rtol=1e-5)
    value, gradient = at(0.1, 2e4)
    assert np.isfinite(value) and gradient["log_K"] > 0
    assert at(50.0, 7e4)[0] == -np.inf
    for each in (annual, fit, annual):
        assert jax.jit(each.log_density)(each.position) == pytest.approx(-each.nll)


@pytest.mark.parametrize("seed", range(8))
def test_random_stocks_reach_the_optimum_that_scipy_finds_from_the_truth(seed):
    random = np.random.default_rng(seed)
    r, capacity = random.uniform(0.1, 0.9), 10 ** random.uniform(-2, 8)
    rates = r * np.interp(np.arange(40), [0, 13, 26, 40], random.uniform(0.1, 0.85, 4))
    biomass, catch = capacity, []
    for rate in rates:
        catch.append(rate * biomass)
        biomass += surplus(biomass, r, capacity, 2) - catch[-1]
    index = stepped(catch, r, capacity)[:-1] * random.lognormal(0, 0.2, 40)
    data = CatchData(np.arange(40), catch, {"index": index})
    fit = jaxfish.fit(data, time="annual")
    best = simplex(lambda x: annual_nll(data, *np.exp(x)), np.log([r, capacity]))
    assert fit.ok and fit.nll < best.fun + 1e-6


def test_an_index_that_never_falls_is_reported_as_unidentified(data):
    index = np.exp(0.002 * np.arange(40) + 0.05 * (-1) ** np.arange(40))
    fit = jaxfish.fit(dataclasses.replace(data, indices={"index": index}), time="annual")
    assert any("do not identify" in text and "K" in text for text in fit.warnings)


def test_an_estimate_on_a_bound_is_reported(data):
    fit = jaxfish.fit(data, time="annual", bounds={"r": (0.1, 0.25)})
    best = simplex(lambda x: annual_nll(data, 0.25, np.exp(x[0])), [np.log(8e4)])
    assert fit.ok and fit.nll == pytest.approx(best.fun, abs=1e-6)
    assert fit.warnings[0].startswith("r is on its upper bound")


def test_a_stock_too_small_for_its_catches_is_never_converged(data):
    fit = jaxfish.fit(data, time="annual", bounds={"r": (0.05, 0.1), "K": (1e4, 2e4)})
    assert fit.status == Status.NOT_FOUND and "supplied these catches" in fit.warnings[0]
    with pytest.raises(InputError, match="converged"):
        fit.bootstrap()


def test_a_misplaced_decimal_point_is_named(data):
    index = data.indices["index"] * np.where(data.years == 1999, 10, 1)
    fit = jaxfish.fit(dataclasses.replace(data, indices={"index": index}), time="annual")
    assert fit.checks["index"].outliers == (1999,)


def test_the_runs_test_matches_enumeration():
    every = (np.arange(2**10)[:, None] >> np.arange(10)) % 2 == 1
    every = every[every.sum(axis=1) == 4]
    changes = (every[:, 1:] != every[:, :-1]).sum(axis=1)
    for signs, count in zip(every[::7], changes[::7], strict=True):
        assert runs_test(signs) == pytest.approx(np.mean(changes <= count))


@pytest.mark.slow
def test_several_indices_with_gaps_errors_and_timing_match_a_full_scipy_fit(data):
    random = np.random.default_rng(3)
    truth = stepped(data.catch, 0.35, 6.5e4, 1.5, 0.8)
    errors = random.uniform(0.03, 0.2, 40)
    survey = (truth[:-1] + truth[1:]) / 2 * random.lognormal(-3, np.hypot(errors, 0.1))
    cpue = truth[:-1] * random.lognormal(-7, 0.08, 40)
    survey[::4], cpue[:6] = np.nan, np.nan
    table = CatchData(data.years, data.catch, {"survey": survey, "cpue": cpue}, {"survey": errors})
    fit = jaxfish.fit(
        table, "pella-tomlinson", time="annual", depletion="free", timing={"survey": 0.5}
    )
    names = ["r", "K", "shape", "depletion", "q_survey", "q_cpue", "sigma_survey", "sigma_cpue"]

    def nll(x):
        *dynamics, q_survey, q_cpue, extra, sigma = np.exp(x)
        path = stepped(data.catch, *dynamics)
        middle = (path[:-1] + path[1:]) / 2
        return -np.nansum(
            [
                stats.norm.logpdf(np.log(survey / (q_survey * middle)), 0, np.hypot(errors, extra)),
                stats.norm.logpdf(np.log(cpue / (q_cpue * path[:-1])), 0, sigma),
            ]
        )

    x = np.log([fit.parameters[name] for name in names])
    assert fit.ok and fit.nll == pytest.approx(nll(x), abs=1e-8)
    assert optimize.minimize(nll, x + 0.003).fun == pytest.approx(fit.nll, abs=1e-4)
    hessian = central_hessian(nll, x)
    reach = stats.t.ppf(0.975, 58) * np.sqrt(np.diag(np.linalg.inv(hessian)) * 64 / 58)
    found = [np.log(fit.intervals()[name][1] / fit.parameters[name]) for name in names]
    np.testing.assert_allclose(found[:6], reach[:6], rtol=0.01)
    # A sigma's own error comes from its expected information, not from the observed one.
    np.testing.assert_allclose(found[6:], reach[6:], rtol=0.15)


def test_effort_drives_a_fox_model_to_the_parameters_behind_exact_catches():
    effort, biomass, catch = 300 + 250 * np.sin(np.arange(25) / 4), 900.0, []
    for each in effort:
        catch.append(5e-4 * each * biomass)
        biomass += surplus(biomass, 0.25, 900, 1) - catch[-1]
    data = CatchData(np.arange(25), catch, {"cpue": catch / effort}, effort=effort)
    fit = jaxfish.fit(data, "fox", time="annual", driver="effort")
    assert fit.ok and list(fit.series) == ["catch"]
    np.testing.assert_allclose([fit.parameters[n] for n in "rKq"], [0.25, 900, 5e-4], rtol=1e-6)
    assert fit.msy == pytest.approx(0.25 * 900 / np.e)


@pytest.mark.parametrize("by_effort", [False, True])
def test_continuous_dynamics_and_timing_match_scipy(by_effort):
    forcing, values = np.array([20.0, 0, 35, 10]), {"r": 0.5, "K": 200.0, "shape": 3.0, "q": 0.01}
    process = SurplusProduction(forcing, 4, ((0.3,) * 4,), False, by_effort, 8)
    found = eqx.filter_jit(process.predict)(jax.tree.map(np.array, values | {"depletion": 0.7}))
    biomass = 140
    for year, force in enumerate(forcing):

        def rates(t, y, force=force):
            catch = 0.01 * force * y[0] if by_effort else force
            return surplus(y[0], 0.5, 200, 3) - catch, catch, y[0]

        path = solve_ivp(rates, (0, 1), [biomass, 0, 0], t_eval=[0.3, 1], rtol=1e-10, atol=1e-10).y
        biomass, catch, mean = path[:, 1]
        assert np.exp(found.expected[0, year]) == pytest.approx(path[0, 0], rel=1e-6)
        assert found.paths["f_fmsy"][year] == pytest.approx(catch / mean / (0.5 / 3), rel=1e-3)
        if by_effort:
            assert np.exp(found.expected[1, year]) == pytest.approx(catch, rel=1e-6, abs=1e-9)
    peak = optimize.minimize_scalar(lambda b: -surplus(b, 0.5, 200, 3), bounds=(0, 200))
    np.testing.assert_allclose(found.derived[:2], [-peak.fun, peak.x], rtol=1e-6)


def test_pella_tomlinson_is_smooth_through_fox_and_leaves_an_empty_stock_empty():
    @jax.jit
    @jax.value_and_grad
    def production(shape, stock):
        return stock * PellaTomlinson(0.4, 10.0, shape).growth(0.0, stock)

    for shape in (0.5, 1.0, 1.0005, 1.002, 2.0):
        assert production(shape, 3.0)[0] == pytest.approx(surplus(3, 0.4, 10, shape), rel=1e-11)
        assert production(shape, 0.0) == (0, 0)
    assert production(1.0, 3.0)[1] == pytest.approx(-0.4 * 3 * np.log(0.3) ** 2 / 2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"model": "shaefer"}, "did you mean 'schaefer'"),
        ({"time": "yearly"}, "unknown time"),
        ({"depletion": 0}, "depletion must be positive"),
        ({"depletion": "loose"}, "positive number or 'free'"),
        ({"driver": "effort"}, "column of effort"),
        ({"timing": 6}, "timing must be from 0"),
        ({"timing": {"survey": 0.5}}, "unknown index"),
        ({"fixed": {"shape": 3}}, "pella-tomlinson"),
        ({"fixed": {"r": 0.3, "K": 1e5}}, "nothing to estimate"),
        ({"bounds": {"r": (0.5, 0.1)}}, "a low and a higher"),
        ({"bounds": {"depletion": (0.1, 1)}}, "to bound"),
        ({"priors": {"R": LogNormal(1, 1)}}, "did you mean 'r'"),
        ({"priors": {"r": 0.3}}, "must be a LogNormal"),
        ({"priors": {"msy": jaxfish.Uniform(1, 2)}}, "to bound"),
        ({"estimate": ["r"]}, "for a Problem"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_bad_options_are_named(data, options, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxfish.fit(data, **options)


def test_data_that_cannot_support_a_fit_are_refused():
    years, ones = np.arange(4), np.ones(4)
    for data, complaint in (
        (CatchData(years, ones, {"index": ones}), "4 observations are too few"),
        (CatchData(years, 0 * ones, {"index": ones}), "every catch is zero"),
        (CatchData(years, ones, {}), "index of abundance"),
        ("catches.csv", "read_catches"),
    ):
        with pytest.raises(InputError, match=complaint):
            jaxfish.fit(data)
