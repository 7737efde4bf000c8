"""Tract rules against the atlas, tracts on real scans, short scans and repeats. Name parts to run only those."""

import csv
import json
import tomllib

import numpy as np

from benchmarks.common import header, row, run, run_parts, scratch
from dtidl_bids.tracts.rules import SHIPPED, parse_rules, select
from dtidl_bids.tracts.streamlines import Streamlines
from tests.support import atlas, datasets, real

STAGE = ("register", "write_registration", "track", "write_tracts")
WHOLE_BRAINS = ("sherbrooke", "philips_anatomy", "philips_16dir", "philips_moving", "philips_realigned")


def profiles(output, source="*"):
    found = {}
    for line in csv.DictReader(
        datasets.one(output, f"{source}_desc-profiles_tractography.csv").read_text().splitlines()
    ):
        found.setdefault(line["tractID"], []).append(float(line["dti_fa"] or "nan"))
    return {name: np.array(values) for name, values in found.items() if name in atlas.CLASSIC}


def agreement(ours, theirs):
    """The tracts that both have: their number, median correlation, mean absolute difference and bias."""
    pairs = [np.ma.masked_invalid([values, theirs[name]]) for name, values in ours.items() if name in theirs]
    differences = np.ma.stack([first - second for first, second in pairs])
    correlation = np.median([np.corrcoef(np.ma.compress_cols(pair))[0, 1] for pair in pairs])
    return len(pairs), float(correlation), float(np.abs(differences).mean()), f"{differences.mean():+.3f}"


def rules():
    lines, labels = atlas.load()
    shipped = parse_rules(tomllib.loads(SHIPPED.read_text()))
    chosen = {rule.name: select(rule, Streamlines.of(lines))[0] for rule in shipped}
    header("waypoints alone, on the atlas", "median precision", "least", "median recall", "least")
    for title, tracts in (("classic", atlas.CLASSIC), ("further", atlas.FURTHER)):
        scores = np.array([atlas.precision_and_recall(chosen[name], labels, label) for name, label in tracts.items()])
        row(title, *(f"{sum_up(column):.2f}" for column in scores.T for sum_up in (np.median, np.min)))


def reach():
    bundles, fewdir = real.yardstick("bundles"), real.yardstick("fewdir")
    header("scan", "directions", "classic: median reach, least", "median precision, least", "further: reach", "seconds")
    for dataset, count in (("sherbrooke", 64), ("sherbrooke", 6), ("philips_16dir", 6)):
        with scratch() as folder:
            source = real.DATA / dataset
            if count == 6:
                scan, source = fewdir.load(real.series(dataset)), folder / "six"
                six = fewdir.split(scan, 6)[0]
                fewdir.make(scan, six, scan.data[..., six], source)
            output = run(source, folder)
            scores = bundles.score(bundles.compare(*(datasets.one(output, n) for n in ("*param-fa_*.gz", "*.trx"))))
            seconds = json.loads(datasets.one(output, "*record.json").read_text())["seconds"]
        classic = [[scores[name].get(key, 0) for name in atlas.CLASSIC] for key in ("reach", "precision")]
        row(
            dataset,
            count,
            *(f"{np.median(values):.2f}, {min(values):.2f}" for values in classic),
            f"{np.median([scores[name]['reach'] for name in atlas.FURTHER]):.2f}",
            round(sum(seconds[step] for step in STAGE)),
        )


def whole():
    header("scan", "classic tracts found", "all", "the fewest streamlines")
    for dataset in WHOLE_BRAINS:
        with scratch() as folder:
            table = datasets.columns(datasets.one(run(real.DATA / dataset, folder), "*bundles_tractography.tsv"))
        found = {name: int(count) for name, count in zip(table["tractID"], table["streamlines"], strict=True)}
        row(dataset, *(sum(found[name] > 0 for name in names) for names in (atlas.CLASSIC, found)), min(found.values()))


def short():
    fewdir = real.yardstick("fewdir")
    scan = fewdir.load(real.series("sherbrooke"))
    header("6 directions of sherbrooke", "classic tracts", "median r", "mean absolute difference", "bias")
    with scratch() as folder:
        for name, volumes in zip(("six", "others"), fewdir.split(scan, 6), strict=True):
            fewdir.make(scan, volumes, scan.data[..., volumes], folder / name)
        reference = profiles(run(folder / "others", folder / "reference", "--skip-preprocessing --estimator wlls"))
        for method in ("auto", "wlls"):
            output = run(folder / "six", folder / method, f"--skip-preprocessing --estimator {method}")
            row(method, *agreement(profiles(output), reference))


def intraclass(values):
    """ICC(2,1), absolute agreement, of (runs, nodes)."""
    values = values[:, np.isfinite(values).all(axis=0)]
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
    run_parts(rules, reach, whole, short, repeats)
