"""Layouts of catch tables, the roles of their columns, and what is refused."""

import subprocess
import sys
import zipfile

import click
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfish.cli.catch_options import catch_options
from jaxfish.core.errors import InputError
from jaxfish.fitting.data import CatchData
from jaxfish.io.catches import read_catches
from jaxfish.io.reading import sheets
from jaxfish.io.reading.headers import role
from jaxfish.io.series import read_series

YEARS = list(range(2001, 2007))
CATCH = [1500.5, 12000, 900, 0, 1300, 1250]
INDEX = [1.25, 1.1, np.nan, 0.93, 0.87, 0.8]
OTHER = [20.0, 18, 17, 15, 16, 12]
ERROR = [0.1, 0.2, 0.15, 0.1, 0.3, 0.25]


def table(**columns):
    return pd.DataFrame({"year": YEARS} | columns)


CLEAN = table(catch=CATCH, index=INDEX).to_csv(index=False, lineterminator="\n")


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(content, name="cod.csv", encoding="utf-8"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return name

    return write


def assert_is_cod(data):
    assert_array_equal(data.years, YEARS)
    assert_array_equal(data.catch, CATCH)
    assert_array_equal(next(iter(data.indices.values())), INDEX)


def refusal(*sources, **keywords):
    with pytest.raises(InputError) as caught:
        read_catches(*sources, **keywords)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_notices_account_for_every_column_and_gap(save):
    data = read_catches(save(table(Landings=CATCH, CPUE=INDEX, price=OTHER)))
    assert_is_cod(data)
    assert data.name == "cod"
    assert data.notices == (
        "cod.csv: 'year' is the year, 'Landings' is the catch, 'CPUE' is an index",
        "cod.csv: did not use 'price'",
        "cod.csv: 'CPUE' has no value in 2003: taken as missing",
    )


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("year", ["Year", "yr", "Año", "Fishing year", "catch_year"]),
        ("catch", ["ct", "Total catch (t)", "Landings t/yr", "catch per year", "obsC", "Capturas"]),
        (
            "index",
            [
                "bt",
                "catch (kg/hour)",
                "CPUE (kg/h)",
                "catch per unit effort",
                "Catch/effort",
                "obsI",
                "I2",
            ],
        ),
        ("effort", ["Effort [days]", "fishing days", "hooks"]),
        ("standard error", ["se_index2", "CPUE.CV", "Index (SE)", "S.E.", "log_sd"]),
        ("stock", ["Stock", "StockID", "Species name"]),
        ("aside", ["cpue_lower", "catch flag", "log CPUE", "catch limit", "price", "survey_hauls"]),
        ("removals", ["Discards (t)", "recreational catch", "IUU"]),
        ("timing", ["Month", "survey month", "timeI2", "day of year", "cpue_timing"]),
        (None, ["stock status", "JPN"]),
    ],
)
def test_roles_by_name(kind, names):
    assert [role(name) for name in names] == [kind] * len(names)


def test_data_frames_however_indexed():
    frame = table(catch=CATCH, cpue=INDEX)
    unnamed = frame.set_index("year").rename_axis(None)
    for each in (
        frame,
        frame.set_index("year"),
        unnamed,
        frame.reset_index(),
        frame.convert_dtypes(),
    ):
        data = read_catches(each)
        assert_is_cod(data)
        assert list(data.indices) == ["cpue"]


def test_keywords_overrule_names():
    frame = table(a=CATCH, b=INDEX, c=ERROR, catch=OTHER, cpue=OTHER).rename(columns={"year": "n"})
    data = read_catches(frame, year="N", catch="A", index="b", standard_error="c", stock="hake")
    assert_is_cod(data)
    assert (data.name, list(data.indices)) == ("hake", ["b"])
    assert_array_equal(data.standard_errors["b"], ERROR)
    assert "did you mean 'cpue'" in refusal(frame, index="cpeu")
    assert "two uses" in refusal(frame, catch="a", index="a")


def test_several_catches_are_added_only_when_asked():
    frame = table(catch_trawl=CATCH, catch_line=OTHER, cpue=INDEX)
    assert "--catch-column (catch= in Python)" in refusal(frame)
    data = read_catches(frame, catch=["catch_trawl", "catch_line"])
    assert_array_equal(data.catch, np.add(CATCH, OTHER))


def test_an_unknown_column_is_not_taken_for_an_index():
    complaint = refusal(table(catch=CATCH, temperature=OTHER, JPN=INDEX))
    assert "--index-column" in complaint and complaint.endswith("the role of 'JPN'")
    assert "standardised, or" in refusal(table(catch=CATCH, cpue=INDEX, cpue_std=ERROR))


