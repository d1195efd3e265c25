import dataclasses

import equinox as eqx
import numpy as np
import pytest
from own_model import Reserve

import jaxfish
from jaxfish.io.builtin import builtin_paths

EFFORT = builtin_paths()["lake-albert-effort"].read_text()


def assert_same(one, other):
    assert eqx.tree_equal(one.problem, other.problem)
    assert (one.name, one.uncertainty) == (other.name, other.uncertainty)
    np.testing.assert_equal(dict(one.draws), dict(other.draws))


@pytest.mark.parametrize("name", builtin_paths())
def test_built_in_scenarios_survive_saving(name, tmp_path):
    scenario = jaxfish.load_scenario(name)
    jaxfish.save_scenario(scenario, tmp_path / "copy.toml")
    assert_same(jaxfish.load_scenario(tmp_path / "copy.toml"), scenario)


def test_seasons_floors_schedules_and_draws_survive_saving(tmp_path):
    base = jaxfish.load_scenario("lake-victoria-tax")
    model = jaxfish.models.Seasonal(base.problem.model, r={"amplitude": 0.2, "period": 1})
    schedule = np.random.default_rng(0).uniform(size=(4, 3))
    problem = jaxfish.Problem(model, initial=20, horizon=2, intervals=4, control=schedule, floor=3)
    scenario = dataclasses.replace(base, problem=problem, draws={"r1": np.array([0.9, 1.1])})
    jaxfish.save_scenario(scenario, tmp_path / "copy.toml")
    assert_same(jaxfish.load_scenario(tmp_path / "copy.toml"), scenario)


def test_a_users_model_is_saved_as_values_alone(tmp_path):
    problem = jaxfish.Problem(Reserve(mixing=0.1), initial=[1, 2], horizon=3)
    jaxfish.save_scenario(jaxfish.Scenario(problem), tmp_path / "own.toml")
    with pytest.raises(jaxfish.InputError, match="--python"):
        jaxfish.load_scenario(tmp_path / "own.toml")
    assert (
        jaxfish.load_scenario(tmp_path / "own.toml", model=Reserve()).problem.get("mixing") == 0.1
    )


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("horizon = 46", "horizn = 46", "'horizn'; did you mean 'horizon'"),
        ("mu = ", "muu = ", "'muu'; did you mean 'mu'"),
        ("K = [38.24, 3.54, 9.36]", "K = [38.24, 3.54]", "K needs 3 values"),
        ("K = [38.24,", "K = [-38.24,", "K must be positive"),
        ("r = [0.6546,", "r = [nan,", "r must be a finite number"),
        ("r = [0.6546,", 'r = ["fast",', "r must be a number"),
        ("lower = 0", "lower = 2", "bounds are reversed"),
        ("intervals = 184", "intervals = 1000000000", "intervals must be a whole number"),
        ("format = 1", "format = 2", "format = 2 is not known"),
        ('harvest = "effort"', 'harvest = "nets"', "unknown harvest"),
        ("low = 0.8", "low = 1.8", "uncertainty of r: low must be below high"),
        ("[problem]", "[problem", "not valid TOML"),
    ],
)
def test_a_bad_file_gets_one_line_that_names_the_field(old, new, complaint, tmp_path, refused):
    assert old in EFFORT
    (tmp_path / "bad.toml").write_text(EFFORT.replace(old, new, 1))
    assert complaint in refused("optimize", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_elements_are_named_from_one():
    problem = jaxfish.load_scenario("lake-albert-effort").problem.set(r2=0.2, A13=-0.1, T=5, h=0.1)
    assert problem.get("r").tolist() == [0.6546, 0.2, 0.4770]
    assert problem.get("A")[0, 2] == problem.get("A[1,3]") == -0.1
    assert (problem.horizon, problem.control.tolist()) == (5, [0.1] * 3)
