"""A results folder holds one run, and the user's own files come to no harm."""

import ast
import os
import shutil
import zipfile
from fnmatch import fnmatch
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish
from jaxfish import InputError
from jaxfish.cli.program import program
from jaxfish.io.folders import ARCHIVE, RECORD, WRITES, ResultFolder

RESULT = '{"status": "converged", "message": "Converged."}'


def run(folder, command, *names, inputs=(), text="new"):
    with ResultFolder(folder, command, inputs) as results:
        for name in names:
            (results.scratch / name).write_text(text)
        (results.scratch / "result.json").write_text(RESULT)
    return results


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def test_a_second_run_takes_the_place_of_the_first_and_spares_the_users_files(tmp_path):
    run(tmp_path, "fit", "scenario.toml", "draws.csv", "fit.png", text="old")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "scenario.toml").write_text("edited")
    second = run(tmp_path, "sensitivity", "summary.csv", inputs=[tmp_path / "draws.csv"])
    kept = {"notes.txt": "mine", "scenario.toml": "edited", "draws.csv": "old"}
    assert contents(tmp_path) == kept | {"summary.csv": "new", "result.json": RESULT}
    assert second.notices == ["Removed the earlier run's fit.png"]
    (tmp_path / "scenario.toml").unlink()
    run(tmp_path, "fit", "draws.csv")
    assert contents(tmp_path) == {"notes.txt": "mine", "draws.csv": "new", "result.json": RESULT}


def test_an_interrupted_run_leaves_the_earlier_one_whole(tmp_path):
    run(tmp_path, "optimize", "solution.csv", text="old")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), ResultFolder(tmp_path, "optimize") as results:
        (results.scratch / "solution.csv").write_text("new")
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


def test_an_edit_during_the_run_costs_neither_the_edit_nor_the_results(tmp_path):
    run(tmp_path, "fit", "scenario.toml")
    with pytest.raises(InputError, match="files are in"), ResultFolder(tmp_path, "fit") as results:
        (tmp_path / "scenario.toml").write_text("edited")
        (results.scratch / "scenario.toml").write_text("newer")
    assert (tmp_path / "scenario.toml").read_text() == "edited"
    assert contents(results.scratch) == {"scenario.toml": "newer"}


def without_a_record(folder, ages):
    for name, age in ({"result.json": 0} | ages).items():
        (folder / name).write_text(RESULT if name == "result.json" else "old")
        os.utime(folder / name, (1e9 - age, 1e9 - age))


def test_a_folder_without_a_record_takes_a_rerun(tmp_path):
    ages = {"summary.csv": 1, "members.csv": 5000, "arcs.csv": 9, "series.csv": 5000, "a.csv": 1}
    without_a_record(tmp_path, ages)
    run(tmp_path, "sensitivity", "summary.csv")
    expected = {"summary.csv": "new", "series.csv": "old", "a.csv": "old", "result.json": RESULT}
    assert contents(tmp_path) == expected
    with zipfile.ZipFile(tmp_path / ARCHIVE) as archive:
        kept = {Path(name).name for name in archive.namelist()}
    assert kept == {"summary.csv", "members.csv", "arcs.csv", "result.json"}


def test_an_edit_is_noticed_without_a_record(tmp_path):
    without_a_record(tmp_path, {"scenario.toml": -0.5})
    with pytest.raises(InputError, match=r"scenario\.toml was edited"):
        run(tmp_path, "fit")


def test_a_stored_record_is_read_and_a_later_one_is_refused(tmp_path):
    shutil.copy(Path(__file__).with_name("stored") / "results-folder-1.json", tmp_path / RECORD)
    (tmp_path / "members.csv").write_bytes(b"member\n0\n")
    run(tmp_path, "sensitivity")
    assert list(contents(tmp_path)) == ["result.json"]
    (tmp_path / RECORD).write_text('{"format": 2}')
    with pytest.raises(InputError, match="a later jaxfish"):
        run(tmp_path, "sensitivity")


@pytest.mark.parametrize("command", WRITES)
def test_each_command_declares_the_files_that_it_writes(command):
    source = Path(jaxfish.__file__).with_name("cli") / f"{command.replace('-', '_')}.py"
    suffixes = {"table": ".csv", "figure": ".png", "file": ""}
    for node in ast.walk(ast.parse(source.read_text())):
        match node:
            case ast.Call(ast.Attribute(ast.Name("output"), kind), [ast.Constant(name), *_]):
                file = name + suffixes[kind]
                assert any(fnmatch(file, pattern) for pattern in WRITES[command].split()), file


