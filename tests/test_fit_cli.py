"""`jaxfish fit`, and what it writes."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish.fitting.production import stock_problem

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]


def test_it_writes_tables_figures_and_a_scenario_that_starts_today(cli, tmp_path):
    run = cli("fit", "example", "--json", "--out", tmp_path, "--bootstrap", 64, "--profile", "msy")
    record = run.json
    assert (run.status, record["status"]) == (0, "converged") and "is the catch" in run.err
    assert record["msy"] == pytest.approx(record["parameters"]["r"] * record["parameters"]["K"] / 4)
    assert record["profiles"]["msy"][0] < 5000 < record["profiles"]["msy"][1]
    figures = {"fit", "residuals", "biomass", "production", "kobe", "retrospective"}
    figures |= {"hindcast", "starts"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    table = pd.read_csv(tmp_path / "parameters.csv", index_col="name")
    assert table.loc["msy", "bootstrap 2.5%"] == pytest.approx(
        record["bootstrap"]["intervals"]["msy"][0]
    )
    scenario = jaxfish.load_scenario(tmp_path / "scenario.toml")
    assert "placeholders" in scenario.description and len(scenario.draws["K"]) == 64

    # Fished at Fmsy, the saved stock must settle at Bmsy.
    policy = ("--control", record["fmsy"], "--horizon", 200, "--substeps", 16)
    path = cli("simulate", tmp_path / "scenario.toml", *policy, "--json").json["state"]
    assert path[0] == pytest.approx([record["paths"]["biomass"][-1]])
    assert path[-1] == pytest.approx([record["bmsy"]])


def test_a_pella_tomlinson_stock_survives_its_scenario_file(tmp_path):
    settings = {"r": 0.3, "K": 900.0, "shape": 1.0, "initial": 331.0}
    problem = stock_problem(settings, {"fmsy": 0.3, "f_fmsy": 0.5})
    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "fox.toml")
    ecology = jaxfish.load_scenario(tmp_path / "fox.toml").problem.model.ecology
    assert ecology.growth(0.0, np.array([100.0])) == pytest.approx(0.3 * np.log(9))


def test_a_failed_fit_exits_1_and_saves_no_scenario(cli, tmp_path):
    bounds = ("--bound", "r=0.05,0.1", "--bound", "K=10000,20000")
    run = cli("fit", "example", "--time", "annual", *bounds, "--starts", 4, "--out", tmp_path)
    assert run.status == 1 and "Warning: No stock" in run.out
    assert not (tmp_path / "scenario.toml").exists()


def test_names_that_look_like_maths_are_drawn_as_text(tmp_path):
    data = jaxfish.read_catches("example")
    data = dataclasses.replace(data, indices={r"$\oops$": data.indices["index"]})
    figure = jaxfish.plot.index_fit(jaxfish.fit(data, time="annual"))
    figure.savefig(tmp_path / "fit.png")
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), data.indices[r"$\oops$"])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--depletion", "half"], "depletion must be"),
        (["--prior", "r=lognormal:0.3"], "--prior r needs MEDIAN,SIGMA"),
        (["--bound", "r=0.3"], "a low and a higher"),
        (["--timing", "June"], "--timing must be a number"),
        (["--estimate", "r"], "need --scenario"),
        (["--scenario", "clark", "--model", "fox"], "not both"),
    ],
)
def test_bad_options_exit_2(cli, arguments, complaint):
    run = cli("fit", "example", *arguments)
    assert (run.status, run.out) == (2, "") and complaint in run.err.splitlines()[-1]
