"""What pandas, pyarrow, pyreadstat or R reads is read the same, and what cannot fit is refused."""

import gzip
import time
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyreadstat
import pytest
from pyarrow import feather

from ivqte import IvqteError, IvqteWarning, ivate, ivqte, read_data
from ivqte.base import limits
from ivqte.base.quiet import silenced
from tests.support import assert_same, draw

BY_R = Path(__file__).with_name("written_by_r")


@pytest.fixture
def data():
    return draw(200)[["y", "d", "x1"]]


def test_ordinary_columns_of_r():
    with pytest.warns(IvqteWarning, match="'listed' was left out, because it is a list"):
        found = read_data(BY_R / "odd.rds")
    assert found.falling.tolist() == [3, 2, 1]
    assert found.text.fillna("?").tolist() == ["1.5", "?", "3"]
    assert found.counted.fillna("?").tolist() == ["1", "?", "3"]
    assert found.gap.tolist() == ["a", "<NA>", "b"]
    assert found.scaled.tolist() == [-1, 0, 1]
    np.testing.assert_array_equal(found.declared, [np.nan, 5, np.nan])
    np.testing.assert_array_equal(found.when.dt.hour, [23, np.nan, 0])
    with pytest.raises(IvqteError, match="'listed' could not be read"):
        ivate("scaled ~ arm + listed", BY_R / "odd.rds")


@pytest.mark.parametrize("name", ["nested.rds", "single.RData", "workspace.rds"])
def test_a_frame_of_r_in_a_list_or_under_the_other_extension(name):
    pd.testing.assert_frame_equal(
        read_data(BY_R / name), read_data(BY_R / "two.RData", sheet="other")
    )


def test_two_columns_of_one_name_are_told():
    with pytest.warns(IvqteWarning, match="several columns of that name"):
        assert list(read_data(BY_R / "twice.rds")) == ["b"]


@pytest.mark.parametrize("name", ["times.sav", "times.xpt"])
def test_long_durations_and_far_dates(name):
    found = read_data(BY_R / name)
    assert (found.spell.dt.total_seconds() / 3600).tolist() == [1, 25, 49]
    np.testing.assert_array_equal(found.day.dt.year, [2020, np.nan, 10001])


def test_dates_of_spss_and_parquet_are_compared_and_stay_categories(data, tmp_path):
    days = pd.date_range("2020-01-01", periods=4).date
    data = data.assign(day=np.tile(days, 50), wave=np.tile(range(4), 50))
    pyreadstat.write_sav(data, tmp_path / "t.sav")
    data.to_parquet(tmp_path / "t.parquet")
    expected = ivate("y ~ d + C(wave)", data, "ols", subset="wave < 3")
    for path in (tmp_path / "t.sav", tmp_path / "t.parquet"):
        for term in ("day", "C(day.dt.day)"):
            assert_same(
                ivate(f"y ~ d + {term}", path, "ols", subset="day != '2020-01-04'"), expected
            )


@pytest.mark.parametrize("unit", ["ty", "th", "tq", "tm", "tw", "td", "tc"])
def test_statas_periods_are_dates_and_numbers(data, tmp_path, unit):
    data = data.assign(t=pd.date_range("1955-03-09", periods=200, freq="97D"))
    data.to_stata(path := tmp_path / "t.dta", convert_dates={"t": unit}, write_index=False)
    dated, numbers = pd.read_stata(path), pd.read_stata(path, convert_dates=False)
    assert (read_data(path).t == dated.t).all()
    assert_same(
        ivate("y ~ d", path, subset="t > '1970-06-06'"),
        ivate("y ~ d", dated[dated.t > "1970-06-06"]),
    )
    assert_same(*(ivate("y ~ d + I(t.dt.year)", each, "ols") for each in (path, dated)))
    assert ivate("y ~ d", path, subset="t < 19700606").nobs == (dated.t < "1970-06-06").sum()
    if unit not in ("td", "tc"):
        for term in ("t", "I(t)"):
            assert_same(*(ivate(f"y ~ d + {term}", each, "ols") for each in (path, numbers)))
        formula, subset = "y ~ d * center(t) + I(t**2) + t:x1", f"t >= {numbers.t[60]:.0f}"
        assert_same(
            *(ivate(formula, each, "ols", subset=subset) for each in (read_data(path), numbers))
        )


