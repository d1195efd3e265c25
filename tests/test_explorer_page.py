"""The explorer's page, driven in Chromium by Playwright.

Chromium is found on the PATH, or at JAXFISH_CHROMIUM. Without it or Playwright these tests skip,
unless JAXFISH_REQUIRE_BROWSER is set, as it is in CI.
"""

import importlib.util
import os
import re
import shlex
import shutil
import threading

import pytest
from explorer_server import ALBERT, COD, serving

import jaxfish
from jaxfish.explorer import answers
from jaxfish.explorer.library import Library, OpenedScenario

pytestmark = pytest.mark.slow
CHROMIUM = (
    os.environ.get("JAXFISH_CHROMIUM")
    or shutil.which("chromium")
    or shutil.which("chromium-browser")
)
LAPTOP, PHONE = {"width": 1440, "height": 900}, {"width": 375, "height": 740}
MARKUP = "<b class=odd>%{y}&amp;</b>"
MARKED_COD = f'description = "{MARKUP}"\n{COD}[units]\ntime = "{MARKUP}"\nx = "{MARKUP}"'


@pytest.fixture(scope="module")
def browser():
    needs = {
        "Chromium": CHROMIUM,
        'Playwright (pip install ".[browser]")': importlib.util.find_spec("playwright"),
    }
    if missing := [name for name, found in needs.items() if not found]:
        stop = pytest.fail if os.environ.get("JAXFISH_REQUIRE_BROWSER") else pytest.skip
        stop(f"the browser tests need {' and '.join(missing)}")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])
        # The pages share one context, and so one cache of Plotly's large script.
        yield chromium.new_context(viewport=LAPTOP, reduced_motion="reduce")


@pytest.fixture(scope="module")
def explorer(browser):
    with serving() as running:
        yield running


@pytest.fixture
def page(browser, explorer):
    """The page with its first answer. It must raise no error, and load nothing from elsewhere."""
    faults = []
    with browser.new_page() as page:
        page.set_default_timeout(180_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda sent: explorer.url in sent.url or faults.append(sent.url))
        page.goto(explorer.url)
        assert outcome(page) == "converged"
        yield page
    assert faults == []


def outcome(page):
    settled = "body:is([data-state=converged], [data-state=failed], [data-state=refused])"
    return page.wait_for_selector(settled).get_attribute("data-state")


def row(page, field):
    return page.locator(f'[data-field="{field}"]')


def enter(page, field, text):
    box = row(page, field).get_by_role("textbox")
    box.fill(text)
    box.press("Enter")
    return outcome(page)


def profit(page):
    return float(page.get_attribute("#profit", "data-value"))


def command(page):
    return shlex.split(page.locator("#commands code").first.inner_text())[1:]


def drawn(page, chart):
    """The values of each line of a chart."""
    plot = page.locator(f'[data-chart^="{chart}"] .plot:not(.pending)')
    return plot.evaluate("plot => plot.data.map(trace => trace.y)")


def open_text(page, text):
    page.get_by_role("tab", name="Scenario file").click()
    page.set_input_files(
        "#upload", {"name": "cod.toml", "mimeType": "text/plain", "buffer": text.encode()}
    )
    page.wait_for_selector("#tab-optimum[aria-selected=true]")
    return outcome(page)


def test_a_slider_redraws_the_optimum_and_a_pin_keeps_the_old_one(page, cli):
    assert profit(page) == pytest.approx(28.757752, rel=1e-6)
    before, steady = drawn(page, "Stocks"), page.inner_text("#steady")
    page.get_by_role("button", name="Pin result").click()
    slider = page.get_by_role("slider", name="discount")
    slider.fill("0.049")
    slider.press("ArrowRight")
    assert outcome(page) == "converged"
    assert row(page, "value:discount").get_by_role("textbox").input_value() == "0.05"
    assert command(page) == ["optimize", ALBERT, "--discount", "0.05"]
    record = cli(*command(page), "--json").json
    assert profit(page) == record["objective"] == pytest.approx(21.788065, rel=1e-6)
    lines = drawn(page, "Stocks")
    assert lines[::2] == before and lines[1::2] == [
        list(each) for each in zip(*record["state"], strict=True)
    ]
    assert page.inner_text("#steady") != steady
    assert page.locator('[data-chart^="Stocks"] .levels div').count() == 3
    assert re.search(r"Pin A\s+discount 0 → 0.05\s+28.757752\s+.6.97", page.inner_text("#pins"))
    page.get_by_role("button", name="Restore pin A").click()
    assert outcome(page) == "converged" and command(page) == ["optimize", ALBERT]
    page.get_by_role("button", name="Remove pin A").click()
    assert drawn(page, "Stocks") == before


