"""`compare`, and what makes its trials fair."""

import csv
import dataclasses
import json
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish
from jaxfish import Status, models
from jaxfish.control.extrapolation import extrapolate
from jaxfish.report.chapter import _introduction
from jaxfish.studies.tasks import Optimization

CLARK = jaxfish.load_scenario("clark").problem
EFFORT = jaxfish.load_scenario("lake-albert-effort").problem


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("chapter")


@pytest.fixture(scope="module")
def found(folder):
    options = {"relaxation": [0.5, 0.02, 0.001], "relative_change": 0.002, "starts": 3}
    return jaxfish.compare(EFFORT, "newton", **options, out=folder)


def test_every_weight_has_its_row_and_its_whole_history(found, folder):
    methods = json.loads((folder / "result.json").read_text())["methods"]
    assert [each["relaxation"] for each in methods] == [0.5, 0.02, 0.001, None]
    assert methods[0]["status"] == "cycling" and methods[0]["iterations"] > 200
    dataset = jaxfish.load_result(folder / "result.nc")
    for each in methods:
        history = each["history"]
        assert history["iteration"] == list(range(each["iterations"] + 1))
        assert history["residual"][-1] == each["residual"]
        assert history["evaluations"][-1] == each["evaluations"]
        assert np.all(np.diff(history["evaluations"]) > 0)
        stored = dataset.history_objective.sel(label=each["label"]).dropna("iteration")
        assert stored.values.tolist() == history["objective"]
    assert len({each["history"]["objective"][0] for each in methods}) == 1


def test_a_row_is_what_optimize_gives_from_one_start(found):
    alone, row = jaxfish.optimize(EFFORT, explore=False), found.to_frame().iloc[3]
    assert (row["profit"], row["iterations"]) == (alone.objective, alone.iterations)
    history = jaxfish.to_xarray(alone).history_residual
    assert_allclose(history, found.methods[3].history["residual"])


def test_shares_false_stops_and_differences(found):
    table = found.to_frame().set_index("label")
    assert found.ok and found.reference.label == "newton"
    assert table.loc[["fbs (textbook 0.5)", "newton"], "share"].tolist() == [0, 1]
    short = 100 * (1 - table.loc["fbs (textbook 0.001)", "profit"] / table.loc["newton", "profit"])
    assert f"fbs (textbook 0.001) stopped falsely: its profit is {short:.3g}% off" in found.message
    assert found.message.startswith("Every method converged, apart from fbs (textbook 0.5)")
    starts = {float(trial.solution.history.objective[0]) for trial in found.reference.starts}
    assert len(starts) == table.loc["newton", "starts"] >= 4
    rows = found.to_frame("differences").set_index(["label", "kind", "variable"])
    ours, best = (each.solution.costate[:, 2] for each in (found.methods[0], found.reference))
    row = rows.loc["fbs (textbook 0.5)", "costate", "Nile perch"]
    assert_allclose(row["largest"], abs(ours - best).max() / abs(best).max())
    assert row["at time"] == found.reference.solution.time[abs(ours - best).argmax()]


def test_the_chapter_names_only_files_that_exist(found, folder):
    named = re.findall(r"\{([\w-]+\.(?:tex|pdf))\}", (folder / "chapter.tex").read_text())
    assert len(named) == 8 and all((folder / name).stat().st_size for name in named)
    with (folder / "comparison.csv").open() as file:
        assert [float(row["profit"]) for row in csv.DictReader(file)] == [
            float(each.solution.objective) for each in found.methods
        ]
    with pytest.raises(jaxfish.InputError, match="grids of refine"):
        jaxfish.plot.comparison(found, "refinement")


def test_the_chapter_states_the_constraints(found):
    held = EFFORT.set(constraints=["total(catch3) <= 2"], final_floor3=5)
    text = _introduction(dataclasses.replace(found, problem=held))
    assert "Constraints: total(catch3) $<$= 2, final(Nile perch) $>$= 5." in text
    assert "Constraints" not in _introduction(found)


