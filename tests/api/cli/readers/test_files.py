"""Tables as people save them give the clean table, or a message that names the cause."""

import datetime
import gzip
import io
import tempfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow
import pyreadstat
import pytest

from pymc_quantile.cli.options import parser
from pymc_quantile.cli.readers import files
from pymc_quantile.cli.readers.files import open_table
from pymc_quantile.cli.readers.request import ColumnRequest

CLEAN = pd.DataFrame(
    {
        "région": ["Zürich", "None", "a, b; c", "Zürich"],
        "y": [1234.5, -0.25, 3.0, 4.125],
        "x": [1.0, 20.0, np.nan, 3000.0],
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def workbook(*titles, **options):
    """The bytes of a workbook with a sheet of notes, and the clean table under each title."""
    with pd.ExcelWriter(content := io.BytesIO()) as writer:
        pd.DataFrame({"About": ["this file"]}).to_excel(writer, sheet_name="notes")
        for title in titles:
            CLEAN.to_excel(writer, sheet_name=title, index=False, **options)
    return content.getvalue()


def written(write, **options):
    """The bytes that a function writes to a file object."""
    write(content := io.BytesIO(), **options)
    return content.getvalue()


def by_readstat(write, frame, **options):
    """The bytes that one of pyreadstat's writers, which need a path, makes of a frame."""
    with tempfile.TemporaryDirectory() as folder:
        write(frame, f"{folder}/t", **options)
        return Path(folder, "t").read_bytes()


def zipped(*names):
    """The bytes of a ZIP archive that holds the clean table under each name."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, CSV)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    """A function that saves text or bytes, and reads the file as `fit` would with these flags."""

    def frame(content, *flags, formula="y ~ x + région", name="t"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = parser().parse_args(["fit", str(path), formula, *flags])
        with open_table(path, ColumnRequest.of_formula(formula, {}), options) as data:
            return data

    return frame


FORMS = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "old Mac line ends": CSV.replace("\n", "\r"),
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal commas": EUROPEAN,
    "thousands": "sep=;\n" + EUROPEAN.replace("1234", "1.234").replace("3000", "3 000"),
    "quoted thousands": CSV.replace("1234.5", '"$1,234.50"').replace("-", "\N{MINUS SIGN}"),
    "title": "Table 1: y, by x\n,,\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\r\n\r\n,,\r\n"),
    "padding": CSV.replace(",", " , ").replace("a ,  b", "a, b").replace('" ,', '",'),
    "repeated header": CSV.replace("None", "région,y,x\nNone"),
    "footer": CSV + "Total,1241.375,3021\n\nSource: a survey\n",
    "row names": CLEAN.to_csv(),
    **{text: CLEAN.to_csv(index=False, na_rep=text) for text in ("n/a", ".", "#N/A", "None")},
    "workbook": workbook("data", startrow=3, startcol=1),
    "parquet": CLEAN.to_parquet(),
    "feather": written(CLEAN.to_feather),
    "stata": written(CLEAN.to_stata, write_index=False, version=118),
    "spss": by_readstat(pyreadstat.write_sav, CLEAN),
    "json lines": CLEAN.to_json(orient="records", lines=True),
    "json array": CLEAN.to_json(orient="records", indent=1),
    "write.table": CLEAN.to_csv(sep=" ", index_label=False, na_rep="NA"),
    "capitals": CLEAN.rename(columns=str.upper).to_csv(index=False),
    "capitals in parquet": CLEAN.rename(columns=str.upper).to_parquet(),
    "loose accents": unicodedata.normalize("NFD", CSV).replace("a, b", "a,\N{NO-BREAK SPACE}b"),
    "loose accents in parquet": CLEAN.replace("Zürich", "Zu\u0308rich").to_parquet(),
}


COMPRESSED = {
    "t.csv.gz": gzip.compress(CSV.encode()),
    "t.csv.bz2": written(CLEAN.to_csv, index=False, compression="bz2"),
    "t.csv.xz": written(CLEAN.to_csv, index=False, compression="xz"),
    "t.csv.zst": pyarrow.compress(CSV.encode(), "zstd", asbytes=True),
    "T.ZIP": zipped("t.csv"),
    "from macOS.zip": zipped("t.csv", "__MACOSX/._t.csv"),
    "t.parquet.gz": gzip.compress(CLEAN.to_parquet()),
}


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_clean_table(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize("name", COMPRESSED)
def test_a_compressed_file_is_known_by_its_suffix(read, name):
    assert_clean(read(COMPRESSED[name], name=name))
    with pytest.raises(ValueError, match="its name must end in"):
        read(COMPRESSED[name], name="t.csv")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("t.gz", COMPRESSED["t.csv.gz"][:-20], "cannot be unpacked"),
        ("t.zip", zipped("old.csv", "new.csv"), "holds 2 files"),
    ],
    ids=["cut short", "two files"],
)
def test_an_archive_must_hold_one_whole_file(read, name, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, name=name)


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman"])
def test_a_legacy_code_page_must_be_named(read, encoding):
    with pytest.raises(ValueError, match="could not be read.*--encoding"):
        read(CSV.encode(encoding))
    assert_clean(read(CSV.encode(encoding), "--encoding", encoding))


def test_a_legacy_code_page_matters_only_in_the_columns_that_are_used(read):
    content = "Straße,y,x,town\nA,1,2,Köln\nB,3,4,Kiel\nC,5,6,Köln\n".encode("cp1252")
    assert read(content, formula="y ~ x")["x"].tolist() == [2, 4, 6]
    for formula in ("y ~ town", "y ~ .", "y ~ Straße"):
        with pytest.raises(ValueError, match="could not be read.*--encoding"):
            read(content, formula=formula)


def test_words_in_quotation_marks_and_apostrophes_lose_no_rows(read):
    content = 'y\tx\tnote\n1\t2\t"Big" Joe\n3\t4\tO\'Hare\n5\t6\t"two\nlines"\n7\t8\t5" disk\n'
    assert read(content, formula="y ~ x")["x"].tolist() == [2, 4, 6, 8]


def test_text_among_the_numbers_of_a_json_file_is_an_error(read):
    content = '{"y": 1, "x": 2.5}\n{"y": 2, "x": "n/a"}\n{"y": 3, "x": 4}\n'
    with pytest.raises(ValueError, match="row 2 has the text 'n/a'"):
        read(content, formula="y ~ x")
    assert read(content, formula="y ~ C(x)")["x"].tolist() == [2.5, "n/a", 4]


@pytest.mark.parametrize(
    ("content", "cause", "flags", "x"),
    [
        (
            "y;x\n1;1.234\n2;5.678\n",
            "'1.234' on line 2 could be 1.234 or 1234",
            "--decimal ,",
            1234,
        ),
        ('y,x\n1,"1,234"\n2,7\n', "could be 1234 or 1.234", "--decimal ,", 1.234),
        ("y,x\n1,5\n2,6\n3,<1\n", "line 4 has '<1'", "--na <1", 5),
        (
            "y,x\n1,3/4/2020\n2,5/4/2020\n",
            "day or its month",
            "--dates mdy",
            pd.Timestamp(2020, 3, 4),
        ),
        (workbook("old", "new"), "'old', 'new' all have the columns", "--sheet new", 1),
        ('"y"; "x"\n"1,5"; "68"\n"2,5"; "93"\n', "Pass --delimiter", "--delimiter ;", 68),
        ("y;x;a,b,c,d\n1;2;3,4,5,6\n7;8;9,1,2,3\n", "to --delimiter", "--delimiter ;", 2),
    ],
    ids=["point", "comma", "word", "date", "sheets", "no delimiter", "two delimiters"],
)
def test_an_ambiguous_file_needs_an_option(read, content, cause, flags, x):
    with pytest.raises(ValueError, match=cause):
        read(content, formula="y ~ x")
    assert read(content, *flags.split(), formula="y ~ x")["x"][0] == x


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x1f\x8b\x08\x00\x00\x00\xff", "compressed"),
        (b"y,x\n1,2\n3,4,5\n", "Line 3 has 3 cells"),
        (b"y,x,z\n1,2,3\n3,4", "Line 3 has 2 cells"),
        (b'y,x,z\n1,2,"a\n3,4,b\n5,6,c\n', "Line 2 has a quotation mark"),
        (b'y,x,z\n1,2,"a\n3,4,b\n5,6,"c\n7,8,d\n', "Line 2 has a quotation mark"),
        (b"y,x\n1,2020-01-01\n2,2020-01-02\n3,2020-13-02\n", "line 4 has '2020-13-02'"),
        (b'{"y": 1, "x": 2}\n{"y": 1,', "Line 2 is no JSON"),
        (workbook("data")[:2000], "Cannot read"),
        (CLEAN.to_parquet()[:-20], "Cannot read"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_an_error(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, formula="y ~ x")


def test_a_notice_names_each_value_and_line_that_is_left_out(read, caplog):
    read(CSV + "NA,1,2\nTotal,5,6\n")
    assert "'NA' was read as missing" in caplog.text
    assert "as totals" in caplog.text


def test_a_sas_transport_file_gives_the_clean_table(read):
    clean = CLEAN.rename(columns={"région": "region"}).replace("Zürich", "Zug")
    table = read(by_readstat(pyreadstat.write_xport, clean), formula="y ~ x + region")
    pd.testing.assert_frame_equal(table, clean, check_dtype=False, check_column_type=False)


def test_value_labels_name_a_predictors_categories_but_not_the_response(read):
    labels = {name: {1: "low", 2: "high"} for name in "yx"}
    codes = pd.DataFrame({"y": [1, 2, 2], "x": [2, 1, 2]})
    content = by_readstat(pyreadstat.write_dta, codes, variable_value_labels=labels)
    table = read(content, formula="y ~ x")
    assert table["y"].tolist() == [1, 2, 2]
    assert table["x"].tolist() == ["high", "low", "high"]
    assert table["x"].cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("form", ["to_excel", "to_csv"])
def test_a_stray_decimal_comma_changes_no_other_column(read, form):
    frame = pd.DataFrame({"y": [1, 2], "x": [1.125, 2.375], "note": ["1,5", None]})
    assert read(written(getattr(frame, form)), formula="y ~ x")["x"].tolist() == [1.125, 2.375]


def test_a_workbooks_numbers_keep_their_values_beside_text(read):
    frame = pd.DataFrame({"y": [1, 2, 3], "x": [1.125, "1,5", 2.375]})
    assert read(written(frame.to_excel), formula="y ~ x")["x"].tolist() == [1.125, 1.5, 2.375]


@pytest.mark.parametrize(
    "style",
    ["%Y-%m-%d", "%Y/%m/%d %H:%M", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d %b %Y", "%d%b%Y"],
)
def test_dates_in_each_style_are_dates_unless_they_are_inside_c(read, style):
    days = pd.to_datetime(["2020-03-04", "2021-11-25", None])
    content = pd.DataFrame({"y": 1, "x": days.strftime(style)}).to_csv(index=False)
    assert read(content, formula="y ~ x")["x"].tolist() == days.tolist()
    assert read(content, formula="y ~ C(x)")["x"][0] == days[0].strftime(style)


def test_months_are_dates_and_seasons_are_labels(read):
    assert read("y,x\n1,2010-11\n2,2010-12\n", formula="y ~ x")["x"][1] == pd.Timestamp(2010, 12, 1)
    assert read("y,x\n1,2010-11\n2,2011-12\n", formula="y ~ x")["x"][1] == "2011-12"


def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 10)
    with pytest.raises(ValueError, match="unpacks to over 10 bytes"):
        read(COMPRESSED["t.csv.gz"], name="t.csv.gz")


@pytest.mark.parametrize(
    ("write", "shown", "count", "expected"),
    [
        (pyreadstat.write_dta, "%tcCCYY-NN-DD_HH:MM:SS", 21915.5 * 864e5, "2020-01-01 12:00"),
        (pyreadstat.write_dta, "%tdDD/NN/YY", 21915, "2020-01-01"),
        (pyreadstat.write_dta, "%tm", 722, "2020-03-01"),
        (pyreadstat.write_dta, "%tq", 241, "2020-04-01"),
        (pyreadstat.write_dta, "%tw", 3121, "2020-01-08"),
        (pyreadstat.write_sav, "MOYR8", 159_690 * 86_400, "2020-01-01"),
        (pyreadstat.write_sav, "DATETIME17", 159_690.5 * 86_400, "2020-01-01 12:00"),
        (pyreadstat.write_sav, "TIME8", 30 * 3600, pd.Timedelta(hours=30)),
        (pyreadstat.write_xport, "MONYY7", 21915, "2020-01-01"),
    ],
)
def test_a_display_format_makes_a_number_a_date(read, write, shown, count, expected):
    frame = pd.DataFrame({"y": [1.0, 2], "x": [count, np.nan]})
    table = read(by_readstat(write, frame, variable_format={"x": shown}), formula="y ~ x")["x"]
    kind = pd.Timestamp if isinstance(expected, str) else pd.Timedelta
    assert kind(table[0]) == kind(expected)
    assert pd.isna(table[1])


def test_durations_and_times_of_day_in_a_workbook(read):
    book = openpyxl.Workbook()
    book.active.append(["y", "wait", "start"])
    for hours in 1, 30:
        book.active.append([hours, datetime.timedelta(hours=hours), datetime.time(hours % 24, 30)])
    table = read(written(book.save), formula="y ~ wait + start")
    assert (table[["wait", "start"]] / pd.Timedelta(hours=1)).to_numpy().tolist() == [
        [1, 1.5],
        [30, 6.5],
    ]


@pytest.mark.parametrize("formula", ["pay ~ x", "x ~ np.log(pay + 10)", "x ~ pay"])
def test_a_notice_names_a_labelled_code_that_stays_a_number(read, formula, caplog):
    frame = pd.DataFrame({"pay": np.int32([-9, 1200]), "x": [1.0, 2]})
    content = by_readstat(
        pyreadstat.write_dta, frame, variable_value_labels={"pay": {-9: "Refused"}}
    )
    assert read(content, formula=formula)["pay"].tolist() == [-9, 1200]
    assert "-9 = Refused" in caplog.text


@pytest.mark.parametrize("kind", ["csv", "parquet", "ndjson", "ipc"])
@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ (1 | g)"])
def test_long_ids_beside_a_null_keep_their_digits(read, kind, formula):
    frame = pl.DataFrame({"y": [1, 2, 3], "g": [10**17, None, 10**17 + 1]})
    table = read(written(getattr(frame, f"write_{kind}")), formula=formula)["g"]
    assert [*map(int, table.dropna())] == [10**17, 10**17 + 1]


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ (1 | g)"])
def test_whole_numbers_with_and_without_decimals_are_one_label(read, formula):
    assert read(b"y,g\n1,2003\n2,2003.0\n3,2004\n", formula=formula)["g"].nunique() == 2
    assert read(b"y,g\n1,250\n2,250.0\n3,250.1\n", formula=formula)["g"].nunique() == 3


STAMPS = pd.date_range("2021-06-01 22:00", periods=3, freq="h").tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([*map(str, STAMPS)], STAMPS),
        (
            ["1 Mar 2020", "2 Mar 2020", "Mar 3, 2020"],
            pd.date_range("2020-03-01", periods=3).tolist(),
        ),
        (["1,5", "2,25", "3,5"], [1.5, 2.25, 3.5]),
        (["1 500", "2 600", "3 700"], [1500, 2600, 3700]),
        (["New York", "San Jose", "Bonn; Ulm"], ["New York", "San Jose", "Bonn; Ulm"]),
        (['"Paris, Texas"', "Rome", "'s-Gravenhage"], ["Paris, Texas", "Rome", "'s-Gravenhage"]),
        (["good", "poor", "average"], ["good", "poor", "average"]),
        (['"1" 500', '"2" 600', '"4" 700'], [500, 600, 700]),
        (["1", '""', " ", "", "3"], [1, np.nan, 3]),
    ],
    ids=["times", "days", "commas", "spaces", "text", "quotes", "no total", "row names", "a gap"],
)
@pytest.mark.parametrize("name", ["x", "x value"])
def test_each_line_of_a_one_column_file_is_one_value(read, cells, expected, name):
    header = f'"{name}"' if expected[0] == 500 else name
    table = read("\n".join([header, *cells]), formula=f"y ~ `{name}`")
    pd.testing.assert_series_equal(table[name], pd.Series(expected, name=name), check_dtype=False)


@pytest.mark.parametrize(
    ("cells", "units"),
    [
        (["$1.50", "$2", "¥300"], ["$", "¥"]),
        (["1.5 €", "2", "-£3"], ["€", "£"]),
        (["US$1", "$2", "$3"], ["US$", "$"]),
        (["USD 1", "2 EUR", "3 EUR"], ["USD", "EUR"]),
        (["1.5 kg", "2 kg", "3lb"], ["kg", "lb"]),
    ],
)
def test_two_currencies_or_units_are_named(read, cells, units):
    content = pd.DataFrame({"y": cells, "x": [1, 2, 3]}).to_csv(index=False)
    with pytest.raises(ValueError, match="several currencies or units") as error:
        read(content, formula="y ~ x")
    assert all(f"{unit!r} on line" in str(error.value) for unit in units)
    assert read(content, formula="x ~ C(y)")["y"].tolist() == cells


def test_one_currency_is_a_number_and_a_few_durations_in_words_are_categories(read):
    table = read("y,x\n$1.5,6 months\n2,1 year\n-$3,2 years\n", formula="y ~ x")
    assert table.to_dict("list") == {"y": [1.5, 2, -3], "x": ["6 months", "1 year", "2 years"]}
