import csv

import pytest
from numpy.testing import assert_allclose

import jaxfish


def test_equilibria_as_json(cli):
    record = cli("equilibria", "lake-victoria-tax", "--json").json
    assert (record["status"], record["complete"]) == ("converged", True)
    assert len(record["equilibria"]) == 20
    (stable,) = [each for each in record["equilibria"] if each["stable"]]
    assert_allclose(stable["state"], [20, 20, 20, 20, 30, 10])
    assert_allclose(sum(real for real, _ in stable["eigenvalues"]), -1.85)
    assert record["certificate"]["slot"] == 19


def test_continuation_writes_tables_and_plots(cli, tmp_path):
    run = cli("equilibria", "clark", "--vary", "u=0.1,1", "--out", tmp_path)
    assert run.status == 0
    assert "0.7144375  fold" in run.out
    (row,) = csv.DictReader((tmp_path / "bifurcations.csv").read_text().splitlines())
    assert (row["kind"], float(row["stock"])) == ("fold", pytest.approx(40.25))
    assert {path.stem for path in tmp_path.glob("*.png")} == {"bifurcation", "phase_portrait"}


def test_steady_state_with_its_reference_points(cli, tmp_path):
    run = cli("steady-state", "clark", "--json", "--out", tmp_path)
    assert (run.status, run.json["status"]) == (0, "converged")
    assert_allclose([run.json["state"], run.json["control"]], [[49], [0.680674]], rtol=1e-6)
    names = [point["name"] for point in run.json["reference_points"]["points"]]
    assert names == ["MSY of stock", "joint MSY", "MEY", "open access"]
    assert (tmp_path / "yield_curves.png").exists()


def test_no_steady_state_exits_with_one(cli):
    run = cli("steady-state", "clark", "--floor", 100, "--json")
    assert (run.status, run.json["status"], run.json["state"]) == (1, "not_found", [None])


@pytest.mark.parametrize("text", ["E3", "E3=1", "E3=1,2,3", "E3=a,b", "E9=0,1"])
def test_a_bad_range_is_one_line(refused, text):
    assert text[:2] in refused("equilibria", "lake-victoria-two-prey", "--vary", text)


@pytest.mark.slow
def test_the_yield_curve_is_schaefers_parabola():
    points = jaxfish.reference_points(jaxfish.load_scenario("lake-victoria-pollution").problem)
    axis = jaxfish.plot.yield_curves(points).axes[0]
    effort, catch = max(axis.lines, key=lambda line: line.get_ydata().sum()).get_data()
    # Predation takes about one unit from a peak of 46,875.
    assert_allclose(catch, 0.05 * effort * 600000 * (0.5 - 0.05 * effort) / 0.8, atol=2)


def test_phase_portrait_of_two_chosen_states():
    found = jaxfish.equilibria(jaxfish.load_scenario("lake-victoria-two-prey").problem)
    (axis,) = jaxfish.plot.phase_portrait(found, ["tilapia", "cichlids"]).axes
    (stable,) = [line for line in axis.lines if line.get_label() == "stable"]
    assert_allclose(stable.get_xydata(), [[76.644192, 179.068194]])
    with pytest.raises(jaxfish.InputError, match="did you mean 'tilapia'"):
        jaxfish.plot.phase_portrait(found, ["tilapa", "cichlids"])
