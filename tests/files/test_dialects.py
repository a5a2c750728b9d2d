"""Long files, whose sample does not show everything, and random and damaged ones."""

import csv
import gzip
import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, IvqteWarning, ivate, read_data
from ivqte.files import dialect, encoding, row_validator, subprocess_reader
from tests.support import assert_same, draw, note

WORDS = ["Lyon, FR", "Zürich", 'a "b" c', "two\nlines", "x;y", "tab\there", "p|q", "Malmö", "plain"]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that a few hundred rows are a long file."""
    monkeypatch.setattr(encoding, "PIECE", 400)
    monkeypatch.setattr(dialect, "SAMPLE_ROWS", 30)


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data(tmp_path / name, **options)


def random_frame(rng, rows):
    makers = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-6, 7),
        lambda: rng.normal(size=rows).round(2),
        lambda: rng.integers(-500, 10**6, rows),
        lambda: rng.choice(WORDS, rows),
        lambda: rng.choice(WORDS[-2:], rows),
        lambda: np.where(np.arange(rows) < 0.8 * rows, 1.0, 0.25),
        lambda: [f"{code:05}" for code in rng.integers(2000, size=rows)],
    ]
    frame = pd.DataFrame(
        {f"c{j}": makers[k]() for j, k in enumerate(rng.integers(7, size=rng.integers(1, 6)))}
    )
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.03]))
    return frame.assign(wage=rng.normal(size=rows))


@pytest.mark.parametrize("seed", range(120))
def test_a_random_frame_in_a_random_dialect_reads_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame, sep = random_frame(rng, int(rng.choice([8, 300]))), rng.choice(list(",;\t|"))
    text = frame.to_csv(
        index=False,
        sep=sep,
        decimal="." if sep == "," else rng.choice([".", ","]),
        na_rep=rng.choice(["", "NA", ".", "NULL"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item(),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    text = rng.choice(["", "A survey\n\n"]) + text
    content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    packed = rng.random() < 0.2
    found = read(tmp_path, gzip.compress(content) if packed else content, "t.csv" + ".gz" * packed)
    pd.testing.assert_frame_equal(found, frame, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("seed", range(60))
def test_a_piece_that_passes_as_regular_is_so_row_by_row(seed):
    rng = np.random.default_rng(seed)
    cells = ["1", "22", '"a,b"', '"q""r"', '""', "", 'x"y', '"open', "a,b", '"l\nm"', "\r", "# c"]
    chances = np.array([40, 40, 8, 4, 2, 2, 1, 1, 1, 1, 1, 1]) / 102
    passed = 0
    for _ in range(40):
        rows = (",".join(rng.choice(cells, 3, p=chances)) for _ in range(4))
        text = "".join(row + "\n" for row in rows)
        if count := row_validator.regular_rows(text.encode(), b",", ["u", "v", "w"]):
            slow = list(csv.reader(io.StringIO(text, newline=""), strict=True))
            assert [len(row) for row in slow] == [3] * count
            passed += 1
    assert 0 < passed < 40


def long_file(late, sep=",", cell="7", last=""):
    rows = [f"{j}{sep}{cell}{sep}a\n" for j in range(1, 400)]
    rows[250] = late + "\n"
    return f"id{sep}x{sep}g\n" + "".join(rows) + last


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (long_file("251,7.5,a"), 7.5),
        (long_file('251,"1,234.5",a'), 1234.5),
        (long_file("251;7,5;a", ";"), 7.5),
        (long_file("251;1.200;a", ";", "-0,5"), 1200),
        (long_file("251,.b,a"), np.nan),
        (long_file("251,\N{MINUS SIGN}3,a"), -3),
        (long_file("251,00501,a", cell="90210"), "00501"),
        (long_file("251,12345678901234567891,a"), "12345678901234567891"),
        (long_file("251,seven,a"), "seven"),
        (long_file("251,07,a"), "07"),
        (long_file('251, "far",a', cell="near"), "far"),
        (long_file("251,07,a", cell="near"), "07"),
        (long_file('251,"07","a,b"'), "07"),
    ],
    ids=range(13),
)
def test_a_late_cell_that_the_sample_did_not_foresee_is_read_right(content, expected, tmp_path):
    np.testing.assert_equal(read(tmp_path, content).x[250], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (long_file("251,7,5,a"), "Line 252 has 4 cells"),
        (long_file("251;1.200;a", ";"), "'1.200' in column 'x', line 252, may hold"),
        (long_file('251,"2,5",a', cell="0.5"), "'2,5' in column 'x', line 252"),
        (long_file('251,"7,a'), "quotes from line 252"),
        (long_file("251,7,a\0"), "Line 252 holds a NUL"),
    ],
    ids=range(5),
)
def test_a_late_fault_is_refused_even_in_a_column_that_is_not_used(content, message, tmp_path):
    with pytest.raises(IvqteError, match=message):
        read(tmp_path, content)
    if "column" not in message:
        with pytest.raises(IvqteError, match=message):
            ivate("id ~ I(id > 9)", tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        (long_file("id,x,g"), "repeated header.*line 252", 398),
        (long_file("251,7", cell='"7"'), "first: line 252", 399),
        (long_file("# 251,7,a"), "line 252: '# 251'", 398),
        (long_file("251,7"), "first: line 252", 399),
        (long_file("251,7,a", last="Total,2793,\n"), "line 401: 'Total'", 399),
        (long_file("251,7,é").encode("cp1252"), "cp1252.*line 252", 399),
    ],
    ids=range(6),
)
def test_a_late_oddity_is_announced(content, message, rows, tmp_path):
    with pytest.warns(IvqteWarning, match=message):
        assert read(tmp_path, content).x.tolist() == [7] * rows


@pytest.mark.parametrize("rows", [5, 300])
@pytest.mark.parametrize("other", ["1,2", "0,25", "12,500"])
def test_one_column_does_not_rescale_another(rows, other, tmp_path):
    frame = pd.DataFrame({"wage": 16.485 + np.arange(rows), "reasons": other})
    for sep in ",\t":
        try:
            found = read(tmp_path, frame.to_csv(index=False, sep=sep, float_format="%.3f"))
        except IvqteError as error:
            assert "'reasons'" in str(error)  # noqa: PT017
        else:
            np.testing.assert_allclose(found.wage, frame.wage)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((IvqteError, IvqteWarning), match="'16.485' in column 'wage'"):
            read(tmp_path, frame.to_csv(index=False, sep=";", float_format="%.3f"))


def test_a_late_decimal_comma_shows_that_dots_were_thousands(tmp_path):
    wages = np.arange(800, 6800, 20)
    rows = (
        f"{wage:,}\t{40 if wage < 6000 else '37.5'}\n".translate({44: 46, 46: 44}) for wage in wages
    )
    text = "wage\thours\n" + "".join(rows)
    assert read(tmp_path, text).wage.tolist() == wages.tolist()
    with pytest.warns(IvqteWarning, match="column 'wage'.*two ways"):
        ivate("wage ~ half", tmp_path / "data.csv", context={"half": wages > 3000})


def test_an_unnamed_column_is_the_first_only_if_that_holds_row_names(tmp_path):
    with pytest.warns(IvqteWarning, match="taken to be the last"):
        frame = read(tmp_path, "wage\tg\n16.8\ta\t50\n20.7\tb\t57\n")
    assert frame.to_dict("list") == {"wage": [16.8, 20.7], "g": ["a", "b"], "column_3": [50, 57]}
    with pytest.warns(IvqteWarning, match="R's row names"):
        assert read(tmp_path, "wage\tg\n7\t16.8\ta\n2\t20.7\tb\n").wage.tolist() == [16.8, 20.7]
    assert read(tmp_path, '"wage","g"\n"1",16.8,"a"\n"2",20.7,"b"\n').wage.tolist() == [16.8, 20.7]


def test_row_names_are_never_a_covariate(tmp_path):
    data = draw()[["y", "d", "x1"]]
    data.to_csv(path := tmp_path / "r.csv")
    for given in (path, pd.read_csv(path)):
        assert_same(fit := ivate("y ~ d + .", given, "kappa"), ivate("y ~ d + x1", data, "kappa"))
        assert "holds row names" in note(fit)


@pytest.mark.parametrize("kind", ["csv", "dta", "parquet", "feather", "xlsx"])
def test_a_path_reads_only_the_columns_that_the_call_names(kind, tmp_path, monkeypatch):
    from ivqte.files import intake

    data, path, seen = draw(200, weighted=True), tmp_path / f"t.{kind}", []
    writer = {"dta": "stata", "xlsx": "excel"}.get(kind, kind)
    data = data.reset_index(drop=True)
    getattr(data, f"to_{writer}")(path)
    whole = intake.read
    monkeypatch.setattr(intake, "read", lambda *a, **k: seen.append(whole(*a, **k)) or seen[-1])
    keywords = {"weights": "w", "subset": "x2 >= 0"}
    assert_same(
        ivate("y ~ d + I(x1**2)", path, **keywords), ivate("y ~ d + I(x1**2)", data, **keywords)
    )
    assert set(seen[0]) == {"y", "d", "x1", "x2", "w"}
    with pytest.raises(IvqteError, match="Did you mean 'school'"):
        ivate("y ~ d + shcool", path)


def test_the_readers_warnings_reach_the_fit(tmp_path):
    (path := tmp_path / "t.csv").write_text(draw()[["y", "d"]].to_csv(index=False) + "Total,3\n")
    fit = ivate("y ~ d", path)
    assert "'Total'" in fit.warnings[0]
    assert "'Total'" in note(fit)


def test_a_library_that_crashes_takes_only_its_own_process_down():
    with subprocess_reader.library("sys") as call, pytest.raises(RuntimeError, match="sys crashed"):
        call("exit", "gone")


def test_a_locked_archive_is_refused(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("t.csv", "a,b\n1,2\n")
    content = bytearray(buffer.getvalue())
    content[6] |= 1  # the flag for a password, in both of the archive's headers
    content[content.index(b"PK\x01\x02") + 8] |= 1
    with pytest.raises(IvqteError, match="password"):
        read(tmp_path, bytes(content), "t.zip")


@pytest.mark.parametrize(
    "name",
    [
        "t.csv",
        "t.csv.gz",
        "t.xlsx",
        "t.parquet",
        "t.feather",
        "v10.dta",
        "v14.dta",
        "t.sav",
        "t.xpt",
        "t.sas7bdat",
        "t.rds",
    ],
)
def test_a_damaged_file_raises_nothing_but_our_error(name, tmp_path):
    rng, path = np.random.default_rng(0), Path(__file__).parent / "written_by_r" / name
    if not path.exists():
        writer = name.split(".")[1].replace("xlsx", "excel")
        getattr(random_frame(rng, 60), f"to_{writer}")(path := tmp_path / f"whole{name}")
    whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for trial in range(4 if name in ("t.sav", "t.xpt", "t.sas7bdat") else 24):
        content = whole[: rng.integers(1, len(whole)) if trial % 2 else None].copy()
        content[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
        try:
            read(tmp_path, content.tobytes(), name)
        except IvqteError:
            refused += 1
    assert refused
