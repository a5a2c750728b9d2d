import gzip
import importlib.util
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ivqte
from ivqte import IvqteError, IvqteWarning, read_data
from tests.support import IV, assert_same, draw

TABLE = pd.DataFrame(
    {"city": ["Zürich", "Lyon, FR", "Malmö"], "wage": [1234.5, np.nan, -0.25], "n": [1, 0, 52000]}
)
PLAIN = 'city,wage,n\nZürich,1234.5,1\n"Lyon, FR",,0\nMalmö,-0.25,52000\n'
GERMAN = "city;wage;n\nZürich;1.234,5;1\nLyon, FR;;0\nMalmö;-0,25;52.000\n"


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data(tmp_path / name, **options)


def assert_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE, check_dtype=False)
    assert frame.wage.dtype == float


ORDINARY = {
    "plain": PLAIN,
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "bars": "city|wage|n\nZürich|1234.5|1\nLyon, FR||0\nMalmö|-0.25|52000",
    "title": "Wages, by city\nSource: a survey\n\n" + PLAIN,
    "padded title": "Wages;;\n;;\n" + GERMAN,
    "comment": "# made by hand, with care, today\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in PLAIN.splitlines()),
    "stata": PLAIN.replace(",,", ",.,"),
    "r": PLAIN.replace(",,", ",NA,"),
    "spreadsheet error": PLAIN.replace(",,", ",#DIV/0!,"),
    "padding": PLAIN.replace(",1", " , 1").replace('",', '" ,').replace("wage", " wage "),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"').replace("52000", "52 000"),
    "true minus": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "fenced": f"```csv\n{PLAIN}```\n",
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_ways_of_saving_give_the_same_table(form, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_table(read(tmp_path, ORDINARY[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("cp1252"), "read as cp1252.*line 2"),
        (PLAIN + "Total,1234.25,52001\n", "line 5: 'Total'"),
        (PLAIN + "\nSource: a survey\n", "line 6: 'Source"),
        (PLAIN.replace("Malm", "city,wage,n\nMalm"), "repeated header"),
    ],
)
def test_a_guess_or_a_dropped_line_is_announced(content, message, tmp_path):
    with pytest.warns(IvqteWarning, match=message):
        assert_table(read(tmp_path, content))


def test_other_scripts_and_an_explicit_encoding(tmp_path):
    text = "город,зарплата\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\nНижний Новгород,4\n"
    assert read(tmp_path, text.encode("cp1251")).columns.tolist() == ["город", "зарплата"]
    assert_table(read(tmp_path, PLAIN.encode("mac_roman"), encoding="mac_roman"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,200;1\n3,400;0\n", "'1,200' in column 'a', line 2, may hold.*decimal="),
        ("a;b\n1.200;1\n3.400;0\n", "may hold"),
        ("a;b\n1.5;1\n3,25;0\n", "'3,25' in column 'a', line 3"),
        ("a,b\n1,5,2,5\n", "Line 2 has 4 cells|numbers"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ("1,2\n3,4\n", "numbers where the column names should be"),
        ("a,a\n1,2\n", "'a' twice"),
        ("Pay,Union\nwage,union\n1,2\n", "Lines 1 and 2 both look like a header"),
        ('a,b\n"1,2\n3,4\n', "quotes from line 2"),
        ("a,b\n1,x\0y\n2,z\n", "Line 2 holds a NUL"),
        ("a,b\n", "no table"),
        ("", "is empty"),
    ],
)
def test_an_ambiguous_or_damaged_file_says_why(content, message, tmp_path):
    with pytest.raises(IvqteError, match=message):
        read(tmp_path, content)


def test_the_keywords_settle_an_ambiguity(tmp_path):
    assert read(tmp_path, "a;b\n1,200;1\n", decimal=",").a[0] == 1.2
    assert read(tmp_path, "a;b\n1,200;1\n", decimal=".").a[0] == 1200
    assert read(tmp_path, "Pay,Union\nwage,union\n1,2\n", header=2).columns.tolist() == [
        "wage",
        "union",
    ]


def test_text_that_only_looks_like_something_else_is_kept(tmp_path):
    with pytest.warns(IvqteWarning) as caught:
        frame = read(
            tmp_path,
            "zip,where,f,pay,ok\n00501,NA,=1+1,$5,TRUE\n10001,EU,__import__('os'),7,false\n",
        )
    assert frame.iloc[0].tolist() == ["00501", "NA", "=1+1", "$5", True]
    assert len(caught) == 2


def test_rs_row_names(tmp_path):
    for text in ('"a" "b"\n"1" 1.5 2\n"2" 2.5 3\n', '"","a","b"\n"1",1.5,2\n"2",2.5,3\n'):
        assert read(tmp_path, text)[["a", "b"]].to_dict("list") == {"a": [1.5, 2.5], "b": [2, 3]}


def test_other_formats(tmp_path):
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    TABLE.to_parquet(tmp_path / "t.parquet")
    TABLE.to_excel(tmp_path / "t.xlsx", index=False)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(PLAIN.encode()))
    (tmp_path / "misnamed.csv").write_bytes((tmp_path / "t.xlsx").read_bytes())
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", PLAIN)
    for path in tmp_path.iterdir():
        assert_table(read_data(path))


def test_statas_labels_make_a_category_only_when_they_cover_every_value(tmp_path):
    frame = pd.DataFrame({"d": np.int8([0, 1, 1]), "age": np.int8([30, 99, 41])})
    labels = {"d": {0: "no", 1: "yes"}, "age": {99: "refused"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    with pytest.warns(IvqteWarning, match="'age' has labels for some values only"):
        found = read_data(tmp_path / "t.dta")
    assert found.d.tolist() == ["no", "yes", "yes"]
    assert (found.age**2).tolist() == [900, 9801, 1681]


def test_a_workbook_with_a_title_other_sheets_and_formulas(tmp_path):
    path = tmp_path / "t.xlsx"
    TABLE.to_excel(path, sheet_name="Data", index=False, startrow=3, startcol=1)
    book = openpyxl.load_workbook(path)
    book["Data"]["A1"] = "Wages"
    book.create_sheet("Notes")["A1"] = "From a survey"
    book.save(path)
    assert_table(read_data(path))
    for row in (["a", "b"], [1, "=A2 + 1"]):
        (book["More"] if "More" in book else book.create_sheet("More")).append(row)
    book.save(path)
    with pytest.raises(IvqteError, match="Several sheets.*'Data', 'More'"):
        read_data(path)
    assert_table(read_data(path, sheet="Data"))
    with pytest.raises(IvqteError, match="B2 holds a formula with no stored result"):
        read_data(path, sheet="More")


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    TABLE.to_excel(tmp_path / "t.xlsx")
    TABLE.to_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for name, extra in (("t.xlsx", "excel"), ("t.parquet", "parquet")):
        with pytest.raises(IvqteError, match=f'extra "{extra}"'):
            read_data(tmp_path / name)


def test_a_path_serves_as_data(tmp_path):
    data = draw().assign(y=lambda rows: rows.y > 1.5)
    data.assign(y=np.where(data.y, "yes", "no")).to_csv(
        tmp_path / "study.csv", sep=";", decimal=",", index=False
    )
    assert_same(ivqte.ivate(IV, tmp_path / "study.csv"), ivqte.ivate(IV, data))
    with pytest.raises(IvqteError, match="Did you mean 'study.csv'"):
        ivqte.ivate(IV, str(tmp_path / "stdy.csv"))
    with pytest.raises(IvqteError, match="would ignore sheet="):
        read_data(tmp_path / "study.csv", sheet="x")
