import csv
import dataclasses
import html.parser
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish import Status

pytestmark = pytest.mark.heavy

DATA = jaxfish.read_catches("example")
ECONOMICS = {"price": 2, "cost": 20_000, "discount": 0.05}
HOSTILE = '=HYPERLINK("x")<script>alert(1)</script>'


def by_name(advice):
    return {each.name: each for each in advice.strategies}


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("advice")


@pytest.fixture(scope="module")
def advice(folder):
    data = dataclasses.replace(DATA, name=HOSTILE, indices={HOSTILE: DATA.indices["index"]})
    return jaxfish.advise(data, **ECONOMICS, limit=0.3, risk=0.05, out=folder)


def test_tuned_strategies_hold_the_cap_and_more_freedom_earns_more(advice):
    found = by_name(advice)
    assert advice.ok and len(found) == 7
    ladder = [
        found[name]
        for name in ("constant yield", "constant effort", "optimal schedule", "feedback rule")
    ]
    assert all(each.risk < 0.05 + 2 * each.risk_error for each in ladder)
    values = [each.present_value for each in ladder]
    assert values[0] < values[1] < min(values[2:])
    assert found["constant yield"].risk > 0.03, "a cap that binds is used"
    assert not found["status quo"].holds_cap
    assert found["no fishing"].present_value == 0
    assert advice.recommended is found["optimal schedule"], "as valuable as the rule, and steadier"


@pytest.mark.parametrize("name", ["Fmsy", "feedback rule"])
def test_risk_and_value_agree_with_a_plain_simulation(advice, name):
    strategy, draws, fit = by_name(advice)[name], advice.bootstrap.draws, advice.fit
    r, capacity, first = (np.tile(draws[key].ravel(), 4) for key in ("r", "K", "initial"))
    stock, rule, rng = first, strategy.settings, np.random.default_rng(7)
    value, fell, dt = 0, False, 0.01
    for year in range(30):
        rate = rule["F"]
        estimate = fit.biomass[-1] * stock / first
        estimate *= rng.lognormal(-0.02, 0.2, r.size) if year else 1
        if name == "feedback rule":
            ends = rule["closed_below"], rule["full_above"]
            rise = np.interp(estimate / fit.parameters["K"], ends, (0, 1))
            rate = rate * rise**2 * (3 - 2 * rise)
        for t in year + np.arange(dt / 2, 1, dt):
            catch = rate * (stock if name == "Fmsy" and year else estimate)
            catch = np.minimum(catch, 4 * stock)
            value += dt * np.exp(-0.05 * t) * (2 - 20_000 / stock) * catch
            stock = stock + dt * (r * stock * (1 - stock / capacity) - catch)
        stock *= rng.lognormal(-0.005, 0.1, r.size)
        fell |= stock < 0.3 * capacity
    rent = np.maximum(2 * stock - 20_000, 0) * np.maximum(r * (1 - stock / capacity), 0)
    assert_allclose(strategy.present_value, np.mean(value + np.exp(-1.5) * rent / 0.05), rtol=0.01)
    assert_allclose(strategy.risk, fell.mean(), atol=0.015)


def test_the_next_catch_is_the_one_that_every_future_bears(advice):
    for each in advice.strategies:
        assert_allclose(each.catch[:, 0], each.next_catch, rtol=1e-3)


def test_the_report_stands_alone_and_keeps_names_as_text(advice, folder):
    page = Page(folder / "report.html")
    assert HOSTILE in page.text
    assert not {"script", "link"} & page.tags
    assert len(page.links) == 7 and all(link.startswith("data:image/png") for link in page.links)
    order = [
        advice.message,
        "Caveats",
        "Stock status",
        "The strategies compared",
        "Diagnostics",
        "Inputs",
    ]
    assert sorted(order, key=page.text.index) == order
    with (folder / "strategies.csv").open(encoding="utf-8") as file:
        assert {row["stock"] for row in csv.DictReader(file)} == {f"'{HOSTILE}"}


