"""Time ivqte and its peers in turn on the same data, check that they agree, and print a table.

python -m benchmarks.speed             # everything: about twenty minutes
python -m benchmarks.speed solver      # one part

The peers are R's quantreg, pyfixest, statspai, DoubleML and statsmodels. Each job runs in a process
of its own, so that its peak memory is its own too.
"""

import argparse
import compileall
import contextlib
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.workloads import VENTILES

_WRITTEN = {"absorb": "in `absorb=`", "dummies": "as `C(g)`"}


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    answer: np.ndarray


def _peak_bytes():
    if sys.platform == "linux":  # where ru_maxrss would start from the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _time_here(name, repeats, arguments):
    warnings.simplefilter("ignore")
    work, seconds = getattr(workloads, name)(*arguments), []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
    print(
        json.dumps([statistics.median(seconds), _peak_bytes() / 1e9, np.asarray(answer).tolist()])
    )


def timed(name, repeats, *arguments):
    """The median of `repeats` runs. The peak memory includes the interpreter and the data."""
    code = (
        f"from benchmarks.speed import _time_here; _time_here({name!r}, {repeats}, {arguments!r})"
    )
    seconds, peak, answer = json.loads(_output(sys.executable, "-c", code).splitlines()[-1])
    return Run(seconds, peak, np.array(answer))


def _output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _print(*cells, met):
    print("|", " | ".join([*cells, "yes" if met else "**no**"]), "|", flush=True)


def _row(work, ours, peer, ratio, target, met):
    _print(work, f"{ours.seconds:.3g} s, {ours.gigabytes:.2f} GB", peer, ratio, target, met=met)


def _against(work, ours, name, seconds, times):
    ratio = seconds / ours.seconds
    _row(
        work, ours, f"{name} {seconds:.3g} s", f"{ratio:,.1f}× faster", f"{times}×", ratio >= times
    )


def _require(agrees, what):
    if not agrees:
        raise SystemExit(f"The answers disagree: {what}")


