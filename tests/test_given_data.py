"""Correlated parameters, maps, and the catch along a path."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish
from jaxfish import Uniform, models
from jaxfish.studies.given_data import given_data_measures

MODEL = models.Equations(rates={"x": "0"}, parameters={"a": 1, "b": 1, "c": 1})
PROBLEM = jaxfish.Problem(MODEL, initial=1, horizon=1, intervals=1)
PAIR = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
EXACT = np.array([4 / 7, 25 / 28])
EFFORT = jaxfish.load_scenario("lake-albert-effort").problem


def linear(problem):
    return problem.get("a") + 2 * problem.get("b")


def rank(vary, **options):
    return jaxfish.sensitivity(PROBLEM, vary, linear, method="given-data", **options)


def test_correlated_normals_have_their_exact_indices():
    study = rank({("a", "b"): PAIR, "c": Uniform(0, 1)}, size=8192)
    assert study.factors == ("a", "b", "c")
    assert_allclose(study.measures["first"][0], [*EXACT, 0], atol=0.02)
    assert_allclose(jaxfish.to_xarray(study).prcc, study.measures["prcc"])
    assert jaxfish.plot.indices(study).axes and jaxfish.plot.tornado(study).axes


def test_prcc_is_the_correlation_of_the_ranks_residuals():
    random = np.random.default_rng(0)
    columns = np.c_[PAIR.rvs(300, random), random.integers(3, size=300)]
    output = np.exp(columns[:, 0]) - columns[:, 1] * columns[:, 2] + random.normal(size=300)
    ranks, theirs = stats.rankdata(np.c_[columns, output], axis=0), []
    for index in range(3):
        others, pair = np.c_[np.delete(ranks[:, :3], index, 1), np.ones(300)], ranks[:, [index, 3]]
        theirs.append(np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1])
    assert_allclose(given_data_measures(columns, output, 0)["prcc"], theirs, atol=1e-7)


@pytest.mark.parametrize("is_resampled", [False, True])
def test_the_intervals_cover_at_their_stated_rate(is_resampled, monkeypatch):
    monkeypatch.setattr("jaxfish.studies.given_data._RESAMPLES", 2)  # They serve only the prcc.
    random, covered = np.random.default_rng(0), []
    for _ in range(200):
        rows = PAIR.rvs(1000, random)
        rows = rows[random.integers(400, size=1000)] if is_resampled else rows
        found = given_data_measures(rows, rows @ [1, 2], 0)
        covered.append((found["first_low"] < EXACT) & (found["first_high"] > EXACT))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.04)


def test_curved_and_discrete_effects_are_found():
    x, y, z = columns = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 8192))
    ishigami = np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2
    found = given_data_measures(columns.T, ishigami, 0)["first"]
    assert_allclose(found, [0.3139, 0.4424, 0], atol=0.02)
    coins = 1.0 * (columns > 0)
    assert_allclose(
        given_data_measures(coins.T, [1, 2, 0] @ coins, 0)["first"], [0.2, 0.8, 0], atol=0.02
    )


@pytest.mark.parametrize(("rows", "threshold"), [(600, -1.0), (600, -2.0), (4096, -2.5)])
def test_a_threshold_in_one_column_explains_a_fall_below_the_floor(rows, threshold, monkeypatch):
    monkeypatch.setattr("jaxfish.studies.given_data._RESAMPLES", 2)
    columns = np.random.default_rng(0).normal(size=(rows, 2))
    found = given_data_measures(columns, 1.0 * (columns[:, 0] < threshold), 0)
    assert_allclose(found["first"], [1, 0], atol=0.03)


def test_the_interval_of_a_prcc_holds_for_columns_as_close_as_a_fits():
    def sample(rows):
        a, b, c = np.random.default_rng(rows).normal(size=(3, rows))
        return {"a": a, "b": 0.015 * b - a, "c": c}, a + 0.015 * b + 0.005 * (c + a * b)

    columns, output = sample(200_000)
    ranks = stats.rankdata([*columns.values(), output], axis=1)
    precision = np.linalg.inv(np.corrcoef(ranks))
    truth = -precision[3, :3] / np.sqrt(precision[3, 3] * np.diag(precision)[:3])
    columns, output = sample(500)
    found = given_data_measures(np.column_stack(list(columns.values())), output, 0)
    assert np.all((found["prcc_low"] < truth) & (truth < found["prcc_high"]))
    assert np.all(found["prcc_low"] > 0) and "much stronger" in rank(columns).message
    assert "much stronger" not in rank({("a", "b"): PAIR, "c": Uniform(0, 1)}).message


def test_a_column_that_another_fixes_has_no_prcc():
    a, b = PAIR.rvs(200, 0).T
    study = rank({"a": a, "b": b, "c": np.exp(a)})
    assert np.isnan(study.measures["prcc"][0]).tolist() == [True, False, True]
    assert "No prcc for a, c" in study.message


def test_a_multivariate_distribution_is_one_factor_to_sobol():
    def function(problem):
        return linear(problem) + problem.get("c")

    study = jaxfish.sensitivity(
        PROBLEM, {("a", "b"): PAIR, "c": jaxfish.Normal(0, 3**0.5)}, function, size=4096
    )
    assert study.factors == ("a+b", "c") and "given-data" in study.message
    assert_allclose(study.measures["total"][0], [0.7, 0.3], atol=0.04)


def test_a_vector_takes_a_multivariate_distribution_and_a_seed_fixes_it():
    vary = {("r", "K1"): stats.multivariate_normal([0.5, 0.6, 0.7, 30], 1e-4 * (1 + np.eye(4)))}
    one, again, other = (
        jaxfish.ensemble(EFFORT, vary, lambda p: p.get("r"), seed=seed).parameters
        for seed in (0, 0, 1)
    )
    assert_allclose(np.corrcoef(one["r"][:, 2], one["K1"])[0, 1], 0.5, atol=0.08)
    assert np.array_equal(one["r"], again["r"]) and not np.array_equal(one["r"], other["r"])


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({("a", "b", "c"): PAIR}, {}, "needs 3 values"),
        ({("a", "b"): Uniform(0, 1)}, {}, "multivariate distribution, or a table"),
        ({("a", "b"): PAIR, "a": Uniform(0, 1)}, {}, "vary the same value"),
        ({("a", "b"): PAIR}, {"method": "morris"}, "morris cannot take"),
        ({("a", "b"): PAIR}, {"design": "grid"}, "a grid cannot"),
        ({"a": np.arange(10.0)}, {}, "32 or more rows"),
        ({"aa": [100, 200, 300], "b": [1, 2, 3]}, {}, "did you mean 'a'"),
    ],
)
def test_a_bad_sample_is_refused(vary, options, words):
    with pytest.raises(jaxfish.InputError, match=words):
        jaxfish.sensitivity(PROBLEM, vary, linear, **{"method": "given-data"} | options)


def test_run_numbers_are_left_out_of_a_table(cli, tmp_path):
    r1, r2 = 0.6 + 0.02 * PAIR.rvs(64, 0).T
    table = pandas.DataFrame({"Run": np.arange(64) + 1, "r1": r1, "r2": r2, ".chain": 1})
    table["id"] = [f"run{row}" for row in range(64)]
    table.to_csv(path := tmp_path / "draws.csv")
    run = cli(
        "sensitivity", "lake-albert-effort", "--draws", path, "--method", "given-data", "--json"
    )
    assert (run.status, run.json["factors"]) == (0, ["r1", "r2"])
    assert np.shape(run.json["prcc_low"]) == (len(run.json["outputs"]), 2)
    with pytest.warns(UserWarning, match="essai is taken for run numbers"):
        assert rank({"essai": np.arange(64), "a": r1}).factors == ("a",)


def test_a_map_has_the_ends_of_its_ranges_and_a_grid_its_midpoints():
    vary = {"a": Uniform(1, 3), "b": jaxfish.Normal(0, 1)}
    ends, middles = (
        jaxfish.ensemble(PROBLEM, vary, linear, design=design, size=5).parameters
        for design in ("map", "grid")
    )
    assert_allclose(np.unique(ends["a"]), [1, 1.5, 2, 2.5, 3])
    assert_allclose(np.unique(ends["b"]), np.linspace(*stats.norm.ppf([0.1, 0.9]), 5), atol=1e-12)
    assert_allclose(np.unique(middles["a"]), [1.2, 1.6, 2, 2.4, 2.8])


def test_a_map_draws_taxes_and_controls_first_and_names_what_it_leaves_out():
    def outputs(problem):
        r = problem.get("r")
        return {"other": np.ones(20) * r[0], "blank": np.nan, "control": r, "tax": r, "status": 0}

    vary = {"r1": Uniform(0.5, 1), "r2": Uniform(0.5, 1)}
    figure = jaxfish.plot.parameter_map(
        jaxfish.ensemble(EFFORT, vary, outputs, design="map", size=2)
    )
    titles = [axis.get_title().partition("[")[0] for axis in figure.axes[:6]]
    assert titles == 3 * ["tax"] + 3 * ["control"]
    assert "other19, other20" in figure.get_supxlabel() and "blank" in figure.get_supxlabel()


def test_a_trajectory_gives_its_catch_where_that_is_known(cli, tmp_path):
    path = jaxfish.simulate(EFFORT, 0.05)
    assert_allclose(path.catch, EFFORT.get("q") * 0.05 * path.state)
    assert_allclose(jaxfish.to_xarray(path).catch, path.catch)
    assert np.isnan(jaxfish.simulate(PROBLEM).catch).all()
    run = cli("simulate", "lake-albert-yield", "--initial", "5", "--json", "--out", tmp_path)
    catch, state = np.array(run.json["catch"]), np.array(run.json["state"])
    assert (state == 0).any()
    assert_allclose(catch, np.where(state > 0, run.json["control"][0], 0))
    assert_allclose(pandas.read_csv(tmp_path / "trajectory.csv")["Nile perch catch"], catch[:, 2])