def test_a_time_with_leap_seconds_keeps_statas_numbers(data, tmp_path):
    data = data.assign(t=pd.date_range("2020-01-01", periods=200))
    data.to_stata(path := tmp_path / "t.dta", convert_dates={"t": "tc"}, version=114)
    expected = pd.read_stata(path, convert_dates=False).t
    path.write_bytes(path.read_bytes().replace(b"%tc", b"%tC"))
    np.testing.assert_array_equal(read_data(path).t, expected)


def test_text_that_stata_14_never_translated(data, tmp_path):
    data.assign(city=["QQQQQQ", "Zürich"] * 100).to_stata(path := tmp_path / "t.dta", version=118)
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", "Москва".encode("cp1251")))
    assert read_data(path, encoding="cp1251").city[:2].tolist() == ["Москва", "Zürich"]
    with pytest.warns(IvqteWarning, match="does not say its encoding"):
        read_data(path)


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "cp1252", "iso8859_15", "WINDOWS-1252"])
def test_an_encoding_of_spss_goes_by_pythons_name(tmp_path, encoding):
    pyreadstat.write_sav(pd.DataFrame({"city": ["ZQrich"]}), path := tmp_path / "t.sav")
    path.write_bytes(path.read_bytes().replace(b"ZQrich", "Zürich".encode("latin-1")))
    assert read_data(path, encoding=encoding).city[0] == "Zürich"


def test_codes_that_would_be_one_number_stay_apart(tmp_path):
    data = draw(1000)[["y", "d"]].assign(code=["1.1", "1.2"] * 499 + ["1.10", "1.20"])
    data.to_excel(tmp_path / "t.xlsx", index=False)
    data.to_csv(tmp_path / "t.csv", index=False, quoting=2)
    for name in ("t.xlsx", "t.csv"):
        with pytest.warns(IvqteWarning, match="'1.1' and '1.10' would be one number"):
            assert read_data(tmp_path / name).code.nunique() == 4
    data.to_csv(tmp_path / "bare.csv", index=False)
    assert read_data(tmp_path / "bare.csv").code.nunique() == 2


@pytest.mark.parametrize("rows", [20, 2000])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_level_named_like_a_total_is_data_and_a_total_is_not(tmp_path, rows, suffix):
    data = draw(rows)[["y", "d"]].round(3)
    data.insert(0, "rating", ["# 1 pick"] * 2 + ["Good"] * (rows - 8) + ["Average"] * 6)
    sums, means = (["Total", *data[["y", "d"]].sum()], ["Mean", *data[["y", "d"]].mean().round(2)])
    for footer in ([], [sums], [means, sums]):
        whole = pd.DataFrame([*data.to_numpy().tolist(), *footer], columns=data.columns)
        getattr(whole, {"csv": "to_csv", "xlsx": "to_excel"}[suffix])(
            path := tmp_path / f"t.{suffix}", index=False
        )
        fit = ivate("y ~ d", path, "ols")
        assert (fit.nobs, any("Left out" in each for each in fit.warnings)) == (rows, bool(footer))


def test_the_folder_of_a_delta_table_is_refused(data, tmp_path):
    (tmp_path / "_delta_log").mkdir()
    data.to_parquet(tmp_path / "old.parquet")
    with pytest.raises(IvqteError, match="Delta table.*read_delta"):
        read_data(tmp_path)


