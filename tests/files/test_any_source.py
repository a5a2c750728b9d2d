"""One table gives one fit, whichever library holds it and whichever program saved it."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import feather, ipc, parquet

from ivqte import IvqteError, ivate, read_data
from tests.support import assert_same, draw

ROWS = 120


def columns(seed, first_id):
    """As Python's own values, with None for a null."""
    rng = np.random.default_rng(seed)

    def with_nulls(values):
        return [None if rng.random() < 0.05 else each for each in values]

    return {
        "y": with_nulls(rng.normal(size=ROWS).round(6).tolist()),
        "arm": with_nulls(rng.choice(["program", "comparison"], ROWS).tolist()),
        "id": with_nulls([first_id + each for each in rng.integers(6, size=ROWS).tolist()]),
        "code": with_nulls(rng.choice(["1.1", "1.10", "1.2"], ROWS).tolist()),
        "day": with_nulls(
            [datetime.date(2020, 4, int(each)) for each in rng.integers(1, 30, ROWS)]
        ),
    }


def as_arrow(table):
    return pyarrow.table({**table, "arm": pyarrow.array(table["arm"]).dictionary_encode()})


def as_polars(table):
    return polars.DataFrame(table, schema_overrides={"arm": polars.Categorical})


def as_pandas(table):
    return pd.DataFrame({**table, "id": pd.array(table["id"]), "day": pd.to_datetime(table["day"])})


def with_text_ids(table):
    """For the formats whose numbers are all floats."""
    frame = as_pandas(
        {**table, "id": [None if each is None else str(each) for each in table["id"]]}
    )
    return frame.assign(
        **{name: frame[name].fillna("").astype(object) for name in ("arm", "id", "code")}
    )


def with_days(table):
    return with_text_ids(table).assign(day=table["day"])


def _stream(table, path):
    with ipc.new_stream(str(path), as_arrow(table).schema) as writer:
        writer.write_table(as_arrow(table))


IN_MEMORY = {
    "dict": dict,
    "dict of Arrow": lambda table: dict(zip(table, as_arrow(table).columns, strict=True)),
    "dict of polars": lambda table: as_polars(table).to_dict(),
    "pandas": as_pandas,
    "pandas on Arrow": lambda table: pyarrow.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": as_polars,
    "lazy polars": lambda table: as_polars(table).lazy(),
    "Arrow": as_arrow,
}
WRITERS = {
    "pandas.parquet": lambda table, path: as_pandas(table).to_parquet(path),
    "polars.parquet": lambda table, path: as_polars(table).write_parquet(path),
    "arrow.parquet": lambda table, path: parquet.write_table(as_arrow(table), path),
    "polars.feather": lambda table, path: as_polars(table).write_ipc(path),
    "arrow.feather": lambda table, path: feather.write_feather(as_arrow(table), path),
    "stream.arrow": _stream,
    "polars.csv": lambda table, path: as_polars(table).write_csv(path, quote_style="non_numeric"),
    "pandas.csv.gz": lambda table, path: as_pandas(table).to_csv(path, index=False, quoting=1),
    "pandas.xlsx": lambda table, path: with_text_ids(table).to_excel(path, index=False),
    "old.dta": lambda table, path: with_text_ids(table).to_stata(path, version=114),
    "new.dta": lambda table, path: with_text_ids(table).to_stata(path, version=119),
    "readstat.sav": lambda table, path: pyreadstat.write_sav(with_days(table), path),
    "readstat.xpt": lambda table, path: pyreadstat.write_xport(with_days(table), path),
}


def fit(data):
    return ivate("y ~ arm + C(code)", data, "ols", absorb="id", subset="day < '2020-04-25'")


@pytest.mark.parametrize("source", [*IN_MEMORY, *WRITERS])
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), first_id=st.integers(2**54, 2**62))
def test_a_random_table_gives_the_same_fit(source, tmp_path, seed, first_id):
    table = columns(seed, first_id)
    plain = as_pandas({**table, "id": [each and each - first_id for each in table["id"]]})
    if source in WRITERS:
        WRITERS[source](table, tmp_path / source)
    assert_same(
        fit(tmp_path / source if source in WRITERS else IN_MEMORY[source](table)), fit(plain)
    )


@pytest.mark.parametrize(
    "holder", [list, polars.Series, pyarrow.array, lambda ids: list(map(_decimal, ids))]
)
def test_long_ids_stay_apart_in_a_keyword_and_in_an_expression(holder):
    data = draw(clustered=True)
    ids = [None, *(2**60 + each for each in data.school.tolist()[1:])]
    assert_same(
        ivate("y ~ d", data, cluster=holder(ids)), ivate("y ~ d", data[1:], cluster="school")
    )
    formula, long = "y ~ d + I(x1.groupby(school).shift())", data.assign(school=data.school + 2**60)
    assert_same(ivate(formula, long), ivate(formula, data))


def _decimal(number):
    return None if number is None else decimal.Decimal(number)


def test_an_order_that_someone_chose_is_kept(tmp_path):
    data = draw().assign(arm=lambda r: np.where(r.d, "drug", "placebo"))
    order, expected = ["placebo", "drug"], ivate("y ~ d", data)
    data.assign(arm=pd.Categorical(data.arm, order)).to_parquet(tmp_path / "t.parquet")
    assert_same(ivate("y ~ arm", tmp_path / "t.parquet"), expected)
    assert_same(
        ivate("y ~ arm", polars.from_pandas(data).cast({"arm": polars.Enum(order)})), expected
    )
    assert_same(
        ivate("y ~ d", data.assign(d=pd.Categorical(data.d.astype(str), ["1", "0"]))), expected
    )


def test_a_column_that_cannot_be_read_costs_only_the_calls_that_use_it(tmp_path):
    data = draw(instrument=False).assign(y=lambda r: (100 * r.y).round().astype(int), odd="1,200")
    data[["y", "d", "x2", "odd"]].to_csv(path := tmp_path / "t.csv", index=False)
    assert len(ivate("y + x2 ~ d", path)) == len(ivate("y ~ d", path, by="x2")) == 2
    assert ivate("y ~ d + x2", path, counterfactual=lambda r: r.assign(x2=1)).nobs == len(data)
    for call in (lambda: read_data(path), lambda: ivate("y ~ d + odd", path, counterfactual=path)):
        with pytest.raises(IvqteError, match="'1,200' in column 'odd'"):
            call()
