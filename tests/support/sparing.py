"""Sparing a run the work that its test does not look at."""

from contextlib import ExitStack
from unittest import mock

import joblib

from dtidl_bids.cli import participant, reports
from dtidl_bids.compute import optimise
from dtidl_bids.preproc import mask
from dtidl_bids.registration import demons
from dtidl_bids.stages import tracts


def remembered(function):
    """For a pure function that many tests call with the same arrays."""
    results = {}

    def call(*arguments):
        if (key := joblib.hash(arguments)) not in results:
            results[key] = function(*arguments)
        return results[key]

    return call


_segment, _parse_rules = remembered(mask._segment), remembered(tracts.parse_rules)
_expected_tracts = remembered(tracts.expected_tracts)


def share_results(patch):
    patch.setattr(tracts, "expected_tracts", _expected_tracts)
    patch.setattr(mask, "_segment", lambda *arguments: _segment(*arguments).copy())
    patch.setattr(tracts, "parse_rules", _parse_rules)


class _Anything:
    def __getattr__(self, _):
        return self

    def __call__(self, *_, **__):
        return self


def leave_unpainted(patch):
    """A subject's page is put together whole and its slices are cut, but matplotlib draws none of it."""

    def write_report(*arguments):
        with ExitStack() as stack:
            for name, value in (
                ("figures._painted", lambda figure, **_: b"\x89PNG"),
                ("mosaic.Figure", _Anything()),
                ("subject.scheme_plot", _Anything()),
            ):
                stack.enter_context(mock.patch(f"dtidl_bids.reports.{name}", value))
            reports.write_report(*arguments)

    patch.setattr(participant, "write_report", write_report)


def limit_iterations(patch, most):
    """Of each level of a registration or a field."""
    patch.setattr(demons, "STEPS", min(demons.STEPS, most // 4))
    optimiser = optimise._LBFGS
    patch.setattr(
        optimise, "_LBFGS", lambda unknowns, max_iter, **more: optimiser(unknowns, max_iter=min(max_iter, most), **more)
    )


def track_only(patch, names):
    patch.setattr(tracts, "parse_rules", lambda content: tuple(r for r in _parse_rules(content) if r.name in names))
