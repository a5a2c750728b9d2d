"""Check every standard error, band and test against simulation, and print Markdown tables.

python -m benchmarks.coverage                 # everything: about three hours on two cores
python -m benchmarks.coverage tests --scale 0.1   # one part, with a tenth of the replications
"""

import argparse
import importlib
import os

PARTS = (
    "real_rows",
    "regressions",
    "default_score",
    "sampling",
    "strata",
    "trials",
    "bounds",
    "ties",
    "ivqr",
    "estimands",
    "comparisons",
    "intervals",
    "options",
    "derived",
    "bands",
    "tests",
    "counterfactual",
    "bootstrap",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the replications are what runs in parallel
    for part in given.parts or PARTS:
        for block in importlib.import_module(f"benchmarks.studies.{part}").run(given.scale):
            print(block, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
