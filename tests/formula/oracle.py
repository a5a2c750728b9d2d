"""Formulas from a seeded grammar, each in our spelling and in R's, and R's answers to them.

`python -m tests.formula.oracle` needs R with jsonlite, and writes `oracle.json.gz`. With a seed and
a count after it, it checks fresh formulas against R and writes nothing.
"""

import gzip
import json
import random
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from ivqte import IvqteError, ivate

PATH = Path(__file__).with_name("oracle.json.gz")
ROWS = 240

# Pieces in our spelling. Where R's differs, it follows " <> ".
OUTCOMES = """
y; y; y; log(pay); y - y0; log(pay) - log(y0 + 9); y / pay; 100 * y; y^2; -y; (y + y0); y + 1; y * y
(y - y0) / pay; y > 0; y > 0 & y0 < 0; y > 1 | y0 > 1; I(y + y0); I(y - 2 * y0); I((y > 0) + (y0 > 0))
(y > 0) - (y0 > 0); y - lag(y); sqrt(pay) / 2 - 1; 1 - y; -y^2; 2^y; y - y0 - 1; y - y0 + pay
"""
TREATMENTS = """
d; d; d; arm; C(d) <> factor(d); I(u > 0); I(1 - d); u; d:u
C(arm, Treatment('placebo')) <> relevel(arm, 'placebo')
C(arm, contr.treatment('drug')) <> relevel(arm, 'drug')
C(arm, levels=['placebo', 'drug']) <> factor(arm, levels = c('placebo', 'drug'))
C(d, contr.treatment(1)) <> relevel(factor(d), '1')
C(arm, contr.SAS) <> C(arm, contr.SAS)
"""
NUMBERS = """
x; x; w; w; v; k; log(v); exp(w / 3); sqrt(v); I(x^2); I(x**3); I(x * w); I(x - w); I(1 / v); I(-x^2)
center(x); scale(w); abs(x); lag(w); I(x - lag(x)); poly(v, 2); I((x > 0) + (w > 0)); I((x > 0) * w)
I((x > 0) - (k == 1)); I(2 * (k >= 2) + (v > 1)); I(v.cumsum()) <> cumsum(v); I(-(w > 0))
bs(v, knots=[1.5], degree=2) <> bs(v, knots = 1.5, degree = 2)
"""
TRUTHS = "I(x > 0); I(k == 2); I(f == 'b'); I(v > 1 & k < 2); I(k == 0 | v > 2); I(f != 'a'); flag"
CATEGORIES = """
f; f; g; C(k) <> factor(k); C(f, contr.sum); C(g, contr.helmert); C(k, contr.poly) <> ordered(k)
C(f, Treatment('c')) <> relevel(f, 'c')
"""


def frame(seed):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.normal(size=ROWS) for name in ("y", "y0", "u", "x", "w")}
    numbers |= {name: rng.uniform(0.2, 3, ROWS) for name in ("pay", "v")}
    data = pd.DataFrame(numbers).round(3)
    data = data.assign(
        d=rng.integers(2, size=ROWS),
        arm=rng.choice(["drug", "placebo"], ROWS),
        k=rng.integers(4, size=ROWS),
        f=rng.choice(list("abc"), ROWS),
        g=rng.choice(["north", "south"], ROWS),
        flag=rng.random(ROWS) < 0.5,
    )
    return data.assign(**{n: data[n].mask(rng.random(ROWS) < 0.02) for n in ("y", "x", "w", "g")})


def _pick(rng, pieces):
    ours, _, theirs = rng.choice(re.split(r";|\n", pieces.strip())).strip().partition(" <> ")
    return ours, theirs or ours


def _joined(pattern, *parts):
    return tuple(pattern.format(*spellings) for spellings in zip(*parts, strict=True))


def _terms(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return _pick(rng, rng.choices([NUMBERS, CATEGORIES, TRUTHS], [6, 4, 1])[0])
    patterns = {
        "{} + {}": 6,
        "({}):({})": 2,
        "({}) * ({})": 2,
        "({}) / ({})": 1,
        "({} + {})^2": 1,
        "({0}) * ({1}) - ({1})": 1,
        "({0}) * ({1}) - ({0}):({1})": 0.5,
        "{} - ({})": 0.3,
    }
    pattern = rng.choices(list(patterns), list(patterns.values()))[0]
    return _joined(pattern, _terms(rng, depth - 1), _terms(rng, depth - 1))


def formula(rng):
    shapes = {
        "{0} ~ {1} + {2}": 8,
        "{0} ~ {1} * ({3}) + {2}": 2,
        "{0} ~ {1} / ({3}) + {2}": 1,
        "{0} ~ {1} + {2} + {1}:({3})": 1,
        "y ~ d + . - u + {2}": 0.5,
        "y - y0 ~ arm + . - x - g": 0.05,
    }
    shape = rng.choices(list(shapes), list(shapes.values()))[0]
    parts = _pick(rng, OUTCOMES), _pick(rng, TREATMENTS), _terms(rng, 2), _terms(rng, 0)
    return _joined(shape, *parts)


def cases(seed, count):
    rng, data, written = random.Random(seed), frame(seed), {}
    while len(written) < count:
        written.update([formula(rng)])
    columns = json.loads(data.to_json(orient="split", index=False))
    columns = dict(zip(columns["columns"], zip(*columns["data"], strict=True), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "cases.json"), Path(folder, "answers.json")
        asked.write_text(json.dumps({"data": columns, "formulas": list(written.values())}))
        subprocess.run(["Rscript", PATH.with_name("oracle.R"), asked, answered], check=True)
        answers = json.loads(answered.read_text())
    return {"data": columns, "answers": dict(zip(written, answers, strict=True))}


def verdict(text, data, answer):
    """How our reading stands to R's. A silent difference raises."""
    try:
        fit = ivate(text, data, "ols", vcov="analytic")
    except IvqteError as error:
        if "two readings" not in str(error) and "error" not in answer:
            raise
        return "refused"
    fitted = fit.predict()
    assert data.index.difference(fitted.index).tolist() == answer["dropped"], "the rows differ"
    found = len(fit.params), np.cos((fitted.index + 1.0) ** 2).to_numpy() @ fitted
    if not np.allclose(found, (answer["rank"], answer["fitted"]), rtol=1e-6, atol=1e-8):
        assert any("R would give it one there too" in each for each in fit.warnings), found
        return "warned of a truth value"
    treatment = fit.params.index[0]
    is_alone = ":" not in treatment and not any(treatment in name for name in fit.params.index[1:])
    if is_alone and answer["first"] is not None and not answer["short"]:
        np.testing.assert_allclose(fit.params.iloc[0], answer["first"], rtol=1e-6, atol=1e-9)
    return "agrees with R's terms in full" if answer["short"] else "agrees"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not sys.argv[1:]:
        PATH.write_bytes(gzip.compress(json.dumps(cases(0, 600)).encode(), mtime=0))
        sys.exit()
    found, verdicts = cases(*map(int, sys.argv[1:])), Counter()
    for text, answer in found["answers"].items():
        try:
            verdicts[verdict(text, pd.DataFrame(found["data"]), answer)] += 1
        except Exception as error:
            verdicts["differs"] += 1
            print(f"{text}\n    {type(error).__name__}: {error} {answer}")
    print(dict(verdicts))
    sys.exit(bool(verdicts["differs"]))