def test_a_small_move_shifts_the_lines_under_a_fixed_axis_and_a_zoom_lasts(page):
    plot = page.locator('[data-chart^="Stocks"] .plot')

    def seen():
        axis = plot.evaluate("plot => plot.layout.yaxis.range")
        return axis, plot.locator("path.js-line").first.get_attribute("d")

    whole, line = seen()
    assert enter(page, "value:K1", "39") == "converged"
    assert seen()[0] == whole and seen()[1] != line
    box = plot.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 250, box["y"] + 100, steps=3)
    page.mouse.up()
    assert enter(page, "value:K1", "70") == "converged"
    assert whole[0] < seen()[0][0] < seen()[0][1] < whole[1]
    page.mouse.dblclick(box["x"] + 200, box["y"] + 60)
    page.wait_for_function(
        "([plot, top]) => plot.layout.yaxis.range[1] > top", arg=[plot.element_handle(), whole[1]]
    )


def test_a_bad_value_keeps_its_text_and_gets_its_message_even_after_a_reload(page):
    assert enter(page, "value:K1", "-3") == "refused"
    page.wait_for_selector("#answer.stale.faded")
    assert page.get_attribute("#pin", "aria-disabled") == "true"
    page.reload()
    assert outcome(page) == "refused"
    box = row(page, "value:K1").get_by_role("textbox")
    assert (box.input_value(), box.get_attribute("aria-invalid")) == ("-3", "true")
    assert "must be positive" in row(page, "value:K1").locator(".error").inner_text()
    page.get_by_role("button", name="Reset K1").click()
    assert outcome(page) == "converged" and box.input_value() == "38.24"
    assert not row(page, "value:K1").locator(".error").is_visible()


