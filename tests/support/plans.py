"""Planning a small dataset's first subject."""

from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import Selection, discover
from dtidl_bids.pipeline.plan import plan_subject


def plan(root, programs=frozenset(), selection=None, **settings):
    dataset = Dataset(root)
    return plan_subject(dataset, discover(dataset, selection or Selection())[0], Settings(**settings), programs)


def names(subject):
    return {scan.name: len(scan.runs) for scan in subject.scans}


def chosen(scan, stage="susceptibility"):
    (choice,) = scan.choices[stage]
    return choice
