"""`dtidl compare`: groups against each other, or each person against a reference group."""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import DataError, UsageError, blaming
from dtidl_bids.base.files import write_text
from dtidl_bids.base.types import Array, Json
from dtidl_bids.cli.terminal import console
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.derivatives.study import Study, few, read_study
from dtidl_bids.inputs.text import to_number
from dtidl_bids.reports import comparison
from dtidl_bids.stats import design
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.deviations import MIN_REFERENCE, deviations
from dtidl_bids.stats.groups import MIN_IN_GROUP, fit_nodes
from dtidl_bids.stats.regression import MIN_FREEDOM

# What can pass for an effect, and the columns that tell of it. The first that the tables have is taken.
AMOUNTS = {"motion": ("mean_fd_restricted", "mean_fd", "motion"), "noise": ("raw_snr", "snr", "noise")}
KINDS = {
    "protocol": ("scan_protocol", "protocol"),
    "estimator": ("scan_estimator", "estimator"),
    "release": ("scan_release", "release", "version"),
    "profile method": ("scan_profile_method",),
}


def run(arguments: argparse.Namespace) -> int:
    name, _, level = (arguments.test, "", "") if arguments.test else arguments.reference.partition("=")
    if arguments.reference and not level:
        raise UsageError(f"--reference {arguments.reference}: expected COLUMN=VALUE, such as group=control")
    if name in arguments.covariates:
        raise UsageError(f"{name} cannot be a covariate of itself")
    study = read_study(arguments.nodes, arguments.subjects, [name, *arguments.covariates], arguments.measures)
    rng = np.random.default_rng(arguments.random_seed)
    with blaming(arguments.subjects):
        covariates = [_column(study, covariate) for covariate in dict.fromkeys(arguments.covariates)]
        if arguments.test:
            page = _test(study, _tested(study, name), covariates, rng, arguments.output_dir)
        else:
            page = _against_reference(study, name, level, covariates, rng, arguments.output_dir)
    terminal = console()
    for line in (*study.notes, *page["findings"]):
        terminal.print(line)
    for warning in page["warnings"]:
        terminal.print(f"warning: {warning}", style="yellow")
    html = comparison.page(page, study.notes, arguments.command_line)
    terminal.print(f"report: {write_text(arguments.output_dir / 'compare.html', html)}")
    return 0


def _column(study: Study, name: str) -> Column:
    cells = study.cells(name)
    return Column.of(name, cells, [to_number(cell) for cell in cells])


def _tested(study: Study, name: str) -> Column:
    column = _column(study, name)
    values, counts = np.unique(column.values, return_counts=True)
    if len(values) < 2:
        raise DataError(f"{name} is the same in all {len(study.people)} people who can be compared")
    if len(column.levels) > 2:
        raise DataError(
            f"{name} has {len(values)} groups ({few(list(column.levels))}), and a test takes two or a number"
        )
    if len(values) > 2:
        return column
    if counts.min() < MIN_IN_GROUP:
        raise DataError(f"one group of {name} has only {counts.min()}; for single people there is --reference")
    levels = column.levels or tuple(f"{name} {value:g}" for value in values)
    return Column(name, (column.values == values[1]).astype(int), levels)


def _test(study: Study, tested: Column, covariates: list[Column], rng: np.random.Generator, output: Path) -> Json:
    terms, warnings = design.matrix(covariates, len(study.people)), _imbalances(study, tested.values, covariates)
    if len(terms) - np.linalg.matrix_rank(terms) <= MIN_FREEDOM:
        raise DataError(f"{len(terms)} people are too few for a model of {terms.shape[1] + 1} terms")
    if (share := design.explained(tested, covariates)) > design.ENTANGLED:
        worst = max(covariates, key=lambda column: design.explained(tested, [column])).name
        words = f"the covariates, {worst} above all, explain {share:.0%} of {tested.name}"
        if share > design.CONFOUNDED:
            raise DataError(f"{words}: they are confounded, and no test can tell their effects apart")
        warnings.append(f"The test is weak, because {words}.")
    found = {
        name: fit_nodes(values, tested.values.astype(float), terms, rng) for name, values in study.measures.items()
    }
    if not any(np.isfinite(tests.t).any() for tests in found.values()):
        raise DataError("no node has values of enough of its people to be tested")
    parts = [asdict(tests) for tests in found.values()]
    columns = _places(study, 1) | {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    write_columns(output, "tests", columns, None)
    return comparison.of_tests(study, tested, covariates, found) | {"warnings": warnings}


def _against_reference(
    study: Study, name: str, level: str, covariates: list[Column], rng: np.random.Generator, output: Path
) -> Json:
    cells, number = study.cells(name), to_number(level)
    reference = np.array(
        [c.casefold() == level.casefold() or (number is not None and to_number(c) == number) for c in cells]
    )
    terms = design.matrix(covariates, len(cells))
    if not reference.any() or reference.all():
        raise DataError(
            f"{'all' if reference.any() else 'none'} have {name} = {level}; it holds {few(sorted({*cells}))}"
        )
    if reference.sum() < (least := MIN_REFERENCE + terms.shape[1] - 1):
        raise DataError(f"only {reference.sum()} have {name} = {level}, and this reference needs {least}")
    people, warnings = np.array(study.people), _imbalances(study, reference, covariates)
    for column in covariates:
        known = column.values[reference]
        if (column.levels or not np.ptp(known)) and (alone := ~np.isin(column.values, known)).any():
            raise DataError(
                f"none of the reference has the {column.name} of {few(list(people[alone]))}: it is confounded"
            )
        if (beyond := (column.values < known.min()) | (column.values > known.max())).any():
            warnings.append(f"The {column.name} of {few(list(people[beyond]))} lies outside the reference's range.")
    z, p = deviations(np.array(list(study.measures.values())), terms, reference, study.tracts, rng)
    columns = {"subjectID": np.repeat(people[~reference], z[:, 0].size)} | _places(study, z.shape[1])
    write_columns(
        output, "deviations", columns | {"z": z.swapaxes(0, 1).ravel(), "p_fwe": p.swapaxes(0, 1).ravel()}, None
    )
    return comparison.of_deviations(study, f"{name} = {level}", reference, covariates, z, p) | {"warnings": warnings}


def _places(study: Study, repeats: int) -> dict[str, Array]:
    count = len(study.measures) * repeats
    measures = np.tile(np.repeat(list(study.measures), len(study.nodes)), repeats)
    return {"measure": measures, "tractID": np.tile(study.tracts, count), "nodeID": np.tile(study.nodes, count)}


def _imbalances(study: Study, tested: Array, covariates: list[Column]) -> list[str]:
    warnings = []
    for topic, names in (AMOUNTS | KINDS).items():
        if not (name := next((name for name in names if any(study.cells(name))), None)):
            continue
        cells = np.array(study.cells(name))
        if topic in AMOUNTS:
            numbers = np.array([to_number(cell) for cell in cells], dtype=float)
            known, fact = np.isfinite(numbers), Column(name, numbers[np.isfinite(numbers)])
        else:
            known, fact = cells != "", Column.of_levels(name, list(cells[cells != ""]))
        if design.goes_with(tested[known], fact):
            allowed = name in (column.name for column in covariates)
            remedy = "A covariate takes out only part of that" if allowed else "That can pass for an effect"
            warnings.append(f"The people compared differ in {topic} ({name}). {remedy}.")
        elif len(fact.levels) > 1:
            warnings.append(f"The scans differ in {topic} ({few(list(fact.levels))}), which can pass for an effect.")
    return warnings
