import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.estimators.weights import NETWORKS, load_weights, shipped

SCORE_ONLY = {"sherbrooke", "uih", "multishell"}


def altered(path, **changes):
    with safe_open(shipped("dodti"), "pt") as file:
        save_file(load_file(shipped("dodti")), path, file.metadata() | changes)


@pytest.mark.parametrize("name", list(NETWORKS))
def test_shipped_weights_are_small_and_say_what_made_them(name):
    training = load_weights(name).training
    assert shipped(name).stat().st_size < 3e6
    assert training["command"].startswith(f"dtidl train {name}")
    assert isinstance(training["seed"], int)
    assert all(source["License"] for source in training["data"])
    assert not any(dataset in json.dumps(training) for dataset in SCORE_ONLY)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda path: path.write_bytes(shipped("dodti").read_bytes()[:-100]), "damaged"),
        (lambda path: path.write_bytes(shipped("dodti").read_bytes()[:-4] + bytes(4)), "checksum"),
        (lambda path: torch.save({"weight": torch.ones(3)}, path), "not a safetensors"),
        (lambda path: save_file({"weight": torch.ones(3)}, path), "not a weights file of this program"),
        (lambda path: altered(path, format_version="3"), "format version is 3"),
        (lambda path: altered(path, method="flexdti"), "for flexdti, not for dodti"),
        (lambda path: altered(path, architecture='{"stages": 3, "layers": 6, "width": 1000}'), "do not fit"),
        (lambda path: None, "no such"),
    ],
)
def test_a_damaged_foreign_or_newer_file_is_refused_by_name(tmp_path, spoil, complaint):
    spoil(tmp_path / "site.safetensors")
    with pytest.raises(BadFileError, match=rf"site\.safetensors.*{complaint}"):
        load_weights("dodti", tmp_path / "site.safetensors")
