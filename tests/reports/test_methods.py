from dtidl_bids.derivatives.records import Record
from dtidl_bids.pipeline.stages import sentences
from dtidl_bids.reports import methods


def paragraph(**metrics):
    ran = ("motion and eddy currents", "builtin"), ("tensor", "wlls")
    steps = [{"Step": step, "Method": method, "Reason": ""} for step, method in ran]
    return methods.describe("1", sentences(Record({}, [], "", steps=steps, metrics=metrics))).paragraph


def test_replaced_slices_are_told_between_motion_and_the_fit():
    text = paragraph(dropped_slices=5, unreplaced_slices=2)
    assert text.index("Head motion") < text.index("Slices that lost signal (3)") < text.index("Tensor maps")


def test_slices_that_were_only_flagged_are_not_called_replaced():
    assert "replaced" not in paragraph(dropped_slices=2, unreplaced_slices=2)
