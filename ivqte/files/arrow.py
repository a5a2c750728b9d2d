"""Arrow's tables, and the files that hold them: Parquet, Feather and Arrow's own."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError
from ivqte.files import conversion, labels
from ivqte.files.labels import Wanted
from ivqte.files.source import ARROW_FILE, OLD_FEATHER, Source, require

# These formats keep replaced files in their folder, and say in a log which ones count.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_INT64 = r"-?\d{1,18}"  # digits that always fit in 64 bits
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # a folder's name for a missing value


def read(source: Source, wanted: Wanted, log: Log) -> pd.DataFrame:
    require("pyarrow", "parquet")
    with source.unpacked() as path:
        dataset = _parquet(path) if source.kind == "Parquet" else _feather(source, path)
        index = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
        every = dataset.schema.names
        chosen = {*wanted(every), *(name for name in index if isinstance(name, str))}
        fields = [field for field in dataset.schema if field.name in chosen]
        _require_room(dataset.count_rows(), fields)
        table = dataset.to_table([field.name for field in fields])
        table.validate(full=True)  # converting a damaged table can crash
        frame = as_frame(table, log, [name for name in every if name not in chosen])
    levels = [name for name in frame.index.names if name not in frame.columns]
    frame = frame.reset_index(levels) if any(levels) else frame
    return frame.reset_index(drop=True)


def as_frame(table: Any, log: Log, unread: Sequence[str] = ()) -> pd.DataFrame:
    """Pyarrow's own conversion, which restores a frame that pandas wrote, under our rules."""
    from pyarrow import types

    unreadable: dict[str, str] = {}
    try:
        frame = table.to_pandas()
    except MemoryError:
        raise
    except Exception:
        parts = zip(table.schema.names, table.columns, strict=True)
        unreadable = labels.read_each(parts, lambda values: values.to_pandas())[1]
        table = table.select([name for name in table.schema.names if name not in unreadable])
        frame = table.to_pandas()
    by_pandas = bool(table.schema.pandas_metadata)  # then someone chose the categories' order
    for name, values in zip(table.schema.names, table.columns, strict=True):
        if list(frame.columns).count(name) != 1:
            continue
        is_rounded = types.is_integer(values.type) and frame[name].dtype.kind == "f"
        if is_rounded or (types.is_dictionary(values.type) and not by_pandas):
            frame[name] = conversion.from_arrow(values).array
    frame.attrs |= labels.framed({}, unread, log, unreadable=unreadable).attrs
    return frame


def _parquet(path: Path) -> Any:
    import pyarrow
    from pyarrow import dataset

    for pattern, kind in _LOGS.items():
        for folder in (path, *path.resolve().parents[:1]) if path.is_dir() else ():
            if any(folder.glob(pattern)):
                raise IvqteError(
                    f"It is a {kind} table, whose folder also holds rows that were replaced. Read it "
                    "with a library that follows its log, as in polars.read_delta(path), and pass that."
                )
    stored = dataset.dataset(path, format="parquet")
    # A folder's name, as in year=2020, makes a column. The files may hold that column as well.
    values = defaultdict[str, set[str]](set)
    for part in (part for file in stored.files for part in Path(file).parent.parts):
        key, sign, value = part.partition("=")
        if sign and key not in stored.schema.names:
            values[key] |= {value} - {_NO_VALUE}
    whole = {key for key in values if all(re.fullmatch(_INT64, value) for value in values[key])}
    types = {key: pyarrow.int64() if key in whole else pyarrow.string() for key in values}
    by_name = dataset.partitioning(pyarrow.schema(types), flavor="hive")
    return dataset.dataset(path, format="parquet", partitioning=by_name) if types else stored


def _feather(source: Source, path: Path) -> Any:
    from pyarrow import dataset, feather, ipc

    if (head := source.head(len(ARROW_FILE))) == ARROW_FILE:
        return dataset.dataset(path, format="feather")
    if head.startswith(OLD_FEATHER):
        with silenced(of_changes=True):  # pyarrow deprecates the file's format, and not our call
            return dataset.dataset(feather.read_table(path, memory_map=False))
    with path.open("rb") as stream:
        return dataset.dataset(ipc.open_stream(stream).read_all())


def _require_room(rows: int, fields: Sequence[Any]) -> None:
    """The table stands in memory twice: as Arrow's, and as pandas'. A text takes a pointer at least."""
    from pyarrow import types

    bits = (field.type.bit_width if types.is_primitive(field.type) else 64 for field in fields)
    require_memory(
        2 * rows * sum(bits) / 64,
        f"Reading its {rows:,} rows",
        "Pass the path to the fit, which reads only the columns that it uses, or save fewer rows.",
    )