@pytest.mark.slow
def test_the_order_is_that_of_a_closed_form_and_the_latex_compiles(tmp_path):
    model = models.Equations(rates={"x_1": "σ"}, controls=["σ"], profit="-x_1^2 - σ^2")  # noqa: RUF001
    problem = jaxfish.Problem(model, initial=1, horizon=1, intervals=8, lower=-5, upper=5)
    found = jaxfish.compare(problem, "newton", refine=[20, 8, 12], out=tmp_path)
    assert_allclose(found.methods[0].order, 2, atol=0.01)
    assert_allclose(found.to_frame("refinement")["limit"].iloc[-1], -np.tanh(1), rtol=1e-6)
    record = json.loads((tmp_path / "result.json").read_text())["methods"][0]
    assert record["order"] == found.methods[0].order
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "chapter.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize("seed", range(5))
def test_extrapolation_finds_any_order_on_any_grids(seed):
    random = np.random.default_rng(seed)
    grids, order = np.cumsum(random.integers(5, 60, 3)), random.uniform(0.5, 4)
    profits = 7 + random.choice([-30, 30]) / grids**order
    assert_allclose(extrapolate(grids, profits, 0)[:2], [order, 7], rtol=1e-6)
    assert "solver's own error" in extrapolate(grids, profits, np.ptp(profits)).doubt
    assert np.isnan(extrapolate(grids, profits[[0, 2, 1]], 0).order)


@pytest.mark.slow
def test_a_replaced_start_is_reported_and_can_be_forbidden():
    # A full quota empties the stock.
    replaced, seen = jaxfish.optimize(CLARK, start=1), []
    assert replaced.ok and replaced.start_replaced and "another policy" in replaced.message
    kept = jaxfish.optimize(CLARK, start=1, keep_start=True, callback=seen.append)
    assert not kept.start_replaced and np.all(seen[0].control == 1)
    lost = jaxfish.optimize(CLARK.set(initial=10), start=1, keep_start=True)
    assert not lost.ok and not lost.start_replaced and "kept as asked" in lost.message
    assert jaxfish.optimize(CLARK, start=-1).start_replaced
    for fair in ({}, {"start": 0.3}, {"start": 0.3, "starts": 2}, {"start": replaced}):
        assert not jaxfish.optimize(CLARK, **fair).start_replaced
    found = jaxfish.compare(CLARK, "newton", starts=[0.3, 1])
    assert found.to_frame("starts")["replaced"].tolist() == [False, True]
    assert found.to_frame()["starts"][0] == 1 and "no share: given 2" in found.message


@pytest.mark.slow
def test_a_start_is_judged_alike_in_a_batch_and_after_finer_steps():
    coarse, starts = CLARK.set(intervals=4), np.array([0.3, 1.0])
    batch = jax.vmap(lambda start: jaxfish.optimize(coarse, start=start))(starts)
    assert batch.start_replaced.tolist() == [False, True] and np.all(batch.substeps > 4)


@pytest.mark.slow
def test_failed_members_keep_their_iterations_and_residual():
    members = jaxfish.ensemble(CLARK, {"r": [0.6, 0.7]}, "optimize", max_iterations=2)
    assert np.all(members.status == Status.NOT_CONVERGED)
    assert np.isnan(members.outputs["objective"]).all()
    assert members.outputs["iterations"].tolist() == [2, 2]
    alone = jaxfish.optimize(CLARK.set(r=0.7), max_iterations=2)
    assert_allclose(members.outputs["residual"][1], alone.residual, rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_made_without_the_residual_resumes(tmp_path):
    def run(**options):
        return jaxfish.ensemble(
            CLARK, {"r": [0.6, 0.7]}, "optimize", checkpoint=tmp_path, **options
        )

    earlier = run(outputs=[name for name in Optimization.offers if name != "residual"])
    assert run().outputs.keys() == earlier.outputs.keys()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--relaxation 0.5 --relaxation 2", "at most 1"),
        ("--refine 25,a", "--refine must be"),
        ("--refine 25,50.5,100", "whole number"),
        ("--relative-change 0.001", "give a relaxation"),
        ("--start 0.1 --start 0.2 --starts 4", "not both"),
        ("--start 0.1,0.2", "start"),
        ("--keep-start", "no start to keep"),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(refused, flags, words):
    assert words in refused("compare", "clark", *flags.split())
