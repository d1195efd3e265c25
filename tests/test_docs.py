"""The manual and the examples run as they stand."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import jaxfish
from jaxfish.cli.program import program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def case(path):
    is_heavy = path.name.startswith(("fit", "advice"))
    return pytest.param(path, id=path.name, marks=[pytest.mark.heavy] if is_heavy else [])


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page, "python")])
def test_python_blocks_run_and_report_no_failure(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    failed = {
        name
        for name, value in names.items()
        if getattr(value, "ok", None) is not None and not value.ok.all()
    }
    assert failed <= {"textbook"}


@pytest.mark.parametrize("example", [case(path) for path in sorted(ROOT.glob("examples/*.py"))])
def test_examples_run(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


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
