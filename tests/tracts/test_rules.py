import tomllib
from itertools import pairwise

import numpy as np
import pytest

from dtidl_bids.base.errors import DataError
from dtidl_bids.tracts.rules import SHIPPED, parse_rules, select
from dtidl_bids.tracts.streamlines import Streamlines
from tests.support import atlas

BACK_TO_FRONT = {"paired": True, "through": [{"x": [-40, -10], "y": -20}, {"x": [-40, -10], "y": 20}]}
CORE = [[-20, -30, 0], [-20, 30, 0]]


def line(*corners):
    return np.concatenate([np.linspace(a, b, 40) for a, b in pairwise(corners)])


LINES = Streamlines.of(
    [
        line((-20, -40, 0), (-20, 40, 0)),
        line((-20, 30, 20), (-20, -30, 20)),
        line((20, -40, 0), (20, 40, 0)),
        line((-20, -40, 0), (-20, 0, 0)),
        line((-20, -40, 0), (-20, 30, 0), (30, 30, 0)),
        line((-20, -25, -50), (-20, 25, 50)),
    ]
)


@pytest.mark.parametrize(
    ("more", "numbers"),
    [
        ({}, [0, 1, 5]),
        ({"avoid": [{"z": [15, 25]}]}, [0]),
        ({"length": [70, 100]}, [0]),
        ({"axis": "z"}, [5]),
        ({"start": {"y": [-50, -35]}}, [0]),
        ({"end": {"z": [10, 30]}}, [1]),
        ({"crosses_midline": True}, [4]),
    ],
)
def test_each_key_selects(more, numbers):
    left, _ = parse_rules({"T": BACK_TO_FRONT | more})
    assert select(left, LINES)[0].tolist() == numbers


def test_left_is_left_and_streamlines_are_turned_to_run_one_way():
    left, right = parse_rules({"T": BACK_TO_FRONT})
    assert (right.name, select(right, LINES)[0].tolist()) == ("Right T", [2])
    first, last = LINES.take(*select(left, LINES)).ends
    assert (first[:, 1] < last[:, 1]).all()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ({}, "one or more tracts"),
        ({"format_version": 3}, "format_version is 3"),
        ({"T": BACK_TO_FRONT | {"radius": 5}}, "radius needs a core"),
        ({"T": BACK_TO_FRONT | {"core": [[-20, -30], [-20, 30]]}}, "not a line"),
        ({"T": BACK_TO_FRONT | {"core": CORE[:1] + CORE}}, "repeats a point"),
        ({"T": BACK_TO_FRONT | {"core": CORE[::-1]}}, "core must pass"),
        ({"T": BACK_TO_FRONT | {"core": CORE, "commissure": True}}, "from x = 0"),
        ({"T": BACK_TO_FRONT | {"core": CORE, "start_fan": [CORE[::-1]], "end_fan": [CORE]}}, "beyond its end_fan"),
        ({"T": {}}, "'T'.*through"),
        ({"T": BACK_TO_FRONT | {"colour": 1}}, "'colour'"),
        ({"T": {"through": [{"x": [5, -5]}]}}, "not a range"),
        ({"T": {"through": {"x": 3}}}, "not a region"),
        ({"../T": BACK_TO_FRONT}, "a name may hold"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(content, complaint):
    with pytest.raises(DataError, match=complaint):
        parse_rules(content)


@pytest.mark.real
def test_the_shipped_rules_select_the_atlas_tracts():
    (lines, labels), rules = atlas.load(), parse_rules(tomllib.loads(SHIPPED.read_text()))
    streamlines = Streamlines.of(lines)
    chosen = {rule.name: select(rule, streamlines)[0] for rule in rules}
    scores = np.array(
        [atlas.precision_and_recall(chosen.pop(name), labels, label) for name, label in atlas.CLASSIC.items()]
    )
    assert (np.median(scores, axis=0) >= [0.85, 0.7]).all()
    assert scores.min() > 0.5
    further = [atlas.precision_and_recall(chosen.pop(name), labels, label) for name, label in atlas.FURTHER.items()]
    assert (np.median(further, axis=0) >= [0.85, 0.5]).all()
    assert len(chosen) == 8
    assert all(atlas.precision_and_recall(numbers, labels, "CorpusCallosum")[0] == 1 for numbers in chosen.values())
