"""The explorer's server, asked as its page asks it."""

import dataclasses
import importlib.util
import io
import json
import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path

import click
import jax
import numpy as np
import pytest
from explorer_server import ALBERT, COD, ask, reply_to, serving
from matplotlib.image import imread

import jaxfish
from jaxfish.cli.options import open_scenario, scenario_options
from jaxfish.explorer import answers, worker
from jaxfish.explorer.commands import invocation
from jaxfish.explorer.edits import read
from jaxfish.explorer.library import TYPED_EXAMPLE, Library
from jaxfish.explorer.server import HOST, listen
from jaxfish.io.builtin import builtin_paths
from jaxfish.io.scenario import scenario_text

EXAMPLES = Path(__file__).parents[1] / "examples"
# Its parameters have the names of settings, of their short forms, and of their elements.
CLASHING = """format = 1
[model]
kind = "equations"
controls = ["E"]
profit = "E*x - discount*E - floor1*N"
rates = { x = "T*x*(1 - x/initial1) - E*x", y = "upper*x - y" }
[parameters]
T = 1
N = 2
discount = 0.3
initial1 = 4
floor1 = 0.1
upper = 2
[problem]
initial = [1, 2]
horizon = 5
"""
FORCED = (
    COD.replace("x = 30", 'x = "0.3*K"') + "[series]\nr = { times = [0, 9], values = [0.5, 0.4] }\n"
)
FILES = {"clashing.toml": CLASHING, "forced.toml": FORCED}


@pytest.fixture(scope="module")
def explorer():
    with serving() as running:
        yield running


def arguments(command):
    program, *rest = shlex.split(command)
    assert program == "jaxfish"
    return rest


def fields_of(form):
    return [field for group in form["groups"] for field in group["fields"]]


def fetched(explorer, kind, **question):
    with reply_to(explorer.port, f"/api/download/{kind}", {"name": ALBERT, **question}) as response:
        assert response.status == 200
        return response.getheader("Content-Disposition").rpartition("'")[2], response.read()


def test_the_numbers_are_those_of_the_commands_shown(explorer, cli, tmp_path):
    edits = {"value:discount": "0.05", "value:K2": " 4 ", "value:initial3": "1e1"}
    answer, steady = ask(explorer, "solve", edits), ask(explorer, "steady", edits)
    flags = "--set K2=4 --initial 12,12,10 --discount 0.05"
    assert answer["command"] == f"jaxfish optimize {ALBERT} {flags}"
    optimum, record = (
        answer["optimum"],
        cli(*arguments(answer["command"]), "--json", "--out", tmp_path).json,
    )
    for key in ("status", "message", "objective", "residual", "iterations", "time", "arcs"):
        assert optimum[key] == record[key]
    for key in ("state", "costate"):
        assert np.transpose(optimum["paths"][key]).tolist() == record[key]
    assert np.transpose(optimum["paths"]["control"])[:-1].tolist() == record["control"]
    assert np.transpose(optimum["paths"]["catch"]) == pytest.approx(np.array(record["catch"]))
    # The profit that is drawn through time adds up to the objective, but for the grid's coarseness.
    time, flow = np.array(optimum["time"]), np.array(optimum["paths"]["profit"][0])
    assert np.trapezoid(flow * np.exp(-0.05 * time), time) == pytest.approx(
        record["objective"], rel=0.2
    )
    problem = jaxfish.load_scenario(ALBERT).problem.set(discount=0.05, K2=4, initial3=10)
    assert steady["state"] == jaxfish.steady_state(problem).state.tolist()
    assert answer["steady_command"] == f"jaxfish steady-state {ALBERT} {flags}"
    name, table = fetched(explorer, "table", edits=edits)
    assert (name, table) == (f"{ALBERT}-solution.csv", (tmp_path / "solution.csv").read_bytes())


def test_the_downloaded_scenario_is_the_edited_one(explorer, tmp_path):
    name, content = fetched(explorer, "scenario", edits={"value:A[1,2]": "-1e-7"})
    (tmp_path / name).write_bytes(content)
    scenario = jaxfish.load_scenario(ALBERT)
    edited = dataclasses.replace(scenario, problem=scenario.problem.set(A12=-1e-7))
    assert scenario_text(jaxfish.load_scenario(tmp_path / name)) == scenario_text(edited)
    assert b"K = [38.24, 3.54, 9.36]" in content


def test_the_figure_shows_the_pins(explorer):
    edits = {"value:K1": "50"}
    alone, pinned = (
        fetched(explorer, "figure", edits=edits, pins=p) for p in ([], [{"name": ALBERT}])
    )
    assert alone[0] == f"{ALBERT}-solution.png"
    # The second solution of a figure is drawn in vermilion.
    reds = [
        np.isclose(imread(io.BytesIO(each))[..., :3], [213 / 255, 94 / 255, 0], atol=0.01)
        .all(-1)
        .sum()
        for _, each in (alone, pinned)
    ]
    assert reds[0] == 0 < reds[1]


