"""`dtidl compare` on real profiles: what it finds, how often it finds what is not there, and what it costs."""

import contextlib
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import ndimage, stats

from benchmarks.common import header, row, run, run_parts, scratch
from dtidl_bids.cli import app
from dtidl_bids.inputs.measurements import read_measurements
from dtidl_bids.stats.design import Column, questions
from dtidl_bids.stats.flips import draw_signs
from dtidl_bids.stats.groups import run_tests
from dtidl_bids.stats.neighbours import Neighbours
from dtidl_bids.stats.profiles import Places
from dtidl_bids.stats.searches import deviations
from dtidl_bids.stats.visits import People
from dtidl_bids.study.joining import read_study
from dtidl_bids.study.request import Request
from tests.support import real

DTIDL = Path(sys.executable).with_name("dtidl")
STUDIES = 400
FLIPS = 999


def tables(cohort):
    return [real.DATA / f"{cohort}_profiles" / name for name in ("nodes.csv.gz", "subjects.csv")]


def groups_of(values):
    return Column("group", np.asarray(values, dtype=int), ("first", "second"))


def analyse(values, tested, people, neighbours, rng, tfce=False):
    signs = draw_signs(people.count, rng, FLIPS)
    (found,) = run_tests({"": values}, questions(tested, []), people, neighbours, signs, tfce)[""].values()
    return found


def finding():
    with scratch() as folder:
        began = time.perf_counter()
        subprocess.run([DTIDL, "compare", *tables("als"), folder, "--test", "class"], check=True)
        print(f"{time.perf_counter() - began:.1f} s")


def designs():
    script = real.DATA.parent / "tools" / "designs.py"
    subprocess.run([sys.executable, script, DTIDL, "--studies", str(STUDIES)], check=True)


def corrections():
    """24 against 24 of the ALS cohort, dealt at random, with FA one deviation lower in 30 nodes of a tract."""
    study = read_study(Request(*tables("als"), tested=("class",), measures=("dti_fa",)))
    rng = np.random.default_rng(1)
    fa = study.measures["dti_fa"]
    second = np.arange(len(fa)) % 2
    whole = [span for span in study.places.spans.values() if np.isfinite(fa[:, span]).mean() > 0.95]
    rates = {}
    for number in range(2 * STUDIES):
        values = rng.permutation(fa)
        where = slice(None)
        if planted := number % 2:
            where = whole[rng.integers(len(whole))]
            stretch = slice(where.start + 35, where.start + 65)
            values[:, stretch] -= second[:, None] * np.nanstd(fa[:, stretch], axis=0)
        model = [groups_of(second)], study.people
        by_node, enhanced = (analyse(values, *model, study.places.neighbours(), rng, tfce) for tfce in (False, True))
        means = analyse(study.places.means(values), *model, Neighbours.none(len(study.places.spans)), rng)
        sizes = [span.stop - span.start for span in study.places.spans.values()]
        chances = {
            "max": by_node.p_fwe,
            "tfce": enhanced.p_fwe,
            "fdr": by_node.p_fdr,
            "whole tracts": np.repeat(means.p_fwe, sizes),
            "Welch's t with Bonferroni": by_node.p * len(by_node.p),
        }
        for name, p in chances.items():
            rates.setdefault(name, ([], []))[planted].append((p[where] < 0.05).any())
    header(f"{STUDIES} studies", "something false is found", "the fall is")
    for name, shares in rates.items():
        row(name, *(f"{np.mean(share):.1%}" for share in shares))


def small():
    """Simulated smooth profiles of one tract, with nothing to find."""
    rng = np.random.default_rng(0)
    line = Places(np.zeros(100), np.arange(100)).neighbours()
    header(
        "people",
        "the first vary so many times as much",
        "1,000 studies that find anything",
        "by a pooled t with Bonferroni",
    )
    for first, second, ratio in ((5, 5, 1), (12, 12, 3), (10, 38, 3), (6, 30, 3), (4, 30, 3)):
        group = np.repeat([0, 1], [first, second])
        people = People(np.arange(len(group)))
        hits = []
        for _ in range(1000):
            values = ndimage.gaussian_filter1d(rng.normal(size=(len(group), 100)), 2, mode="wrap")
            values[:first] *= ratio
            pooled = stats.ttest_ind(values[:first], values[first:]).pvalue * 100
            hits.append(
                [p.min() < 0.05 for p in (analyse(values, [groups_of(group)], people, line, rng).p_fwe, pooled)]
            )
        row(f"{first} against {second}", ratio, *(f"{share:.1%}" for share in np.mean(hits, axis=0)))


def visits():
    study = read_study(Request(*tables("ms"), tested=("group",), covariates=("days",)))
    rng = np.random.default_rng(0)
    fa = study.measures["fa"]
    group, days = study.columns.values()
    callosum = study.places.spans["Callosum"]

    places = {"its mean": study.places.means(fa)[:, 0]} | {f"node {n}": fa[:, callosum][:, n] for n in (20, 50, 80)}
    header("callosal FA, MS against controls", "effect", "t", "statsmodels' MixedLM: effect", "z")
    for name, values in places.items():
        signs = draw_signs(study.people.count, rng, FLIPS)
        found = run_tests({"": values[:, None]}, questions([group], [days]), study.people, Neighbours.none(1), signs)
        (ours,) = found[""].values()
        table = pd.DataFrame(
            {"fa": values, "ms": group.values, "years": days.values / 365.25, "person": study.people.of_scan}
        )
        theirs = smf.mixedlm("fa ~ ms + years", table.dropna(), groups="person").fit()
        row(
            name,
            f"{ours.effect[0]:.4f}",
            f"{ours.t[0]:.2f}",
            f"{theirs.params['ms']:.4f}",
            f"{theirs.tvalues['ms']:.2f}",
        )

    ill = group.values == 1
    people = People.named(study.people.of_scan[ill].tolist())
    alone = People(np.arange(ill.sum()))
    time = Column("days", days.values[ill])
    header(f"{STUDIES} shuffles of the people with MS that find anything", "as people", "each visit taken for a person")
    for name, others in (("group", []), ("group:days", [time])):
        hits = []
        for _ in range(STUDIES):
            tested = [groups_of(rng.permutation(people.count)[people.of_scan] % 2), *others]
            found = [analyse(fa[ill], tested, own, study.places.neighbours(), rng) for own in (people, alone)]
            hits.append([np.nanmin(tests.p_fwe) < 0.05 for tests in found])
        row(name, *(f"{share:.1%}" for share in np.mean(hits, axis=0)))


