"""Columns that look like an index and are not, and the files of SPiCT, ASPIC and openMSE.

Every table is invented, in the layout of public ones.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish
from jaxfish import InputError, read_catches

TABLES = Path(__file__).parent / "tables"
YEAR, CATCH, CPUE = pd.read_csv(TABLES / "clean.csv").to_numpy().T
YEAR = YEAR.astype(int)
WOBBLE = np.exp(np.random.default_rng(0).normal(0, 0.1, (3, 30)))
SURVEY = (40 * CPUE * WOBBLE[0]).round(2)
FISHING_RATE = (CATCH / CPUE / 700 * WOBBLE[1]).round(3)
OTHER_CATCH = (600 * WOBBLE[2] ** 3).round()
JULY = pd.to_datetime([f"{year}-07-16" for year in YEAR])


def table(columns):
    return pd.DataFrame({"year": YEAR} | columns)


def refusal(*sources, **keywords):
    with pytest.raises(InputError) as caught:
        read_catches(*sources, **keywords)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "msy"),
    [
        ("index-times.csv", 973.159),
        pytest.param("rows-with-biology.csv", 992.575, marks=pytest.mark.slow),
        pytest.param("two-fleets.inp", 974.386, marks=pytest.mark.slow),
    ],
)
def test_the_files_of_other_programs_give_the_right_msy(name, msy):
    assert jaxfish.fit(read_catches(TABLES / name)).msy == pytest.approx(msy, abs=2e-3)


TIMES = {
    "decimal years": YEAR + 0.538,
    "dates": JULY.strftime("%d/%m/%Y"),
    "yyyymmdd": JULY.strftime("%Y%m%d").astype(int),
    "yyyymm": JULY.strftime("%Y%m").astype(int),
    "Excel's days": (JULY - pd.Timestamp("1899-12-30")).days,
    "R's days": (JULY - pd.Timestamp("1970-01-01")).days,
}


@pytest.mark.parametrize("name", ["year.index1", "index1_yr", "survey", "index2", "t1", "date"])
@pytest.mark.parametrize("form", TIMES)
def test_times_are_timing_whatever_their_name(name, form):
    times = pd.Series(TIMES[form]).where(YEAR > 1994)
    frame = table({"catch": CATCH, name: times, "index1": np.where(YEAR > 1994, CPUE, np.nan)})
    data = read_catches(frame)
    assert list(data.indices) == ["index1"]
    assert_allclose(data.timing["index1"][4:], 0.538, atol=2e-3)
    assert "holds times, not an index" in refusal(frame, index=name)


@pytest.mark.parametrize("names", [("year.cpue", "year.survey"), ("time", "time.1")])
def test_each_index_takes_its_own_times(names):
    first, second = names
    columns = {"catch": CATCH, first: YEAR + 0.125, "cpue": CPUE, second: YEAR + 0.875}
    data = read_catches(table(columns | {"survey": SURVEY}))
    assert {name: when[0] for name, when in data.timing.items()} == {"cpue": 0.125, "survey": 0.875}


def test_an_index_named_by_a_flag_takes_the_times_beside_it():
    data = read_catches(table({"catch": CATCH, "t1": YEAR + 0.25, "A": CPUE}), index="A")
    assert data.timing["A"][0] == 0.25


def test_whole_years_beside_an_index_are_no_second_index():
    late = np.where(YEAR > 1994, YEAR, np.nan)
    data = read_catches(table({"catch": CATCH, "year.index1": late, "index1": CPUE}))
    assert (list(data.indices), data.timing) == (["index1"], {})


@pytest.mark.parametrize("order", [1, -1])
def test_times_of_other_years_than_their_rows_stop_the_reader(order):
    pair = [("year.index1", YEAR + 3.5), ("index1", CPUE)][::order]
    assert "1994 in the row of 1991" in refusal(table({"catch": CATCH} | dict(pair)))


def test_one_mistyped_time_is_reported():
    times = np.where(YEAR == 2000, 200.5, YEAR + 0.5)
    complaint = refusal(table({"catch": CATCH, "year.index1": times, "index1": CPUE}))
    assert "row 10, column 'year.index1'" in complaint


RATIOS = ["F/Fmsy", "F_FMSY", "FFmsy", "B/Bmsy", "SSB/SSBmsy", "Biomass (B/Bmsy)", "SSB/SSB0"]
RATIOS += ["harvest rate", "Yield/SSB", "catch/biomass", "exploitation index", "F (2-4)", "Fbar"]
RATIOS += ["FishingPressure", "Recruitment index", "depletion", "harvest fraction"]


@pytest.mark.parametrize("name", RATIOS)
def test_a_ratio_is_neither_taken_nor_proposed(name):
    ratio = {name: FISHING_RATE, f"{name} sd": WOBBLE[0] / 5}
    data = read_catches(table({"catch": CATCH, "cpue": CPUE} | ratio))
    assert (list(data.indices), data.timing, data.standard_errors) == (["cpue"], {}, {})
    assert name not in refusal(table({"catch": CATCH} | ratio))
    assert name not in refusal(table({"catch": CATCH}), table(ratio))


def test_a_ratio_that_is_asked_for_is_taken_with_a_notice():
    data = read_catches(table({"catch": CATCH, "B/Bmsy": CPUE}), index="B/Bmsy")
    assert any("named like a ratio" in notice for notice in data.notices)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ([{"catch": CATCH, "index1": CPUE, "index2": FISHING_RATE}], "as a fishing rate does"),
        ([{"catch": CATCH, "stock index": FISHING_RATE, "cpue": CPUE}], "'stock index' may not"),
        ([{"catch": CATCH, "effort": CATCH / CPUE, "ICES index": FISHING_RATE}], "'effort'"),
        ([{"catch": CATCH}, {"b": CATCH * WOBBLE[0] / 1000}], "it follows 'catch'"),
        ([{"catch": CATCH}, {"POK": OTHER_CATCH}], "the catch of another"),
        ([{"catch": CATCH}, {"haddock": OTHER_CATCH / 1000}], "the catch of another"),
        ([{"catch": CATCH, "cpue": CPUE, "survey": 1}], "never changes"),
        ([{"catch": CATCH, "cpue": CPUE, "NAO index": np.log(WOBBLE[0])}], "negative values"),
        ([{"cod catch": CATCH, "haddock cpue": CPUE}], "another stock"),
        ([{"catch": CATCH, "cod cpue": CPUE, "ling cpue": SURVEY}], "another stock"),
        ([{"catch": CATCH, "cpue": CPUE, "ling landed biomass": OTHER_CATCH}], "each be the catch"),
        ([{"catch": CATCH}, {"estimate": CPUE, "x": FISHING_RATE}], "what 'x' holds"),
        ([{"catch": CATCH}, {"x": FISHING_RATE}], "and falls with the catch"),
    ],
)
def test_a_column_whose_values_raise_a_doubt_is_named_and_not_proposed(tables, cause):
    complaint = refusal(*map(table, tables))
    assert cause in complaint
    assert set(re.findall(r"--index-column ([^( ]+)", complaint)) <= {"estimate"}


def test_the_catches_of_other_species_are_not_proposed():
    frame = table({"COD": CATCH, "HAD": OTHER_CATCH})
    assert "HAD" not in refusal(frame, catch="COD")
    assert "haddock" not in refusal(table({"catch": CATCH, "haddock": OTHER_CATCH}))


def test_true_indices_of_random_stocks_raise_no_doubt():
    rng = np.random.default_rng(1)
    for _ in range(100):
        rate = rng.uniform(0.05, 0.3) * np.exp(np.cumsum(rng.normal(0, rng.uniform(0, 0.2), 30)))
        rate, stock = np.minimum(rate, 0.6), [10 ** rng.uniform(2, 5)]
        for each in rate[:-1]:
            stock.append(stock[-1] * (1 + 0.5 * (1 - stock[-1] / stock[0]) - each))
        noise = np.exp(rng.normal(0, rng.uniform(0.05, 0.4), (3, 30)))
        indices = dict(zip(["cpue", "survey", "Norway index"], stock * noise, strict=True))
        assert list(read_catches(table({"catch": rate * stock} | indices)).indices) == [*indices]


def aspic_series(title, code, *columns):
    rows = zip(YEAR, *columns, strict=True)
    lines = [f"  {year}" + "".join(f"  {x: .6E}" for x in values) for year, *values in rows]
    return "\n".join([f'"{title}"', code, *lines, ""])


ASPIC_TOPS = {
    5: 'FIT  ## Run type\n"Run 2 (all series)"\nLOGISTIC YLD SSE\n2 ## Verbosity\n4\n30 ## Years\n',
    7: 'ASPIC-V7\n# A note\n"Run 2"\nFIT 102\nLOGISTIC YLD SSE\n30 4\nB1K 0.9 0 0.1 1\nDATA\n',
}


@pytest.mark.parametrize("version", ASPIC_TOPS)
def test_aspics_fleets_are_added_up(tmp_path, version):
    # The first fleet lands as much as the other two, and is still no total.
    text = ASPIC_TOPS[version] + "".join(
        [
            aspic_series("Japan longline CPUE, yield", "CC", CPUE, CATCH / 2),
            aspic_series("Spain, shrimp boats", "CE", CATCH / 4 / SURVEY, CATCH / 4),
            aspic_series("Unreported", "CC", -np.ones(30), CATCH / 4),
            aspic_series("I0", "I0", SURVEY),
        ]
    )
    path = tmp_path / "cod.inp"
    path.write_text(text + "\nNotes: the catch of 2020 is provisional\n")
    data = read_catches(path)
    assert_allclose(data.catch, CATCH)
    assert_allclose(list(data.indices.values()), [CPUE, SURVEY, SURVEY], rtol=1e-6)
    assert [when[0] for when in data.timing.values()] == [0.5, 0.5, 0]
    assert data.effort is None
    path.write_text(text.replace("  2005 ", "  2OO5 "))
    assert "'2OO5' is not a year" in refusal(path)


@pytest.mark.parametrize("years", [YEAR, np.arange(1, 31)])
def test_openmses_data_file(tmp_path, years):
    rows = [["Name", "Data"], ["Name", "Cod"], ["Last Historical Year", years[-1]], [], ["Biology"]]
    rows += [["M", 0.2], ["CV M", 0.1], ["Time-Series"], ["Year", *years], ["Catch", *CATCH]]
    rows += [["CV Catch", 0.1], ["Effort", *["NA"] * 30], ["CV Effort", *[0.2] * 30]]
    rows += [["Abundance index", *CPUE], ["CV Abundance index", 0.3], ["Index 1", *SURVEY]]
    rows += [["CV Index 1", *WOBBLE[0] / 5], ["Vuln Index 1", 0.1, 0.5, 1, 1, 1, 1], ["Index 2"]]
    rows += [["CV Index 2", *[0.2] * 30], ["Recruitment index", *WOBBLE[1]]]
    rows += [["CV Recruitment index", *[0.2] * 30], ["Mean length", *50 * WOBBLE[2]]]
    rows += [["CAA 2019", 0, 4, 9, 2], ["CAL_bins", *range(0, 400, 10)], ["CAL 2019", *range(39)]]
    rows += [["Current stock abundance", 5000], ["Catch Reference", 900], ["Units", "tonnes"]]
    path = tmp_path / "cod.csv"
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    data = read_catches(path)
    assert_array_equal([data.years, data.catch], [years, CATCH])
    assert list(data.indices) == ["Abundance index", "Index 1"]
    assert_array_equal(list(data.indices.values()), [CPUE, SURVEY])
    assert list(data.standard_errors) == ["Index 1"]


@pytest.mark.parametrize("year", ["2001", "2010", "2024"])
@pytest.mark.parametrize("damaged", ["", "#REF!", "about 2001"])
def test_a_damaged_year_across_the_top_is_reported(tmp_path, year, damaged):
    text = (TABLES / "rows-with-biology.csv").read_text()
    (tmp_path / "cod.csv").write_text(text.replace(year, damaged))
    assert f"{damaged!r} is not a year" in refusal(tmp_path / "cod.csv")
