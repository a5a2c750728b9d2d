"""Public data sets from R's AER package (Kleiber and Zeileis), whose help pages credit each source."""

import io
import subprocess
from functools import cache

import pandas as pd


@cache
def aer(name):
    code = f'data("{name}", package = "AER"); write.csv({name}, row.names = FALSE)'
    run = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(run.stdout))
