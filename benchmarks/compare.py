"""`dtidl compare` on real profiles of ALS and controls: what it finds, and how often it finds what is not there."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import norm

from benchmarks.common import header, row, run_parts, scratch
from dtidl_bids.derivatives.study import read_study
from dtidl_bids.stats.deviations import deviations
from dtidl_bids.stats.groups import fit_nodes
from tests.support import real

TABLES = [real.DATA / "als_profiles" / name for name in ("nodes.csv.gz", "subjects.csv")]
SHUFFLES = 200


def load():
    study = read_study(*TABLES, ["class"], [])
    return study, np.array(study.cells("class")) == "ALS"


def finding():
    with scratch() as folder:
        began = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("dtidl"), "compare", *TABLES, folder, "--test", "class"], check=True
        )
        print(f"{time.perf_counter() - began:.1f} s")


def shuffled():
    (study, ill), rng = load(), np.random.default_rng(0)
    header(f"{SHUFFLES} shuffles that find anything", "corrected", "uncorrected", "Bonferroni")
    for name, values in study.measures.items():
        tests = [
            fit_nodes(values, rng.permutation(ill) * 1.0, np.ones((len(ill), 1)), rng, 1000) for _ in range(SHUFFLES)
        ]
        least, corrected = (np.array([np.nanmin(getattr(t, key)) for t in tests]) for key in ("p", "p_fwe"))
        row(name, *(f"{(p < 0.05).mean():.1%}" for p in (corrected, least, least * values.shape[1])))


def left_out():
    (study, ill), rng = load(), np.random.default_rng(0)
    header("reference", "measures", "controls flagged", "by Bonferroni on t", "ALS flagged")
    for size, rounds in ((23, 1), (12, 10)):
        for names in (list(study.measures), ["dti_fa"]):
            values, flagged, plain, patients = np.array([study.measures[name] for name in names]), [], [], []
            for control in np.tile(np.flatnonzero(~ill), rounds):
                others = rng.choice(np.setdiff1d(np.flatnonzero(~ill), control), size, replace=False)
                rows = np.r_[others, control, np.flatnonzero(ill)]
                z, p = deviations(
                    values[:, rows], np.ones((len(rows), 1)), np.arange(len(rows)) < size, study.tracts, rng
                )
                hits = (p < 0.05).any(axis=(0, 2))
                flagged.append(hits[0])
                patients.append(hits[1:].mean())
                plain.append(2 * norm.sf(np.nanmax(np.abs(z[:, 0]))) * z[:, 0].size < 0.05)
            row(size, len(names), *(f"{np.mean(share):.1%}" for share in (flagged, plain, patients)))


if __name__ == "__main__":
    run_parts(finding, shuffled, left_out)