def _quantreg(data, quantiles, repeats):
    """The seconds and objectives of each method that finishes in time."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy().T.tofile(path := Path(folder, "data"))
        problem = (path, len(data), data.shape[1] - 1, ",".join(map(str, quantiles)))
        for method in ("pfnb", "pfn", "ppro", "fn", "br"):
            # A method that has used twice the best one's time cannot be the fastest.
            patience = 3 + 2 * repeats * min((seconds for seconds, _ in found.values()), default=60)
            command = ["Rscript", Path(__file__).with_name("quantreg.R"), *problem, method, repeats]
            with contextlib.suppress(subprocess.TimeoutExpired):
                row = subprocess.run(
                    list(map(str, command)), capture_output=True, text=True, timeout=patience
                ).stdout.split()
                if len(row) == 2 + len(quantiles):
                    found[method] = float(row[1]), np.array(row[2:], dtype=float)
    _require(found, "quantreg gave no answer")
    return found


def solver():
    if not shutil.which("Rscript"):
        raise SystemExit("This part needs R with quantreg.")
    for label, n, quantiles, repeats, jobs in (
        (
            "JTPA men, 5,102 × 15, 19 quantiles",
            "jtpa",
            VENTILES,
            9,
            {"whole_regression": 2},
        ),
        (
            "100,000 × 15, 19 quantiles",
            10**5,
            VENTILES,
            3,
            {"solver": 2, "whole_regression": 5},
        ),
        ("1,000,000 × 15, the median", 10**6, np.array([0.5]), 3, {"solver": 2}),
    ):
        data = workloads.regression(n)
        peers = _quantreg(data, quantiles, repeats)
        for job, times in jobs.items():
            ours = timed(job, 2 * repeats + 1, n, quantiles.tolist())
            loss = workloads.objectives(data, ours.answer, quantiles)
            _require(
                all(np.all(loss <= theirs * (1 + 1e-9)) for _, theirs in peers.values()), label
            )
            exact = {
                name: s
                for name, (s, theirs) in peers.items()
                if np.allclose(theirs, loss, rtol=1e-7)
            }
            best = min(exact, key=exact.get)
            part = "solver" if job == "solver" else "whole call"
            _against(
                f"Quantile regression, {label}: {part}",
                ours,
                f"quantreg {best}",
                exact[best],
                times,
            )


def effects():
    ours, peer = (timed("two_way", 5, program) for program in ("ivqte", "pyfixest"))
    _require(np.allclose(ours.answer, peer.answer, rtol=1e-6), "2SLS with fixed effects")
    _require(ours.gigabytes < 1, "2SLS with fixed effects passed 1 GB")
    label = "2SLS, 1,000,000 × 5, 10,000 and 30 levels, clustered"
    _against(label, ours, f"pyfixest ({peer.gigabytes:.1f} GB)", peer.seconds, 1.5)

    for n, levels, repeats in ((10**5, 1000, 9), (10**6, 10_000, 3)):
        plain = timed("strata", repeats, n, levels, "weighting", True, None)
        for written in ("absorb", "dummies")[: 1 + (n < 10**6)]:
            ours = timed("strata", repeats, n, levels, "weighting", True, written)
            label = f"Complier QTE, {n:,} × 5, {levels:,} strata {_WRITTEN[written]}, 9 quantiles"
            ratio, without = ours.seconds / plain.seconds, f"without them {plain.seconds:.3g} s"
            met = ratio <= 5 and ours.gigabytes < 2
            _row(label, ours, without, f"{ratio:.1f}× the time", "5×, 2 GB", met)

    seconds, theirs = _sparse_quantreg(workloads.stratified(10**5, 1000, 5, False)[0])
    for written in _WRITTEN:
        ours = timed("strata", 5, 10**5, 1000, "kappa", False, written)
        _require(np.allclose(ours.answer[0], theirs, atol=1e-4), "quantiles with fixed effects")
        label = f"Quantile regression, 100,000 × 6, 1,000 levels {_WRITTEN[written]}, 3 quantiles"
        _against(f"{label}: whole call", ours, "quantreg sfn", seconds, 1)


def _sparse_quantreg(data):
    """Its seconds, and its first two coefficients at each quartile."""
    table = data[["y", "g", "d", *(f"x{j}" for j in range(5))]].to_numpy(float)
    with tempfile.TemporaryDirectory() as folder:
        table.T.tofile(path := Path(folder, "data"))
        script = Path(__file__).with_name("quantreg_sparse.R")
        seconds, *found = map(
            float, _output("Rscript", script, path, *map(str, table.shape)).split()
        )
    return seconds, np.array(found)


def ivqr():
    ours, peer = timed("assets", 9, "ivqte"), timed("assets", 1, "statspai")
    _require(np.all(np.abs(ours.answer[0] - peer.answer) < ours.answer[1]), "ivqr")
    label = "IV quantile regression, Stata's example, 9,913 × 10, 9 quantiles"
    _against(label, ours, "statspai, estimates only,", peer.seconds, 50)
    _scaling("IV quantile regression, 1,000,000 × 10", 10**6, (8, "ivqr"), 12, 2)


def learners():
    peer = timed("double_ml", 1, 10_000, 5)
    for label, learner, times in (("weighting", False, 500), ("`Learner`", True, 20)):
        ours = timed("fit", 5 if learner else 21, 10_000, 5, "weighting", True, learner)
        _require(np.all(np.abs(ours.answer[0] - peer.answer[0]) < ours.answer[1]), label)
        _against(
            f"Complier QTE, 10,000 × 5, 9 quantiles: {label}",
            ours,
            f"DoubleML ({peer.gigabytes:.1f} GB)",
            peer.seconds,
            times,
        )


def _scaling(label, n, arguments, most, gigabytes):
    small, large = timed("fit", 7, n // 10, *arguments), timed("fit", 3, n, *arguments)
    _require(np.all(np.abs(small.answer[0] - large.answer[0]) < 4 * small.answer[1]), label)
    ratio = large.seconds / small.seconds
    peer, target = f"a tenth of the rows {small.seconds:.3g} s", f"{most}×, {gigabytes} GB"
    met = ratio <= most and large.gigabytes < gigabytes
    _row(f"{label}, 9 quantiles", large, peer, f"{ratio:.1f}× the time", target, met)


def scale():
    banded = (5, "weighting", True, False, True)
    _scaling("Weighting with a band, 10,000,000 × 5", 10**7, banded, 13, 2.5)
    _scaling("Kappa with an instrument, 1,000,000 × 10", 10**6, (10, "kappa"), 12, 3)
    _scaling("Matching on the score, 1,000,000 × 5", 10**6, (5, "matching", False), 12, 2)


def score():
    for n, covariates, repeats in ((2000, 5, 51), (10**5, 5, 15), (10**5, 20, 9), (10**6, 5, 5)):
        rounds = [  # in turn, as the machine's speed drifts
            [
                timed("scored", repeats, n, covariates, name)
                for name in ("auto", "logit", "untested")
            ]
            for _ in range(3)
        ]
        ours, plain, untested = (
            min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)
        )
        _require(ours.answer == plain.answer, "the default did not keep the logit")
        ratio = ours.seconds / plain.seconds
        peer = f"`Logit()` {plain.seconds:.3g} s, and without its test {untested.seconds:.3g} s"
        label = f"LATE with the default score, {n:,} × {covariates}"
        both = f"{ratio:.1f}× and {ours.seconds / untested.seconds:.1f}× the time"
        _row(label, ours, peer, both, "2×", ratio <= 2)


def linearity():
    nineteen = np.linspace(0.05, 0.95, 19).tolist()
    for label, repeats, work in (
        (
            "quantile regression, 100,000 × 15, 19 quantiles",
            9,
            ("whole_regression", 10**5, nineteen),
        ),
        ("2SLS, 1,000,000 × 5, clustered", 5, ("clustered", "2sls", False, "auto")),
        ("kappa, 100,000 × 10, 9 quantiles", 5, ("fit", 10**5, 10, "kappa")),
        ("IV quantile regression, 100,000 × 10, 9 quantiles", 3, ("fit", 10**5, 10, "ivqr")),
    ):
        ours, unchecked = (timed("checked_lines", repeats, on, *work) for on in (True, False))
        _require(np.array_equal(ours.answer, unchecked.answer), "the check changed a number")
        ratio, peer = ours.seconds / unchecked.seconds, f"without it {unchecked.seconds:.3g} s"
        label = f"The check of straight lines: {label}"
        _row(label, ours, peer, f"{ratio:.2f}× the time", "1.5×", ratio <= 1.5)


def bounds():
    for name, instrument, work, most in (
        ("Attrition bounds for compliers", True, "attrition", 3),
        ("Sensitivity to a direct effect", True, "sensitivity", 10),
        ("Sensitivity to a hidden cause", False, "sensitivity", 10),
    ):
        ours, plain = (timed("bounds", 3, 10**6, instrument, each) for each in (work, "fit"))
        ratio, peer = ours.seconds / plain.seconds, f"an ordinary fit {plain.seconds:.3g} s"
        label = f"{name}, 1,000,000 × 5, 9 quantiles"
        _row(label, ours, peer, f"{ratio:.1f}× the time", f"{most}×", ratio <= most)


def trials():
    ours, peer = timed("permutations", 5, "ivqte"), timed("permutations", 1, "pyfixest")
    _require(
        abs(ours.answer - peer.answer) < 0.002, "the permutations disagree"
    )  # three Monte Carlo errors
    _against("20,000 permutations of the mean on `nsw`", ours, "pyfixest", peer.seconds, 50)
    ours, peer = timed("step_down", 5, "ivqte"), timed("step_down", 1, "statspai")
    _require(np.abs(ours.answer - peer.answer).max() < 0.04, "the step-downs disagree")
    _against(
        "A step-down over four outcomes, with the fits",
        ours,
        "statspai, 2,000 resamples,",
        peer.seconds,
        50,
    )
    ours = timed("permuted_quantiles", 1, 10**5)
    _row(
        "10,000 permutations of 9 quantiles, 100,000 rows", ours, "", "", "1 GB", ours.gigabytes < 1
    )


def errors():
    for method, quantiles in (
        ("weighting", True),
        ("weighting", False),
        ("2sls", False),
        ("kappa", True),
    ):
        auto, plain = (timed("clustered", 3, method, quantiles, v) for v in ("auto", "analytic"))
        _require(np.array_equal(auto.answer, plain.answer), "a regular design was corrected")
        label = f'`vcov="auto"`, 1,000,000 × 5 in 1,000 clusters: {method}, '
        ratio, peer = auto.seconds / plain.seconds, f'`"analytic"` {plain.seconds:.3g} s'
        label += "9 quantiles" if quantiles else "the mean"
        _row(label, auto, peer, f"{ratio:.2f}× the time", "1.5×", ratio <= 1.5)


def counterfactual():
    ours, peer = timed("counterfactual", 9, 20_000), timed("kernel_reg", 1, 20_000)
    _require(abs(ours.answer[0] - peer.answer[0]) < 0.05, "the counterfactual mean")
    _require(ours.gigabytes < 1, "the counterfactual passed 1 GB")
    _against(
        "Counterfactual, 20,000 + 20,000 × 3, 81 quantiles and a band",
        ours,
        "KernelReg, means only",
        peer.seconds,
        20,
    )


def files():
    with tempfile.TemporaryDirectory() as folder:
        for label, suffix, rows in (
            ("A clean CSV, 1,000,000 × 12", "csv", 10**6),
            ("A Stata file with labels, 20,000 × 400", "dta", 20_000),
        ):
            paths = [Path(folder, f"{size}.{suffix}") for size in (rows, rows // 10)]
            for path in paths:
                workloads.write_file(path, int(path.stem))
            ours, peer = (timed("reading", 5, str(paths[0]), each) for each in ("ivqte", "pandas"))
            small = timed("reading", 9, str(paths[1]), "ivqte")
            _require(np.allclose(ours.answer, peer.answer), label)
            time, memory = ours.seconds / peer.seconds, ours.gigabytes / peer.gigabytes
            growth = ours.seconds / small.seconds
            _row(
                label,
                ours,
                f"pandas {peer.seconds:.3g} s, {peer.gigabytes:.2f} GB",
                f"{time:.2f}× the time, {memory:.2f}× the memory; {growth:.1f}× a tenth of the rows",
                "1.5×, 1.5×; 12×",
                max(time, memory) <= 1.5 and growth <= 12,
            )


def awkward_files():
    with tempfile.TemporaryDirectory() as folder:
        workloads.write_far_cell(path := Path(folder, "far.xlsx"))
        ours, peer = (timed("reading", 3, str(path), each) for each in ("ivqte", "pandas"))
        _require(np.allclose(ours.answer, peer.answer), "the workbook")
        ratio, against = ours.seconds / peer.seconds, f"pandas {peer.seconds:.3g} s"
        label = "A workbook with a formatted cell in row 300,000"
        _row(label, ours, against, f"{ratio:.2f}× the time", "1.2×", ratio <= 1.2)
        for name in ("huge.csv.gz", "huge.parquet"):
            workloads.write_huge(path := Path(folder, name))
            ours = timed("refusing", 1, str(path))
            label = f"Refusing `{name}`, which needs 8 GB, under a cap of 4 GB"
            _row(label, ours, "", "", "2 s", bool(ours.answer) and ours.seconds < 2)


def imports():
    def once(modules):
        code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
        return float(_output(sys.executable, "-c", code))

    compileall.compile_dir(
        Path(__file__).parents[1] / "ivqte", quiet=2
    )  # as pip does on installing
    ours, theirs = np.median(
        [[once("ivqte"), once("pandas, formulaic")] for _ in range(11)], axis=0
    )
    cells = (
        f"{ours:.3g} s",
        f"pandas and formulaic {theirs:.3g} s",
        f"{ours / theirs:.2f}× the time",
    )
    _print("`import ivqte`", *cells, "1.3×", met=ours <= 1.3 * theirs)


def main():
    parts = {
        part.__name__: part
        for part in (
            solver,
            effects,
            ivqr,
            learners,
            scale,
            score,
            linearity,
            trials,
            bounds,
            errors,
            counterfactual,
            files,
            awkward_files,
            imports,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    print(
        "| Work | ivqte | Against | Ratio | Target | Met |\n| --- | --- | --- | --- | --- | --- |"
    )
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
