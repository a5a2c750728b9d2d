"""The files of SPSS and SAS, by pyreadstat. Values that SPSS declares to be missing are missing."""

import re
from pathlib import Path

import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.files import dates, labels, subprocess_reader
from ivqte.files import encoding as encodings
from ivqte.files.labels import Wanted
from ivqte.files.source import Source, require
from ivqte.numerics.arrays import Floats

# The library's own conversion wraps a duration at 24 hours, and fails on a far date. So the numbers
# are converted here, by their display formats.
_FORMATS = {
    "SPSS": {"day": "[AEJS]?DATE", "moment": "DATETIME|YMDHMS", "duration": "D?TIME"},
    "SAS": {
        "day": "(WEEK)?DATE|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(B|E|IS)8601DA",
        "moment": "DATETIME|DATEAMPM|MDYAMPM|(B|E|IS)8601DT",
        "duration": "TIME(AMPM)?|HHMM|TOD|(B|E|IS)8601TM",
    },
}
_ORIGINS = {"SPSS": "1582-10-14", "SAS": "1960-01-01"}


def read(source: Source, wanted: Wanted, log: Log, encoding: str | None = None) -> pd.DataFrame:
    require("pyreadstat", source.kind.lower())
    reader = "read_" + {".zsav": "sav", ".xpt": "xport"}.get(source.suffix, source.suffix[1:])
    options = {"encoding": encodings.for_iconv(encoding)} if encoding else {}
    catalogues = [source.path.with_suffix(".sas7bcat"), source.path.with_name("formats.sas7bcat")]
    if source.is_packed:
        require_memory(source.size / 8, "Reading it", "Save fewer rows or columns.")
    with source.unpacked() as path, subprocess_reader.library("pyreadstat") as call:
        about = call(reader, path, metadataonly=True, **options)[1]
        used = list(wanted(every := list(about.column_names)))
        cells = (about.number_rows or 0) * len(used)
        require_memory(2 * cells, "Reading it", "Save fewer columns.")  # once in each process
        frame, about = call(reader, path, usecols=used, disable_datetime_conversion=True, **options)
        codes = about.variable_value_labels
        if source.suffix == ".sas7bdat" and (
            catalog := next(filter(Path.is_file, catalogues), None)
        ):
            sets = call("read_sas7bcat", catalog, **options)[1].value_labels
            codes = {name: sets.get(key, {}) for name, key in about.variable_to_label.items()}

    def times(counts: Floats, kind: str) -> pd.Series:
        if kind == "duration":
            return dates.durations(counts)
        unit = "D" if (source.kind, kind) == ("SAS", "day") else "s"  # SPSS counts days in seconds
        return dates.after(_ORIGINS[source.kind], counts, unit)

    units: dict[str, str] = {}
    for name, shown in about.original_variable_types.items():
        for kind, pattern in _FORMATS[source.kind].items():
            if re.fullmatch(rf"({pattern})[\d.]*", shown or "") and frame[name].dtype.kind == "f":
                frame[name] = labels.dated(name, frame[name], times, kind, log)
                units |= {name: dates.CALENDAR} if kind != "moment" else {}
    return labels.assembled(frame, every, codes, about.column_names_to_labels, log, units=units)
