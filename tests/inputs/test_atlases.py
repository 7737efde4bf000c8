import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.atlases import read_atlas, regions_of
from tests.support import real

XML = """<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>{}</type><images>
<summaryimagefile>/My/tpl-X_atlas-My_res-2_dseg</summaryimagefile></images></header>
<data><label index="{}" x="1">Left one</label><label index="{}">Right, two</label></data></atlas>"""
STEM = "tpl-X_atlas-My_res-2_dseg"


def atlas_with(folder, name, text, values=(1, 3)):
    (folder / "My").mkdir()
    nib.save(nib.Nifti1Image(np.resize(np.float32([0, *values]), (3, 3, 3)), np.eye(4)), folder / f"My/{STEM}.nii.gz")
    (folder / "My" / name).write_text(text)
    return read_atlas(folder / f"My/{STEM}.nii.gz")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (f"{STEM}.tsv", "index\tname\n0\tBackground\n3\tRight, two\n1\tLeft one\n"),
        ("atlas-My_dseg.tsv", "Index;Name;color\r\n1;Left one;#fff\r\n3;Right, two;#000\r\n"),
        ("../any.xml", XML.format("Label", 1, 3)),
        ("../any.xml", XML.format("Probabilistic", 0, 2)),
        (f"{STEM}.txt", "# a lookup table\n1 Left one 255 0 0 0\n3 Right, two 0 0 9 0\n"),
        (f"{STEM}.txt", "Left one\n\nRight, two"),
        (f"{STEM}.txt", "Unclassified\nLeft one\nRight, two\n"),
    ],
)
def test_each_kind_of_table_names_the_same_labels(tmp_path, name, text):
    atlas = atlas_with(tmp_path, name, text)
    assert (atlas.label, atlas.names) == ("My", ((1, "Left one"), (3, "Right, two")))


@pytest.mark.parametrize(
    ("name", "text", "values", "complaint"),
    [
        ("other.txt", "a", (1,), "no table of names"),
        (f"{STEM}.txt", "0 a\n1 b", (1, 2), "no name for label 2"),
        (f"{STEM}.txt", "a\nb\nc", (1, 2), "lists 3 names"),
        (f"{STEM}.txt", "1 a\n1 b", (1,), "no number twice"),
        (f"{STEM}.txt", "a\nb", (0.5, 1), "whole numbers"),
    ],
)
def test_names_that_do_not_fit_are_refused(tmp_path, name, text, values, complaint):
    with pytest.raises(BadFileError, match=complaint):
        atlas_with(tmp_path, name, text, values)


@pytest.mark.real
def test_a_real_stack_keeps_its_sides_and_is_never_held_whole():
    atlas = read_atlas(real.DATA / "hcp842/HCP842_tractography.nii.gz")
    tracemalloc.start()
    for (index, name), (labels, affine) in zip(atlas.names[:6], regions_of(atlas), strict=False):
        x = nib.affines.apply_affine(affine, np.argwhere(labels == index))[:, 0].mean()
        assert x * {"L": -1, "R": 1}[name[-1]] > 10
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(atlas.names) == 80
    assert peak < 2e8