def test_the_command_repeats_the_call_exactly(advice, folder, cli):
    run = cli(
        "advise", "example", "--price=2", "--cost=20000", "--limit=.3", "--risk=.05", "--json"
    )
    assert (run.status, run.json["status"]) == (0, "converged")
    assert run.json["strategies"] == json.loads((folder / "result.json").read_text())["strategies"]


def test_the_record_keeps_every_key_of_the_stored_one(advice, folder):
    old = json.loads((Path(__file__).parent / "stored/advice-1.json").read_text())
    new = json.loads((folder / "result.json").read_text())
    assert old.keys() <= new.keys()
    assert all(old[part].keys() <= new[part].keys() for part in ("fit", "terms", "steady_state"))
    assert old["strategies"][0].keys() <= new["strategies"][0].keys()


def test_without_uncertainty_the_schedule_settles_at_the_golden_rule():
    advice = jaxfish.advise(DATA, **ECONOMICS, horizon=80, uncertainty=False)
    r, capacity = advice.fit.parameters["r"], advice.fit.parameters["K"]
    z, k = 20_000 / (2 * capacity), 0.05 / r
    golden = capacity / 4 * (z + 1 - k + np.sqrt((z + 1 - k) ** 2 + 8 * z * k))
    assert_allclose(by_name(advice)["optimal schedule"].biomass[2, 10:], golden, rtol=2e-3)
    assert_allclose(advice.tax, 2 - 20_000 / golden, rtol=1e-6)

    fixed = by_name(advice)["constant yield"]
    growth = lambda t, x: r * x * (1 - x / capacity) - fixed.settings["catch"]  # noqa: E731
    exact = solve_ivp(growth, (0, 80), advice.fit.biomass[-1:], t_eval=range(81), rtol=1e-10).y[0]
    assert_allclose(fixed.biomass[2], exact, rtol=1e-4)


def test_it_says_when_no_policy_can_hold_the_cap():
    advice = jaxfish.advise(DATA, **ECONOMICS, limit=0.7)
    assert advice.status == Status.INFEASIBLE
    assert advice.message.startswith("No policy can hold the cap")
    assert advice.next_catch == 0
    assert "below the limit now" in repr(advice)


def test_an_unidentified_stock_gets_a_warning_first_and_no_increase(tmp_path):
    index = np.random.default_rng(3).lognormal(0, 0.1, 40) * np.linspace(1, 1.2, 40)
    data = dataclasses.replace(DATA, catch=np.full(40, 100.0), indices={"index": index})
    advice = jaxfish.advise(data, uncertainty=False, horizon=80, out=tmp_path)
    assert advice.recommended.name == "status quo"
    assert advice.next_catch == pytest.approx(100)
    text = Page(tmp_path / "report.html").text
    assert "landing tax" not in text and "chance of" not in advice.message
    assert text.index(advice.warnings[0]) < text.index(advice.message)


@pytest.mark.parametrize(
    "file", ["polacheck_albacore", pytest.param("aspic_swordfish_north", marks=pytest.mark.slow)]
)
def test_published_series_get_advice_that_holds_its_cap(file, reference_data):
    advice = jaxfish.advise(reference_data / f"{file}.csv")
    assert advice.ok
    assert advice.recommended.risk < 0.1 + 2 * advice.recommended.risk_error
    assert advice.recommended.present_value > by_name(advice)["constant effort"].present_value


@pytest.mark.parametrize(
    "flag", ["--discount=5", "--price=-1", "--cost=nan", "--risk=0", "--horizon=0"]
)
def test_bad_terms_are_named(flag, refused, tmp_path):
    assert flag[2:].partition("=")[0] in refused(
        "advise", "example", flag, "--out", tmp_path / "out"
    )
    assert not (tmp_path / "out").exists()
