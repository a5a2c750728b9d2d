"""One of every object that a user can pickle, and the file that fixes the forms of the small ones.

`python -m tests.results.stored_objects` writes the current format's file. Never rewrite an older one:
it stands for what users have on disk.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import pandas as pd

from ivqte import Balancing, Logit, attrition_bounds, ivate, permutation_test
from ivqte.base.storable import FORMAT
from tests.released import pickles


def path(version):
    return Path(__file__).with_name(f"objects_{version}.pickle.gz")


def everything():
    data = pickles.rows().assign(day=lambda r: pd.to_datetime(r.x2, unit="D"))
    fits = ivate("y ~ d + x1", data, by="day").without_data()
    try:
        fits.summary(caption="Effects")
    except TypeError as error:
        keyword = error
    return {
        **dict(pickles.of_both_releases()),
        **dict(pickles.of_the_second_release()),
        "fits by date": fits,
        "first step Balancing": Balancing("x1"),
        "first step with added terms": Logit(added=[("step", "x1", 0.5)], recalibrated=True),
        "methods paragraph": ivate("y ~ d + x1", data).writeup(),
        "diagnostics of several instruments": ivate(
            "y ~ d + x2 | z + x1 + x2", data, "2sls"
        ).diagnostics(),
        "diagnostics of a dose": ivate("y ~ x1 | z", data, "2sls").diagnostics(),
        "permutation test": permutation_test("y ~ d", data, [0.4, 0.6], draws=99),
        "bounds under attrition": attrition_bounds(
            "y ~ d | z", data.assign(y=data.y.mask(data.x1 > 1 + data.d)), [0.4, 0.6]
        ),
        "bounds under a hidden cause": ivate("y ~ d + x1", data).sensitivity(),
        "error of a table's keyword": keyword,
    }


def contents(label, value):
    """As for the releases' pickles, and for a table of means its frame as well."""
    if label == "methods paragraph":
        return value + value.to_latex() + value.to_bibtex()
    if label.startswith("bounds under"):
        return value.tidy().to_csv() + value.writeup() + repr(getattr(value, "breakdown", None))
    if label == "permutation test":
        return value.tidy().to_csv() + repr((value.p_value, value.draws, value.is_exact))
    if label == "first step with added terms":
        return repr((value.added, value.recalibrated))
    found = pickles.contents(label, value)
    is_description = hasattr(value, "to_csv") and hasattr(value, "tidy")
    return found + value.tidy().to_csv() if is_description else found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not path(FORMAT).exists():
        stored = {
            label: (pickle.dumps(value, 4), contents(label, value))
            for label, value in everything().items()
            # Results and distributions have a file of their own, which `stored.py` writes.
            if label == "fits by date" or not {"_record", "_fits"} & set(dir(value))
        }
        path(FORMAT).write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))
