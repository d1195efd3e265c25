import csv
import dataclasses
import html.parser
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaxfish
from jaxfish import Status

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]

DATA = jaxfish.read_catches("example")
ECONOMICS = {"price": 2, "cost": 20_000, "discount": 0.05}
# Without uncertainty a run is far quicker, and those with the same horizon share their programs.
CERTAIN = {"uncertainty": False, "horizon": 80, "model": "schaefer"}
CLEAN = Path(__file__).parent / "tables" / "clean.csv"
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
    return jaxfish.advise(data, **ECONOMICS, limit=0.3, risk=0.05, out=folder, model="schaefer")


def test_tuned_strategies_hold_the_cap_and_more_freedom_earns_more(advice):
    found = by_name(advice)
    assert advice.ok and len(found) == 7
    ladder = [
        found[name]
        for name in ("constant yield", "constant effort", "optimal schedule", "feedback rule")
    ]
    assert all(each.risk <= 0.05 and each.holds_cap for each in ladder)
    values = [each.present_value for each in ladder]
    assert values[0] < values[1] < min(values[2:])
    assert found["constant yield"].risk > 0.03, "a cap that binds is used"
    assert not found["status quo"].holds_cap
    assert found["no fishing"].present_value == 0
    assert all(each.holds_cap == (each.risk <= 0.05) for each in advice.strategies)
    assert advice.recommended is found["feedback rule"]
    assert 0 < advice.next_catch <= found["Fmsy"].next_catch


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
        quota = rate * estimate * rng.lognormal(-0.005, 0.1, r.size)
        for t in year + np.arange(dt / 2, 1, dt):
            catch = np.minimum(quota, 4 * stock)
            value += dt * np.exp(-0.05 * t) * (2 - 20_000 / stock) * catch
            stock = stock + dt * (r * stock * (1 - stock / capacity) - catch)
            stock *= rng.lognormal(-0.005 * dt, 0.1 * dt**0.5, r.size)
        fell |= stock < 0.3 * capacity
    rent = np.maximum(2 * stock - 20_000, 0) * np.maximum(r * (1 - stock / capacity), 0)
    assert_allclose(strategy.present_value, np.mean(value + np.exp(-1.5) * rent / 0.05), rtol=0.01)
    assert_allclose(strategy.risk, fell.mean(), atol=0.015)


def test_every_strategy_misses_its_first_quota_by_the_same_error(advice):
    errors = np.exp(0.1 * norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95]) - 0.005)
    for each in advice.strategies:
        assert_allclose(each.catch[:, 0], each.next_catch * errors, rtol=1e-2)


def test_catch_options_follow_from_the_fit(advice):
    options, fit = {each.name: each for each in advice.catch_options}, advice.fit
    assert list(options) == ["zero", "status quo", "Fmsy", "ICES rule", "recommended"]
    assert options["Fmsy"].catch == pytest.approx(fit.derived["fmsy"] * fit.biomass[-1])
    r, capacity, stock = fit.parameters["r"], fit.parameters["K"], fit.biomass[-1]
    assert options["zero"].biomass == pytest.approx(
        capacity / (1 + (capacity / stock - 1) * np.exp(-r)), rel=0.02
    )
    ordered = sorted(options.values(), key=lambda each: each.catch)
    assert np.all(np.diff([(each.F, -each.biomass, each.risk) for each in ordered], axis=0) >= 0)


