"""Smooth terms: held-out loss and time beside qgam's, the bands and the test, and growth.

    python -m benchmarks.smooths real [--no-qgam]         needs R's qgam, and the benchmarks extra
    python -m benchmarks.smooths coverage [--draws 1000]
    python -m benchmarks.smooths selection [--draws 200]
    python -m benchmarks.smooths growth

The tables and designs are in smooth_cases.py.
"""

import argparse
import os
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import run_draws
from benchmarks.smooth_cases import CURVES, DEVELOPMENT, HELD_OUT, Curve, folds, real_table
from benchmarks.timing import cpu_seconds

TAUS = (0.5, 0.9)
#: The three folds are drawn this many times.
REPEATS = 3
#: A fit's CPU seconds, and its predictions for the held-out rows.
Fit = tuple[float, np.ndarray]


def formula_of(frame: pd.DataFrame, smooth: list[str]) -> str:
    return "y ~ " + " + ".join(f"s({own})" if own in smooth else own for own in frame.columns[1:])


def our_fits(formula: str, frame: pd.DataFrame, tau: float) -> list[Fit]:
    fits = []
    for held_out in folds(len(frame), REPEATS):
        training, start = frame[~held_out], time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pqreg.PqregWarning)
            fit = pqreg.rq(formula, training).fit(tau, n_jobs=1)
            fits.append((time.process_time() - start, fit.predict(frame[held_out]).to_numpy()))
    return fits


def qgam_fits(formula: str, frame: pd.DataFrame, tau: float) -> list[Fit]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.csv" for k in range(3 * REPEATS)]
        for held_out, file in zip(folds(len(frame), REPEATS), files, strict=True):
            frame.assign(held_out=held_out * 1).to_csv(file, index=False)
        arguments = map(str, (Path(__file__).with_suffix(".R"), formula, tau, *files))
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(["Rscript", *arguments], env=environment, text=True)
    lines = (np.array(line.split(), float) for line in printed.splitlines())
    return [(line[0], line[1:]) for line in lines]


def held_out_loss(fits: list[Fit], frame: pd.DataFrame, tau: float) -> float:
    pairs = zip(fits, folds(len(frame), REPEATS), strict=True)
    residuals = np.concatenate([frame.y[rows] - predicted for (_, predicted), rows in pairs])
    return float(np.mean(residuals * (tau - (residuals < 0))))