def test_a_result_that_has_not_converged_says_so_as_the_command_does(explorer, cli):
    edits = {"solver:max_iterations": "1"}
    answer = ask(explorer, "solve", edits)
    run = cli(*arguments(answer["command"]), "--json")
    assert (run.status, answer["optimum"]["ok"], answer["optimum"]["arcs"]) == (1, False, [])
    assert answer["optimum"]["message"] == run.json["message"]
    assert fetched(explorer, "table", edits=edits)[0] == f"{ALBERT}-not-converged.csv"


def test_the_methods_are_replayed_from_one_start_to_the_results_of_compare(explorer, cli):
    answer = ask(explorer, "race")
    runs = {run["method"]: run for run in answer["runs"]}
    compared = cli(*arguments(answer["command"]), "--json").json["methods"]
    assert sorted(run["status"] for run in runs.values()) == [*["converged"] * 3, "cycling"]
    for record in compared:
        run = runs[record["method"]]
        assert (run["objective"], run["iterations"]) == (record["objective"], record["iterations"])
        counts = run["history"]["iteration"]
        assert counts == sorted(set(counts)) and len(counts) == len(run["policies"]) < 200
        assert counts[0] == 0 and counts[-1] >= run["iterations"] - 1
        assert run["policies"][0] == runs["newton"]["policies"][0] != run["policies"][-1]


@pytest.mark.parametrize("name", [*builtin_paths(), *FILES])
def test_every_number_has_a_slider_and_the_command_poses_the_same_problem(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxfish, "configure", lambda **_: None)
    for file, text in FILES.items():
        Path(file).write_text(text)
    library = Library.starting_with(name, scenario := jaxfish.load_scenario(name))
    fields = fields_of(answers.form(library, answers.Question(name, None, {}), None))
    problem, random = scenario.problem, np.random.default_rng(0)
    settings = (problem.initial, problem.lower, problem.upper, problem.horizon, problem.discount)
    count = sum(map(np.size, (*problem.parameters.values(), *settings, problem.intervals)))
    assert len({field["id"] for field in fields}) == count + 2 * len(problem.model.stocks)
    edits = {}
    for field in fields:
        value = float(field["value"] or 0)
        assert field["low"] <= value <= field["high"] and field["low"] < field["high"], field
        if not field.get("compiles") and random.random() < 0.6:
            edits[field["id"]] = repr(value + field["step"] * random.random())
    edits["constraints"] = "u1 <= 0.9\n\n  x1 >= -1"
    edited = read(scenario, edits)[0].problem
    for key, text in edits.items():
        assert key == "constraints" or edited.get(key.removeprefix("value:")) == float(text)
    shown = invocation(library.first, edited)
    command = click.command()(scenario_options(lambda scenario: scenario.problem))
    posed = command.main(arguments(shown.command("optimize"))[1:], standalone_mode=False)
    assert shown.download is None
    assert scenario_text(jaxfish.Scenario(posed)) == scenario_text(jaxfish.Scenario(edited))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*builtin_paths(), TYPED_EXAMPLE])
def test_every_built_in_scenario_is_solved(name, explorer):
    optimum = ask(explorer, "solve", name=name)["optimum"]
    assert optimum["status"] == "converged"
    assert np.shape(optimum["paths"]["state"]) == (len(optimum["states"]), len(optimum["time"]))


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ({"value:r1": "0.5", "value:K1": "-1", "value:c1": "9"}, {"value:K1": "must be positive"}),
        ({"value:K1": "0,5"}, {"value:K1": "write decimals with a point"}),
        ({"value:K1": ""}, {"value:K1": "a number is needed"}),
        ({"value:K1": "nan"}, {"value:K1": "finite"}),
        ({"value:upper1": "0.4", "value:lower1": "0.5"}, {"value:lower1": "reversed"}),
        ({"value:lower1": "0.5", "value:upper1": "0.4"}, {"value:upper1": "reversed"}),
        (
            {"value:lower1": "2", "value:p1": "x", "value:upper1": "3", "value:horizon": "0"},
            {"value:p1": "'x' is not a number", "value:horizon": "must be positive"},
        ),
        ({"value:problem.intervals": "2.5"}, {"value:problem.intervals": "whole number"}),
        ({"constraints": "x1 >"}, {"constraints": "the constraint"}),
        ({"solver:relaxation": "2"}, {"solver:relaxation": "at most 1"}),
        ({"solver:max_iterations": "0"}, {"solver:max_iterations": "whole number"}),
        ({"solver:method": "simplex"}, {"solver:method": "unknown method"}),
        ({"equation:profit": "1"}, {"equation:profit": "typed equations"}),
        (
            {"value:nothing": "1", "colour": "red"},
            {"value:nothing": "unknown", "colour": "unknown"},
        ),
    ],
)
def test_bad_values_are_laid_at_their_own_fields(edits, expected, explorer):
    found = ask(explorer, "solve", edits)["fields"]
    assert found.keys() == expected.keys()
    assert all(expected[key] in found[key] for key in found), found


