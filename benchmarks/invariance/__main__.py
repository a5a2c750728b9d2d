"""python -m benchmarks.invariance [WORD ...] [--part 1/4] [--jobs 2]"""

import argparse
import sys
import time
from collections import Counter

import matplotlib
from joblib import Parallel, delayed

from benchmarks.invariance import cases, checks


def _run(case, shrink):
    matplotlib.use("agg")
    report = checks.run(case)
    if shrink:
        first = {each.check: each for each in reversed(report.failures)}
        report.failures = [checks.smallest(case, each) for each in first.values()]
    return report


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.invariance")
    parser.add_argument("words", nargs="*", help="run the cases whose names hold all of these")
    parser.add_argument("--part", default="1/1", help="2/5 runs the second of every five cases")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0, help="of the plan")
    parser.add_argument("--list", action="store_true", help="print the cases' names, and stop")
    parser.add_argument("--shrink", action="store_true", help="cut a failing call to its cause")
    asked = parser.parse_args()
    part, parts = map(int, asked.part.split("/"))
    chosen = [c for c in cases.plan(asked.seed) if all(word in str(c) for word in asked.words)]
    if not (chosen := chosen[part - 1 :: parts]):
        parser.error("No case matches. --list gives their names.")
    if asked.list:
        return print(*chosen, sep="\n")
    print("from benchmarks.invariance.data import *\n")
    start, counts = time.perf_counter(), Counter()
    work = (delayed(_run)(case, asked.shrink) for case in chosen)
    for report in Parallel(asked.jobs, return_as="generator")(work):
        counts.update(calls=report.calls, refused=report.refused, comparisons=report.comparisons)
        for failure in report.failures:
            counts["failures"] += 1
            print(f"# {failure.check}: {failure.member}: {failure.detail}".replace("\n", " "))
            print(*failure.calls, sep="\n", end="\n\n", flush=True)
    totals = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    print(f"# {len(chosen):,} cases in {time.perf_counter() - start:.0f} s: {totals}")
    return int(counts["failures"] > 0)


if __name__ == "__main__":
    sys.exit(main())
