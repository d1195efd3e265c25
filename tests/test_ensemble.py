import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from equations import EQUATIONS, scipy_path
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfish
from jaxfish import Status, Uniform

pytestmark = pytest.mark.core
SCENARIO = jaxfish.load_scenario("lake-albert-effort")
EFFORT, VARY = SCENARIO.problem, SCENARIO.uncertainty
CLARK = jaxfish.load_scenario("clark").problem


def growth(problem):
    return problem.get("r1")


def ramp(problem):
    """A path with a known distribution, half of it stuck at zero."""
    return {"path": jnp.maximum(problem.get("r1"), 0) * jnp.arange(100.0)}


def assert_agree(one, other, rtol=1e-12):
    assert_array_equal(one.status, other.status)
    for name in one.outputs:
        assert_allclose(one.outputs[name], other.outputs[name], rtol=rtol, atol=1e-9)
    for name in one.bands:
        for ours, theirs in zip(one.bands[name], other.bands[name], strict=True):
            assert_allclose(ours, theirs, rtol=rtol)


def test_members_agree_with_scipy():
    members = jaxfish.ensemble(EFFORT, VARY, size=300)
    assert members.ok.all()
    for index in (0, 129, 299):
        problem = EFFORT.set(**{name: rows[index] for name, rows in members.parameters.items()})
        path, profit = scipy_path(EQUATIONS["lake-albert-effort"], problem, problem.control)
        assert_allclose(members.outputs["final_state"][index], path[-1], rtol=1e-6)
        assert_allclose(members.outputs["lowest_state"][index], path.min(axis=0), rtol=1e-6)
        assert_allclose(members.outputs["objective"][index], profit, atol=1e-3)


@pytest.mark.slow
def test_a_member_too_fast_for_the_pilots_steps_is_run_again():
    rates = np.full(300, 0.65)
    rates[7] = 6.0
    assert jaxfish.ensemble(EFFORT, {"r1": rates}, substeps=1).status[7] != 0
    members = jaxfish.ensemble(EFFORT, {"r1": rates})
    assert members.ok.all()
    assert_allclose(
        members.outputs["final_state"][7], jaxfish.simulate(EFFORT.set(r1=6)).state[-1], rtol=1e-5
    )


def test_failed_members_are_counted_and_spoil_nothing():
    members = jaxfish.ensemble(CLARK.set(floor=10), {"K": [80.5, -1, np.nan, 90]}, substeps=1)
    assert members.status.tolist() == [0, Status.INVALID_INPUT, Status.INVALID_INPUT, 0]
    assert "2 of 4 members failed" in repr(members)
    assert members.risk["any"] == 0.5
    finals = members.outputs["final_state"][:, 0]
    assert np.isnan(finals[1:3]).all()
    assert_allclose(members.bands["state"].mean[-1], np.nanmean(finals))
    assert members.to_frame()["status"].tolist()[:2] == ["converged", "invalid_input"]


@pytest.mark.parametrize("design", ["sobol", "lhs", "random"])
def test_designs_are_seeded_and_follow_their_distributions(design):
    vary = {
        "r1": jaxfish.Triangular(0, 1, 4),
        "r2": jaxfish.Normal(1, 0.1, relative=True),
        "r3": stats.beta(2, 5),
        "K1": jaxfish.LogNormal(30, 0.2),
    }
    exact = [
        stats.triang(0.25, 0, 4),
        stats.norm(0.1112, 0.01112),
        vary["r3"],
        stats.lognorm(0.2, 0, 30),
    ]
    first, again, other = (
        jaxfish.ensemble(EFFORT, vary, growth, design=design, seed=seed).parameters
        for seed in (1, 1, 2)
    )
    for name, distribution in zip(vary, exact, strict=True):
        limit = 0.06 if design == "random" else 0.002
        assert stats.kstest(first[name], distribution.cdf).statistic < limit
        assert_array_equal(first[name], again[name])
        assert not np.array_equal(first[name], other[name])


def test_grids_and_tables():
    table = pandas.DataFrame({"r1": [0.1, 0.2], "K1": [30, 40]})
    assert jaxfish.ensemble(EFFORT, table, growth).outputs["value"].tolist() == [0.1, 0.2]
    grid = jaxfish.ensemble(EFFORT, table, growth, design="grid").to_frame()
    assert grid[["r1", "K1"]].to_numpy().tolist() == [[0.1, 30], [0.1, 40], [0.2, 30], [0.2, 40]]


def test_streamed_bands_match_the_distribution_and_keep_an_atom_exact():
    members = jaxfish.ensemble(
        EFFORT, {"r1": jaxfish.Normal(0, 1)}, ramp, size=2**16, quantiles=[0.25, 0.75, 0.99]
    )
    band = members.bands["path"]
    assert "path" not in members.outputs
    assert_array_equal(band.quantiles[0], 0)
    assert_allclose(band.quantiles[1:, 1], stats.norm.ppf([0.75, 0.99]), rtol=1e-3)
    assert_allclose(band.mean[1], stats.norm.pdf(0), rtol=1e-3)


def test_members_with_different_horizons_get_no_bands():
    vary = {"T": [10, 30]}
    members = jaxfish.ensemble(EFFORT, vary, substeps=1)
    assert not members.bands
    expected = jaxfish.simulate(EFFORT.set(horizon=30)).state[-1]
    assert_allclose(members.outputs["final_state"][1], expected, rtol=1e-6)
    with pytest.raises(jaxfish.InputError, match="horizon varies"):
        jaxfish.ensemble(EFFORT, vary, outputs=["state"])


def test_results_do_not_depend_on_chunks_or_memory():
    one, other = (
        jaxfish.ensemble(EFFORT, VARY, size=9001, substeps=1, **options)
        for options in ({}, {"chunk": 24, "memory": 16})
    )
    assert_agree(one, other)