def patients():
    """Controls are left out in turn; from a smaller reference, all that were not drawn."""
    rng = np.random.default_rng(0)
    header("cohort", "tracts", "reference", "controls flagged", "by Bonferroni on z", "patients flagged")
    for cohort, tracts, size in (
        ("als", (), 24),
        ("als", (), 12),
        ("als", ("Corticospinal",), 24),
        ("als", ("Right Corticospinal",), 24),
        ("ms", (), 42),
        ("ms", ("Callosum",), 42),
        ("ms", ("Callosum",), 12),
    ):
        name, where = ("class", {}) if cohort == "als" else ("group", {"sessionID": ("v1",)})
        study = read_study(Request(*tables(cohort), tested=(name,), tracts=tracts, where=where))
        controls = study.columns[name].values == 0
        numbers = np.flatnonzero(controls)
        if size == len(numbers):
            references = [np.delete(numbers, left_out) for left_out in range(size)] + [numbers]
        else:
            references = [rng.choice(numbers, size, replace=False) for _ in range(25)]
        flagged, plain, ill = [], [], []
        for members in references:
            reference = np.isin(np.arange(len(controls)), members)
            found = deviations(study.measures, np.ones((len(controls), 1)), reference, study.places, rng)
            hits = (np.hstack(list(found.p_fwe.values())) < 0.05).any(axis=1)
            z = np.hstack(list(found.z.values()))
            flagged += list(hits[controls & ~reference])
            plain += list((2 * stats.norm.sf(np.nanmax(np.abs(z), axis=1)) * z.shape[1] < 0.05)[controls & ~reference])
            ill += [hits[~controls].sum()] * (len(members) == size)
        shares = (f"{np.mean(share):.1%}" for share in (flagged, plain))
        row(cohort, ", ".join(tracts) or "all", size, *shares, f"{np.mean(ill):.3g} of {(~controls).sum()}")


def retest():
    header("one head's scans", "measure", "tracts", "deviation of a tract's mean: median (worst)", "as a share")
    for dataset in ("siemens_oblique", "canon"):
        with scratch() as folder:
            output = run(real.DATA / dataset, folder)
            with contextlib.redirect_stdout(io.StringIO()):
                app.main([str(real.DATA / dataset), str(output), "group"])
            retest_rows(dataset, output / "nodes.csv")


def retest_rows(dataset, nodes):
    found = read_measurements(nodes, ["dti_fa", "dti_md"])
    for name, values in found.measures.items():
        means = found.places.means(values) * (1000 if name == "dti_md" else 1)
        means = means[:, np.isfinite(means).all(axis=0)]
        errors = means.std(axis=0, ddof=1)
        size = f"{np.median(errors):.4f} ({errors.max():.4f})"
        row(f"{dataset}, {len(means)}", name, len(errors), size, f"{np.median(errors / means.mean(axis=0)):.1%}")


def write_large_study(folder, people=2000, tracts=39, sites=20):
    """Four measures, with a tract in fifty missing."""
    rng = np.random.default_rng(0)
    places = pd.MultiIndex.from_product(
        [[f"Left Tract {n}" for n in range(tracts)], range(100)], names=["tractID", "nodeID"]
    )
    ids = [f"{number:04d}" for number in range(people)]
    with (folder / "nodes.csv").open("w") as file:
        for subject in ids:
            values = ndimage.gaussian_filter1d(rng.normal(0.5, 0.1, (len(places), 4)), 2, axis=0)
            table = pd.DataFrame(values.round(6), places, ["dti_fa", "dti_md", "dti_ad", "dti_rd"]).reset_index()
            table.insert(0, "subjectID", subject)
            table[np.repeat(rng.random(tracts) > 0.02, 100)].to_csv(file, index=False, header=subject == ids[0])
    columns = {"group": rng.choice(["control", "patient"], people), "site": rng.integers(1, sites + 1, people)}
    pd.DataFrame({"subjectID": ids, "age": rng.uniform(20, 80, people), **columns}).to_csv(
        folder / "subjects.csv", index=False
    )


def scale():
    with scratch() as folder:
        write_large_study(folder)
        began = time.perf_counter()
        words = ["compare", "nodes.csv", "subjects.csv", "out", "--test", "group", "--covariates", "age", "site"]
        _, status, usage = os.wait4(subprocess.Popen([DTIDL, *words], cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
        header("2,000 people, 20 sites, 3,900 nodes, 4 measures: exit status", "seconds", "peak GB")
        row(status, f"{time.perf_counter() - began:.0f}", f"{usage.ru_maxrss / 1e6:.2f}")


if __name__ == "__main__":
    run_parts(finding, designs, corrections, small, visits, patients, retest, scale)
