import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import jaxfish

EXAMPLES = Path(__file__).parents[1] / "examples"
COMMANDS = (
    "scenarios new derive simulate optimize compare equilibria steady-state sensitivity reserves "
    "feedback fit advise reproduce benchmark explore"
)


def test_help_needs_no_jax_and_importing_changes_no_setting():
    script = f"""
import sys
from jaxfish.cli import main
for arguments in [["--help"], ["scenarios"], *([name, "--help"] for name in {COMMANDS.split()})]:
    assert main(arguments) == 0
assert not {{"jax", "numpy", "pandas", "matplotlib"}} & set(sys.modules)
import jax, jaxfish
before = dict(jax.config.values)
for name in jaxfish.__all__:
    getattr(jaxfish, name)
assert all(jax.config.values[name] == value for name, value in before.items())
assert all(callable(verb) for verb in (jaxfish.simulate, jaxfish.ensemble, jaxfish.fit))
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize("command", COMMANDS.split())
def test_each_help_shows_an_example(command, cli):
    assert f"Example:\n    jaxfish {command}" in cli(command, "--help").out.replace(
        "Examples", "Example"
    )


def test_a_printed_scenario_runs_with_overrides(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(cli("scenarios", "lake-albert-yield").out)
    record = cli("simulate", tmp_path / "mine.toml", "--initial", "5,5,5", "--json").json
    assert record["status"] == "converged"
    assert np.shape(record["state"]) == (len(record["time"]), 3)
    assert record["extinction_time"] == [None, None, pytest.approx(7.56755, abs=1e-5)]


def test_optimize_keeps_the_contract(cli, tmp_path):
    run = cli("optimize", "lake-albert-effort", "--discount", 0.05, "--json", "--out", tmp_path)
    record = run.json
    assert (run.status, record["status"]) == (0, "converged")
    assert record["objective"] == pytest.approx(21.788065, rel=1e-6)
    shapes = [np.shape(record[key]) for key in ("time", "state", "costate", "control")]
    assert shapes == [(185,), (185, 3), (185, 3), (184, 3)]
    with (tmp_path / "solution.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["Nile perch (t)"]) == record["state"][-1][2]
    assert imread(tmp_path / "solution.png").std() > 0.05


def test_a_failed_solve_exits_with_one(cli):
    run = cli("optimize", "lake-albert-effort", "--method", "fbs", "--relaxation", 0.5, "--json")
    assert (run.status, run.json["status"]) == (1, "cycling")


def test_compare_runs_every_method(cli, tmp_path):
    run = cli("compare", "lake-albert-effort", "--json", "--out", tmp_path)
    assert run.status == 0
    profits = {each["method"]: each["objective"] for each in run.json["methods"]}
    assert profits == pytest.approx(dict.fromkeys(["fbs", "direct", "newton"], 28.757752), rel=1e-6)
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_benchmark_times_each_job_in_each_precision():
    command = [sys.executable, "-m", "jaxfish", "benchmark", "--members", "300", "--optima", "4"]
    run = subprocess.run([*command, "--json"], capture_output=True, text=True, check=True)
    rates = {(each["job"], each["precision"]): each for each in json.loads(run.stdout)["rates"]}
    assert len(rates) == 6
    for (job, precision), rate in rates.items():
        assert (rate["members"], rate["failed"]) == (4 if job == "optimum" else 300, 0)
        assert 1e-9 < rate["error"] < 1e-4 if precision == "float32" else rate["error"] == 0
        assert rate["gap_to_cpu"] < (1e-4 if precision == "float32" else 1e-6)


def test_a_users_model_enters_by_its_flag_alone(cli, refused):
    scenario, model = EXAMPLES / "own_model.toml", f"{EXAMPLES / 'own_model.py'}:Reserve"
    assert "--python" in refused("simulate", scenario)
    assert "Reserv" in refused("simulate", scenario, "--python", model[:-1])
    assert cli("simulate", scenario, "--python", model, "--json").json["states"] == [
        "ground",
        "reserve",
    ]


def test_names_stay_text_in_tables_and_figures(cli, tmp_path):
    text = cli("scenarios", "clark").out.replace('["stock"]', r'["=SUM(A1) $\\frac{$"]')
    (tmp_path / "odd.toml").write_text(text)
    assert cli("simulate", tmp_path / "odd.toml", "--out", tmp_path).status == 0
    assert (tmp_path / "trajectory.csv").read_text().startswith("time,'=SUM(A1)")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("optimise clark", "No such command"),
        ("simulate lake-albert", "unknown scenario"),
        ("simulate missing.toml", "cannot read missing.toml"),
        ("simulate clark --set rr=1", "did you mean 'r'"),
        ("simulate clark --set r", "NAME=VALUE"),
        ("simulate clark --set K=abc", "K must be a number"),
        ("simulate clark --set K=nan", "K must be a finite number"),
        ("simulate clark --initial 1,2", "initial needs 1 value"),
        ("simulate clark --horizon -1", "horizon must be positive"),
        ("simulate clark --intervals 2.5", "intervals must be a whole number"),
        ("optimize clark --method simplex", "--method"),
        ("optimize clark --relaxation 0.5", "needs the fbs method"),
        ("optimize clark --tolerance 0", "tolerance"),
        ("sensitivity clark --vary r=2,1", "low must be below high"),
        ("sensitivity clark --vary r=gamma:1,2", "unknown distribution"),
        ("sensitivity clark --output profit", "unknown output"),
        ("sensitivity clark --method map", "two single values"),
        ("sensitivity clark --tail 0.1", "--tail does not apply"),
    ],
)
def test_bad_input_gets_one_line(arguments, complaint, refused):
    assert complaint in refused(*arguments.split())


def test_an_unwritable_folder_is_refused_before_the_work(refused, tmp_path):
    (tmp_path / "file").write_text("precious")
    assert "cannot write" in refused("optimize", "clark", "--out", tmp_path / "file")
    assert (tmp_path / "file").read_text() == "precious"


@pytest.mark.parametrize(
    ("flags", "figure"),
    [
        ("--size 64", "indices"),
        ("--method morris --size 64", "tornado"),
        ("--method elasticity", "tornado"),
        ("--method ensemble --floor 50", "fan"),
        ("--method map --vary r1=20% --vary K1=500000,700000", "map"),
    ],
)
def test_each_study_writes_its_figure_and_a_result_that_opens(flags, figure, cli, tmp_path):
    run = cli(
        "sensitivity",
        "lake-victoria-pollution",
        *flags.split(),
        "--substeps",
        2,
        "--json",
        "--out",
        tmp_path,
    )
    assert (run.status, run.json["status"]) == (0, "converged")
    assert imread(tmp_path / f"{figure}.png").std() > 0.05
    assert "polluted-pair" in jaxfish.load_result(tmp_path / "result.nc").attrs["scenario"]