def test_effort_alone_gives_catch_over_effort():
    data = read_catches(table(catch=CATCH, effort=OTHER))
    expected = np.where(np.array(CATCH) > 0, np.divide(CATCH, OTHER), np.nan)
    assert_array_equal(data.indices["cpue"], expected)
    assert_array_equal(data.effort, OTHER)
    assert "catch over effort" in data.notices[-1]


@pytest.mark.parametrize("mark", [0, -1, -9999])
def test_an_index_of_zero_or_less_is_missing(mark):
    data = read_catches(table(catch=CATCH, index=np.nan_to_num(INDEX, nan=mark)))
    assert_is_cod(data)
    assert "zero or negative in 2003" in data.notices[-1]


def test_standard_errors_find_their_index():
    frame = table(catch=CATCH, catch_cv=ERROR, cpue=INDEX, survey=OTHER, survey_cv=ERROR)
    errors = read_catches(frame).standard_errors
    assert list(errors) == ["survey"]
    assert_allclose(np.sqrt(np.expm1(errors["survey"] ** 2)), ERROR)
    assert read_catches(frame, drop="survey").standard_errors == {}
    assert "which index" in refusal(table(catch=CATCH, cpue=INDEX, survey=OTHER, se=ERROR))
    assert "too large for a log-scale" in refusal(table(catch=CATCH, cpue=INDEX, se=OTHER))


def test_jabba_files_by_name_or_by_order(save):
    catch, cpue = table(Total=CATCH), table(JPN_LL=INDEX, USA_SE=OTHER)
    errors = table(JPN_LL=ERROR, USA_SE=ERROR[::-1])
    files = [save(errors, "seCOD.csv"), save(catch, "CatchCOD.csv"), save(cpue, "cpueCOD.csv")]
    data = read_catches(*files)
    assert_is_cod(data)
    assert_array_equal(data.indices["USA_SE"], OTHER)
    assert_array_equal(data.standard_errors["USA_SE"], ERROR[::-1])
    for picked in (read_catches(*files, drop="USA_SE"), read_catches(*files, index="jpn_ll")):
        assert list(picked.indices) == list(picked.standard_errors) == ["JPN_LL"]
    data = read_catches(catch, table(JPN_LL=INDEX), table(JPN_LL=ERROR))
    assert_is_cod(data)
    assert_array_equal(data.standard_errors["JPN_LL"], ERROR)


def test_two_index_files_are_not_taken_for_errors(save):
    catch = save(table(catch=CATCH))
    first, second = save(table(cpue=INDEX), "cpue1.csv"), save(table(cpue=ERROR), "cpue2.csv")
    data = read_catches(catch, first, second)
    assert (list(data.indices), data.standard_errors) == (["cpue1 cpue", "cpue2 cpue"], {})
    assert "another table too" in refusal(catch, table(cpue=INDEX), table(cpue=OTHER))


def test_files_are_joined_on_year_not_on_row():
    index = pd.DataFrame({"yr": [2007, *YEARS[::-1]], "cpue": [5, *INDEX[::-1]]}).dropna()
    data = read_catches(table(catch=CATCH), index)
    assert_array_equal(data.catch, [*CATCH, np.nan])
    assert_array_equal(data.indices["cpue"], [*INDEX, 5])
    assert any("no catch for 2007" in notice for notice in data.notices)


def test_tables_side_by_side_must_agree_on_the_year():
    assert_is_cod(read_catches(table(obsC=CATCH, timeI=np.add(YEARS, 0.5), obsI=INDEX)))
    shifted = table(obsC=CATCH, timeI=np.add(YEARS, 2), obsI=INDEX)
    assert "row 1, column 'timeI': 2003 in the row of 2001" in refusal(shifted)
    assert_is_cod(read_catches(shifted, drop="timeI"))


def test_a_header_merged_over_two_columns(save):
    rows = table(a=CATCH, b=INDEX, c=OTHER).to_csv(index=False, header=False)
    data = read_catches(save("Year,Catch,CPUE,\n,t,trawl,line\n" + rows))
    assert_is_cod(data)
    assert list(data.indices) == ["CPUE trawl", "CPUE line"]


def test_cmsy(save):
    rows = [
        f'{stock},{year},{catch * scale},"{"NA" if np.isnan(index) else index}",,'
        for stock, scale in (("her-47", 2), ("Cod-347", 1))
        for year, catch, index in zip(YEARS, CATCH, INDEX, strict=True)
    ]
    path = save("\n".join(["Stock,yr,ct,bt,,", *rows]))
    data = read_catches(path, stock="cod-347")
    assert_is_cod(data)
    assert data.name == "Cod-347"
    assert "2 stocks ('her-47', 'Cod-347'); choose one with --stock" in refusal(path)
    assert "no stock 'cod'; it has 'Cod-347'" in refusal(path, stock="cod")