def test_a_bad_equation_is_mended_and_the_command_line_reads_the_download(
    page, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert open_text(page, MARKED_COD) == "converged"
    before, rate, typed = profit(page), row(page, "equation:rates.x"), "r*x*(1 - x/K) - E*x - m*x"
    assert enter(page, "equation:rates.x", typed) == "refused"
    assert "-->m*x" in rate.locator(".error").inner_text()
    assert rate.get_by_role("textbox").input_value() == typed
    page.get_by_label("Name of a new parameter").fill("m")
    page.get_by_label("Value of the new parameter").fill("0.1")
    page.keyboard.press("Enter")
    assert outcome(page) == "converged" and profit(page) < before
    with page.expect_download() as download:
        page.get_by_role("button", name="Scenario", exact=True).click()
    download.value.save_as(download.value.suggested_filename)
    assert command(page) == ["optimize", "cod-edited.toml"]
    assert cli(*command(page), "--json").json["objective"] == profit(page)
    assert jaxfish.load_scenario("cod-edited.toml").problem.get("m") == 0.1


def test_a_problem_that_does_not_converge_looks_so_and_says_why(page):
    page.get_by_label("method", exact=True).select_option("textbook")
    assert outcome(page) == "failed"
    assert "the sweep cycles" in page.inner_text("#message")
    assert (page.inner_text("#verdict"), page.inner_text("#profit-note")) == (
        "Not converged",
        "Not an optimum",
    )
    assert (
        page.locator("#charts .chart:not(.failed)").count()
        == 0
        < page.locator("#charts .chart").count()
    )
    assert command(page)[2:] == ["--method", "fbs", "--relaxation", "0.5"]


def test_the_sweep_and_the_ascent_are_replayed_side_by_side(page):
    page.get_by_role("tab", name="Optimum").press("ArrowRight")
    assert outcome(page) == "converged"
    sweep, ascent = (
        page.locator(f"[data-chart={key}]").bounding_box() for key in ("fbs", "direct")
    )
    assert sweep["y"] == ascent["y"] and sweep["x"] < ascent["x"]
    # Each chart has the optimum's three lines, and then the iterate's.
    last = drawn(page, "fbs")
    assert last[3] == pytest.approx(last[0], abs=1e-3)
    page.get_by_role("slider", name="Iteration").press("Home")
    assert drawn(page, "fbs")[3:] == drawn(page, "direct")[3:] != last[3:]
    page.get_by_role("button", name="Play").click()
    page.wait_for_selector("#frame-label:not(:text-is('Iteration 0'))")


def test_a_slow_solve_shows_its_progress_and_never_an_old_answer_as_current(page, monkeypatch):
    may_finish, solve = threading.Event(), answers.solve

    def slow(library, question, job):
        job.begin("the solver")
        job.compiling(2)
        may_finish.wait(120)
        return solve(library, question, job)

    monkeypatch.setitem(answers.ANSWERS, "solve", slow)
    try:
        for value in ("0.1", "0.05"):
            page.get_by_role("slider", name="discount").fill(value)
            assert page.locator("#answer.stale").count() == 1
            page.wait_for_selector("#status:has-text('Compiling the solver') progress")
        page.wait_for_selector("#answer.faded")
        assert page.get_attribute("[data-download=table]", "aria-disabled") == "true"
    finally:
        may_finish.set()
    assert outcome(page) == "converged" and profit(page) == pytest.approx(21.788065, rel=1e-6)
    assert page.locator("#optimum .stale, #optimum .faded").count() == 0


def test_a_page_that_outlives_its_scenario_takes_up_the_new_one(page, monkeypatch):
    changed = jaxfish.Scenario(jaxfish.load_scenario(ALBERT).problem.set(K1=50))
    monkeypatch.setattr(Library, "open", lambda *_: OpenedScenario(changed, ALBERT))
    assert enter(page, "value:discount", "0.05") == "converged"
    assert row(page, "value:K1").get_by_role("textbox").input_value() == "50"
    assert profit(page) == jaxfish.optimize(changed.problem.set(discount=0.05)).objective


def test_a_path_with_no_end_shows_its_error_and_says_if_it_settles_elsewhere(page, monkeypatch):
    def endless(library, question, job):
        answer = answers.solve(library, question, job)
        answer["optimum"] |= {"objective_error": 0.002, "steady_state": [1, 2, 3]}
        return answer

    assert "elsewhere" not in page.inner_text("#steady-note")
    monkeypatch.setitem(answers.ANSWERS, "solve", endless)
    assert enter(page, "value:discount", "0.05") == "converged"
    assert "±0.002" in page.inner_text("#profit-note")
    assert "settles elsewhere" in page.inner_text("#steady-note")
    page.get_by_text("Floor, at all times").click()
    assert page.get_by_role("slider", name="floor3 Nile perch").input_value() == "0"


def test_names_stay_text(page):
    assert open_text(page, MARKED_COD) == "converged"
    assert page.inner_text("#description") == MARKUP
    assert page.inner_text('[data-chart^="Stocks"] h2') == f"Stocks ({MARKUP})"
    assert page.locator(".odd").count() == 0
    # Plotly has a markup of its own, for the names in its hover labels.
    page.evaluate(
        """async (name) => {
          const { line } = await import("./charts.js");
          const plot = document.querySelector(".plot");
          await Plotly.newPlot(plot, [line(name, [0, 1], [2, 3], {})]);
          Plotly.Fx.hover(plot, [{ curveNumber: 0, pointNumber: 1 }]);
        }""",
        MARKUP,
    )
    assert page.locator(".hovertext").text_content() == f"{MARKUP}: 3"


def test_a_phone_shows_a_slider_and_a_chart_at_once_with_nothing_cut_off(page):
    page.set_viewport_size(PHONE)
    slider, chart = page.get_by_role("slider", name="discount"), page.locator(".chart").first
    for each in (slider, chart):
        each.scroll_into_view_if_needed()
    page.wait_for_function("() => document.querySelector('.plot').layout.width < 375")
    assert (
        chart.bounding_box()["y"] + chart.bounding_box()["height"]
        <= slider.bounding_box()["y"]
        < PHONE["height"]
    )
    for part in ("html", "main", "#form"):
        assert page.locator(part).evaluate("each => each.scrollWidth <= each.clientWidth")