def test_the_kinds_of_parquet_and_feather(data, tmp_path):
    data = data.assign(year=[2020] * 100 + [2021] * 100)
    polars.from_pandas(data).write_parquet(tmp_path / "both", partition_by="year")
    data.to_parquet(tmp_path / "named", partition_cols=["year"])
    data.set_index("year", drop=False).to_parquet(tmp_path / "indexed.parquet")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        feather.write_feather(data, tmp_path / "first.feather", version=1)
    for name in ("both", "named", "indexed.parquet", "first.feather"):
        pd.testing.assert_frame_equal(read_data(tmp_path / name), data, check_dtype=False)
    assert len(read_data(next((tmp_path / "both").rglob("*.parquet")))) == 100


def test_a_very_long_cell(data, tmp_path):
    data.assign(note=["a", "x,\n" * 300_000, *["a"] * 198]).to_csv(tmp_path / "t.csv", index=False)
    assert_same(ivate("y ~ d", tmp_path / "t.csv"), ivate("y ~ d", data))


def test_the_error_quotes_the_odd_cell_though_its_row_is_dropped(data):
    with pytest.raises(IvqteError, match="such as '-'"):
        ivate("y ~ d + x1", data.assign(y=["-", *map(str, data.y[1:])], x1=data.x1.shift()))


def test_a_far_formatted_cell_is_not_walked_to(data, tmp_path):
    data.to_excel(path := tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["XFD2000"].number_format = "0.00"
    book.active.merge_cells("F1:G1")
    book.save(path)
    pd.testing.assert_frame_equal(read_data(path), data)


def test_a_librarys_deprecation_fails_a_test_even_where_we_silence_it():
    with silenced(), pytest.raises(DeprecationWarning):
        warnings.warn("It will go.", DeprecationWarning, stacklevel=1)


def test_what_cannot_fit_in_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with gzip.open(tmp_path / "t.csv.gz", "wb", compresslevel=1) as file:
        file.writelines([b"y,d\n", *[b"1.5,1\n" * 10**6] * 10])
    polars.DataFrame({"y": np.zeros(10**7)}).write_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**8)
    for name in ("t.csv.gz", "t.parquet"):
        with pytest.raises(IvqteError, match=r"would need about 0\.\d GB"):
            read_data(tmp_path / name)


def test_a_hopeless_call_is_refused_before_the_work(data, monkeypatch):
    start = time.process_time()
    with pytest.raises(IvqteError, match="more than 10,000 terms"):
        ivate("y ~ d + " + " + ".join(f"x{j}" for j in range(10_001)), data)
    assert time.process_time() - start < 5
    with pytest.raises(IvqteError, match="So many draws"):
        ivate("y ~ d", data, draws=10**400)
    monkeypatch.setattr("ivqte.estimators.regression.plain.QuantileRegression.estimate", None)
    with pytest.raises(IvqteError, match="in absorb="):
        ivqte("y ~ d + C(g)", draw(300_000).assign(g=lambda r: r.index % 100_000), "qr")


def test_totals_are_told_by_columns_that_vary(tmp_path):
    rows = "".join(f"s{j},{1000 + j**2},0.0\n" for j in range(50))
    for last, count in (("Average,1808,0.0\n", 50), ("Average,1300,0.0\n" * 2, 52)):
        (tmp_path / "t.csv").write_text(f"state,people,bonus\n{rows}{last}")
        assert len(read_data(tmp_path / "t.csv")) == count


def test_a_folders_key_keeps_its_type_under_another_key(data, tmp_path):
    data.assign(year=2020, k=data.index % 12).to_parquet(
        tmp_path / "year=2020/p", partition_cols=["k"]
    )
    assert read_data(tmp_path / "year=2020/p").k.max() == 11


def test_a_frame_beside_a_fitted_model_and_numbers_that_r_spelled():
    with pytest.warns(IvqteWarning, match="'CEST' is not known"):
        found = read_data(BY_R / "with_model.RData")
    assert (found.id.tolist(), found.sum_.tolist()) == (["100000", "3"], ["0.3", "1e+05"])
    assert found.when.notna().all()