def test_fishstatj(save):
    def row(labels, values, first_flag=""):
        return f'{labels},0,"{first_flag}",' + ",".join(f'{value},"E"' for value in values)

    lines = [
        '"Country (Name)","ASFIS species (Name)",'
        + ",".join(f'"[{year}]","S"' for year in [2000, *YEARS]),
        row('"Côte d\'Ivoire","Cod"', CATCH, first_flag="..."),
        row('"Korea, Republic of","Cod"', OTHER),
        row('"Totals - Tonnes - live weight",""', np.add(CATCH, OTHER)),
        '"FAO. 2024. Fishery and Aquaculture Statistics."',
    ]
    files = save("\n".join(lines), "fao.csv", "latin-1"), save(table(cpue=INDEX))
    assert_is_cod(read_catches(*files, stock="Côte d'Ivoire, cod"))
    assert_array_equal(read_catches(*files, stock="Korea").catch, [0, *OTHER])
    assert_array_equal(read_catches(*files, stock="Totals").catch[1:], np.add(CATCH, OTHER))
    assert "2 stocks" in refusal(*files, stock="Cod")


def test_a_table_on_its_side(save):
    wide = table(catch=CATCH, cpue=INDEX).set_index("year").T.rename_axis("Year").reset_index()
    assert_is_cod(read_catches(save(wide)))
    assert_is_cod(read_catches(wide[wide.columns[::-1]]))
    assert "row 2, column '2003': " in refusal(save(wide.replace(900, -900)))


def test_workbook_sheets(tmp_path):
    path = tmp_path / "cod.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Landings by year"]}).to_excel(book, sheet_name="Notes")
        table(catch=CATCH).to_excel(book, sheet_name="Catch", startrow=2, startcol=1, index=False)
        table(trawl=INDEX).to_excel(book, sheet_name="CPUE", index=False)
    assert "'Catch', 'CPUE' hold tables; choose with --sheet" in refusal(path)
    assert "did you mean 'Catch'" in refusal(path, sheet="catches")
    assert_is_cod(read_catches(path, sheet=["catch", "cpue"]))


def test_a_formula_that_was_never_calculated_is_not_a_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in [("year", "catch", "index"), *zip(YEARS, CATCH, ["=B2/9", *OTHER[1:]], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "cod.xlsx")
    assert "row 2, column 'index': the formula has no" in refusal(tmp_path / "cod.xlsx")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2003,", "2002,", "row 4, column 'year': 2002 appears twice (also row 3"),
        ("2003,", "1003,", "2001 follows 1003"),
        ("2003,", ",", "row 4, column 'year': the cell is empty"),
        ("2006,", "2OO6,", "row 7, column 'year': '2OO6' is not a year"),
        *(("2006,", f"{bad},", f"'{bad}' is not a year") for bad in ("#REF!", "#N/A", "#####")),
        ("2003,", "2003.5,", "row 4, column 'year': '2003.5' is not a year"),
        ("900.0", "-900", "row 4, column 'catch': the catch of 2003 is negative"),
        ("900.0", "about 900", "row 4, column 'catch': 'about 900' is not a number"),
        ("900.0", "900²", "row 4, column 'catch': '900^2' is not a number"),
        ("900.0", "1e999", "row 4, column 'catch': '1e999' is not a number"),
        ("0.93", '"0,93"', "row 5, column 'index': '0,93' is not a number with a decimal point"),
        ("0.93", "#DIV/0!", "row 5, column 'index': '#DIV/0!' is not a number"),
        ("12000.0", "12,000", "row 3: 4 cells under a header of 3"),
        ("900.0", "1,900", "row 4: 4 cells under a header of 3"),
        ("0.93", '"0.93', "a quote that is not closed"),
        ("0.93", "", "column 'index': too few points"),
        ("2004,", "year,index,catch\n2004,", "row 5: a second table starts here"),
        ("year,catch,index\n", "", "found no header"),
        (CLEAN, "", "it is empty"),
    ],
)
def test_what_is_wrong_is_named(save, old, new, message):
    complaint = refusal(save(CLEAN.replace(old, new)))
    assert complaint.startswith("cod.csv")
    assert message in complaint


