"""Files as people save and type them give the clean file's result, or a message."""

import random
import unicodedata

import pytest
from numpy.testing import assert_array_equal

from jaxfish.core.errors import InputError
from jaxfish.io.catches import read_catches
from jaxfish.io.files import decode
from jaxfish.io.typed_toml import parse_toml

CLEAN = """year,catch,index
2001,1500.5,1.234
2002,12000,1.1
2003,900,
2004,1100,0.93
2005,1300,0.871
2006,1250,0.8
"""
LINES = CLEAN.splitlines()
TOML = 'name = "Lac Léman"\n[problem]\nlower = -1.5\n'


@pytest.fixture
def read(tmp_path):
    def run(content, **keywords):
        path = tmp_path / "cod.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_catches(path, **keywords)

    return run


def numbers(data):
    return [data.years, data.catch, *data.indices.values()]


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "latin-1": CLEAN.replace("year,catch", "Año,Captura").encode("latin-1"),
    "cyrillic": ("Уловы трески по годам\n" + CLEAN.replace("year,catch", "Год,Вылов")).encode(
        "cp1251"
    ),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("catch", "catch, t"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace("900,", "900,NA").replace(",", "   "),
    "row names from R": "\n".join([LINES[0], *(f'"{n}",{x}' for n, x in enumerate(LINES[1:], 1))]),
    "thousands": CLEAN.replace("12000", '"12,000"').replace("1500", "1\u202f500"),
    "full-width digits": CLEAN.replace("900", "\uff19\uff10\uff10"),
    "units in names": CLEAN.replace(LINES[0], " YEAR , Catch (t) , CPUE [kg/h] "),
    "units in a row": CLEAN.replace("index\n", "index\nyear,t,kg/h\n"),
    "title and details": "Cod, by year\nYear,2024\nSource,Ministry\n\n" + CLEAN,
    "a long preamble": "# revised in 2024, with 3 fleets\n" * 30 + CLEAN.replace(",", ";"),
    "total and notes": CLEAN + "Total,18050.5,\n,,\n* provisional\nSource: FAO,2024\n",
    "a year to come": CLEAN + "2007,,\n",
    "repeated header": CLEAN.replace("2004", f"{LINES[0]}\n2004"),
    "seasons": CLEAN.replace("2001", "2001/02").replace("2002", "2002-2003"),
    "dates": CLEAN.replace("2001", "2001-01-01").replace("2002", "31 Dec 2002"),
    "fenced": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(read, name):
    assert_array_equal(numbers(read(VARIANTS[name])), numbers(read(CLEAN)))


@pytest.mark.parametrize(("separator", "mark"), [(";", "."), (";", ","), ("\t", "."), (",", ",")])
def test_a_mark_that_the_file_cannot_settle_is_asked_for(read, separator, mark):
    rows = [("year", "catch", "index"), *((f"200{n}", f'"{n}{mark}250"', "7") for n in range(1, 6))]
    text = "\n".join(map(separator.join, rows))
    with pytest.raises(InputError, match=r"row 2, column 'catch': .* 1.25 or 1250; .*--decimal"):
        read(text)
    assert read(text, decimal=mark).catch[0] == 1.25
    assert read(text, decimal="comma" if mark == "." else "point").catch[0] == 1250
    # One telling cell in another column is enough.
    assert read(text.replace("7", f'"7{mark}5"', 1)).catch[0] == 1.25


def test_thousands_among_whole_numbers_are_not_read_as_decimals(read):
    catches = ["441", "682", "1.419", "1.648", "950"]
    rows = [f"200{n};{catch};0.{n}" for n, catch in enumerate(catches, 1)]
    with pytest.raises(InputError, match=r"row 4, column 'catch': .* 1.419 or 1419"):
        read("\n".join(["year;catch;index", *rows]))


def test_three_decimals_in_a_comma_separated_file_are_ordinary(read):
    text = "year,catch,index\n" + "".join(f"200{n},{n}.250,1.234\n" for n in range(1, 6))
    assert_array_equal(read(text).catch, [1.25, 2.25, 3.25, 4.25, 5.25])


def test_any_mix_of_habits_is_read_exactly_or_asks_for_the_mark(read):
    rng, asked = random.Random(0), 0
    for _ in range(200):
        separator, (mark, group) = rng.choice(",;\t"), rng.choice([".,", ",.", ", ", ".'"])
        group, places = rng.choice([group, ""]), rng.choice([0, 1, 3])
        scale = 10 ** rng.randint(1, 7)
        rows = [
            (year, *(round(rng.uniform(1, scale), places) for _ in range(2)))
            for year in range(1990, 1990 + rng.randint(5, 12))
        ]
        style = str.maketrans({",": group, ".": mark})
        cells = [
            [str(year), *(f"{value:,.{places}f}".translate(style) for value in values)]
            for year, *values in rng.sample(rows, len(rows))
        ]
        order, pad = rng.sample(range(3), 3), rng.choice(["", " "])
        lines = [
            (separator + pad).join(f'"{row[i]}"' if separator in row[i] else row[i] for i in order)
            + rng.choice(["", "", "\n"])
            for row in [["Year", "CATCH (t)", "cpue"], *cells]
        ]
        text = rng.choice(["", "Cod; by year, in tonnes\n"]) + rng.choice(["\n", "\r\n"]).join(
            lines
        )
        content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        # Points for thousands between commas cannot be told from an ordinary file.
        decimal = mark if (separator, group) == (",", ".") else None
        try:
            data = read(content, decimal=decimal)
        except InputError as error:
            assert "--decimal" in str(error), text
            data, asked = read(content, decimal=mark), asked + 1
        assert list(zip(*numbers(data), strict=True)) == rows, text
    assert asked < 40


def test_a_damaged_file_is_read_or_refused_in_one_line(read):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        content = bytearray(rng.choice([CLEAN, "s,2001,2002,2003\ncatch,1,2,3\nbt,3,2,1"]).encode())
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 20])] = rng.choices(b',;"\n\t .-e09x\0\xe9', k=1)
        try:
            assert not (read(bytes(content)).catch < 0).any()
        except InputError as error:
            assert "cod.csv" in str(error) and "\n" not in str(error)
            refused += 1
    assert 0 < refused < 400