def test_optimal_policies_are_found_again_for_each_member():
    members = jaxfish.ensemble(CLARK, {"r": [0.71, 0.5, 0.9]}, "optimize")
    assert_allclose(members.outputs["objective"][0], 106.905996, rtol=1e-7)
    assert_allclose(members.outputs["objective"][2], jaxfish.optimize(CLARK.set(r=0.9)).objective)


@pytest.mark.slow
def test_steady_states_and_equilibria_match_closed_forms():
    fishery = jaxfish.models.Fishery(
        jaxfish.models.FoodWeb([0.5], [100.0]),
        jaxfish.models.Effort(),
        jaxfish.models.Market([1.0], [20.0]),
        ["fish"],
    )
    problem = jaxfish.Problem(fishery, initial=50, horizon=10, discount=0.05, control=0.1)
    r = np.linspace(0.3, 0.9, 5)
    b = 0.2 + 1 - 0.05 / r
    golden = 25 * (b + np.sqrt(b**2 + 8 * 0.2 * 0.05 / r))
    assert_allclose(
        jaxfish.ensemble(problem, {"r": r}, "steady-state").outputs["state"][:, 0], golden
    )
    stable = jaxfish.ensemble(problem, {"r": r}, "equilibria").outputs["stable_state"]
    assert_allclose(stable[:, 0], 100 * (1 - 0.1 / r))


def test_a_run_resumes_from_whole_batches_and_refuses_another_run(tmp_path):
    def run(problem=EFFORT, task=ramp, **options):
        options = {"size": 50_000, "checkpoint": tmp_path} | options
        return jaxfish.ensemble(problem, {"r1": Uniform(-1, 1)}, task, **options)

    first = run()
    batches = sorted(tmp_path.glob("batch-*"))
    batches[1].unlink()
    batches[2].write_bytes(batches[2].read_bytes()[:1000])
    written = batches[0].stat().st_mtime_ns
    assert_agree(run(), first, rtol=0)
    assert batches[0].stat().st_mtime_ns == written
    for change, cause in [
        ({"problem": EFFORT.set(K2=4)}, "different scenario"),
        ({"seed": 1}, "different members"),
        ({"task": lambda problem: {"path": 2 * ramp(problem)["path"]}}, "other results"),
    ]:
        with pytest.raises(jaxfish.InputError, match=cause):
            run(**change)


def test_a_saved_result_holds_its_scenario_seed_and_versions(tmp_path):
    members = jaxfish.ensemble(EFFORT, VARY, size=300, seed=5)
    jaxfish.save_result(members, tmp_path / "study.nc")
    saved = jaxfish.load_result(tmp_path / "study.nc")
    assert saved.identical(jaxfish.to_xarray(members))
    assert saved.state_quantiles.sel(level=0.5, time=46, state_name="Nile perch") == np.median(
        members.outputs["final_state"][:, 2]
    )
    (tmp_path / "again.toml").write_text(saved.attrs["scenario"])
    scenario = jaxfish.load_scenario(tmp_path / "again.toml")
    again = jaxfish.ensemble(
        scenario.problem, scenario.uncertainty, size=300, seed=saved.attrs["seed"]
    )
    assert_agree(again, members, rtol=0)
    assert saved.attrs["jax_version"] == jax.__version__


@pytest.mark.parametrize(
    ("vary", "options", "complaint"),
    [
        ({"rr": Uniform(0, 1)}, {}, "unknown parameter"),
        ({"r": Uniform(0, 1), "r1": Uniform(0, 1)}, {}, "same value"),
        ({"r1": [1, 2], "r2": [1]}, {}, "one length"),
        ({"r": [[1, 2]]}, {}, "needs 3 values"),
        ({"r1": 0.5}, {}, "distribution or a list"),
        ({}, {}, "at least one parameter"),
        (VARY, {"size": 0}, "size"),
        (VARY, {"design": "grid", "size": 100}, "grid"),
        (VARY, {"quantiles": [5, 95]}, "quantiles"),
        (VARY, {"substep": 1}, "did you mean 'substeps'"),
    ],
)
def test_bad_input_is_named(vary, options, complaint):
    with pytest.raises(jaxfish.InputError, match=complaint):
        jaxfish.ensemble(EFFORT, vary, **options)


def typed(rate, profit, parameters, **settings):
    model = jaxfish.models.Equations(
        rates={"x": rate}, controls=["u"], profit=profit, parameters=parameters
    )
    return jaxfish.Problem(model, **{"initial": 30, "horizon": 25, "control": 0.25} | settings)


@pytest.mark.parametrize(
    "edit",
    ["min(r, 0.799)*x*(1 - x/100) - u*x", "r*x*(1 - x/100) - u*x*(x > 1)"],
    ids=["for a few members", "where no member goes"],
)
def test_a_checkpoint_knows_its_equations(edit, tmp_path):
    def run(rate):
        vary, problem = {"r": Uniform(0.3, 0.8)}, typed(rate, "u*x", {"r": 0.5})
        return jaxfish.ensemble(problem, vary, size=4096, substeps=4, checkpoint=tmp_path)

    run("r*x*(1 - x/100) - u*x")
    with pytest.raises(jaxfish.InputError, match="equations have changed"):
        run(edit)


def test_the_risk_follows_each_members_floor_and_no_parameters_name():
    problem = typed("-u*x", "price_floor*u*x", {"price_floor": 1}, horizon=4)
    vary = {"price_floor": [1, 2, 3, 4], "floor": [5, 11, 12, 20]}
    assert jaxfish.ensemble(problem, vary, substeps=1).risk["any"] == 0.5  # It ends at 11.04.