def test_limits_and_files_of_other_kinds(save, monkeypatch):
    assert "cannot read absent.csv" in refusal("absent.csv")
    assert "path or a pandas data frame, not list" in refusal([1, 2])
    assert "plain xlsx or CSV" in refusal(save("\xd0\xcf\x11\xe0", "old.xls", "latin-1"))
    assert "not a readable xlsx" in refusal(save("PK\x03\x04cut short", "cut.xlsx"))
    with zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    monkeypatch.setattr(sheets, "MAX_UNPACKED_MEGABYTES", 1)
    assert "unpacks to more than the limit of 1 MB" in refusal("big.xlsx")
    monkeypatch.setattr(sheets, "MAX_CELLS", 10)
    assert "10 cells" in refusal(save(CLEAN))
    monkeypatch.setattr(sheets, "MAX_MEGABYTES", 1)
    assert "larger than the limit of 1 MB" in refusal(save(" " * 2**21))


def test_the_example_gives_way_to_a_file_of_that_name(save):
    assert read_catches("example").name == "simulated-catches"
    assert_is_cod(read_catches(save(CLEAN, "example")))


def test_series_at_any_times(save):
    text = "Counts\ntime;hare;lynx;site\n2,5;30;NA;a\n0;47,2;-6;b\n1,750;70;9;c\n"
    frame = read_series(save(text))
    assert frame.index.tolist() == [0, 1.75, 2.5]
    assert_array_equal(frame, [[47.2, -6], [70, 9], [30, np.nan]])
    assert "did not use 'site'" in frame.attrs["notices"][-1]
    assert list(read_series("cod.csv", drop="lynx")) == ["hare"]
    assert list(read_series(table(a=CATCH), table(b=OTHER))) == ["a", "b"]
    with pytest.raises(InputError, match="row 4, column 'time': 0 appears twice"):
        read_series(save(text.replace("2,5", "0")))


def test_flags_reach_the_reader_and_notices_go_to_standard_error(save, capsys):
    @click.command()
    @catch_options
    def command(read):
        return read

    path = save(table(a=CATCH, b=INDEX, c=OTHER))
    flags = ["--catch-column", "a", "--index-column", "b", "--index-column", "c"]
    read = command.main([path, *flags], standalone_mode=False)
    data = read.catches()
    assert_is_cod(data)
    assert (read.paths, list(data.indices)) == ((path,), ["b", "c"])
    assert capsys.readouterr() == ("", "\n".join(data.notices) + "\n")
    with pytest.raises(InputError, match="--catch-column is for catch tables"):
        read.series()


def test_reading_needs_no_jax():
    code = (
        "import sys, jaxfish.cli.catch_options; assert 'numpy' not in sys.modules;"
        "import jaxfish.io.catches, jaxfish.io.series; assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_data_built_by_hand_is_converted():
    data = CatchData(range(2001, 2007), CATCH, {"cpue": pd.Series(INDEX).fillna(-1)})
    assert_is_cod(data)
    assert "taken as missing" in data.notices[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": YEARS[::-1]}, "2005 follows 2006"),
        ({"years": np.add(YEARS, 0.5)}, "whole numbers"),
        ({"catch": CATCH[1:]}, "each of the 6 years"),
        ({"catch": np.negative(OTHER)}, "is -20 in 2001"),
        ({"timing": {"cpue": OTHER}}, "from 0 to 1, but is 20 in 2001"),
        ({"catch": list("abcdef")}, "list of numbers"),
        ({"indices": INDEX}, "map names to series"),
        ({"effort": np.negative(OTHER)}, "is -20 in 2001"),
        ({"standard_errors": {"cpeu": ERROR}}, "did you mean 'cpue'"),
    ],
)
def test_data_built_by_hand_is_checked(change, message):
    with pytest.raises(InputError, match=message):
        CatchData(**{"years": YEARS, "catch": CATCH, "indices": {"cpue": INDEX}} | change)


def test_published_series_read_as_pandas_reads_them(reference_data):
    for name in ("polacheck_albacore", "aspic_swordfish_north", "yellowfin_pella1969"):
        path = reference_data / f"{name}.csv"
        data, expected = read_catches(path), pd.read_csv(path)
        assert_allclose(data.catch, expected["catch"])
        assert_allclose(data.indices["index"], expected["index"])
    south = [reference_data / f"iccat_swordfish_south{end}.csv" for end in ("", "_se")]
    data = read_catches(*south, drop="index")
    assert list(data.indices) == list(data.standard_errors) == [f"index{n}" for n in range(2, 9)]
    assert_allclose(data.standard_errors["index8"], pd.read_csv(south[1])["se_index8"])
    assert read_series(reference_data / "hudson_lynx_hare.csv").loc[1901].tolist() == [6.1, 47.2]