def test_a_guessed_code_page_is_owned_up_to(read):
    assert any("read as cp1252" in notice for notice in read(VARIANTS["latin-1"]).notices)
    assert decode("Léman, ".encode() + "Côte".encode("cp1252")) == ("Léman, Côte", "cp1252")


@pytest.mark.parametrize(
    "content",
    [
        *(TOML.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        unicodedata.normalize("NFD", TOML).encode(),
        TOML.replace("\n", "\r").encode(),
        TOML.replace(" ", "\u00a0").replace("-", "\u2212").encode(),
        TOML.replace('"L', "\u201cL").replace('n"', "n\u201d").encode(),
        f"```toml\n{TOML}```".encode(),
    ],
)
def test_toml_as_typed(content):
    assert parse_toml(content) == {"name": "Lac Léman", "problem": {"lower": -1.5}}


def test_mending_toml_leaves_text_as_it_was_meant():
    text = 'a = "1990\u20132020"\nb = \u20131\n'
    assert parse_toml(text.encode()) == {"a": "1990\u20132020", "b": -1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"r = 0,5\n", "r = 0,5; write decimals with a point"),
        (b"a = 1\nharvest = effort\n", "line 2.* put text in"),
        ('a = 1\nb = "Байкал"'.encode("cp1251"), "line 2 is not UTF-8"),
        ('b = "동해 명태"'.encode("cp949"), "line 1 is not UTF-8"),
        (TOML.encode("utf-16")[:-1], "damaged"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
    ],
    ids=["comma", "bare text", "cp1251", "cp949", "cut short", "deep"],
)
def test_toml_that_cannot_be_read_says_why(content, message):
    with pytest.raises(InputError, match=message):
        parse_toml(content)
