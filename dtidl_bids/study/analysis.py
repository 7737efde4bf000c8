"""The two questions that a study can be asked, each refused where its people cannot answer it."""

from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.spreadsheets import few
from dtidl_bids.stats import design
from dtidl_bids.stats.design import Column, Question
from dtidl_bids.stats.deviations import MIN_REFERENCE
from dtidl_bids.stats.flips import draw_signs
from dtidl_bids.stats.groups import Corrected, run_tests
from dtidl_bids.stats.model import MIN_IN_GROUP
from dtidl_bids.stats.neighbours import Neighbours
from dtidl_bids.stats.regression import MIN_FREEDOM
from dtidl_bids.stats.searches import Deviations, deviations
from dtidl_bids.study import cautions
from dtidl_bids.study.cautions import Lack
from dtidl_bids.study.joining import Study, is_value
from dtidl_bids.study.request import Request

# The share of the tested column's variance that the covariates may explain.
CONFOUNDED = 0.9
ENTANGLED = 0.5
# The signs of five people can be flipped in only 32 ways, which leaves little room below p = 0.05.
SMALL_GROUP = 6

# By measure and contrast.
Results = dict[str, dict[str, Corrected]]


@dataclass(frozen=True, eq=False)
class Analysis:
    """`asked` are the tested columns, or that of the reference."""

    study: Study
    asked: list[Column]
    covariates: list[Column]
    lacks: list[Lack]
    warnings: list[str]

    @property
    def grouping(self) -> Column:
        """The column by which people are counted."""
        return _grouping(self.asked)


@dataclass(frozen=True, eq=False)
class GroupTest(Analysis):
    """`of_tracts` is empty where the places are regions already."""

    questions: list[Question]
    correction: str
    of_places: Results
    of_tracts: Results


@dataclass(frozen=True, eq=False)
class ReferenceTest(Analysis):
    label: str
    reference: Array
    found: Deviations


def compare_groups(study: Study, request: Request) -> GroupTest:
    asked, covariates = _model(study, request, study.people.count)
    warnings = []
    for column in asked:
        warnings += _require_groups(study, column)
    questions = design.questions(asked, covariates)
    warnings += _require_estimable(study, asked, covariates, questions)

    signs = draw_signs(study.people.count, np.random.default_rng(request.random_seed))
    tfce = request.correction == "tfce"
    if tfce and not study.places.are_profiles:
        raise DataError("TFCE needs nodes that lie side by side, and these places are regions; use --correction max")
    of_places = run_tests(study.measures, list(questions), study.people, study.places.neighbours(), signs, tfce)
    warnings += _untested(of_places, questions)
    of_tracts: Results = {}
    if study.places.are_profiles:
        means = {name: study.places.means(values) for name, values in study.measures.items()}
        of_tracts = run_tests(means, list(questions), study.people, Neighbours.none(len(study.places.spans)), signs)

    grouping = _grouping(asked)
    lacks = cautions.lacking_tracts(study, grouping)
    warnings += cautions.of_lacks(lacks, grouping) + cautions.imbalances(study, grouping)
    warnings += cautions.misfits(study, covariates, asked, study.people.first_scans)
    warnings = study.warnings + warnings
    return GroupTest(study, asked, covariates, lacks, warnings, questions, request.correction, of_places, of_tracts)


def compare_with_reference(study: Study, request: Request, name: str, value: str) -> ReferenceTest:
    reference = np.array([is_value(name, cell, value) for cell in study.cells(name)])
    asked, covariates = _model(study, request, int(reference.sum()))
    terms = design.matrix(covariates, len(reference))
    if reference.sum() < (least := MIN_REFERENCE + terms.shape[1] - 1):
        model = f", given {', '.join(column.described() for column in covariates)}" * bool(covariates)
        raise DataError(f"only {reference.sum()} have {name} = {value}, and this reference needs {least}{model}")
    if reference.all():
        raise DataError(f"all who can be compared have {name} = {value}")
    warnings = _require_covered(study, covariates, reference)

    found = deviations(study.measures, terms, reference, study.places, np.random.default_rng(request.random_seed))
    scored = np.any([np.isfinite(z).any(axis=1) for z in found.z.values()], axis=0)
    if not scored[~reference].any():
        raise DataError("no node has a value of anyone outside the reference, and of enough of those in it")
    if unscored := [study.scans[scan].name for scan in np.flatnonzero(~scored & ~reference)]:
        warnings.append(f"{few(unscored)} could be compared nowhere. A tract may be missing because it is damaged.")
    membership = Column(name, (~reference).astype(int), (value, "others"))
    lacks = cautions.lacking_tracts(study, membership)
    warnings += cautions.of_lacks(lacks, membership) + cautions.imbalances(study, membership)
    warnings += cautions.misfits(study, covariates, [], np.flatnonzero(reference))
    return ReferenceTest(
        study, asked, covariates, lacks, study.warnings + warnings, f"{name} = {value}", reference, found
    )