def test_the_report_stands_alone_and_keeps_names_as_text(advice, folder):
    page = Page(folder / "report.html")
    assert HOSTILE in page.text
    assert not {"script", "link"} & page.tags
    assert len(page.links) == 7 and all(link.startswith("data:image/png") for link in page.links)
    order = [
        advice.message,
        "Catch options",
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
        "advise",
        "example",
        "--price=2",
        "--cost=20000",
        "--limit=.3",
        "--risk=.05",
        "--json",
        "--model=schaefer",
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
    advice = jaxfish.advise(DATA, **ECONOMICS, **CERTAIN)
    r, capacity = advice.fit.parameters["r"], advice.fit.parameters["K"]
    z, k = 20_000 / (2 * capacity), 0.05 / r
    golden = capacity / 4 * (z + 1 - k + np.sqrt((z + 1 - k) ** 2 + 8 * z * k))
    assert_allclose(by_name(advice)["optimal schedule"].biomass[2, 10:], golden, rtol=2e-3)
    assert_allclose(advice.tax, 2 - 20_000 / golden, rtol=1e-6)

    fixed = by_name(advice)["constant yield"]
    growth = lambda t, x: r * x * (1 - x / capacity) - fixed.settings["catch"]  # noqa: E731
    exact = solve_ivp(growth, (0, 80), advice.fit.biomass[-1:], t_eval=range(81), rtol=1e-10).y[0]
    assert_allclose(fixed.biomass[2], exact, rtol=1e-4)


def test_a_stock_below_its_limit_gets_a_plan_and_not_a_closure():
    advice = jaxfish.advise(DATA, **ECONOMICS, limit=0.5, **CERTAIN)
    best = advice.recommended
    assert advice.ok and advice.next_catch > 0 and not best.holds_cap
    assert advice.year < advice.year + best.rebuilt_in <= advice.rebuilding_year
    assert (
        "rebuilding plan" in advice.message and str(advice.year + best.rebuilt_in) in advice.message
    )
    assert "below the limit now" in repr(advice)


def test_it_says_when_nothing_rebuilds_the_stock():
    advice = jaxfish.advise(DATA, **ECONOMICS, limit=0.9, **CERTAIN | {"horizon": 3})
    assert advice.status == Status.INFEASIBLE and advice.next_catch == 0
    assert advice.message.startswith("No policy can hold the cap")
    assert "nothing rebuilds" in advice.message
    assert "tax" not in repr(advice) and "closed" not in repr(advice)


def with_best(advice, terms=(), **changes):
    """The same advice, as if only one strategy, with these figures, were left to choose."""
    closed, best = by_name(advice)["no fishing"], advice.recommended
    return dataclasses.replace(
        advice,
        strategies=(closed, dataclasses.replace(best, **changes)),
        terms=dataclasses.replace(advice.terms, **dict(terms)),
    )


def test_each_headline_is_true_of_its_numbers(advice):
    assert 0.3 < advice.fit.biomass[-1] / advice.fit.parameters["K"] < 0.5
    late = {"holds_cap": False, "rebuilt_in": 4}
    healthy, low = (with_best(advice, {"limit": x}, **late).message for x in (0.125, 0.5))
    assert "rebuilding" not in healthy and "below 12.5% of" in healthy
    assert "rebuilding plan" in low and f"from the start of {advice.year + 4} on" in low

    hopeless = with_best(advice, meets_target=False)
    hopeless = dataclasses.replace(hopeless, status=np.int32(Status.INFEASIBLE))
    assert "rebuilds" not in hopeless.message and "own swings" in hopeless.message

    for terms, cause in (({}, "makes a profit within"), ({"cost": 1e9}, "cannot pay")):
        unprofitable = with_best(advice, terms, present_value=-1.0)
        assert unprofitable.next_catch == 0 and cause in unprofitable.message
        assert "tax" not in repr(unprofitable)
    unfitted = dataclasses.replace(advice, strategies=())
    assert "too few bootstrap" in unfitted.message and "fitted" not in unfitted.message
    assert "not real chances" in repr(with_best(advice, {"uncertainty": False}))


def test_a_steadier_strategy_is_never_said_to_cost_less_than_nothing(advice):
    best = dataclasses.replace(advice.recommended, catch_variability=0.5)
    richer = dataclasses.replace(
        best, catch_variability=0.1, next_catch=0.0, present_value=2 * best.present_value
    )
    assert "less in present" not in repr(dataclasses.replace(advice, strategies=(best, richer)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_hake_above_bmsy_is_not_closed(reference_data, tmp_path):
    advice = jaxfish.advise(reference_data / "namibian_hake.csv", out=tmp_path)
    options = {each.name: each.catch for each in advice.catch_options}
    assert_allclose([options["Fmsy"], options["ICES rule"]], [319, 279], atol=0.5)
    assert advice.ok and 212 < advice.next_catch <= options["Fmsy"] * (1 + 1e-9)
    assert by_name(advice)["no fishing"].risk < 0.01
    low, high = 100 * np.quantile(advice.bootstrap.draws["sigma"], [0.025, 0.975])
    shocks = f"estimated at 3.9%, and is from {low:.2f}% to {high:.0f}%"
    assert shocks in Page(tmp_path / "report.html").text


@pytest.mark.slow
def test_the_cap_on_the_catch_can_be_raised_and_its_change_limited():
    def advised(**options):
        return jaxfish.advise(CLEAN, model="schaefer", uncertainty=False, **options)

    usual = advised()
    assert 950 < usual.next_catch <= usual.catch_options[2].catch == pytest.approx(1019, abs=0.5)
    assert 1100 < advised(catch_cap=2).next_catch <= 2039
    steady = advised(max_change=0.1)
    assert steady.next_catch == pytest.approx(1.1 * 800)
    assert "by at most 10% a year" in steady.recommended.description
    assert np.all(np.abs(np.diff(np.log(steady.recommended.catch[2]))) < -np.log(0.9) + 1e-9)


def test_an_unidentified_stock_gets_a_warning_first_and_no_increase(tmp_path):
    index = np.random.default_rng(3).lognormal(0, 0.1, 40) * np.linspace(1, 1.2, 40)
    data = dataclasses.replace(DATA, catch=np.full(40, 100.0), indices={"index": index})
    advice = jaxfish.advise(data, out=tmp_path, **CERTAIN)
    assert advice.recommended.name == "status quo"
    assert advice.next_catch == pytest.approx(100)
    text = Page(tmp_path / "report.html").text
    assert "landing tax" not in text and "chance of" not in advice.message
    assert text.index(advice.warnings[0]) < text.index(advice.message)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    [
        "polacheck_albacore",
        pytest.param("haddon_abalone", marks=pytest.mark.exhaustive),
        pytest.param("aspic_swordfish_north", marks=pytest.mark.exhaustive),
    ],
)
def test_published_series_get_a_catch_within_both_caps(file, reference_data):
    advice = jaxfish.advise(reference_data / f"{file}.csv")
    options = {each.name: each.catch for each in advice.catch_options}
    assert advice.ok and advice.recommended.meets_target
    # Abalone's likelihood rises by only 0.55 at a shape of 0.14, where the stock is at 0.22 of K.
    assert advice.recommended.holds_cap == ("abalone" not in file)
    assert any("peaks so low" in text for text in advice.warnings) or "abalone" not in file
    assert 0 < advice.next_catch <= options["Fmsy"] * (1 + 1e-9)
    assert advice.terms.recruitment_noise == advice.fit.parameters["sdb"]
    assert "Schaefer" in advice.sensitivity.title
    assert any("shape fixed at 2" in text for text in advice.warnings) == ("swordfish" in file)
    if "albacore" in file:
        assert_allclose([options["ICES rule"], options["Fmsy"]], [19.284, 21.255], rtol=1e-4)


@pytest.mark.parametrize(
    "flag", ["--discount=5", "--price=-1", "--cost=nan", "--risk=0", "--horizon=0", "--catch-cap=0"]
)
def test_bad_terms_are_named(flag, refused, tmp_path):
    assert flag[2:].partition("=")[0].replace("-", "_") in refused(
        "advise", "example", flag, "--out", tmp_path / "out"
    )
    assert not (tmp_path / "out").exists()
