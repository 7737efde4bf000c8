"""The methods paragraph of a comparison."""

import numpy as np

from dtidl_bids.inputs.spreadsheets import few
from dtidl_bids.reports.findings import in_words
from dtidl_bids.stats.flips import FLIPS, SMOOTHING_FREEDOM
from dtidl_bids.stats.searches import ALPHA
from dtidl_bids.study.analysis import Analysis, GroupTest, ReferenceTest

SEARCH_WORDS = {
    "node": "single nodes",
    "stretch": "stretches",
    "tract": "whole tracts",
    "both sides": "both sides together",
    "against other tracts": "a tract against the person's others",
    "against other side": "a tract against the other side",
}


def of_tests(analysis: GroupTest) -> str:
    study = analysis.study
    tested = " and ".join(column.described() for column in analysis.asked)
    asked = f"the interaction of {tested}, beside their main effects," if len(analysis.asked) == 2 else tested
    scans = f"{len(study.scans)} scans of " * study.people.have_visits
    count = sum(int(np.isfinite(tests.p).sum()) for own in analysis.of_places.values() for tests in own.values())
    over = f"over all {_place(analysis)}s and contrasts of a measure ({count:,} tests of {_measures(analysis)})"
    statistic = "its threshold-free cluster enhancement [smith2009]" if analysis.correction == "tfce" else "it"
    first = analysis.questions[0].name
    correlations = [f"{own[first].correlation:.2f} ({in_words(name)})" for name, own in analysis.of_places.items()]
    smoothed = f" and, given {SMOOTHING_FREEDOM} degrees of freedom, over neighbouring nodes [nichols2002]"
    steadied = "a variance pooled over people" + smoothed * study.places.are_profiles
    sentences = [
        f"At each {_place(analysis)}, a linear model tested {asked} in {scans}{study.people.count} people"
        f"{_allowing(analysis)}; a missing value left that scan out there alone.",
        f"Visits were weighted as by a random intercept for each person, at a correlation of {few(correlations)}."
        * study.people.have_visits,
        "Standard errors were heteroscedasticity-consistent"
        + ", clustered by person [guillaume2014]" * study.people.have_visits
        + " and corrected for leverage [bell2002], with approximate degrees of freedom [johansen1980].",
        "An omnibus test and each pair were corrected together." * (len(analysis.questions) > 1),
        f"The family-wise error was held at {ALPHA:.0%}, two-sided, {over}, and for p_fwe_all over the measures too. "
        f"For that, each effect was divided by the root of {steadied}, and {statistic} was held against the largest in "
        f"each of {FLIPS:,} random sign flips of the people's residuals [winkler2014].",
        "A finding then speaks for its stretch, and not for each node in it." * (analysis.correction == "tfce"),
        f"Findings are those at a false discovery rate of {ALPHA:.0%} over the same tests [benjamini1995]."
        * (analysis.correction == "fdr"),
        "The means of whole tracts were tested likewise, as a family of their own." * bool(analysis.of_tracts),
        "Effects and their intervals are uncorrected, and overstate a peak that was chosen for its size.",
    ]
    return " ".join(filter(None, sentences))


def of_deviations(analysis: ReferenceTest) -> str:
    searches: dict[bool, list[str]] = {True: [], False: []}
    for search, share in analysis.found.shares.items():
        searches[search.of_damage].append(f"{SEARCH_WORDS[search.name]} ({share:.0%})")
    damage = f"for lower anisotropy and higher diffusivity in {', '.join(searches[True])}; and " * bool(searches[True])
    return (
        f"Each scan was compared with the {analysis.reference.sum()} people of the reference ({analysis.label})"
        f"{_allowing(analysis)}, by a t statistic that allows for its size [crawford2007], given at each "
        f"{_place(analysis)} as a normal score. The family-wise error within a scan was held at about {ALPHA:.0%}, "
        f"and shared among these searches: {damage}"
        f"for any change of {_measures(analysis)} in {', '.join(searches[False])}."
        " Each search's threshold came from the largest deviation of each member of the reference from the others. "
        "It is not corrected across people."
    )


def _place(analysis: Analysis) -> str:
    return "node" if analysis.study.places.are_profiles else "region"


def _measures(analysis: Analysis) -> str:
    return few([in_words(name).removeprefix("The ") for name in analysis.study.measures])


def _allowing(analysis: Analysis) -> str:
    described = ", ".join(column.described() for column in analysis.covariates)
    return f", allowing for {described}" if described else ""
