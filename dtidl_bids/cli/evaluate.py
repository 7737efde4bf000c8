"""`dtidl evaluate`."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch

from dtidl_bids.base.errors import BadFileError, blaming
from dtidl_bids.base.files import require_writable, write_text
from dtidl_bids.base.types import Array, Json
from dtidl_bids.cli.evaluate_noddi import noddi_rows
from dtidl_bids.cli.terminal import console
from dtidl_bids.compute.device import resolve_device
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.gradients import condition_number
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import tensor_volumes
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.derivatives.images import write_table
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.weights import load_weights, require_used
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import Input, describe
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.reports import evaluation as page
from dtidl_bids.reports.figures import data_uri
from dtidl_bids.reports.pages import render
from dtidl_bids.training import evaluation
from dtidl_bids.training.study import Study

SOUND_REFERENCE_DIRECTIONS = 20
ABOUT = (
    "Errors against a WLLS fit of the directions left out. mae: mean absolute error (diffusivities in um^2/ms); "
    "wm_bias: relative, where FA > 0.4; angle: degrees, there; signal: relative error in predicting those volumes; "
    "worth: the directions that WLLS needs for the same error; kept: the share shown of a planted rise of radial "
    "diffusivity; noise_shift: the relative change with 1.41 times the noise."
)
ABOUT_NODDI = "Mean absolute error and bias against the dictionary fit of all volumes, where free water is under 0.5."


def run(arguments: argparse.Namespace) -> int:
    path, output = arguments.scan.absolute(), arguments.output_dir
    root = next((folder for folder in path.parents if (folder / "dataset_description.json").exists()), path.parent)
    source = describe(Dataset(root), path, arguments.b0_threshold)
    device = resolve_device(arguments.device)
    estimators = _estimators(arguments, device)
    with blaming(path):
        tensor_volumes(source.gradients)
    splits = {
        n: evaluation.split(source.gradients, n, arguments.random_seed) for n in sorted(set(arguments.directions))
    }
    if not any(splits.values()):
        raise BadFileError(path, f"to judge {min(splits)} directions, its lowest shell needs {min(splits) + 6} or more")
    require_writable(output)
    scan = source.load()
    with blaming(path):
        mask = brain_mask(scan)
    box = bounding_box(mask, margin=3)
    cases = [
        _case(source, scan.crop(box), mask[box], volumes, estimators, output, arguments.random_seed if n == 0 else None)
        for n, volumes in enumerate(filter(None, splits.values()))
    ]

    notes = [f"{count} directions are not judged: too few would be left over." for count, s in splits.items() if not s]
    notes += [
        f"At {case['directions']} directions the reference has only {case['left_out']} and is noisy itself: trust "
        "the signal column, and not the FA bias."
        for case in cases
        if case["left_out"] < SOUND_REFERENCE_DIRECTIONS
    ]
    if source.gradients.is_b0.sum() == 1:
        notes.append(
            "The scan has one b0, which the reference shares. That flatters the MD of methods that leave it noisy."
        )
    rows = [{"directions": c["directions"], "estimator": name} | s for c in cases for name, s in c["scores"].items()]
    _write_rows(output, "evaluation", rows, ABOUT)
    noddi = noddi_rows(scan.signal(mask), scan.gradients, arguments, device) if arguments.noddi else []
    if noddi:
        _write_rows(output, "evaluation_noddi", noddi, ABOUT_NODDI)
    html = render(
        "evaluation.html",
        scan=path.name,
        cases=cases,
        notes=notes,
        tables=(page.STUDY_COLUMNS, page.COLUMNS),
        noddi=noddi,
    )
    console().print("\n".join([*notes, f"report: {write_text(output / 'evaluation.html', html)}"]))
    return 0


def _write_rows(output: Path, name: str, rows: list[Json], about: str) -> None:
    columns = {key: [row.get(key, np.nan) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    write_columns(output, name, columns, {"Description": about})


def _estimators(arguments: argparse.Namespace, device: torch.device) -> dict[str, evaluation.Estimator]:
    files = dict(arguments.weights)
    require_used(files, {*arguments.estimator, *arguments.noddi})
    networks = {name: load_weights(name, files.get(name)).network for name in arguments.estimator if name != "wlls"}
    return evaluation.baselines(device) | {name: partial(fit, network=n, device=device) for name, n in networks.items()}


def _case(
    source: Input,
    scan: Scan,
    mask: Array,
    volumes: evaluation.Split,
    estimators: dict[str, evaluation.Estimator],
    output: Path,
    trial_seed: int | None,
) -> Json:
    """With a `trial_seed`, changes and noise are tried too, which takes three times as long."""
    short, judge = scan.select(volumes.short), evaluation.Judge.of(scan, mask, volumes)
    count, table = len(volumes.short) - 1, f"best-{len(volumes.short) - 1}-directions"
    # In the axes of the input's own .bvec.
    in_file_axes = short.gradients.rotated(source.from_file_axes.T)
    write_table(output / f"{table}.bvec", in_file_axes, np.diag([-1, 1, 1, 1]))
    scores, fa, md, study = {}, {}, {}, Study.of(judge)
    trials = study.trials(short, trial_seed) if study and trial_seed is not None else None
    for name, estimator in estimators.items():
        maps = estimator(short, mask)
        assert maps.fa is not None
        found = scores[name] = judge.scores(maps)
        found |= {"worth": study.worth(maps)} if study else {}
        found |= trials.scores(estimator, mask, maps) if trials else {}
        fa[name], md[name] = maps.fa, maps.md[judge.region] * 1000
        shown = (*page.STUDY_COLUMNS[:3], page.STUDY_COLUMNS[4], *page.COLUMNS[:2])
        told = (
            f"{words} {form.format(found[key])}" for key, words, form in shown if np.isfinite(found.get(key, np.nan))
        )
        console().print(f"{count:>3} directions  {name:<12}{'; '.join(told)}")
    reference, region = judge.reference, judge.region
    assert reference.fa is not None
    figures = {
        "FA, from 0 to 1": page.side_by_side(fa | {"reference": reference.fa}, mask, scan.voxel_sizes),
        "Bland-Altman, FA": page.bland_altman(
            {n: v[region] for n, v in fa.items()}, reference.fa[region], "FA", 1, 0.6
        ),
        "Bland-Altman, MD (µm²/ms)": page.bland_altman(md, reference.md[region] * 1000, "MD", 3, 0.6),
    }
    return {
        "directions": count,
        "left_out": len(judge.unseen.gradients),
        "table": table,
        "condition": float(condition_number(short.gradients.bvecs[1:])),
        "scores": scores,
        "figures": {caption: data_uri(figure) for caption, figure in figures.items()},
    }
