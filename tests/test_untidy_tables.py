"""Tables with more in them than a catch and an index. All are of one invented stock."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import jaxfish
from jaxfish import InputError, LogNormal, read_catches

TABLES = Path(__file__).parent / "tables"
CLEAN, FLEETS = pd.read_csv(TABLES / "clean.csv"), pd.read_csv(TABLES / "cpue.csv")
YEAR, CATCH, CPUE = (CLEAN[name].to_numpy() for name in CLEAN)
NOISE = np.random.default_rng(0).uniform(0.1, 0.3, 30).round(3)
slow = pytest.mark.slow

# The files, keywords, number of indices, timing, first standard error and MSY.
CASES = [
    ("clean", {}, 1, None, None, 952.713),
    ("catch index-with-timing", {}, 1, 0.25, None, 948.748),
    ("spict-times", {}, 1, 0.25, None, 948.748),
    ("catch index-decimal-times", {}, 1, 0.25, None, 948.748),
    ("catch index-with-month", {}, 1, 6.5 / 12, None, None),
    ("catch index-with-interval", {}, 1, None, None, 952.713),
    ("hauls", {}, 1, None, None, 952.713),
    ("two-species", {"catch": "snapper catch"}, 1, None, None, 952.713),
    ("catch cpue se", {}, 2, None, 0.3, 1009.169),
    ("catch cpue se-renamed", {}, 2, None, 0.3, 1009.169),
    ("catch cpue se-numbered", {}, 2, None, 0.3, 1009.169),
    ("fleets-catch cpue", {}, 2, None, None, 969.210),
    ("discards", {}, 1, None, None, 952.713),
    ("long", {}, 1, None, None, 952.713),
]


def paths(names):
    return [TABLES / f"{name}.csv" for name in names.split()]


def assert_is_the_stock(data, indices=1, timing=None, error=None):
    assert_array_equal(data.catch, CATCH)
    assert_allclose(next(iter(data.indices.values())), CPUE)
    assert len(data.indices) == indices
    assert [each[0] for each in data.timing.values()] == pytest.approx(
        [timing] if timing else [], abs=2e-3
    )
    assert next((each[0] for each in data.standard_errors.values()), None) == pytest.approx(error)


SAVED = {
    "as it is": lambda text: text.encode(),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("SE,", "SE.").encode()
    ),
    "upper case": lambda text: text.upper().replace("\n", "\r\n").encode("utf-8-sig"),
    "titled": lambda text: ("Café stock\n\n" + text.replace("\n", "\n,,\n", 3)).encode("cp1252"),
    "newest first": lambda text: "\n".join(
        [text.split("\n")[0], *text.split("\n")[:0:-1]]
    ).encode(),
    "row numbers": lambda text: "\n".join(
        f"{k or ''},{row}" for k, row in enumerate(text.splitlines())
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
def test_each_layout_reads_the_same_however_it_is_saved(tmp_path, case, way):
    for path in paths(case[0]):
        (tmp_path / path.name).write_bytes(SAVED[way](path.read_text()))
    data = read_catches(*(tmp_path / path.name for path in paths(case[0])), **case[1])
    assert_is_the_stock(data, *case[2:5])


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[slow] * (c[2] > 1), id=c[0]) for c in CASES if c[5]]
)
def test_each_layout_gives_the_right_msy(case):
    fit = jaxfish.fit(read_catches(*paths(case[0]), **case[1]))
    assert fit.msy == pytest.approx(case[5], abs=2e-3)


def table(**columns):
    return pd.DataFrame({"year": YEAR} | columns)


def stacked(**columns):
    return table(**columns).melt("year", var_name="series")


CATCHES = table(catch=CATCH)
TRAWL = np.round(0.3 * CATCH)
DATES = [f"{year}-07-02" for year in YEAR]


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ([table(trawl=TRAWL, line=CATCH - TRAWL, total=CATCH, cpue=CPUE)], ()),
        ([table(landings=TRAWL, discards=CATCH - TRAWL, catch=CATCH, cpue=CPUE)], ()),
        ([table(Trawl=TRAWL, Other=CATCH - TRAWL, Total=CATCH), table(a=CPUE)], ()),
        ([CATCHES, table(X=np.arange(30) + 1, spring=CPUE)], ()),
        ([table(index=np.arange(30) + 1, catch=CATCH, cpue=CPUE)], ()),
        ([CATCHES, table(moyenne=CPUE, inf=CPUE / (1 + NOISE), sup=CPUE * (1 + NOISE))], ()),
        ([CATCHES, table(cpue=CPUE, n=np.round(100 * NOISE), depth=50 * NOISE)], ()),
        ([CATCHES, table(cpue=CPUE, se=NOISE, month="July")], (1, 6.5 / 12, NOISE[0])),
        ([CATCHES, pd.DataFrame({"date": DATES, "survey": CPUE})], (1, 0.5)),
        ([table(catch=CATCH, survey=CPUE, survey_date=DATES)], (1, 0.5)),
        ([table(catch=CATCH, cpue=CPUE, quarter=2)], (1, 0.375)),
        ([table(catch=CATCH, cpue=CPUE, catch_cv=0.1)], ()),
        (
            [stacked(catch=CATCH, cpue=CPUE).assign(se=[np.nan] * 30 + [*NOISE])],
            (1, None, NOISE[0]),
        ),
        ([stacked(catch=CATCH, cpue=CPUE).assign(year=[*YEAR, *(YEAR + 0.75)])], (1, 0.75)),
        ([stacked(landings=TRAWL, discards=CATCH - TRAWL, survey=CPUE)], ()),
        (
            [
                stacked(trawl=TRAWL, line=CATCH - TRAWL).rename(columns={"value": "catch"}),
                table(cpue=CPUE),
            ],
            (),
        ),
    ],
)
def test_what_the_evidence_settles(tables, expected):
    assert_is_the_stock(read_catches(*tables), *expected)


@pytest.mark.parametrize(
    ("tables", "flag"),
    [
        (
            [table(catch=CATCH, discards=TRAWL, cpue=CPUE)],
            "--catch-column catch --catch-column discards",
        ),
        ([CATCHES, table(cpue=CPUE, foo=NOISE)], "--drop-column foo"),
        ([CATCHES, table(estimate=CPUE, foo=50 * NOISE)], "--drop-column foo"),
        (
            [CATCHES, table(cpue=CPUE, survey_legs=np.round(30 * NOISE))],
            "--drop-column survey_legs",
        ),
        ([CATCHES, FLEETS, table(A=NOISE, B=NOISE[::-1])], "--se-column"),
        ([table(cod=CATCH, haddock=TRAWL), table(cpue=CPUE)], "--catch-column cod"),
        ([table(catch=CATCH, cpue=CPUE, trawl=TRAWL)], "--drop-column trawl"),
        ([table(catch=CATCH, cpue=CPUE, cpue_var=NOISE)], "--drop-column cpue_var"),
        (
            [table(catch=CATCH, cpue=CPUE, survey=CPUE, se_acoustic=NOISE)],
            "--drop-column se_acoustic",
        ),
        ([table(catch=CATCH, cpue=CPUE, timing="early")], "--drop-column"),
        ([table(cod_catch=CATCH, cod_cpue=CPUE, ling_cpue=NOISE)], "--index-column cod_cpue"),
        ([stacked(catch=CATCH, cpue=CPUE, JPN=CPUE)], "--index-column cpue --index-column JPN"),
        ([CATCHES], "index of abundance"),
    ],
)
def test_a_doubt_that_matters_stops_with_the_flag_to_add(tables, flag):
    with pytest.raises(InputError, match=flag):
        read_catches(*tables)


def test_errors_follow_their_initials_and_an_index_left_out():
    errors = table(se_TR=NOISE[::-1], se_LL=NOISE)
    assert_array_equal(read_catches(CATCHES, FLEETS, errors).standard_errors["Longline"], NOISE)
    data = read_catches(*paths("catch cpue se-numbered"), index="Trawl")
    assert {name: each[0] for name, each in data.standard_errors.items()} == {"Trawl": 0.15}


def test_spicts_vectors_need_not_line_up():
    columns = {"timeC": YEAR, "obsC": CATCH, "timeI1": YEAR[5:] + 0.5, "obsI1": CPUE[5:]}
    columns |= {
        "stdevfacI1": 20 * NOISE[5:],
        "timeI2": 1990.75 + np.arange(33),
        "obsI2": np.ones(33),
    }
    data = read_catches(pd.DataFrame({name: pd.Series(y) for name, y in columns.items()}))
    assert_array_equal(data.years, np.arange(1990, 2023))
    assert_array_equal(data.indices["obsI1"][6:31], CPUE[5:])
    assert (data.timing["obsI1"][6], data.timing["obsI2"][0]) == (0.5, 0.75)
    assert data.relative_errors["obsI1"][6] == 20 * NOISE[5]


@pytest.mark.parametrize(
    "top", ['ASPIC-V7\n# A note\n"Cod"\nFIT 2\n30 2\nDATA', "FIT ## Mode\n'Cod'\n2\n30"]
)
def test_aspics_files(tmp_path, top):
    fleet = "".join(f"{y}  {i:.4e}  {c}\n" for y, i, c in zip(YEAR, CPUE, CATCH, strict=True))
    survey = "".join(f"{y}\t{-1 if y == 1991 else 2.5}\n" for y in YEAR)
    text = f'{top}\n"Catch and CPUE"\nCC\n{fleet.replace("e+", "d+")}"Spring"\n"I2"\n{survey}'
    (tmp_path / "cod.inp").write_text(text)
    data = read_catches(tmp_path / "cod.inp")
    assert_array_equal(data.catch, CATCH)
    assert_allclose(list(data.indices.values()), [CPUE, [np.nan, *[2.5] * 29]])
    assert [each[-1] for each in data.timing.values()] == [0.5, 1]


def test_an_old_workbook_and_a_span_of_years(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("cod")
    for (row, column), value in np.ndenumerate(
        np.array([[*CLEAN], *CLEAN.to_numpy().tolist()], object)
    ):
        sheet.write(row + 1, column, value)
    book.save(tmp_path / "cod.xls")
    assert_is_the_stock(read_catches(tmp_path / "cod.xls"))
    assert_array_equal(read_catches(tmp_path / "cod.xls", years=(1995, 2010)).catch, CATCH[4:20])
    with pytest.raises(InputError, match="no year from 2030"):
        read_catches(CLEAN, years=(2030, None))


def annual_nll(logs, catch, index, when=0.0, q=None, sigma=None):
    (r, capacity), stock = np.exp(logs[:2]), [np.exp(logs[1])]
    for each in catch:
        stock.append(max(stock[-1] * (1 + r * (1 - stock[-1] / capacity)) - each, 1e-9))
    gap = np.log(index / np.interp(np.arange(len(index)) + when, np.arange(len(stock)), stock))
    gap -= gap.mean() if q is None else np.log(q)
    sigma = sigma or np.sqrt(np.mean(gap**2))
    return np.sum(np.log(2 * np.pi * sigma**2) + (gap / sigma) ** 2) / 2


def least(function, start=(-1, 9.3)):
    return minimize(function, start, method="Nelder-Mead", tol=1e-10).fun


def test_a_late_index_and_times_that_vary_reach_the_fit():
    late = jaxfish.fit(read_catches(TABLES / "no-last-catch.csv"), time="annual")
    assert late.nll == pytest.approx(
        least(lambda x: annual_nll(x, CATCH, [*CPUE, 1.116])), abs=1e-6
    )
    assert len(late.biomass) == 31 and len(late.retrospective(2).peels) == 2
    data = read_catches(*paths("catch index-with-month"))
    expected = least(lambda x: annual_nll(x, CATCH, CPUE, data.timing["Trawl"]))
    assert jaxfish.fit(data, time="annual").nll == pytest.approx(expected, abs=1e-6)


def test_a_gap_in_the_catches_needs_the_state_space_model():
    data = read_catches(table(catch=np.where(YEAR == 2000, np.nan, CATCH), cpue=CPUE))
    with pytest.raises(InputError, match=r"catch of 2000 is missing.*state-space"):
        jaxfish.fit(data)


def test_q_and_sigma_can_be_fixed_or_given_a_prior():
    data = read_catches(CLEAN)
    held = jaxfish.fit(data, time="annual", fixed={"q": 2e-4, "sigma": 0.2})
    expected = least(lambda x: annual_nll(x, CATCH, CPUE, q=2e-4, sigma=0.2))
    assert held.ok and held.nll == pytest.approx(expected, abs=1e-6)
    priors = {"q": LogNormal(1e-4, 0.1), "sigma": LogNormal(0.3, 0.2)}
    fit = jaxfish.fit(data, time="annual", priors=priors)

    def objective(x):
        penalty = ((x[2] - np.log(1e-4)) / 0.1) ** 2 + ((x[3] - np.log(0.3)) / 0.2) ** 2
        return annual_nll(x, CATCH, CPUE, 0, *np.exp(x[2:])) + penalty / 2

    ours = np.log([fit.parameters[name] for name in ("r", "K", "q", "sigma")])
    assert fit.ok and objective(ours) == pytest.approx(least(objective, ours + 0.05), abs=1e-6)
