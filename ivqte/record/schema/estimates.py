"""The top of a stored result: what its tables, bands and tests need."""

import numpy as np

from ivqte.base.findings import Finding
from ivqte.base.parts import plain, restored
from ivqte.base.storable import FORMAT, require_known_format
from ivqte.record.record import Record, Sample
from ivqte.record.schema import coding, format_1, format_2, rows
from ivqte.record.schema.keys import Stored, get, maybe, put

# Each turns the data of one format into that of the next.
MIGRATIONS = {1: format_1.migrate, 2: format_2.migrate}

_ESTIMATES = "method title subject population terms quantiles values degrees band_degrees ties"
_CALL = "link inference"
_SAMPLE = "size clusters weighted estimated_score instruments interactions titles cluster_names"


def write(record: Record) -> Stored:
    return {
        **plain(put(record, _ESTIMATES) | put(record, _CALL)),
        **put(record.sample, _SAMPLE),
        "group": record.sample.group,
        "covariance": record.cov[np.tri(len(record.cov), dtype=bool)],
        "findings": [finding._stored() for finding in record.findings],
        "formula": plain(record.sample.roles),
        "coding": maybe(coding.write, record.encoder, record.link is not None),
        "first_stage": maybe(write, record.first_stage),
        "rows": maybe(rows.write, record.rows),
        "source": plain(record.source),
    }


def read(stored: Stored, version: int = FORMAT) -> Record:
    require_known_format(version)
    for step in range(version, FORMAT):
        stored = MIGRATIONS[step](stored)
    lower = np.tri(stored["values"].size, dtype=bool)
    cov = np.empty(lower.shape)
    cov[lower] = cov.T[lower] = stored["covariance"]
    sample = Sample(
        restored(stored["formula"]), **get(stored, _SAMPLE), group=stored.get("group", ())
    )
    encoder = maybe(coding.read, stored["coding"], sample.roles)
    return Record(
        **restored(get(stored, _ESTIMATES) | get(stored, _CALL)),
        cov=cov,
        findings=tuple(map(Finding._from_stored, stored["findings"])),
        sample=sample,
        encoder=encoder,
        first_stage=maybe(read, stored["first_stage"]),
        rows=maybe(rows.read, stored["rows"], sample, encoder),
        source=restored(stored.get("source")),
    )
