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
    "layout",
    [
        *('"{0}"\t"{1}"', "{0}.0\t{1}", "{0},0;{1}", "{0}: {1}", "{0}. {1}", "{0} - {1}", "[{0}] {1}", "{0}={1}"),
        *("{1}\t{0}", '"{1}","{0}"', "{1}: {0}", "{1} {0}", "ABC\t{1}\t{0}", "{0} {1} 200{0}", "{0}\t{1}\tleft"),
        '    {0}   255    0  128     0.5  1  1    "{1}"',
        "{0}   {1}       245 245 245 0",
        "{0}   {1}       245 245 245 0  # a remark",
    ],
)
def test_a_list_out_of_order_is_read_by_its_numbers(tmp_path, layout):
    rows = [(3, "CingL"), (1, "NA"), (2, "4th-Ventricle"), (0, "Clear Label")]
    text = "# No. Label Name\n" + "\n".join(layout.format(*row) for row in rows)
    assert atlas_with(tmp_path, f"{STEM}.txt", text, (1, 2, 3)).names == tuple(sorted(rows[:3]))


@pytest.mark.parametrize(
    ("ending", "text", "names"),
    [
        (".tsv", "index\tname\n3\tNone\n1\tNA\n", ("NA", "None")),
        (".txt", "My atlas\nRegion,ID\nb,3\na,1\n", ("a", "b")),
        (".tsv", 'color\tindex\tname\tnote\n#f00\t3\tb\t"two\nlines"\n# end\n#0f0\t1\ta', ("a", "b")),
        (".txt", "index name\n3 b\n1 a\n", ("a", "b")),
        (".txt", "Area 4\nArea 6\n", ("Area 4", "Area 6")),
        (".txt", "3 Area 6 0 0 9 0\n1 Area 4 0 9 0 0", ("Area 4", "Area 6")),
        (".label", '3 9 9 9 1 1 1 "Label 3"\n1 9 9 9 1 1 1 "12"', ("12", "Label 3")),
        (".xml", "<a><label><index>3</index><name>b</name></label><label index='1'>a</label></a>", ("a", "b")),
    ],
)
def test_names_are_kept_as_they_are_written(tmp_path, ending, text, names):
    assert atlas_with(tmp_path, STEM + ending, text).names == ((1, names[0]), (3, names[1]))


@pytest.mark.parametrize(
    ("name", "text", "values", "complaint"),
    [
        ("other.txt", "a", (1,), "no table of names"),
        (f"{STEM}.txt", "0 a\n1 b", (1, 2), "no name for label 2"),
        (f"{STEM}.txt", "a\nb\nc", (1, 2), "lists 3 names"),
        (f"{STEM}.txt", "1 a\n1 b", (1,), "no number twice"),
        (f"{STEM}.txt", "Cing 2\nCing 1", (1, 2), "its label or part of its name"),
        (f"{STEM}.txt", "1\t2\ta\n2\t1\tb", (1, 2), "two numbers stand before"),
        (f"{STEM}.txt", "a\t2\t1\nb\t1\t2", (1, 2), "several numbers follow"),
        (f"{STEM}.txt", "a\t2\tleft\nb\t1\tright", (1, 2), "more than a name"),
        (f"{STEM}.txt", "a\t2\nb", (1, 2), "some lines end in a number"),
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