def _model(study: Study, request: Request, people: int) -> tuple[list[Column], list[Column]]:
    """The columns that are asked about, and the covariates."""
    columns = [column.curved(people) if name in request.curved else column for name, column in study.columns.items()]
    asked = len(columns) - len(request.allowed_for)
    return columns[:asked], columns[asked:]


def _grouping(asked: list[Column]) -> Column:
    return next((column for column in asked if column.levels), asked[0])


def _require_groups(study: Study, column: Column) -> list[str]:
    if len(np.unique(column.values)) < 2:
        raise DataError(f"{column.name} is the same in all {study.people.count} people who can be compared")
    counts = study.people_by_level(column)
    for level, (label, count) in enumerate(zip(column.levels, counts, strict=True)):
        if count < MIN_IN_GROUP:
            names = few([scan.name for scan, own in zip(study.scans, column.values, strict=True) if own == level])
            raise DataError(
                f"one group of {column.name} has only {count} ({label}: {names}). Correct it, or choose groups by "
                "--where; for a slope there is --numeric, and for single people --reference"
            )
    if counts and min(counts) < SMALL_GROUP and max(counts) > 2 * min(counts):
        label = column.levels[counts.index(min(counts))]
        return [f"{label} has only {min(counts)} people. Only a large effect can be found, and its p is rough."]
    return []


def _require_estimable(
    study: Study, asked: list[Column], covariates: list[Column], questions: list[Question]
) -> list[str]:
    nuisance = questions[0].nuisance
    terms = np.hstack([nuisance, questions[0].tested])
    if len(terms) - np.linalg.matrix_rank(terms) < MIN_FREEDOM:
        raise DataError(f"{len(terms)} scans are too few for a model of {terms.shape[1]} terms")
    warnings = []
    if len(asked) == 2 and np.linalg.matrix_rank(terms) == np.linalg.matrix_rank(nuisance):
        raise DataError(
            f"{asked[0].name}:{asked[1].name} cannot be tested: each of the two must vary within at least two groups "
            "of the other, beyond what the covariates explain"
        )
    if len(asked) == 1 and covariates and (share := design.explained(asked[0], covariates)) > ENTANGLED:
        worst = max(covariates, key=lambda column: design.explained(asked[0], [column])).name
        words = f"the covariates, {worst} above all, explain {share:.0%} of {asked[0].name}"
        if share > CONFOUNDED:
            raise DataError(f"{words}: they are confounded, and no test can tell their effects apart")
        warnings.append(f"The test is weak, because {words}.")
    if not questions[-1].steps and all(column.curve_terms == 1 for column in asked):
        warnings.append(
            f"There are over {design.MAX_PAIRS} pairs, so only the omnibus test is made. Choose groups by --where."
        )
    return warnings


def _untested(results: Results, questions: list[Question]) -> list[str]:
    made = {
        (measure, contrast): np.isfinite(tests.p).any()
        for measure, own in results.items()
        for contrast, tests in own.items()
    }
    if not any(made.values()):
        raise DataError(f"no node has values that vary, in {MIN_IN_GROUP} or more people of each group, to be tested")
    nowhere = [q.name for q in questions if not any(made[measure, q.name] for measure in results)]
    nowhere += [measure for measure in results if not any(made[measure, q.name] for q in questions)]
    return [f"{few(nowhere)} could be tested nowhere: too few people have values that vary."] if nowhere else []


def _require_covered(study: Study, covariates: list[Column], reference: Array) -> list[str]:
    """The reference must have people like each of the others."""
    names = np.array([scan.name for scan in study.scans])
    warnings = []
    for column in covariates:
        known = column.values[reference]
        if (column.levels or not np.ptp(known)) and (alone := ~np.isin(column.values, known)).any():
            raise DataError(
                f"none of the reference has the {column.name} of {few(list(names[alone]))}: it is confounded. "
                f"It was read as {column.described()}"
            )
        if (beyond := (column.values < known.min()) | (column.values > known.max())).any():
            warnings.append(f"The {column.name} of {few(list(names[beyond]))} lies outside the reference's range.")
    person = study.people.of_scan
    if (both := ~reference & np.isin(person, person[reference])).any():
        warnings.append(
            f"The reference holds another scan of {few(list(names[both]))}, which hides part of any change."
        )
    return warnings