def test_an_equation_is_parsed_and_never_run(explorer, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    edits = {
        "equation:rates.x": code,
        "equation:profit": "p*E*x - b",
        "added:b": "1",
        "added:r": "2",
    }
    found = ask(explorer, "solve", edits, "cod.toml", text=COD)["fields"]
    assert found.keys() == {"equation:rates.x", "added:r"} and not list(tmp_path.iterdir())
    assert "at character" in found["equation:rates.x"] and "already" in found["added:r"]


def test_changes_that_no_flag_can_make_ask_for_the_download(tmp_path):
    (path := tmp_path / "my cod.toml").write_text(COD + 'constraints = ["E <= 0.9"]\n')
    opened = Library.starting_with(str(path), open_scenario(str(path), r=0.4)).first

    def shown(edits):
        return invocation(opened, read(opened.scenario, edits)[0].problem)

    assert arguments(shown({}).command("optimize")) == ["optimize", str(path), "--set", "r=0.4"]
    for edits in ({"equation:profit": "E*x"}, {"added:b": "1"}, {"constraints": ""}):
        assert shown(edits) == (["my-cod-edited.toml"], "my-cod-edited.toml")
    path.write_text(COD)
    assert shown({}).download == "my-cod-edited.toml"


def test_a_start_follows_its_parameter_and_a_series_survives_an_edited_equation(tmp_path):
    (path := tmp_path / "forced.toml").write_text(FORCED)
    library = Library.starting_with(str(path), scenario := jaxfish.load_scenario(path))
    fields = fields_of(answers.form(library, answers.Question(str(path), None, {}), None))
    assert {field["label"]: field["about"] for field in fields}["r_series2"] == "at time 9"
    for start, flags in (({}, []), ({"value:initial": "30"}, ["--initial", "30"])):
        edited = read(scenario, {"value:K": "200"} | start)[0].problem
        assert edited.initial == (30 if start else 60)
        assert invocation(library.first, edited).arguments[1:] == ["--set", "K=200", *flags]
    edits = {"equation:profit": "E*x", "value:K": "200", "value:r_series2": "0.3"}
    edited = read(scenario, edits)[0].problem
    assert (edited.initial.tolist(), edited.get("r_series").tolist()) == ([60], [0.5, 0.3])


def test_with_no_end_and_no_bound_the_sliders_have_the_problems_own_scale(explorer):
    # In days, the stock of the README grows by 0.0014 and is discounted by 0.00014.
    text = COD.replace("horizon = 25", "horizon = inf").replace("E = 1", "E = inf")
    text = text.replace("r = 0.5", "r = 0.0014").replace("discount = 0.05", "discount = 0.00014")
    fields = {each["id"]: each for each in fields_of(ask(explorer, "form", name="d", text=text))}
    assert fields["value:horizon"]["value"] == fields["value:upper"]["value"] == "inf"
    assert 3 < 0.00014 * fields["value:horizon"]["high"] < 6
    for bound in ("value:lower", "value:upper"):
        assert 0.0007 < fields[bound]["high"] < 0.014
    for key, typed, words in (
        ("value:discount", "0", "set a positive discount"),
        ("constraints", "total(catch1) <= 2", "cannot take the constraint"),
    ):
        found = ask(explorer, "solve", {key: typed, "value:K": "90"}, "d", text=text)["fields"]
        assert found.keys() == {key} and words in found[key]


def test_a_python_model_comes_from_the_command_line_alone(explorer):
    source, python = str(EXAMPLES / "own_model.toml"), f"{EXAMPLES / 'own_model.py'}:Reserve"
    text = Path(source).read_text()
    assert "--python" in ask(explorer, "form", name="own.toml", text=text)["error"]
    library = Library.starting_with(source, open_scenario(source, python), python)
    opened = library.open("own.toml", text)
    assert invocation(opened, opened.scenario.problem).arguments[1:] == ["--python", python]


def test_what_a_verb_refuses_is_said_in_its_words(explorer):
    seasonal = COD + "[seasons]\nr = { amplitude = 0.5, period = 1 }\n"
    steady = ask(explorer, "steady", name="seasonal.toml", text=seasonal)
    assert not steady["ok"] and "changes with time" in steady["message"]
    idle = COD.replace('profit = "p*E*x - c*E"', "")
    assert "no profit" in ask(explorer, "solve", name="idle.toml", text=idle)["error"]


@pytest.mark.parametrize(
    ("path", "body", "headers", "status"),
    [
        ("/", None, {}, 200),
        ("/plotly.min.js", None, {"Host": "localhost:9000"}, 200),
        ("/", None, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ("/", None, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"}, 403),
        ("/api/scenarios", None, {"Sec-Fetch-Site": "same-site"}, 403),
        ("/", None, {"Host": "fish.example"}, 403),
        ("/", None, {"Host": "localhost.fish.example"}, 403),
        ("/api/form", {"name": ALBERT}, {"Origin": "http://fish.example"}, 403),
        ("/api/form", {"name": ALBERT}, {"Origin": "http://127.0.0.1:1"}, 403),
        ("/api/form", {"name": ALBERT}, {"Origin": "null"}, 403),
        ("/api/form", {"name": ALBERT}, {"Content-Type": "text/plain"}, 403),
        ("/server.py", None, {}, 404),
        ("/..%2Fserver.py", None, {}, 404),
        ("/api/nothing", {"name": ALBERT}, {}, 404),
        ("/api/download/nothing", {"name": ALBERT}, {}, 400),
        ("/api/solve", "{", {}, 400),
        ("/api/solve", [], {}, 400),
        ("/api/solve", {"name": ALBERT, "edits": {"value:K1": 1}}, {}, 400),
        ("/api/solve", {"name": ALBERT, "text": "\ud800"}, {}, 400),
    ],
)
def test_only_its_own_page_is_answered(path, body, headers, status, explorer):
    with reply_to(explorer.port, path, body, headers) as response:
        assert response.status == status
        assert "default-src 'self'" in response.getheader("Content-Security-Policy")
        assert response.getheader("Access-Control-Allow-Origin") is None


def test_the_page_cannot_name_a_file(explorer, tmp_path):
    (tmp_path / "private.toml").write_text(COD)
    assert "unknown scenario" in ask(explorer, "form", name=tmp_path / "private.toml")["error"]


def test_a_solve_reports_its_progress_and_stops_when_the_page_hangs_up(explorer, monkeypatch):
    has_stopped, released = threading.Event(), []

    def endless(library, question, job):
        job.begin("a test")
        jax.jit(lambda x: x + 1)(1.0)
        assert job.has_compiled and job.stage == "compiling"
        try:
            while not has_stopped.wait(0.01):
                job.report(iteration=7)
        finally:
            has_stopped.set()

    monkeypatch.setitem(answers.ANSWERS, "solve", endless)
    monkeypatch.setattr(worker, "release_programs_if_many", lambda: released.append(True))
    with reply_to(explorer.port, "/api/solve", {"name": ALBERT}) as response:
        reports = (json.loads(line)["progress"] for line in response)
        assert next(each for each in reports if "iteration" in each)["subject"] == "a test"
    assert has_stopped.wait(30)
    assert "groups" in ask(explorer, "form") and released


def test_a_fault_in_one_solve_leaves_the_server_working(explorer, monkeypatch):
    monkeypatch.setitem(answers.ANSWERS, "solve", lambda *_: 1 / 0)
    assert "unexpected ZeroDivisionError" in ask(explorer, "solve")["error"]
    assert "groups" in ask(explorer, "form")


def test_without_the_extra_the_command_says_how_to_get_it(refused, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "uvicorn" else find(name)
    )
    assert 'pip install ".[explore]"' in refused("explore")


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C is sent as a POSIX signal")
def test_the_command_leaves_a_busy_port_opens_the_page_and_ends_on_ctrl_c(monkeypatch):
    monkeypatch.setenv("BROWSER", "echo opened %s")
    with listen(0) as busy:
        address, port = busy.getsockname()
        command = [sys.executable, "-m", "jaxfish", "explore", "--port", str(port)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as server:
            try:
                url = server.stdout.readline().split()[4]
                assert address == HOST == "127.0.0.1" and url.startswith(f"http://{HOST}:")
                assert server.stdout.readline() == f"opened {url}\n"
                with reply_to(
                    int(url.rstrip("/").rpartition(":")[2]), "/api/scenarios"
                ) as response:
                    assert json.load(response)["names"][0] == ALBERT
            finally:
                server.send_signal(signal.SIGINT)
            errors = server.communicate(timeout=60)[1]
    assert (server.returncode, errors.count("\n")) == (
        0,
        1,
    ) and f"Port {port} is not free" in errors
