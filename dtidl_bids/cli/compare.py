"""`dtidl compare`: groups against each other, or each person against a reference group."""

import argparse

from dtidl_bids.base.errors import OutOfMemoryError, UsageError, blaming
from dtidl_bids.cli.terminal import console
from dtidl_bids.reports import comparison
from dtidl_bids.study.analysis import GroupTest, ReferenceTest, compare_groups, compare_with_reference
from dtidl_bids.study.joining import read_study
from dtidl_bids.study.request import Request
from dtidl_bids.study.tables import PAGE, write_results


def run(arguments: argparse.Namespace) -> int:
    request = _request(arguments)
    try:
        analysis = _analyse(request)
        content = comparison.content_of(analysis)
        removed = write_results(arguments.output_dir, analysis, comparison.page(content, arguments.command_line))
    except MemoryError as error:
        raise OutOfMemoryError(
            f"{request.nodes}: there is not enough memory to test it; allow more, or name fewer --measures or --tracts"
        ) from error
    terminal = console()
    for line in comparison.lines(content):
        terminal.print(line)
    for warning in analysis.warnings:
        terminal.print(f"warning: {warning}", style="yellow")
    if removed:
        terminal.print(f"removed, as of an earlier comparison: {', '.join(removed)}")
    terminal.print(f"report: {arguments.output_dir / PAGE}")
    return 0


def _analyse(request: Request) -> GroupTest | ReferenceTest:
    study = read_study(request)
    with blaming(request.subjects):
        if request.reference:
            return compare_with_reference(study, request, *request.reference)
        return compare_groups(study, request)


def _request(arguments: argparse.Namespace) -> Request:
    where: dict[str, tuple[str, ...]] = {}
    for condition in arguments.where:
        name, values = _column_and_value("--where", condition)
        if name in where:
            raise UsageError(f"--where names {name} twice; list its values together, as in {name}=a,b")
        where[name] = tuple(value.strip() for value in values.split(","))
    lists = ("covariates", "measures", "categorical", "numeric", "curved", "tracts")
    request = Request(
        nodes=arguments.nodes,
        subjects=arguments.subjects,
        tested=() if arguments.test is None else tuple(arguments.test.split(":")),
        reference=None if arguments.reference is None else _column_and_value("--reference", arguments.reference),
        person=arguments.person,
        where=where,
        correction=arguments.correction,
        keep_failed=arguments.keep_failed,
        random_seed=arguments.random_seed,
        **{name: tuple(getattr(arguments, name)) for name in lists},
    )
    if len(request.tested) > 2 or not all(request.tested) or len(set(request.tested)) < len(request.tested):
        raise UsageError(f"--test {arguments.test}: expected a column, or two that interact, such as group:years")
    if len(request.asked) == 1 and request.asked[0] in request.covariates:
        raise UsageError(f"{request.asked[0]} cannot be a covariate of itself")
    if both := set(request.categorical) & {*request.numeric, *request.curved}:
        raise UsageError(f"{min(both)} cannot be both categories and a number")
    if request.reference and request.correction != "max":
        raise UsageError("--correction goes with --test; --reference has its own, within each person")
    return request


def _column_and_value(option: str, text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise UsageError(f"{option} {text}: expected COLUMN=VALUE, such as group=control")
    return name, value