def test_each_command_with_a_folder_is_declared():
    commands = [program.get_command(None, name) for name in program.list_commands(None)]
    assert {c.name for c in commands if any(p.name == "out" for p in c.params)} == set(WRITES)


@pytest.mark.parametrize(
    ("arguments", "name", "cause"),
    [
        ("fit example", "scenario.toml", "was edited"),
        ("advise example", "report.html", "was edited"),
        ("reproduce", "mpele-figure-2.png", "was edited"),
        ("sensitivity clark --draws summary.csv", "summary.csv", "is an input"),
        ("fit series.csv", "series.csv", "is an input"),
    ],
)
def test_a_clash_is_refused_before_the_work(refused, tmp_path, monkeypatch, arguments, name, cause):
    monkeypatch.chdir(tmp_path)
    run(tmp_path, "fit", name)
    if cause == "was edited":
        (tmp_path / name).write_text("edited")
    before = contents(tmp_path)
    assert f"{name} {cause}" in refused(*arguments.split(), "--out", tmp_path)
    assert contents(tmp_path) == before


def test_advise_refuses_a_clash_before_it_reads_the_data(tmp_path):
    (tmp_path / "strategies.csv").write_text("mine")
    with pytest.raises(InputError, match=r"strategies\.csv was edited or was not written"):
        jaxfish.advise("absent.csv", out=tmp_path)


def test_a_command_leaves_no_file_of_the_run_before(cli, tmp_path):
    run(tmp_path, "optimize", "constraints.csv")
    for _ in range(2):
        assert cli("simulate", "clark", "--substeps", 1, "--out", tmp_path).status == 0
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {RECORD, "result.json", "trajectory.csv", "trajectory.png"}


NAMES = ["catch/effort", "catch_effort", "state_name", "file", "level", "member", "parameter_r"]
NAMES += ["time", "path_mean", "path_axis0", "first", "output", " ", "."]


def oddly_named(problem):
    values = {name: (1 + at) * jnp.sum(problem.get("r")) for at, name in enumerate(NAMES)}
    return values | {"path": jnp.ones((2, 3)), "a/b": jnp.ones((2, 3))}


@pytest.mark.parametrize("verb", ["ensemble", "sensitivity"])
def test_outputs_of_any_name_are_saved_and_replace_nothing(verb, tmp_path):
    problem = jaxfish.load_scenario("clark").problem
    vary = {"r": jaxfish.Uniform(0.4, 0.6)}
    result = getattr(jaxfish, verb)(problem, vary, task=oddly_named, size=8)
    members = getattr(result, "members", result)
    jaxfish.save_result(result, tmp_path / "result.nc")
    saved = jaxfish.load_result(tmp_path / "result.nc")
    by_name = {each.attrs.get("long_name", name): each for name, each in saved.items()}
    by_name["path_mean"] = saved.path_mean  # The mean of the output "path" gives way to it.
    assert_array_equal(saved.catch_effort, members.outputs["catch_effort"])
    for name in members.outputs:
        assert_array_equal(by_name[name], members.outputs[name])
    assert set(NAMES) <= set(members.outputs)
    assert_array_equal(saved.level, members.levels)
    assert_array_equal(saved.parameter_r, members.parameters["r"])
    assert tuple(saved.state_name.values) == problem.model.states


def test_a_name_that_a_checkpoint_cannot_hold_is_refused_before_the_run(tmp_path):
    problem = jaxfish.load_scenario("clark").problem
    with pytest.raises(InputError, match="an output named 'file'"):
        jaxfish.ensemble(problem, {"r": np.ones(8)}, oddly_named, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def test_scipys_newer_distributions_draw_as_its_older_ones(tmp_path):
    problem = jaxfish.load_scenario("clark").problem
    new, old = (
        jaxfish.ensemble(problem, {"r": distribution}, oddly_named, size=8)
        for distribution in (scipy.stats.Normal(mu=0.5, sigma=0.1), scipy.stats.norm(0.5, 0.1))
    )
    assert_allclose(new.parameters["r"], old.parameters["r"])
    jaxfish.save_result(new, tmp_path / "result.nc")
