"""Tract rules against the atlas, tracts on real scans, short scans and repeats. Name parts to run only those."""

import csv
import json
import sys
import tomllib

import numpy as np

from benchmarks.common import header, row, run, run_parts, scratch
from dtidl_bids.tracts.rules import SHIPPED, parse_rules, select
from dtidl_bids.tracts.streamlines import Streamlines
from tests.support import atlas, datasets, real

STAGE = ("register", "csd", "fibres", "track", "write_tracts")
ENOUGH = 50


def counts(output, source="*"):
    table = datasets.columns(datasets.one(output, f"{source}_desc-bundles_tractography.tsv"))
    return {
        name: int(count)
        for name, count in zip(table["tractID"], table["streamlines"], strict=True)
        if name in atlas.CLASSIC
    }


def profiles(output, source="*"):
    found = {}
    for line in csv.DictReader(
        datasets.one(output, f"{source}_desc-profiles_tractography.csv").read_text().splitlines()
    ):
        found.setdefault(line["tractID"], []).append(float(line["dti_fa"] or "nan"))
    return {name: np.array(values) for name, values in found.items() if name in atlas.CLASSIC}


def summary(found):
    return sum(count >= ENOUGH for count in found.values()), ", ".join(
        f"{n} ({c})" for n, c in found.items() if c < ENOUGH
    )


def rules():
    lines, labels = atlas.load()
    chosen = {
        rule.name: select(rule, Streamlines.of(lines))[0] for rule in parse_rules(tomllib.loads(SHIPPED.read_text()))
    }
    scores = {
        name: atlas.precision_and_recall(chosen[name], labels, pattern) for name, pattern in atlas.CLASSIC.items()
    }
    header("tract", "precision", "recall")
    for name, values in (scores | {"median": np.median(list(scores.values()), axis=0)}).items():
        row(name, *(f"{value:.2f}" for value in values))


def whole():
    header(
        "scan",
        f"of 20 with {ENOUGH} or more",
        "the others",
        "Dice distance",
        "correlation",
        "stage (s)",
        "all steps (s)",
    )
    for dataset in ("sherbrooke", "philips_moving"):
        with scratch() as folder:
            output = run(real.DATA / dataset, folder)
            record = json.loads(datasets.one(output, "*record.json").read_text())
            seconds, quality = (
                record["seconds"],
                [record["metrics"][name] for name in ("mni_dice_distance", "mni_white_matter_corr")],
            )
            row(
                dataset,
                *summary(counts(output)),
                *quality,
                round(sum(seconds.get(s, 0) for s in STAGE)),
                round(sum(seconds.values())),
            )
            print(seconds, file=sys.stderr)


def short():
    fewdir = real.yardstick("fewdir")
    scan = fewdir.load(real.series("sherbrooke"))
    six, others = fewdir.split(scan, 6)
    header(
        "6 directions of sherbrooke",
        f"of 20 with {ENOUGH} or more",
        "the others",
        "median r",
        "mean absolute difference",
        "bias",
    )
    with scratch() as folder:
        for name, volumes in (("six", six), ("others", others)):
            fewdir.make(scan, volumes, scan.data[..., volumes], folder / name)
        reference = profiles(run(folder / "others", folder / "reference", "--skip-preprocessing --estimator wlls"))
        for method in ("auto", "wlls"):
            output = run(folder / "six", folder / method, f"--skip-preprocessing --estimator {method}")
            pairs = [(values, reference[name]) for name, values in profiles(output).items() if name in reference]
            differences = np.array([ours - theirs for ours, theirs in pairs])
            correlation = float(np.median([np.corrcoef(*pair)[0, 1] for pair in pairs]))
            row(
                method,
                *summary(counts(output)),
                correlation,
                float(np.abs(differences).mean()),
                f"{differences.mean():+.3f}",
            )


def intraclass(values):
    """ICC(2,1), absolute agreement, of (runs, nodes)."""
    runs, nodes = values.shape
    between_nodes, between_runs = runs * values.mean(axis=0).var(ddof=1), nodes * values.mean(axis=1).var(ddof=1)
    rest = values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()
    error = (rest**2).sum() / ((runs - 1) * (nodes - 1))
    return (between_nodes - error) / (between_nodes + (runs - 1) * error + runs * (between_runs - error) / nodes)


def repeats():
    with scratch() as folder:
        output = run(real.DATA / "siemens_oblique", folder)
        runs = [profiles(output, f"*acq-{label}") for label in ("ortho", "pitch", "roll", "yaw", "2axis")]
    scores = {
        name: intraclass(np.array([r[name] for r in runs])) for name in atlas.CLASSIC if all(name in r for r in runs)
    }
    header("siemens_oblique, five runs", "tracts found in all", "median ICC", "least")
    row(
        "FA profiles",
        len(scores),
        float(np.median(list(scores.values()))),
        f"{min(scores.values()):.2f} ({min(scores, key=scores.get)})",
    )


if __name__ == "__main__":
    run_parts(rules, whole, short, repeats)
