"""Files written by a release open whole in every later one. Never rewrite a sample."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxfish

STORED = Path(__file__).with_name("stored")


def stored_problem(result, tmp_path):
    (tmp_path / "scenario.toml").write_text(result.attrs["scenario"], encoding="utf-8")
    return jaxfish.load_scenario(tmp_path / "scenario.toml").problem


def test_a_scenario_keeps_every_value():
    scenario = jaxfish.load_scenario(STORED / "scenario-1.toml")
    problem = scenario.problem
    assert (scenario.description, problem.model.states) == ("Sprat and cod", ("sprat", "cod"))
    expected = {
        **{"r": [0.8, 0.3], "K": [100, 20], "A": [[0, -0.01], [0.002, 0]], "p": [1, 6]},
        **{"c": [20, 40], "r_amplitude": 0.5, "r_period": 1, "initial": [50, 10], "horizon": 20},
        **{"discount": 0.05, "upper": 1, "E": 0.1, "floor": [20, 5]},
    }
    for name, value in expected.items():
        assert_allclose(problem.get(name), value, err_msg=name)
    assert problem.intervals == 80
    assert scenario.uncertainty == {
        "r": jaxfish.Uniform(0.8, 1.2, relative=True),
        "K2": jaxfish.LogNormal(20, 0.2),
    }
    assert_allclose(scenario.draws["p2"], [5.5, 6, 6.5])


def test_a_solution_opens_and_its_policy_earns_its_profit(tmp_path):
    saved = jaxfish.load_result(STORED / "solution-1.nc")
    path = jaxfish.simulate(stored_problem(saved, tmp_path), saved.control.values)
    assert_allclose(path.objective, saved.objective, rtol=1e-7)
    assert_allclose(path.state, saved.state, rtol=1e-6)
    assert saved.costate.shape == saved.multiplier.shape == (11, 1)


def test_a_checkpoint_resumes_to_the_ensemble_that_was_saved(tmp_path):
    saved = jaxfish.load_result(STORED / "ensemble-1.nc")
    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "checkpoint")
    written = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    members = jaxfish.ensemble(
        stored_problem(saved, tmp_path),
        {"r": saved.parameter_r.values},
        substeps=saved.attrs["substeps"],
        checkpoint=folder,
    )
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == written
    xarray.testing.assert_allclose(jaxfish.to_xarray(members)[list(saved)], saved[list(saved)])


@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-noisy-1", "checkpoint-noisy-2"])
def test_a_checkpoint_resumes_with_the_substeps_and_noise_that_were_chosen_for_it(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    batch = folder / "batch-000000.npz"
    with np.load(batch) as saved:
        expected = saved["objective"]
    batch.unlink()
    if "noisy" in name:
        problem = jaxfish.load_scenario(STORED / "scenario-noisy-1.toml").problem
        vary = {"r": [0.4, 0.5, 0.6]}
    else:
        saved = jaxfish.load_result(STORED / "ensemble-1.nc")
        problem, vary = stored_problem(saved, tmp_path), {"r": saved.parameter_r.values}
    members = jaxfish.ensemble(problem, vary, checkpoint=folder)
    assert members.substeps == json.loads((folder / "run.json").read_text())["substeps"]
    assert_allclose(members.outputs["objective"], expected, rtol=1e-6)


def test_a_result_from_a_later_release_is_refused(tmp_path):
    saved = jaxfish.load_result(STORED / "solution-1.nc").assign_attrs(jaxfish_format=np.int64(99))
    saved.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(jaxfish.InputError, match="jaxfish_format 99"):
        jaxfish.load_result(tmp_path / "later.nc")


@pytest.mark.parametrize(
    ("kind", "rates"),
    [("network", [0.0944878, 0.2165084]), ("hockey-stick", [0.0899678, 0.2170164])],
)
def test_a_rule_gives_the_same_controls(kind, rates):
    rule = jaxfish.load_rule(STORED / f"rule-{kind}-1.json")
    assert (rule.kind, rule.states, rule.holds) == (kind, ("stock",), False)
    assert_allclose([rule(0.0, [stock])[0] for stock in (30, 80)], rates, atol=1e-7)


def test_typed_equations_and_ages_keep_their_meaning():
    typed = jaxfish.load_scenario(STORED / "scenario-equations-1.toml")
    assert typed.feedback == {"collapse": "100/t", "stationary": True}
    after = typed.problem.model.pulse(1.0, np.full(3, 0.6), np.full(2, 0.5), np.array([0, 0, 1.0]))
    assert_allclose(after, [0.411, 0.402, 0.6378])
    ages = jaxfish.load_scenario(STORED / "scenario-ages-1.toml").problem
    assert_allclose(ages.model.equilibrium_yield(0.1683754), 66.267417, rtol=1e-7)
    assert ages.initial[0] == 40
