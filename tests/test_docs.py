"""The manual and the examples run as they stand."""

import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish.cli.program import program
from jaxfish.core.status import Result, Status

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# What each example must print: figures from closed forms, the papers, or the truth simulated.
PRINTED = {
    "fit_nuts.py": r"NUTS: +\[4[78]\d\d\. 5[23]\d\d\.\].*Divergent steps: \d\n",
    "fit_predator_prey.py": r"Converged",
    "own_model.py": r"(: Converged.*){3}Optimal steady state",
    "sensitivity_study.py": r"sobol: All [\d,]+ members converged",
    "simulate_catches.py": r"year,catch,index\n(\d+,[\d.]+,[\d.]+\n){40}",
    "sweep_against_direct.py": r"fbs: profit 28\.75775.*direct: profit 28\.75775",
    "tax_analysis.py": r"20 equilibria.*85\.74937.*730\.264",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def case(path):
    marks = (
        [] if path.stem in ("README", "getting-started", "simulate_catches") else [pytest.mark.slow]
    )
    marks += [pytest.mark.heavy] * path.name.startswith(
        ("fit", "advice", "feedback", "sensitivity", "studies")
    )
    return pytest.param(path, id=path.name, marks=marks)


def failures(names):
    """The names of results, or of collections of them, that did not converge."""
    results = {
        name: [each for each in jax.tree.leaves(value, is_result) if is_result(each)]
        for name, value in names.items()
    }
    return {name for name, found in results.items() if not all(np.all(each.ok) for each in found)}


def is_result(value):
    return isinstance(value, Result)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page, "python")])
def test_python_blocks_run_and_report_no_failure(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert failures(names) <= {"textbook"}
    printed = capsys.readouterr().out.replace(Status.CYCLING.message, "")
    assert not [status for status in Status if status and status.message in printed]


@pytest.mark.parametrize("example", [case(path) for path in sorted(ROOT.glob("examples/*.py"))])
def test_examples_give_their_figures(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(PRINTED[example.name], printed, re.S), printed
    assert not re.search(r"\bnan\b|members failed", printed, re.I), printed


def test_commands_shown_use_real_flags():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "(?:console|bash|sh)")
        for line in block.splitlines()
    ]
    shown = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxfish ")]
    assert len(shown) >= 10
    for name, *arguments in shown:
        program.get_command(None, name).make_context(name, arguments)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]


def test_the_sample_scenario_loads(tmp_path):
    (tmp_path / "sample.toml").write_text(blocks(ROOT / "docs/scenarios.md", "toml")[0])
    assert jaxfish.load_scenario(tmp_path / "sample.toml").problem.get("r_period").tolist() == [
        1,
        1,
    ]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    public = [*jaxfish.__all__, *jaxfish.models.__all__, *jaxfish.plot.__all__]
    assert [name for name in public if not re.search(rf"`(jaxfish\.)?{name}\b", text)] == []
